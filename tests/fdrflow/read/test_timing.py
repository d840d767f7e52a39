from datetime import UTC, datetime

import pytest

from fdrflow.model.errors import UsageError
from tests.support.reading import column, pasted, read, read_one, refusal, warnings

NOW = datetime(2024, 5, 1, 3, tzinfo=UTC)


@pytest.mark.parametrize("status", ["running", "In progress", "PAUSED"])
def test_a_status_keeps_an_experiment_running_past_its_planned_end(status):
    row = read_one(p_value=1e-9, status=status, start_date="2024-02-01", role="guardrail")
    assert (row.running, row.is_look, row.role) == (True, True, "guardrail")
    assert row.started_at == datetime(2024, 2, 1, tzinfo=UTC)


def test_an_ended_experiment_with_no_date_is_warned_of():
    text = "id,date,status,p\na,,stopped,0.1\nb,,running,0.1\nc,,,0.1"
    fix = pasted(warnings(text)["no_end"])
    assert column("running", text, now=NOW, **fix) == [False, True, True]
    assert column("completed_at", text, now=NOW, **fix)[0] == NOW


@pytest.mark.parametrize(
    ("end", "copies", "running"),
    [
        ("2024-03-02", ["2024-03-01", "2024-03-02", "2024-03-03"], [True, False, False]),
        ("2024-03-02 15:00", ["2024-03-01", "2024-03-02"], [True, False]),
        ("2024-03-02 15:00", ["2024-03-02 06:00", "2024-03-03 06:00"], [True, False]),
    ],
)
def test_copies_from_before_the_end_are_running(end, copies, running):
    text = "id,end_date,date,p\n" + "".join(f"a,{end},{day},0.1\n" for day in copies)
    rows = read(text, snapshot="date").rows
    assert [row.running for row in rows] == running
    assert rows[0].version < rows[1].version


def test_a_version_that_dates_an_early_copy_is_warned_of():
    text = "id,end_date,as_of,p\na,2024-03-03,2024-03-01,0.00002"
    assert column("running", text, **pasted(warnings(text, version="as_of")["early_copy"])) == [
        True
    ]


def test_an_export_with_no_date_is_dated_by_its_name_or_by_the_run():
    text, name = "metric,p\nx,0.1", "hero_2024-03-02.csv"
    message = refusal(text, name)
    [row] = read(text, name, **pasted(message), **pasted(message, 2)).rows
    assert (row.experiment_id, row.completed_at.day, row.is_undated) == ("hero", 2, False)

    fix = pasted(refusal(text, id_from_filename=True, completed_at_from="filename"))
    [row] = read(text, id_from_filename=True, now=NOW, **fix).rows
    assert (row.completed_at, row.is_undated) == (NOW, True)


def test_the_advice_on_a_missing_column_keeps_the_columns_already_named():
    text, columns = "flag,date,prob\na,2024-03-01,0.1", {"p_value": "prob"}
    assert column("experiment_id", text, **pasted(refusal(text, columns=columns))) == ["a"]


def test_a_calendar_date_stays_that_date_in_the_projects_zone():
    text = "id,date,p\na,2024-03-02,0.1\nb,2024-03-02 00:00,0.1\nc,20240302,0.1"
    found = column("completed_at", text, timezone="UTC", config={"timezone": "America/New_York"})
    assert [f"{time:%d %H}" for time in found] == ["02 05", "02 00", "02 05"]


@pytest.mark.parametrize(
    ("versions", "clear"),
    [
        (["1.25", "1.5", "13.041667"], True),
        (["1.09", "1.10"], True),
        (["1.9", "1.10"], False),
        (["1.9", "1.12"], False),
    ],
)
def test_a_version_may_have_fractions_unless_it_could_number_releases(versions, clear):
    text = "id,date,p,v\n" + "".join(f"a,2024-03-01,0.1,{one}\n" for one in versions)
    assert (column("version", text, version="v") == list(map(float, versions))) == clear


def test_a_confidence_level_must_be_one():
    with pytest.raises(UsageError, match="confidence_level"):
        read("", confidence_level=0.05)
