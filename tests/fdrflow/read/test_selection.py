import json

import pytest

from fdrflow.model.errors import UsageError
from tests.support.reading import column, read, refusal, warnings

SEGMENTS = (
    "id,date,Segment,bots,p,is_significant,conv,status\n"
    "a,2024-03-01,All,0,0.1,no,5,done\na,2024-03-01,iOS,0,oops,no,5,done\n"
    "a,2024-03-01,all,1,0.3,no,5,done"
)


@pytest.mark.parametrize(
    ("wanted", "left_out"),
    [
        ({"segment": "ALL"}, [False, True, False]),
        ({"segment": ["All", "iOS"], "bots": False}, [False, False, True]),
    ],
)
def test_rows_that_a_filter_leaves_out_are_context(wanted, left_out):
    assert column("is_context", SEGMENTS, filter=wanted) == left_out


@pytest.mark.parametrize(
    "wanted", [{"p": 0.1}, {"is_significant": True}, {"conv": 5}, {"status": "winner"}]
)
def test_a_filter_may_not_look_at_an_outcome(wanted):
    message = refusal(SEGMENTS, filter=wanted, columns={"conversions": "conv"})
    assert "voids the guarantee" in message


def test_a_filter_on_one_of_our_outcomes_is_refused_with_the_configuration():
    with pytest.raises(UsageError, match="effect is an outcome"):
        read("", filter={"effect": 1})


def test_a_filter_that_keeps_nothing_shows_what_there_is():
    assert "'All', 'all', 'iOS'" in warnings(SEGMENTS, filter={"segment": "web"})["empty_filter"]


@pytest.mark.parametrize(
    "footer",
    ["Total,,,35000", "Grand total,,0.5,9", "Average,,0.3,", "(2 rows)", "Exported on 3 May,,,"],
)
def test_a_footer_is_context(footer):
    rows = read(f"id,date,p,users\nTotal,2024-03-01,0.1,5\ntotal-price,,,\n{footer}\n").rows
    assert [(row.running, row.is_context) for row in rows] == [
        (False, False),
        (True, False),
        (False, True),
    ]


def test_row_names_are_ids_and_row_numbers_are_not():
    text = '"","date","p"\n"{}","2024-03-01",0.1'
    assert column("experiment_id", text.format("hero")) == ["hero"]
    assert "no column for experiment_id" in refusal(text.format("7"))


def test_a_column_of_an_unreadable_type_quarantines_its_rows():
    rows = [{"id": [n, n], "date": "2024-03-01", "p": 0.1} for n in range(3)]
    faults = column("unreadable", json.dumps(rows), "r.json")
    assert [fault["experiment_id"].endswith("not a single value") for fault in faults] == [True] * 3
