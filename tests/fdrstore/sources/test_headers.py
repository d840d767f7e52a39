"""A header of two rows gives the names that one row would."""

import io

import pandas as pd
import pytest

from fdrflow.model.errors import StorageError
from tests.support.reading import column, read

CELLS = ["short-form", "2025-04-02", 20000, 1000, 20100, 1215]
LINE = ",".join(map(str, CELLS)) + "\n"
STATISTICS = "Users,Conversions,Users,Conversions\n"
NAMES = ["Experiment", "End date"]
PAIRS = [(arm, name) for arm in ("Control", "Treatment") for name in ("Users", "Conversions")]
FRAME = pd.DataFrame(
    [CELLS], columns=pd.MultiIndex.from_tuples([*((name, "") for name in NAMES), *PAIRS])
)
INDEXED = FRAME.set_index(NAMES)
STACKED = ",,Control,Control,Treatment,Treatment\nExperiment,End date," + STATISTICS


def excel(frame, **options):
    frame.to_excel(saved := io.BytesIO(), engine="openpyxl", **options)
    return saved.getvalue()


FORMS = {
    "repeated": STACKED + LINE,
    "blank-filled": ",,Control,,Treatment\nExperiment,End date," + STATISTICS + LINE,
    "names above": "Experiment,End date,Control,,Treatment,\n,," + STATISTICS + LINE,
    "names in both": "Experiment,End date,Control,,Treatment,\nExperiment,End date,"
    + STATISTICS
    + LINE,
    "names in a group": "Test,,Control,,Treatment,\nExperiment,End date," + STATISTICS + LINE,
    "under a title": "Results for April\n\n" + (STACKED + LINE).replace(",", ";"),
    "joined files": STACKED + LINE + STACKED,
    "pandas": FRAME.to_csv(index=False),
    "pandas with row numbers": FRAME.to_csv(),
    "pandas with an index": INDEXED.to_csv(),
    "pandas with named levels": INDEXED.rename_axis(columns=["arm", "statistic"]).to_csv(),
    "merged cells": excel(FRAME),
    "merged cells with an index": excel(INDEXED, startrow=2),
}


@pytest.mark.parametrize("form", FORMS)
def test_two_header_rows(form):
    [flat] = read(",".join([*NAMES, *map(" ".join, PAIRS)]) + "\n" + LINE).rows
    [row] = read(FORMS[form], config={"limits": {"rows": 3 if form == "joined files" else 1}}).rows
    assert (row.experiment_id, row.completed_at) == ("short-form", flat.completed_at)
    assert row.p_value == flat.p_value == pytest.approx(4.8e-6, rel=0.05)
    assert row.effect == pytest.approx(1215 / 20100 - 1000 / 20000)


def test_a_name_under_several_groups_is_chosen_by_its_group():
    text = ",,Clicks,,Revenue,\nid,date,lift,p,lift,p\na,2025-04-02,1,0.1,2,0.2\n"
    with pytest.raises(StorageError, match="could both be"):
        read(text)
    assert column("p_value", text, columns={"p_value": "Revenue p", "effect": "Revenue lift"}) == [
        0.2
    ]


def test_a_title_does_not_name_the_column_below_it():
    text = "Family,growth\n,id,date,p\n0,a,2025-04-02,0.1\n"
    assert column("family", text) == ["default"]


def test_a_first_row_of_words_is_not_part_of_the_header():
    text = "id,variant,date,p\na,control,,\nb,x,2025-04-02,0.1\n"
    assert column("experiment_id", text) == ["a", "b"]
