"""A ledger that was lost or rolled back, and a history that is too old to announce."""

import sqlite3
from contextlib import closing

import pytest

from fdrflow.deciding.step import decide
from tests.support.project import comparable, row, synthetic_rows


def copy(project, source, target):
    with (
        closing(sqlite3.connect(project.folder / source)) as original,
        closing(sqlite3.connect(project.folder / target)) as backup,
    ):
        original.backup(backup)


@pytest.mark.parametrize("backup", [True, False], ids=["rolled back", "lost"])
def test_it_stops_the_run_and_the_recovery_announces_only_what_is_new(project, webhook, backup):
    project.configure(f'[defaults]\nnotify = "{webhook.url()}"')
    rows = synthetic_rows(60, days=6)
    project.write([one for one in rows if one["completed_at"] < "2024-03-04"], "1.csv")
    project.night("2024-03-04")
    copy(project, "state.db", "backup.db")
    project.write(
        [*(one for one in rows if one["completed_at"] >= "2024-03-04"), row("bad", 7)], "2.csv"
    )
    project.night()
    before = project.published()
    copy(project, "backup.db", "state.db") if backup else (project.folder / "state.db").unlink()
    project.write([row("new", 1e-9, day=9, effect=1, family="family-0")], "3.csv")

    stopped = project.command("run", "--direct")

    assert (stopped.exit_code, "restored from an old backup" in stopped.stdout) == (1, True)
    assert (project.folder / "state.db").exists() == backup
    assert (len(webhook.attempts), "new" in project.decided()) == (2, False)

    project.night(reconcile=True, fails=True)  # The warehouse is left as it is.

    assert project.published() == before
    digest = webhook.received()[2]["digest"]
    assert digest["decided"] == 1
    assert {
        key: part["count"] for key, part in digest["sections"].items() if key != "warnings"
    } == {"ship": 1}
    rebuilt = project.command("verify", "--rebuild-warehouse")
    assert (rebuilt.exit_code, "fdr_decisions_set_aside_1" in rebuilt.stderr) == (0, True)
    assert comparable(
        one for one in project.published() if one["experiment_id"] != "new"
    ) == comparable(before)
    project.night()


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
    project.night(reconcile=True, fails=True)
    assert project.command("verify", "--rebuild-warehouse").exit_code == 0
    project.night()
    assert (project.decided("verdict"), len(webhook.attempts)) == ({"a": "ship"}, 1)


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
    assert "2 results decided, 2 to act on. Of the results, 1 ended too long ago" in body["message"]
    assert project.decided("verdict") == {"old": "ship", "recent": "ship"}


def test_a_monitor_hears_when_no_run_has_completed(project):
    assert project.command("status", "--max-age", 24).exit_code == 1
    project.night()
    assert project.command("status", "--max-age", 24).exit_code == 0
    late = project.command("status", "--max-age", 0, "--format", "json")
    assert (late.exit_code, "no run has completed in the last 0 hours" in late.stderr) == (1, True)
