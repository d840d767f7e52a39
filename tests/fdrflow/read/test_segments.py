"""`add_up` and `ignore`, and rows that are dealt over several files."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from fdrflow.config.loading import parse_config
from fdrflow.read.reader import Reader
from tests.support.reading import read, read_one, refusal, results

HEADER = "id,date,segment,variant,users,conversions"
ROWS = [
    "e,2025-03-01,new,control,20000,2000",
    "e,2025-03-01,new,b,20100,2230",
    "e,2025-03-01,old,control,15000,3000",
    "e,2025-03-01,old,b,14950,3200",
]
TOTALS = 35_000, 35_050, 5_000, 5_430


def counts(row):
    return (
        row.control_users,
        row.treatment_users,
        row.control_conversions,
        row.treatment_conversions,
    )


def added(rows, header=HEADER, **source):
    [row] = results("\n".join([header, *rows]), **{"add_up": "segment"} | source)
    return row


def from_files(header, files, **source):
    """Return the treatments' rows of files that are read together."""
    config = parse_config({"sources": [{"path": "inbox", **source}]}, Path.cwd(), origin="test")
    reader = Reader(config, config.sources[0], {})
    tables = [
        table
        for number, rows in enumerate(files)
        for table in reader.open_file(
            "\n".join([header, *rows]).encode(), Path(f"{number}.csv"), f"{number}.csv", 1_000
        )
    ]
    return [row for row in reader.measure(tables, ()).rows if row.p_value or row.unreadable]


def test_segments_are_summed_and_a_repeated_one_counts_once():
    assert counts(added(ROWS)) == counts(added(ROWS[::-1] + ROWS[:1])) == TOTALS


def test_a_segments_own_test_is_not_taken_for_the_sums():
    row = added([f"{row},1e-9,0.5" for row in ROWS], HEADER + ",p_value,lift")
    assert (row.p_value, row.effect) == (added(ROWS).p_value, added(ROWS).effect)


def test_both_arms_may_share_a_row():
    rows = ["e,2025-03-01,new,20000,20100,2000,2230", "e,2025-03-01,old,15000,14950,3000,3200"]
    assert counts(added(rows, "id,date,segment,n_c,n_t,conversions_c,conversions_t")) == TOTALS


def test_a_correction_replaces_only_its_own_segment():
    rows = [f"{row},1" for row in ROWS] + ["e,2025-03-01,old,b,14950,3300,2"]
    assert counts(added(rows, HEADER + ",v", version="v")) == (*TOTALS[:3], 5_530)


def test_a_filter_comes_before_the_sum():
    rows = [*ROWS, "e,2025-03-01,All,control,35000,5000", "e,2025-03-01,All,b,35050,5430"]
    assert "seems to be their total" in str(added(rows).unreadable)
    assert counts(added(rows, filter={"segment": ["new", "old"]})) == TOTALS


@pytest.mark.parametrize("spread", ["variance", "sd", "standard_error"])
def test_means_are_pooled_with_the_spread_between_segments(spread):
    random = np.random.default_rng(0)
    users = pd.DataFrame(
        {"segment": random.integers(0, 3, 900), "variant": random.choice(["control", "b"], 900)}
    )
    users["value"] = random.exponential(1 + 5 * users.segment)
    name = "variance" if spread == "variance" else "sd"
    function = {"variance": "var", "sd": "std", "standard_error": "sem"}[spread]
    table = users.groupby(["segment", "variant"]).value.agg(
        users="size", mean="mean", **{name: function}
    )
    source = {"spread": spread} if spread == "standard_error" else {}
    [row] = results(table.assign(id="e", date="2025-03-01").to_csv(), add_up="segment", **source)
    treated = users[users.variant == "b"].value
    assert (row.treatment_mean, row.treatment_variance) == pytest.approx(
        (treated.mean(), treated.var())
    )


@pytest.mark.parametrize(
    ("rows", "words"),
    [
        (ROWS[:3], "different mixes"),
        ([*ROWS[:3], "e,2025-03-01,old,b,45000,9000"], "different mixes"),
        ([*ROWS, "e,2025-03-01,old,b,14950,3300"], "of one segment"),
        ([*ROWS[:3], "e,2025-03-01,old,b,14950,"], "line 5, conversions is missing"),
        ([ROWS[0], ROWS[1], "e,2025-03-01,old,control,x,1", ROWS[3]], "not a number"),
    ],
)
def test_a_sum_that_would_mislead_is_blamed(rows, words):
    row = added(rows)
    assert row.p_value is None
    assert words in row.unreadable["p_value"]


def test_p_values_cannot_be_added_up():
    assert "cannot be added up" in refusal(
        "id,date,segment,p\ne,2025-03-01,a,0.1", add_up="segment"
    )


@pytest.mark.parametrize("files", [2, 3, 4])
def test_segments_are_summed_over_files(files):
    for dealt in ([ROWS[start::files] for start in range(files)], [ROWS[:2], ROWS[2:]]):
        assert set(map(counts, from_files(HEADER, dealt, add_up="segment"))) == {TOTALS}


@pytest.mark.parametrize("files", [1, 2, 3, 5])
def test_looks_that_are_dealt_over_files_keep_their_own_days_baselines(files):
    rows = [
        f"e,2025-03-0{day},{arm},{1000 * day},{rate * day}"
        for day in range(1, 8)
        for arm, rate in (("control", 100), ("b", 110), ("c", 120))
    ]
    dealt = [rows[start::files] for start in range(files)]
    looks = from_files("id,as_of,variant,users,conversions", dealt, snapshot="as_of")
    assert sorted((row.variant, row.completed_at.day, row.control_users) for row in looks) == [
        (arm, day, 1000 * day) for arm in "bc" for day in range(1, 8)
    ]


def test_a_corrected_baseline_is_paired_only_with_its_own_day():
    rows = ["1,1,control,1000,100", "1,1,b,1000,110", "2,2,control,2000,200", "2,2,b,2000,220"]
    rows += ["1,3,control,1001,100"]
    text = "\n".join(["id,as_of,v,variant,users,conversions", *(f"e,2025-03-0{r}" for r in rows)])
    looks = [row for row in read(text, snapshot="as_of", version="v").rows if row.is_look]
    assert [row.control_users for row in looks] == [1001, 2000]


def test_an_ignored_column_is_not_read_by_its_name():
    row = read_one(None, {"ignore": ["Lift", "id", "absent"]}, p=0.01, lift=3, id=7)
    assert (row.experiment_id, row.effect) == ("a", None)
