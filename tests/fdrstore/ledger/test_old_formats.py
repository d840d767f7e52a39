import sqlite3
from contextlib import closing

import pytest

from tests.support import old_ledgers
from tests.support.project import comparable


@pytest.mark.parametrize(
    "ledger_format", sorted(path.name for path in old_ledgers.FOLDER.iterdir())
)
def test_a_released_ledger_opens_whole_and_continues(
    any_project, ledger_format, webhook, monkeypatch
):
    monkeypatch.setenv("FIXTURE_HOOK", webhook.url())
    stored = old_ledgers.load(any_project, ledger_format)
    listed = [{name: one[name] for name in stored[0]} for one in any_project.decisions()]
    assert comparable(listed) == comparable(stored)
    waiting = {one["family"] for one in any_project.listed("status")["families"] if one["waiting"]}
    assert waiting == {one["family"] for one in stored} - {"combined", "registered"}

    # Reading every row again shows that ids are still derived as they were.
    summary = any_project.night("2024-03-07", reconcile=True)

    assert (summary.decisions, summary.rows["revision"]) == (len(waiting), 0)
    latest = [one for one in any_project.decisions() if one["run_id"] == summary.run_id]
    assert {(one["procedure"], one["sequence"]) for one in latest} == {
        (name, 3) for name in waiting
    }
    assert sum(body["digest"]["decided"] for body in webhook.received()) == len(stored) + len(
        latest
    )
    assert [one["experiment_id"] for one in any_project.published("quarantine")] == ["bad"]
    assert len(any_project.published("revisions")) == 1
    if ledger_format != "0001":
        assert [one["experiment_id"] for one in any_project.published("retractions")] == ["wrong"]
        (registration,) = any_project.published("registrations")
        assert registration["experiment_id"] == "launched"
        assert any_project.standings()["launched"] == "running"
    standings = {one["experiment_id"]: one for one in any_project.published("experiments")}
    assert {one["experiment_id"] for one in stored} < standings.keys()
    assert (standings["arms"]["variant"], standings["bad"]["verdict"]) == ("b", "waiting")
    assert any_project.command("verify").exit_code == 0


def test_a_sqlite_ledger_is_backed_up_before_it_is_migrated(project, webhook, monkeypatch):
    monkeypatch.setenv("FIXTURE_HOOK", webhook.url())
    stored = old_ledgers.load(project, "0002")
    project.night("2024-03-07")
    with closing(sqlite3.connect(project.folder / "state.db.format-0002.backup")) as backup:
        assert backup.execute("SELECT count(*) FROM ledger_decisions").fetchone() == (len(stored),)
        assert not backup.execute(
            "SELECT 1 FROM sqlite_master WHERE name = 'ledger_looks'"
        ).fetchall()
