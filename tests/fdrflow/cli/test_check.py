"""`fdrflow check`"""

import sqlite3
from contextlib import closing

import pytest
import sqlalchemy as sa

from tests.support.listeners import free_port
from tests.support.project import INBOX, Project, row
from tests.support.recovery import contents


def checked(project, *args):
    """Return the exit status, and for each subject its outcome and what was found."""
    result = project.command("check", *args)
    tried = (line for line in result.stdout.splitlines() if line[:9].strip())
    lines = [(line[:9].strip(), *line[11:].split(": ", 1)) for line in tried]
    return result.exit_code, {subject: (outcome, found) for outcome, subject, found in lines}


def failures(trials):
    return {subject: found for subject, (outcome, found) in trials.items() if outcome == "FAILED"}


def tables(project):
    if project.state_url is None:
        return sorted(path.name for path in project.folder.rglob("*"))
    return sa.inspect(sa.create_engine(project.state_url, poolclass=sa.NullPool)).get_table_names()


def test_before_the_first_night_it_tries_every_part_and_creates_nothing(any_project, webhook):
    any_project.configure(f'[defaults]\nnotify = ["{webhook.url()}"]')
    any_project.write([row("a"), row("b")])
    before = tables(any_project)

    status, trials = checked(any_project)

    assert status == 0
    assert {subject: outcome for subject, (outcome, _) in trials.items()} == {
        "source inbox": "ok",
        "the rows": "ok",
        "the checks": "ok",
        "the ledger": "ok",
        "the warehouse": "ok",
        "the json URL of [defaults]": "not tried",
    }
    assert trials["source inbox"][1] == "read 2 rows from 1 file"
    assert tables(any_project) == before
    assert webhook.attempts == []


def test_later_it_reads_in_full_and_changes_nothing(any_project):
    any_project.write([row("a")])
    any_project.night()
    any_project.write([row("b", day=2)], "new.csv")
    before = contents(any_project), any_project.listed("status")

    status, trials = checked(any_project)

    assert (status, trials["source inbox"][1]) == (0, "read 2 rows from 2 files")
    assert "came back whole" in trials["the warehouse"][1]
    assert (contents(any_project), any_project.listed("status")) == before
    assert any_project.night().decisions == 1


def test_each_failure_is_named_with_no_secret_and_hides_no_other(tmp_path):
    down = f"postgresql://me:hunter2@127.0.0.1:{free_port()}/db"
    project = Project(tmp_path, state=down, warehouse=down)
    with closing(sqlite3.connect(tmp_path / "source.db")) as database:
        database.execute(
            "CREATE TABLE good AS SELECT 'a' experiment_id, '2024-03-01' completed_at, 0.5 p_value"
        )
    project.write([{"name": "no p-value"}])
    sql = '[[sources]]\nurl = "sqlite:///source.db"\ntable = "{}"\n'.format
    project.configure(sources=f'{INBOX}{sql("good")}{sql("absent")}[[sources]]\npath = "typo/*"')

    status, trials = checked(project)

    assert status == 1
    assert trials["source good"] == ("ok", "read 1 row")
    assert list(failures(trials)) == [
        "source inbox",
        "source absent",
        "source typo/*",
        "the ledger",
        "the warehouse",
    ]
    assert "hunter2" not in str(trials)


def test_a_ledger_that_cannot_be_created_fails(tmp_path):
    project = Project(tmp_path, state="sqlite:///fdrflow.toml/state.db")
    project.write([row("a")])

    assert list(failures(checked(project)[1])) == ["the ledger"]


@pytest.mark.slow
def test_a_ledger_that_can_only_be_read_fails(tmp_path, postgres):
    project = Project(tmp_path, state=postgres.new_database())
    project.write([row("a")])
    project.night()
    url = sa.make_url(project.state_url)
    with sa.create_engine(url, poolclass=sa.NullPool).begin() as connection:
        connection.exec_driver_sql(
            f"ALTER DATABASE {url.database} SET default_transaction_read_only = on"
        )

    status, trials = checked(project)

    assert (status, list(failures(trials))) == (1, ["the ledger"])
    assert "read-only" in trials["the ledger"][1]


@pytest.mark.parametrize(("answer", "status"), [(200, 0), (500, 1)])
def test_send_tries_each_destination_once_and_leaves_nothing_owed(project, webhook, answer, status):
    project.configure(
        f'[defaults]\nnotify = ["{webhook.url("all")}"]\n'
        f'[teams.red]\nnotify = ["{webhook.url("all")}"]\n'
        f'[operators]\nnotify = ["{webhook.url("on-call")}"]'
    )
    project.write([row("a")])
    webhook.answers["on-call"] = answer

    found, trials = checked(project, "--send")

    assert found == status
    assert list(failures(trials)) == ["the json URL of [operators]"] * status
    assert [(path, body["type"]) for path, body in webhook.attempts] == [
        ("all", "warning"),
        ("on-call", "warning"),
    ]
    assert "Nothing is wrong" in webhook.received("all")[0]["message"]
    assert not (project.folder / "state.db").exists()


def test_a_mistake_in_the_configuration_has_status_2(project):
    project.configure('[defaults]\nnotify = ["${NOT_SET_ANYWHERE}"]')

    assert checked(project) == (2, {})


def test_it_lists_the_suite_with_the_families_own_expectations(project):
    own = '{ type = "expect_column_values_to_not_be_null", column = "team" }'
    project.configure(f"[families.x]\nexpectations = [{own}]")
    printed = project.command("check").stdout
    assert "Great Expectations suite fdrflow.results" in printed
    assert "p_value_present: expect_column_values_to_not_be_null(column='p_value')" in printed
    assert "[families.x]: expect_column_values_to_not_be_null(column='team')" in printed
