import pytest
import sqlalchemy as sa

import fdrflow
from fdrstore.ledger import families
from fdrstore.warehouse import writer
from tests.support.project import comparable, row, synthetic_rows


@pytest.fixture
def decided(any_project):
    any_project.configure(
        '[families.family-0]\nprocedure = "saffron"\n[families.family-1]\ncombine = "simes"\n'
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


def test_changed_missing_and_extra_warehouse_rows_are_named_and_rebuilt(decided):
    assert "Replayed 61 decisions" in decided.command("verify").stdout
    tamper(
        decided.warehouse_url or f"duckdb:///{decided.folder}/warehouse.duckdb",
        "UPDATE fdr_decisions SET verdict = 'mine' WHERE experiment_id = 'e0-1'",
        "DELETE FROM fdr_decisions WHERE experiment_id = 'e0-2'",
        "CREATE TABLE one AS SELECT * FROM fdr_decisions WHERE experiment_id = 'e0-3'",
        "UPDATE one SET decision_id = 'another'",
        "INSERT INTO fdr_decisions SELECT * FROM one",
        "DELETE FROM fdr_quarantine",
    )
    result = decided.command("verify")

    assert result.exit_code == 1
    found = {line.split("'")[1]: line.partition("): ")[2] for line in result.stdout.splitlines()}
    assert found == {
        "e0-1": f"verdict is mine and the ledger has {decided.decided('verdict')['e0-1']}",
        "e0-2": "it is missing",
        "e0-3": "it is there twice, or is not in the ledger",
        "bad": "it is missing",
    }
    assert decided.command("verify", "--rebuild-warehouse").exit_code == 0
    assert comparable(decided.published()) == comparable(decided.decisions())


@pytest.mark.parametrize(
    ("statement", "named"),
    [
        (
            "UPDATE ledger_decisions SET level = level * 1.00001 WHERE experiment_id = 'e0-5'",
            "'e0-5' (decision",
        ),
        (
            "DELETE FROM ledger_decisions WHERE family = 'family-0' AND sequence = 2",
            "sequence is 3 and",
        ),
        ("UPDATE ledger_members SET p_value = 0.5", "'arms / b' (decision"),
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


def test_damaged_state_is_named_and_rebuilt(decided):
    with decided.ledger.write() as connection:
        [epoch] = families.epochs_with_state(connection, ["family-2"]).values()
        epoch.state["state"]["balance"] *= 1.001
        families.save_epochs(connection, [epoch])
    result = decided.command("verify")

    assert (result.exit_code, result.stdout) == (
        1,
        "family-2, epoch 1: its stored state is not what the replay gives\n",
    )
    assert decided.command("verify", "--rebuild-state").exit_code == 0


def test_an_empty_ledger_does_not_overwrite_the_warehouse(project):
    project.write([row("a")])
    project.night()
    (project.folder / "state.db").unlink()

    assert project.command("verify").exit_code == 1
    assert project.command("verify", "--rebuild-warehouse").exit_code == 2
    assert len(project.published()) == 1


@pytest.mark.parametrize(
    ("statement", "named"),
    [
        ("UPDATE ledger_registrations SET threshold = 0.04", "registration of 'b': threshold is"),
        ("UPDATE ledger_registrations SET decision_id = 'x'", "its decision x is missing"),
        (
            "DELETE FROM ledger_registrations",
            "the registration that fixed its threshold is missing",
        ),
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


def test_one_changed_cell_is_found_in_a_table_that_is_compared_by_checksum(project, monkeypatch):
    monkeypatch.setattr(writer, "_FEW_TO_COMPARE", 0)
    project.write(synthetic_rows(30))
    project.night()
    url = project.warehouse_url or f"duckdb:///{project.folder}/warehouse.duckdb"
    assert project.command("verify").exit_code == 0
    tamper(url, "UPDATE fdr_decisions SET threshold = 1 WHERE experiment_id = 'e0-1'")
    assert "threshold is 1.0 and the ledger has" in project.command("verify").stdout
