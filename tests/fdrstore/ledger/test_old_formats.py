"""What each release stored opens whole. Its own code wrote these fixtures."""

import sqlite3
from contextlib import closing

import pytest
from alembic.autogenerate import compare_metadata
from alembic.migration import MigrationContext

import fdrcore
from fdrflow.intake.facts import likeness
from fdrflow.model.facts import series_id
from fdrflow.model.names import experiment_key
from fdrstore.ledger import facts, news, outbox, schema, tables
from tests.support import old_ledgers
from tests.support.project import comparable, row

FORMATS = sorted(path.name for path in old_ledgers.FOLDER.iterdir())


@pytest.fixture(autouse=True)
def hook(webhook, monkeypatch):
    monkeypatch.setenv("FIXTURE_HOOK", webhook.url())


def made_by(project, summary):
    return {d["experiment_id"]: d for d in project.decisions() if d["run_id"] == summary.run_id}


def assert_verified(project):
    result = project.command("verify")
    assert result.exit_code == 0, result.output


def is_the_ledgers(name, kind, _):
    return kind != "table" or name.startswith("ledger_")


def edit(project, *statements):
    """Change the ledger before it is migrated, as its release might have."""
    with closing(sqlite3.connect(project.folder / "state.db")) as connection, connection:
        for statement in statements:
            assert connection.execute(statement).rowcount


@pytest.mark.parametrize("ledger_format", FORMATS)
def test_a_released_ledger_opens_whole_and_continues(any_project, ledger_format, webhook):
    project = any_project
    stored = old_ledgers.load(project, ledger_format)
    listed = [{name: found[name] for name in stored[0]} for found in project.decisions()]
    assert comparable(listed) == comparable(stored)
    before = project.standings()
    assert {decision["experiment_id"] for decision in stored} < before.keys()
    waiting = {name for name in before if name.endswith(("-5", "-waiting"))}
    if ledger_format >= "0004":
        waiting.add("rows-near")  # Its first arm was not decided without its second.
    assert {before[name] for name in waiting} == {"waiting"}

    summary = project.night("2024-03-07")

    latest = made_by(project, summary)
    assert latest.keys() == waiting
    places = {(d["procedure"], d["epoch"], d["sequence"]) for d in latest.values()}
    if ledger_format < "0003":  # These rows had effects.
        assert places == {("step-down-investing", 2, 1)}
    else:
        assert places > {(name, 1, 3) for name in fdrcore.names()}
    # The one revision is the row that was waiting beside a decided one.
    assert summary.rows["revision"] == (ledger_format == "0003")
    digests = [body["digest"] for body in webhook.received()]
    assert sum(digest["decided"] for digest in digests) == len(stored) + len(latest)
    now = project.standings()
    assert [name for name in before.keys() - waiting if now[name] != before[name]] == []
    held = [
        (e["experiment_id"], e["run_id"] == summary.run_id) for e in project.published("quarantine")
    ]
    assert set(held) - {("disputed", False)} == {("bad", False)}
    assert len(project.published("revisions")) == {"0003": 3, "0004": 2}.get(ledger_format, 1)
    if ledger_format != "0001":
        assert [r["experiment_id"] for r in project.published("retractions")] == ["wrong"]
        assert [r["experiment_id"] for r in project.published("registrations")] == ["launched"]
    assert_verified(project)
    with project.ledger.read() as connection:
        context = MigrationContext.configure(
            connection, opts={"version_table": schema.VERSION_TABLE, "include_name": is_the_ledgers}
        )
        assert compare_metadata(context, tables.metadata) == []


@pytest.mark.ledger_only
def test_standings_and_actions_stay_and_only_what_is_new_is_told(project):
    old_ledgers.load(project, "0003")
    stored = {s["experiment_id"]: s for s in old_ledgers.listing("0003", "experiments")}
    del stored["rows-near"]  # It had one row decided, and another waiting.
    listed = {s["experiment_id"]: s for s in project.listed("experiments")}
    assert {name: {key: listed[name][key] for key in stored[name]} for name in stored} == stored
    old_ledgers.write_looks(project, {10: "2024-03-02"})

    summary = project.night("2024-03-03 12:00")

    now = {s["experiment_id"]: s for s in project.listed("experiments")}
    decided = {n: s for n, s in stored.items() if s["verdict"] not in ("running", "waiting")}
    del decided["early"]  # It has a later look.
    assert (now["early"]["verdict"], now["early"]["reconsider"]) == ("ship", False)
    assert {name: {key: now[name][key] for key in decided[name]} for name in decided} == decided
    assert (now["harmful"]["advice"], now["harmful"]["action"]) == ("stop_harm", "declined")
    with project.ledger.read() as connection:
        raised = connection.execute(tables.Notices.__table__.select()).all()
        revised = connection.execute(tables.Revisions.__table__.select()).all()
    told = {(n.kind, n.family, "guardrail" in n.text) for n in raised if n.run_id == summary.run_id}
    # The running ones lack a guardrail that their family has reported, which now holds a ship.
    assert told == {("new_epoch", "rows", False), ("check_data", "whole", True)}
    assert [(r.experiment_id, r.variant) for r in revised if r.run_id == summary.run_id] == [
        ("rows-near", "c")
    ]
    project.night("2024-03-03 13:00")
    assert "new_epoch" not in project.warnings()


@pytest.mark.ledger_only
def test_running_experiments_keep_their_plans_and_their_deposits_dates(project):
    old_ledgers.load(project, "0003")
    old_ledgers.write_looks(project, {14: "2024-03-06"}, ["flat", "harmful", "winner"])

    at_the_end = made_by(project, project.night("2024-03-07"))
    settled = made_by(project, project.night("2024-03-11"))

    verdicts = {
        name: at_the_end[name]["verdict"] for name in old_ledgers.LIFTS if name in at_the_end
    }
    assert (verdicts["flat"], verdicts["harmful"]) == ("inconclusive", "roll_back")
    assert verdicts.keys() == {"flat", "harmful", "winner"}
    assert {name: d["verdict"] for name, d in settled.items()} == {"silent": "inconclusive"}
    assert_verified(project)


@pytest.mark.ledger_only
def test_an_undo_reaches_back_to_the_upgrade_and_no_further(project):
    stored = old_ledgers.load(project, "0003")
    project.night("2024-03-07")
    first = project.decisions()

    assert project.command("undo", "last", "--reason", "A trial").exit_code == 0

    assert len(project.decisions()) == len(stored) < len(first)
    assert "no further back" in project.command("undo", "last", "--reason", "More").output
    assert_verified(project)
    project.night("2024-03-07")
    assert comparable(project.decisions()) == comparable(first)


@pytest.mark.ledger_only
def test_a_correction_after_the_upgrade_is_a_revision_and_no_second_test(project):
    old_ledgers.load(project, "0003")
    project.night("2024-03-04")
    project.write([row("rows-arms", 0.7, family="rows", variant="b", effect=1)], "later.csv")
    summary = project.night("2024-03-04")
    assert (summary.decisions, summary.rows["revision"]) == (0, 1)
    assert project.standings("reconsider")["rows-arms"]


@pytest.mark.ledger_only
@pytest.mark.parametrize(("was", "now"), [(0, "true"), (1, "false")])
def test_a_row_whose_file_has_gone_is_reviewed_if_its_direction_has_changed(project, was, now):
    old_ledgers.load(project, "0002")
    (project.folder / "inbox" / "results.csv").unlink()
    edit(
        project,
        f"UPDATE ledger_copies SET higher_is_better = {was}, direction_stated = 1 "
        "WHERE family = 'lond'",
    )
    project.configure(old_ledgers.LATER_CONFIG + f'[metrics."*"]\nhigher_is_better = {now}')
    latest = made_by(project, project.night("2024-03-07"))
    assert latest["lond-5"]["verdict"] == "review"
    assert latest["addis-5"]["verdict"] == ("ship" if now == "true" else "roll_back")


@pytest.mark.ledger_only
def test_a_family_with_no_frozen_settings_does_not_halve_a_one_sided_p_value(project):
    old_ledgers.load(project, "0003")
    (project.folder / "inbox" / "results.csv").unlink()
    edit(project, "UPDATE ledger_copies SET family = 'sided' WHERE experiment_id = 'rows-waiting'")
    project.configure(old_ledgers.LATER_CONFIG + '[families.sided]\nalternative = "greater"')
    assert made_by(project, project.night("2024-03-07"))["rows-waiting"]["p_value"] == 1e-6


@pytest.mark.ledger_only
def test_a_decided_experiment_that_had_begun_again_is_not_tested_as_a_second_run(project):
    old_ledgers.load(project, "0003")
    looks = [
        {"experiment_id": "early", "family": "whole", "status": "running", "as_of": "2024-02-15"}
        | {"started_at": "2024-02-10", "p_value": 0.5, "effect": 0.1}
    ]
    project.write(looks, "../looks/older.csv")
    project.night("2024-03-04")
    assert [name for name in project.standings() if name.startswith("early")] == ["early"]


def test_what_a_lost_ledger_had_told_is_not_told_again(project):
    stored = {d["experiment_id"]: d["decision_id"] for d in old_ledgers.load(project, "0003")}
    edit(project, f"INSERT INTO ledger_marks VALUES ('{stored['early']}', 'ship')")
    with project.ledger.read() as connection:
        owed = {entry.reference for entry in outbox.pending(connection)}
        told = {decision.experiment_id for decision in news.notable_decisions(connection, owed)}
    assert told & {"early", "whole-arms"} == {"whole-arms"}


@pytest.mark.ledger_only
def test_every_kind_of_migrated_experiment_can_be_explained_and_reported(project):
    old_ledgers.load(project, "0003")
    project.ledger.prepare()
    for name in (
        "whole-arms",
        "rows-arms",
        "rows-corrected",
        "early",
        "harmful",
        "bad",
        "launched",
    ):
        result = project.command("explain", name, "--verbose")
        assert (result.exit_code, name in result.output) == (0, True), result.output
    for words in (["status"], ["impact"], ["report", "--out", project.folder / "report.html"]):
        assert project.command(*words).exit_code == 0


def test_the_migration_has_the_models_recipes(project):
    old_ledgers.load(project, "0003")
    edit(project, "UPDATE ledger_results SET control_users = 90, control_mean = 1.5")
    with project.ledger.read() as connection:
        found = facts.facts_of(connection, set().union(*facts.keys_by_family(connection).values()))
    assert {fact.kind for fact in found} >= {"archived", "result", "look", "registered"}
    for fact in found:
        assert fact.experiment_key == experiment_key(fact.experiment_id)
        assert fact.kind == "removed" or fact.series == series_id(fact)
    with_counts = [fact for fact in found if fact.kind == "result" and fact.control_users]
    assert with_counts
    assert all(fact.likeness == likeness(fact) for fact in with_counts)


@pytest.mark.ledger_only
def test_a_sqlite_ledger_is_backed_up_before_it_is_migrated(project):
    stored = old_ledgers.load(project, "0002")
    project.ledger.prepare()
    with closing(sqlite3.connect(project.folder / "state.db.format-0002.backup")) as backup:
        assert backup.execute("SELECT count(*) FROM ledger_decisions").fetchone() == (len(stored),)
        assert backup.execute("SELECT * FROM ledger_format").fetchall() == [("0002",)]
