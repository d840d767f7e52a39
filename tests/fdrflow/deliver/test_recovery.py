"""A ledger that was lost or rolled back, and a history that is too old to announce."""

import json
import shutil
import sqlite3
from contextlib import closing
from dataclasses import replace
from datetime import UTC, date, datetime, timedelta

import pytest
import sqlalchemy as sa

import fdrflow
from fdrflow.deciding import nights
from fdrflow.deciding.recovery import recover
from fdrflow.deciding.step import decide
from fdrflow.job import Job
from fdrstore import bulk
from fdrstore.ledger import notices, runs, tables
from fdrstore.warehouse import journal
from tests.support import old_ledgers
from tests.support.project import INBOX, Project, comparable, row, synthetic_rows
from tests.support.warehouses import query

WATCHED = """
[metrics.orders]
role = "primary"
[metrics.speed]
role = "guardrail"
margin = 6
"""
SNAPSHOTS = INBOX + 'snapshot = "ds"\neffect_scale = "difference"\n'
_OF_DELIVERY = ("ledger_outbox", "ledger_marks", "ledger_stale", "ledger_runs", "ledger_units")


@pytest.fixture
def project(tmp_path):
    return Project(tmp_path, warehouse=f"sqlite:///{tmp_path}/analytics.db")


def copy(project, source, target):
    with (
        closing(sqlite3.connect(project.folder / source)) as original,
        closing(sqlite3.connect(project.folder / target)) as backup,
    ):
        original.backup(backup)


def lose(project, *, has_backup):
    if has_backup:
        copy(project, "backup.db", "state.db")
    else:
        (project.folder / "state.db").unlink()


def away(settings):
    return settings.replace("analytics.db", "inbox") + "[delivery]\nattempts = 1"


def record_of(project):
    """Return every cell of the ledger, ids and times included, but for its errands."""
    with project.ledger.read() as connection:
        found = {
            name: sorted(
                json.dumps(stored, sort_keys=True, default=repr)
                for stored in bulk.stream(connection, sa.select(table))
                if stored.get("kind") != notices.FAILURE
            )
            for name, table in tables.metadata.tables.items()
            if name not in _OF_DELIVERY
        }
        return found | {"runs": runs.run_ids(connection)}


def live_through_everything(project):
    """Take a backup after the first night, and then do all that leaves a trace in the ledger."""
    project.configure(
        'allow_new_families = true\n[families.booked]\nregister = true\nprocedure = "saffron-star"'
    )
    front = fdrflow.Project(project.path)
    rows = synthetic_rows(40, families=2, days=6)
    project.write([*rows[:20], row("bad", 7, family="family-0")], "first.csv")
    project.night("2024-03-04")
    if not project.state_url:
        copy(project, "state.db", "backup.db")
    project.write([row("wrong", 1e-9, day=4, effect=1, family="family-0")], "wrong.csv")
    project.night("2024-03-05")
    assert project.command("undo", "last", "--reason", "Wrong data").exit_code == 0
    (project.folder / "inbox" / "wrong.csv").unlink()
    for name in ("kept", "withdrawn"):
        front.register("booked", name, as_of="2024-03-05")
    front.register("booked", "withdrawn", as_of="2024-03-05", withdraw=True)
    assert project.command("restart", "family-1", "--reason", "A new year").exit_code == 0
    won = row("won", 1e-12, day=5, effect=1, family="family-1")
    project.write([*rows[20:], won, row("worse", "x", family="family-1")], "second.csv")
    project.night("2024-03-06")
    front.resolve("won", "launched", reason="It won")
    project.write([*rows[20:], won | {"p_value": 0.4}], "second.csv")
    project.night("2024-03-06T06:00")


@pytest.fixture(scope="module")
def eventful(tmp_path_factory):
    folder = tmp_path_factory.mktemp("eventful")
    live_through_everything(Project(folder, warehouse="sqlite:///analytics.db"))
    return folder


@pytest.fixture
def lived(eventful, tmp_path):
    """A project with a backup, and with a history that goes on from it."""
    folder = shutil.copytree(eventful, tmp_path / "copy")
    settings = (folder / "fdrflow.toml").read_text()
    found = Project(folder, warehouse=f"sqlite:///{folder}/analytics.db")
    found.path.write_text(settings)
    return found


@pytest.mark.parametrize("has_backup", [True, False], ids=["rolled back", "lost"])
def test_a_recovery_gives_back_every_cell(lived, has_backup):
    before = record_of(lived)
    assert all(before.values()), "the history must leave something in each table"
    lose(lived, has_backup=has_backup)

    recover(Job(lived.config, datetime.now(UTC)))

    assert record_of(lived) == before


@pytest.mark.parametrize("has_backup", [True, False], ids=["rolled back", "lost"])
def test_a_run_stops_and_a_recovery_tells_only_what_is_new(lived, has_backup):
    lived.night("2024-03-06T07:00")  # The copy's files are in another folder.
    names = ("decisions", "experiments", "results", "quarantine", "revisions", "retractions")
    before = {name: sorted(lived.published(name), key=repr) for name in names}
    lose(lived, has_backup=has_backup)

    for command in (["run", "--direct"], ["verify", "--rebuild-warehouse"]):
        assert lived.command(*command).exit_code != 0
    assert (lived.folder / "state.db").exists() == has_backup

    lived.night("2024-03-06T08:00", reconcile=True)

    assert lived.printed == []
    assert lived.command("verify", "--rebuild-warehouse").exit_code == 0
    assert {name: sorted(lived.published(name), key=repr) for name in names} == before
    lived.write([row("new", 1e-12, day=6, effect=1, family="family-0")], "third.csv")
    lived.night("2024-03-07")
    assert "new" in "".join(lived.printed)


@pytest.mark.slow
def test_the_journal_of_either_ledger_recovers_the_other(tmp_path, postgres, monkeypatch):
    monkeypatch.setattr(journal, "_CHARACTERS_PER_PART", 200)
    monkeypatch.setattr(bulk, "ROWS_HELD", 18)
    project = Project(tmp_path, state=postgres.new_database())
    live_through_everything(project)
    before, settings = record_of(project), project.path.read_text()
    for url in ("sqlite:///state.db", postgres.new_database()):
        project.path.write_text(settings.replace(project.state_url, url))
        recover(Job(project.config, datetime.now(UTC)))
        assert record_of(project) == before
        assert project.command("verify", "--rebuild-warehouse").exit_code == 0


@pytest.mark.parametrize("has_backup", [True, False], ids=["an old backup", "lost"])
def test_a_ledger_that_an_earlier_release_began_is_recovered(
    project, webhook, monkeypatch, has_backup
):
    monkeypatch.setenv("FIXTURE_HOOK", webhook.url())
    old_ledgers.load(project, "0003")
    copy(project, "state.db", "backup.db")
    project.night("2024-03-08")
    before = record_of(project)
    lose(project, has_backup=has_backup)

    recover(Job(project.config, datetime.now(UTC)))

    assert record_of(project) == before


def test_a_recovery_does_not_go_ahead_while_the_warehouse_is_away(lived):
    lose(lived, has_backup=True)
    before = record_of(lived)
    lived.path.write_text(away(lived.path.read_text()))
    assert "the warehouse" in lived.night(reconcile=True, fails=True).failures[0]
    assert record_of(lived) == before


def test_a_dry_run_of_a_recovery_changes_nothing(lived):
    lose(lived, has_backup=True)
    before = record_of(lived)
    done = lived.command("run", "--reconcile", "--dry-run", "--as-of", "2024-03-06T08:00")
    assert done.exit_code == 0, done.output
    assert record_of(lived) == before


@pytest.mark.parametrize(
    ("statements", "fix"),
    [
        (["DROP TABLE fdr_journal", "DROP TABLE fdr_receipts"], "With that release"),
        (["DROP TABLE fdr_journal"], "Restore the warehouse's tables"),
        (["DELETE FROM fdr_journal WHERE subject = 'ledger_facts'"], "Restore the warehouse's"),
        (["UPDATE fdr_journal SET contents = 'x' WHERE page = 1"], "Restore the warehouse's"),
    ],
)
def test_without_a_whole_journal_it_refuses_and_names_the_fix(lived, statements, fix):
    query(lived, *statements)
    lose(lived, has_backup=True)
    before = record_of(lived), lived.published()

    assert fix in lived.night(reconcile=True, fails=True).failures[0]

    assert "restored from an old backup" in lived.command("verify", "--rebuild-warehouse").stderr
    assert (record_of(lived), lived.published()) == before


def test_a_replay_that_changes_a_verdict_is_refused(lived, monkeypatch):
    def shipping(*arguments, decision_on=nights.decision_on):
        decision, driving_row = decision_on(*arguments)
        return replace(decision, verdict="ship"), driving_row

    lose(lived, has_backup=True)
    before = record_of(lived)
    monkeypatch.setattr(nights, "decision_on", shipping)

    assert (
        "the release of fdrflow that made them"
        in lived.night(reconcile=True, fails=True).failures[0]
    )
    assert record_of(lived) == before


def test_a_ledger_that_went_on_while_the_warehouse_was_away_is_refused(lived):
    decisions, settings = lived.decisions(), lived.path.read_text()
    lose(lived, has_backup=True)
    lived.path.write_text(away(settings))
    lived.night("2024-03-06T07:00", fails=True)
    lived.path.write_text(settings)
    before = record_of(lived)

    [failure] = lived.night("2024-03-06T08:00", reconcile=True, fails=True).failures

    assert "restore the backup again" in failure
    assert record_of(lived) == before
    lose(lived, has_backup=True)
    lived.night("2024-03-06T08:00", reconcile=True)
    assert lived.decisions() == decisions


def test_a_backup_taken_during_a_run_is_noticed_too(project, webhook, monkeypatch):
    def backed_up(job, shard):
        copy(project, "state.db", "backup.db")
        return decide(job, shard)

    project.configure(f'[defaults]\nnotify = "{webhook.url()}"')
    project.write([row("a", 1e-9, effect=1)])
    with monkeypatch.context() as patch:
        patch.setattr("fdrflow.night.decide", backed_up)
        project.night()
    copy(project, "backup.db", "state.db")

    assert "restored from an old backup" in project.night(fails=True).failures[0]
    project.night(reconcile=True)
    assert (project.decided("verdict"), len(webhook.attempts)) == ({"a": "ship"}, 1)


@pytest.mark.parametrize("has_backup", [True, False], ids=["rolled back", "lost"])
@pytest.mark.parametrize(
    ("status", "before_the_loss", "heard"),
    [(503, None, 1), (503, "--drop", 0), (503, "--resend", 1), (503, "run", 1), (400, None, 0)],
)
def test_a_digest_that_was_pending_is_still_pending(
    project, webhook, has_backup, status, before_the_loss, heard
):
    urls = json.dumps([webhook.url("down"), webhook.url("up")])
    project.configure(f"[defaults]\nnotify = {urls}\n[delivery]\nattempts = 1")
    project.night("2024-03-01")
    copy(project, "state.db", "backup.db")
    project.write([row("harmful", 1e-9, effect=-1)])
    webhook.answers["down"] = status
    project.night("2024-03-02", fails=True)
    del webhook.answers["down"]
    [pending] = project.listed("outbox")
    if before_the_loss == "run":
        project.night("2024-03-03")
    elif before_the_loss:
        assert project.command("outbox", before_the_loss, pending["id"]).exit_code == 0
    lose(project, has_backup=has_backup)

    project.night("2024-03-04", reconcile=True)

    assert (len(webhook.received("down")), len(webhook.received("up"))) == (heard, 1)
    assert all("harmful" in body["message"] for body in webhook.received("down"))
    assert project.listed("outbox") == ([pending] if status == 400 else [])


def test_running_experiments_go_on_as_if_nothing_was_lost(tmp_path):
    def day(number):
        return str(date(2024, 3, 1) + timedelta(days=number))

    def look(number):
        """Arm b harms the guardrail, and arm c wins. The source keeps only the latest look."""
        effects = {("b", "orders"): 0, ("b", "speed"): -30, ("c", "orders"): 7, ("c", "speed"): 0}
        return [
            {"experiment_id": "x", "variant": arm, "metric": metric, "effect": effect}
            | {"std_error": 3 / number**0.5, "started_at": day(0), "ds": day(number)}
            | {"planned_days": 10, "completed_at": day(10) if number == 10 else ""}
            for (arm, metric), effect in effects.items()
        ]

    def history(folder, *, is_lost):
        project, told = Project(folder, warehouse="sqlite:///analytics.db"), []
        project.configure(WATCHED, sources=SNAPSHOTS)
        for number in (1, 3, 4, 10):
            project.write(look(number))
            if number == 4 and is_lost:
                lose(project, has_backup=False)
            project.night(day(number + 1), reconcile=True)
            told.append(project.printed)
        return comparable(project.decisions()), project.standings(), told

    clean = history(tmp_path / "clean", is_lost=False)
    assert clean[1] == {"x": "ship"}
    assert history(tmp_path / "lost", is_lost=True) == clean


@pytest.mark.ledger_only
def test_old_results_are_counted_and_not_listed(project, webhook):
    project.configure(f'[defaults]\nnotify = "{webhook.url()}"')
    project.write([row("old", 1e-9, effect=1), row("recent", 1e-9, day=30, effect=1)])
    advice = "set `announce_within_days = 30`"
    assert advice in project.command("run", "--dry-run", "--as-of", "2024-04-10").stdout

    project.configure(f'[defaults]\nnotify = "{webhook.url()}"\nannounce_within_days = 30')
    assert advice not in project.command("run", "--dry-run", "--as-of", "2024-04-10").stdout
    project.night("2024-04-10")

    [body] = webhook.received()
    assert [one["experiment_id"] for one in body["digest"]["sections"]["ship"]["items"]] == [
        "recent"
    ]
    assert "2 experiments decided. Of those, 1 ended too long ago" in body["message"]
    assert project.decided("verdict") == {"old": "ship", "recent": "ship"}


def test_a_monitor_hears_when_no_run_has_completed(project):
    assert project.command("status", "--max-age", 24).exit_code == 1
    project.night()
    assert project.command("status", "--max-age", 24).exit_code == 0
    late = project.command("status", "--max-age", 0, "--format", "json")
    assert (late.exit_code, "no run has completed in the last 0 hours" in late.stderr) == (1, True)


def test_a_backup_is_whole_during_a_run_and_replaces_nothing(any_project, monkeypatch, request):
    project, target = any_project, any_project.folder / "copy"
    if project.state_url:
        folder = request.getfixturevalue("postgres").program("pg_dump").parent
        monkeypatch.setenv("PATH", str(folder))
    project.write([row("a")])
    project.night()
    with project.ledger.write() as connection:
        runs.leave_marks(connection, {"uncommitted": ""})
        assert project.command("backup", target).exit_code == 0
    assert "already exists" in project.command("backup", target).stderr
    if project.state_url:
        assert target.read_bytes().startswith(b"PGDMP")
        return
    project.configure('state = "sqlite:///copy"')
    assert (list(project.decided()), project.command("verify").exit_code) == (["a"], 0)
    assert b"uncommitted" not in target.read_bytes()
