"""A ledger that was lost or rolled back, and a history that is too old to announce."""

import sqlite3
from contextlib import closing

import duckdb
import pytest

import fdrflow
from fdrflow.deciding.step import decide
from fdrstore.ledger import runs
from tests.fdrflow.deciding.test_running import CONFIG, SNAPSHOTS, day, looks, standing, steady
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
    assert (rebuilt.exit_code, "set_aside" in rebuilt.stderr) == (0, False)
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


def restore(project, as_of=None):
    """Put the backup back, see the run stop, and recover as the manual says."""
    copy(project, "backup.db", "state.db")
    assert "restored from an old backup" in project.night(as_of, fails=True).failures[0]
    [failure] = project.night(as_of, reconcile=True, fails=True).failures
    assert "--rebuild-warehouse" in failure
    told = "".join(project.printed)
    assert project.command("verify", "--rebuild-warehouse").exit_code == 0
    project.night(as_of)
    return told


@pytest.mark.parametrize("procedure", ["saffron-star", "step-down-investing"])
def test_a_lost_registration_comes_back_with_its_threshold(project, procedure):
    project.configure(f'[defaults]\nregister = true\nprocedure = "{procedure}"')
    front = fdrflow.Project(project.path)
    front.register("default", "first", as_of="2024-02-28")
    project.night("2024-02-28")
    copy(project, "state.db", "backup.db")
    told = [front.register("default", name, as_of="2024-03-01") for name in ("lost", "gone")]
    front.register("default", "gone", as_of="2024-03-01", withdraw=True)
    before = {one["experiment_id"]: one for one in project.published("registrations")}

    restore(project, "2024-03-01T06:00")

    after = {one["experiment_id"]: one for one in project.published("registrations")}
    assert after == before and after["lost"]["threshold"] == told[0].threshold


def test_a_lost_undo_is_carried_out_again_and_no_retraction_is_erased(project):
    project.write([row("wrong", 1e-9, effect=1)])
    project.night("2024-03-02")
    copy(project, "state.db", "backup.db")
    for name, p in (("wrong", 0.7), ("twice", 1e-9)):
        assert project.command("undo", "last", "--reason", f"Before {name}").exit_code == 0
        project.write([row(name, p, effect=1)], f"{name}.csv")
        project.write([row("other", day=2)])
        project.night("2024-03-03")
    before = project.decisions(), project.published("retractions")

    assert "Ship" not in restore(project, "2024-03-03")

    def by_name(rows):
        return sorted((one["experiment_id"], one["verdict"], one["reason"]) for one in rows)

    assert comparable(project.decisions()) == comparable(before[0])
    assert by_name(project.published("retractions")) == by_name(before[1])
    assert project.standings()["wrong"] == "inconclusive"


@pytest.mark.parametrize("in_backup", [True, False])
@pytest.mark.parametrize("afterwards", ["nothing", "a night", "another metric", "its return"])
def test_a_row_whose_correction_was_undone_is_not_revived(project, in_backup, afterwards):
    project.night("2024-03-01")
    copy(project, "state.db", "backup.db")
    project.write([row("a", 1e-9, effect=1, metric="m")])
    project.night("2024-03-01T23:00")
    if in_backup:
        copy(project, "state.db", "backup.db")
    project.write([row("a", 0.5, effect=1, metric="m")])
    project.night("2024-03-02")
    assert project.command("undo", "last", "--reason", "Wrong").exit_code == 0
    other = row("a" if afterwards == "another metric" else "b", 0.01, effect=1, metric="n")
    project.write([other] if afterwards != "nothing" else [row("b", day=20)])
    project.night("2024-03-03")
    if afterwards == "its return":
        project.write([row("a", 0.4, effect=1, metric="m")])
        project.night("2024-03-04")
    before = project.decisions()

    assert "Ship" not in restore(project, "2024-03-05")

    assert comparable(project.decisions()) == comparable(before)


@pytest.mark.parametrize("unit", ["row", "experiment"])
@pytest.mark.parametrize("backed_up", range(3))
def test_a_result_that_changed_and_changed_back_is_decided_as_it_was(project, unit, backed_up):
    project.configure(f'[defaults]\nunit = "{unit}"\nbatch = "week"')
    project.night("2024-03-01")
    for night, (p, effect) in enumerate([(1e-9, 0.1), (0.5, 0.01), (1e-9, 0.1)]):
        if night == backed_up:
            copy(project, "state.db", "backup.db")
        project.write([row("a", p, effect=effect, variant=arm) for arm in "bc"])
        project.night(f"2024-03-02T0{night}:00")
    project.night("2024-03-05")
    before = project.decisions()

    restore(project, "2024-03-05")

    assert comparable(project.decisions()) == comparable(before)
    assert project.standings() == {"a": "ship"}


@pytest.mark.parametrize(
    "change",
    [{"family": "other"}, {"variant": "c"}, {"metric": "n"}, {"role": "guardrail"}],
    ids=str,
)
@pytest.mark.parametrize("unit", ["row", "experiment"])
def test_a_row_that_was_given_another_place_is_recovered_only_there(project, change, unit):
    project.configure(f'[defaults]\nunit = "{unit}"')
    project.night("2024-03-01")
    copy(project, "state.db", "backup.db")
    first = row("a", 1e-9, effect=1, family="one", variant="b", metric="m", role="primary")
    for hour, version in enumerate([first, first | change]):
        project.write([version, first | {"experiment_id": "b", "p_value": 0.5}])
        project.night(f"2024-03-01T2{hour}:00")
    project.night("2024-03-03")
    project.write([row("later", day=20)])
    before = project.decisions()

    restore(project, "2024-03-05")

    assert comparable(project.decisions()) == comparable(before)


@pytest.mark.parametrize("unit", ["row", "experiment"])
@pytest.mark.parametrize("doubt", [{"metric": "latency"}, {"variant": "control"}], ids=str)
def test_a_decided_row_is_recovered_with_its_doubt(project, unit, doubt):
    project.configure(f'[defaults]\nunit = "{unit}"')
    project.night("2024-03-01")
    copy(project, "state.db", "backup.db")
    project.write([row("a", 1e-9, effect=1, **doubt)])
    project.night("2024-03-02")
    project.write([row("later", day=20)])
    before = project.decisions(), project.standings("reason")["a"]

    restore(project, "2024-03-05")

    assert comparable(project.decisions()) == comparable(before[0])
    assert project.standings("reason")["a"] == before[1]


@pytest.mark.parametrize("unit", ["row", "experiment"])
def test_a_recovered_row_that_was_waiting_ships_only_if_a_source_still_has_it(project, unit):
    project.configure(f'[defaults]\nunit = "{unit}"')
    project.night("2024-03-01")
    copy(project, "state.db", "backup.db")
    kept = row("kept", 1e-9, effect=1)
    project.write([kept, row("gone", 1e-9, effect=1)])
    project.night("2024-03-01T23:00")
    project.write([kept])

    restore(project, "2024-03-05")

    assert project.standings() == {"kept": "ship", "gone": "review"}
    assert "recovered from the warehouse" in project.standings("reason")["gone"]
    project.write([kept, row("gone", 1e-9, effect=1)])
    assert project.command("undo", "last", "--reason", "It is back").exit_code == 0
    project.night("2024-03-05")
    assert project.standings() == {"kept": "ship", "gone": "ship"}


@pytest.mark.parametrize("unit", ["row", "experiment"])
def test_lost_nights_come_back_whole_though_their_files_are_gone_or_corrected(project, unit):
    project.configure(f'[defaults]\nunit = "{unit}"')
    rows = synthetic_rows(90, days=9)
    project.night("2024-03-01")
    copy(project, "state.db", "backup.db")
    for night, start in enumerate(range(0, 90, 30)):  # Most of the later ones are late.
        project.write(rows[start : start + 30])
        project.night(f"2024-03-{10 + night}")
        assert project.command("restart", f"family-{night}", "--reason", "New").exit_code == 0
    shipped = next(name for name, verdict in project.standings().items() if verdict == "ship")
    fdrflow.Project(project.path).resolve(shipped, "launched", reason="It won")
    before = project.decisions(), project.published("actions")
    project.write([one | {"p_value": 1e-12} for one in rows[80:]])

    assert "Ship" not in restore(project, "2024-03-12")

    assert comparable(project.decisions()) == comparable(before[0])
    assert project.published("actions") == before[1]
    assert shipped not in [one["experiment_id"] for one in project.listed("experiments", "--open")]


@pytest.mark.parametrize("unit", ["row", "experiment"])
def test_a_verdict_that_comes_out_otherwise_is_flagged_and_never_ships(project, unit):
    """The warehouse of an earlier release has no results to take the nights again from."""
    project.configure(f'[defaults]\nunit = "{unit}"')
    project.night("2024-03-01")
    copy(project, "state.db", "backup.db")
    project.write([row("flat", 0.5, effect=0.1), row("won", 1e-9, effect=0.1)])
    project.night()
    with duckdb.connect(project.folder / "warehouse.duckdb") as warehouse:
        warehouse.execute("DROP TABLE fdr_results")
    project.write([row("flat", 1e-9, effect=0.1), row("won", 0.5, effect=0.1)])

    told = restore(project)

    assert project.standings() == {"flat": "review", "won": "inconclusive"}
    assert project.standings("reconsider")["won"]
    assert "its verdict was ship" in told and "its verdict was inconclusive" in told


def test_lost_looks_are_noticed_and_their_plan_and_alarm_stand(project):
    project.configure(CONFIG, sources=SNAPSHOTS)
    project.night(day(0))
    copy(project, "state.db", "backup.db")
    project.write(looks("a", steady(-12, 5)))
    project.night(day(6))
    project.write(looks("a", [*[None] * 13, 9], planned_days=40, ends=True))

    restore(project, day(16))

    found = standing(project)
    assert (found["verdict"], found["planned_end"][:10]) == ("review", day(14))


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
