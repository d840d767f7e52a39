import pytest
import sqlalchemy as sa

import fdrflow
from fdrflow.admin import verify
from fdrstore.ledger import families
from tests.support.project import row, synthetic_rows


@pytest.fixture
def decided(any_project):
    any_project.configure(
        '[families.family-0]\nprocedure = "saffron"\n[families.family-1]\n'
        '[families.family-2]\nbatch = "run"'
    )
    arms = [
        row("arms", p, day=9, family="family-1", variant=v) for v, p in (("b", 0.01), ("c", 0.012))
    ]
    rows = synthetic_rows(60)
    any_project.write([*rows[:40], *arms, row("bad", "x", family="family-0")])
    any_project.night("2024-03-06")
    any_project.write(rows[40:], "late.csv")
    any_project.night()
    return any_project


def tamper(url, *statements):
    with sa.create_engine(url, poolclass=sa.NullPool).begin() as connection:
        for statement in statements:
            connection.exec_driver_sql(statement)


def tamper_with_ledger(project, statement):
    if project.state_url:
        return tamper(project.state_url, "SET session_replication_role = replica", statement)
    url = f"sqlite:///{project.folder}/state.db"
    with sa.create_engine(url, poolclass=sa.NullPool).connect() as connection:
        triggers = list(
            connection.scalars(sa.text("SELECT name FROM sqlite_master WHERE type = 'trigger'"))
        )
    return tamper(url, *(f"DROP TRIGGER {name}" for name in triggers), statement)


@pytest.mark.parametrize(
    ("statement", "named"),
    [
        (
            "UPDATE ledger_decisions SET level = level * 1.00001 WHERE experiment_id = 'e0-5'",
            "'e0-5' (decision",
        ),
        (
            "DELETE FROM ledger_decisions WHERE family = 'family-0' AND sequence = 2",
            "it is missing",
        ),
        ("UPDATE ledger_facts SET p_value = 0.5 WHERE variant = 'b'", "'arms' (decision"),
    ],
)
def test_a_damaged_ledger_is_named_and_nothing_is_rebuilt_from_it(decided, statement, named):
    before = decided.published()
    tamper_with_ledger(decided, statement)
    result = decided.command("verify")

    assert result.exit_code == 1
    assert named in result.stdout
    assert "nothing was rebuilt" in decided.command("verify", "--rebuild-warehouse").stderr
    assert decided.published() == before


def test_several_processes_find_what_one_does(decided, monkeypatch):
    tamper_with_ledger(decided, "UPDATE ledger_decisions SET level = 1 WHERE sequence = 2")
    alone = verify.audit(decided.config)
    monkeypatch.setattr(verify, "_TESTS_PER_WORKER", 10)
    monkeypatch.setattr(verify.os, "cpu_count", lambda: 2)
    assert verify.audit(decided.config) == alone
    assert len(alone.ledger) == 3


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ("UPDATE ledger_experiments SET verdict = 'ship'", "verdict is ship and the replay gives"),
        ("DELETE FROM ledger_experiments", "it is missing"),
    ],
)
def test_a_damaged_standing_is_named_and_rebuilt(project, change, named):
    project.write([row("a"), row("b")])
    project.night()
    tamper_with_ledger(project, f"{change} WHERE experiment_id = 'a'")
    result = project.command("verify")

    assert result.exit_code == 1
    assert f"default, the standing of 'a': {named}" in result.stdout
    assert project.command("verify", "--rebuild-state").exit_code == 0
    assert project.standings() == {"a": "inconclusive", "b": "inconclusive"}


def test_damaged_state_is_named_and_rebuilt(decided):
    with decided.ledger.write() as connection:
        [epoch] = families.epochs_with_state(connection, ["family-2"]).values()
        epoch.state["state"]["wealth"] *= 1.001
        families.save_epochs(connection, [epoch])
    result = decided.command("verify")

    assert (result.exit_code, result.stdout) == (
        1,
        "family-2, epoch 1: its stored state is not what the replay gives\n",
    )
    assert decided.command("verify", "--rebuild-state").exit_code == 0


@pytest.mark.parametrize(
    ("statement", "named"),
    [
        ("UPDATE ledger_entries SET threshold = 0.04", "registration of 'b': threshold is"),
        ("DELETE FROM ledger_entries", "registration of 'a': it is missing"),
    ],
)
def test_a_changed_registration_is_named(project, statement, named):
    project.configure('[defaults]\nregister = true\nprocedure = "saffron-star"')
    for name in "ab":
        fdrflow.Project(project.path).register("default", name, as_of="2024-03-01")
    project.write([row("a", 1e-9, day=2)])
    project.night("2024-03-04")
    assert project.command("verify").exit_code == 0
    tamper_with_ledger(project, statement)
    result = project.command("verify")
    assert (result.exit_code, named in result.stdout) == (1, True), result.output
