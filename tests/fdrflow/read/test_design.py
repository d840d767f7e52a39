"""The columns that give an experiment's plan, claims, margins, aim and weight."""

from datetime import UTC, datetime

import pytest

from fdrflow.model.metrics import Margin
from tests.support.reading import read_one


@pytest.mark.parametrize(
    ("cells", "field", "expected"),
    [
        ({"guardrail_margin": "2%"}, "margin", Margin(0.02, True)),
        ({"guardrail_margin": "2,5 %"}, "margin", Margin(0.025, True)),
        ({"guardrail_margin": "15"}, "margin", Margin(15, False)),
        ({"guardrail_margin": "0"}, "margin", Margin(0, False)),
        ({"guardrail_margin": ""}, "margin", None),
        ({"aim": "No harm"}, "aim", "no_harm"),
        ({"aim": "win"}, "aim", "win"),
        ({"aim": "decrease"}, "higher_is_better", False),
        ({"budget_weight": "20"}, "weight", 20),
        ({"is_primary": "false"}, "role", "secondary"),
        ({"is_primary": ""}, "role", "primary"),
        ({"planned_days": "10"}, "planned_days", 10),
        ({"planned_days": "10"}, "planned_end", None),
        ({"planned_end": "2024-03-09"}, "planned_end", datetime(2024, 3, 9, tzinfo=UTC)),
    ],
)
def test_a_cell_of_the_design_is_read(cells, field, expected):
    row = read_one(p=0.01, **cells)
    assert (getattr(row, field), row.unreadable) == (expected, {})


@pytest.mark.parametrize(
    ("field", "cell"),
    [
        ("guardrail_margin", "-2%"),
        ("guardrail_margin", "small"),
        ("aim", "more sales"),
        ("budget_weight", "0"),
        ("budget_weight", "21"),
        ("is_primary", "perhaps"),
    ],
)
def test_a_bad_cell_of_the_design_is_blamed(field, cell):
    assert cell in read_one(p=0.01, **{field: cell}).unreadable[field]


@pytest.mark.parametrize(
    ("flag", "configured", "role"),
    [
        ("true", "guardrail", "primary"),
        ("false", "guardrail", "guardrail"),
        ("0", None, "secondary"),
    ],
)
def test_is_primary_gives_the_role(flag, configured, role):
    config = {"metrics": {"m": {"role": configured}}} if configured else {}
    assert read_one(config, p=0.01, metric="m", is_primary=flag).role == role


def test_a_flag_that_contradicts_the_role_is_blamed():
    assert "is_primary" in read_one(p=0.01, role="guardrail", is_primary="true").unreadable


def test_planned_days_are_calendar_days_over_a_change_of_the_clocks():
    row = read_one({"timezone": "Europe/Paris"}, p=0.01, started_at="2024-03-25", planned_days=7)
    assert row.planned_end == datetime(2024, 3, 31, 22, tzinfo=UTC)


def test_the_familys_plan_is_not_the_rows():
    row = read_one({"defaults": {"planned_days": 14}}, p=0.01, started_at="2024-02-01")
    assert (row.planned_end, row.planned_days) == (None, None)


@pytest.mark.parametrize("cumulative", [True, False])
def test_a_row_says_whether_it_holds_one_day(cumulative):
    counts = {"n_c": 90, "conversions_c": 9, "n_t": 90, "conversions_t": 8}
    source = {"snapshot": "day", "cumulative": cumulative}
    row = read_one(None, source, completed_at="", day="2024-03-01", **counts)
    assert (row.is_look, row.is_daily) == (True, not cumulative)
