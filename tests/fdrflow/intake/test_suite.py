"""The suite, on rows as the reader leaves them."""

from datetime import UTC, datetime, timedelta

import pytest

from fdrflow.config.keys import Config, ReadSettings
from fdrflow.intake import checks
from fdrflow.intake.checks import check_rows, mismatch, suite
from fdrflow.intake.validation import Expectation, validate
from fdrflow.model.errors import CheckError
from fdrflow.read.rows import Origin, Row
from fdrstore.sources.table import RawRow
from tests.support import checking

LATEST = datetime(2025, 1, 1, tzinfo=UTC)
CONFIG = Config.model_validate({"families": {"x": {}}})
ORIGIN = Origin("results.csv", None, {}, ReadSettings(), False)


def made(**fields):
    usual = {"family": "x", "experiment_id": "a", "completed_at": LATEST, "p_value": 0.5}
    return Row(origin=ORIGIN, original=RawRow("line 2", ()), **usual | fields)


def split(control, treatment, planned=0.5):
    return {"control_users": control, "treatment_users": treatment, "planned_split": planned}


BAD = [
    ("readable_cells", {"unreadable": {"effect": "'up' is no number"}}, "'up' is no number"),
    ("experiment_id_present", {"experiment_id": ""}, "experiment_id is missing"),
    ("completed_at_present", {"completed_at": None}, "completed_at is missing"),
    ("p_value_present", {"p_value": None, "unreadable": {"p_value": "it is n.s."}}, "it is n.s."),
    ("p_value_present", {"p_value": float("nan")}, "p_value is missing"),
    ("p_value_in_range", {"p_value": 1.0000001}, "outside [0, 1]"),
    ("p_value_in_range", {"p_value": -1e-9}, "outside [0, 1]"),
    ("p_value_in_range", {"p_value": float("inf")}, "outside [0, 1]"),
    ("not_in_the_future", {"completed_at": LATEST + timedelta(microseconds=1)}, "the future"),
    ("not_in_the_future", {"completed_at": datetime(9999, 1, 1, tzinfo=UTC)}, "the future"),
    ("identifier_length", {"variant": "v" * 1001}, "`identifier_length`"),
    ("family_declared", {"family": "y"}, "not declared"),
    ("sample_ratio", split(50_000, 48_000), "control has 50,000 users and treatment 48,000"),
    ("sample_ratio", split(3, 0), "mismatch"),
]
GOOD = [
    *({"p_value": p} for p in (0.0, 1.0, 1e-320)),
    {"experiment_id": "x" * 1000},
    {"completed_at": datetime(1, 1, 2, tzinfo=UTC)},
    split(5000, 5100),
    split(90_000, 10_050, 0.1),
    split(100_000_000, 100_100_000),
    split(90_000, 10_000, None),
]


@pytest.mark.parametrize("kind", [{}, {"running": True, "is_look": True}], ids=["result", "look"])
def test_each_check_gives_its_reason_to_its_rows_and_no_others(kind):
    bad = [made(**fields, **kind) for _, fields, _ in BAD]
    good = [made(**fields, **kind) for fields in GOOD]
    checked = check_rows(CONFIG, LATEST, [*good, *bad])

    assert [row.reasons for row in good] == [()] * len(good)
    for row, (_, _, words) in zip(bad, BAD, strict=True):
        [reason] = row.reasons
        assert words in reason
    names = [name for name, _, _ in BAD]
    expected = [check.name for check in suite(CONFIG, LATEST)]
    assert [(result.check, result.unexpected) for result in checked.checks] == [
        (name, names.count(name)) for name in expected
    ]


def test_a_familys_name_must_fit_a_key():
    rows = [made(family="f" * 200), made(family="f" * 201)]
    check_rows(Config(), LATEST, rows)
    assert [len(row.reasons) for row in rows] == [0, 1]


def test_a_row_that_is_out_of_line_has_one_reason_however_often_it_is_checked():
    nothing = {"experiment_id": "", "completed_at": None, "p_value": None}
    rows = [made(**nothing, unreadable={"row": "it has too many cells"})]
    for _ in range(2):
        check_rows(CONFIG, LATEST, rows)
    assert rows[0].reasons == ("it has too many cells",)


def test_rows_with_nothing_to_test_are_not_checked():
    rows = [made(p_value=None, running=True), made(p_value=None, is_context=True)]
    assert check_rows(CONFIG, LATEST, rows).checks == []
    assert not any(row.reasons for row in rows)


def test_a_common_check_that_crashes_passes_no_row(monkeypatch):
    monkeypatch.setattr(checks, "_sample_ratio_p_value", lambda row: "text")
    with pytest.raises(CheckError, match="sample_ratio raised"):
        check_rows(CONFIG, LATEST, [made()])


def test_mismatch_gives_the_p_values_of_the_rows_that_fail():
    rows = [made(**split(5200, 4800)), made(**split(5000, 5100)), made()]
    # The first is four standard errors from an even split.
    assert list(map(mismatch, rows)) == [pytest.approx(6.334e-5, rel=1e-3), None, None]


def test_the_calling_program_keeps_its_own_context(monkeypatch):
    import great_expectations as gx

    monkeypatch.setenv("GX_ANALYTICS_ENABLED", "false")
    callers = gx.get_context(mode="ephemeral")
    small = Expectation("p", "expect_column_values_to_be_between", {"column": "p", "max_value": 1})
    [found] = validate({"p": [0.5, 7]}, [small])
    assert found.unexpected == [1]
    assert gx.data_context.project_manager.get_current_project() is callers


def test_the_shortcut_of_quick_nights_leaves_every_bad_row_to_the_library(monkeypatch):
    monkeypatch.setattr(checks, "validate", checking.validate_unless_plain)
    monkeypatch.setattr(checking, "validate", lambda *_: pytest.fail("the library was asked"))
    check_rows(CONFIG, LATEST, [made(**fields) for fields in GOOD])
    for _, fields, _ in BAD:
        with pytest.raises(pytest.fail.Exception):
            check_rows(CONFIG, LATEST, [made(**fields)])
