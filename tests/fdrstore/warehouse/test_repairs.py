"""A table that is not as it was published is named by `verify`, and written again."""

import shutil

import pytest

from fdrstore.warehouse import statements, writer
from tests.support.project import Project, comparable, row, synthetic_rows
from tests.support.warehouses import publish, query

DAMAGE = [
    "DELETE FROM fdr_decisions WHERE experiment_id = 'b'",
    "UPDATE fdr_decisions SET verdict = 'ship'",
    "UPDATE fdr_decisions SET effect = NULL WHERE experiment_id = 'b'",
    "UPDATE fdr_decisions SET p_value = 0.5000000000000001 WHERE experiment_id = 'b'",
    "INSERT INTO fdr_decisions (decision_id, verdict) VALUES ('another', 'ship')",
    "ALTER TABLE fdr_decisions DROP COLUMN effect",
    "ALTER TABLE fdr_decisions RENAME TO their_copy",
]


def decide(project):
    project.write([row("a", 1e-300, effect=1.5), row("b", 0.5, effect=-1.5)])
    project.night()
    return comparable(project.decisions())


@pytest.fixture
def local(tmp_path):
    return Project(tmp_path, warehouse=f"duckdb:///{tmp_path}/analytics.db")


@pytest.mark.slow
def test_each_kind_of_damage_is_named_and_mended_once(project):
    decisions = decide(project)
    for statement in DAMAGE:
        query(project, statement)
        [repair] = publish(project).remarks
        assert "fdr_decisions did not hold what was last published" in repair, statement
        assert comparable(project.published()) == decisions
    query(project, "DELETE FROM their_copy")
    assert query(project, "SELECT tests FROM fdr_team_summary") == [{"tests": 2}]
    again = publish(project)
    assert (again.remarks, again.published) == ([], 0)


@pytest.mark.parametrize("by_checksum", [False, True])
def test_verify_names_changed_missing_and_extra_rows(local, monkeypatch, by_checksum):
    if by_checksum:
        monkeypatch.setattr(writer, "_FEW_TO_COMPARE", 0)
    local.write([*synthetic_rows(20), row("bad", "x", family="family-0")])
    local.night()
    assert local.command("verify").exit_code == 0
    query(
        local,
        "UPDATE fdr_decisions SET verdict = 'mine' WHERE experiment_id = 'e0-1'",
        "UPDATE fdr_decisions SET decision_id = 'another' WHERE experiment_id = 'e0-2'",
        "DELETE FROM fdr_quarantine",
    )
    result = local.command("verify")

    assert result.exit_code == 1
    lines = result.stdout.splitlines()
    assert {(line.split("'")[1], line.partition("): ")[2]) for line in lines} == {
        ("e0-1", f"verdict is mine and the ledger has {local.decided('verdict')['e0-1']}"),
        ("e0-2", "it is missing"),
        ("e0-2", "it is there twice, or is not in the ledger"),
        ("bad", "it is missing"),
    }
    assert local.command("verify", "--rebuild-warehouse").exit_code == 0


def test_verify_notices_a_lost_column_and_a_damaged_journal(local):
    decide(local)
    for statement, named in (
        ("ALTER TABLE fdr_decisions DROP COLUMN effect", "effect is None"),
        ("DELETE FROM fdr_journal WHERE subject = 'ledger_facts'", "warehouse journal"),
    ):
        query(local, statement)
        result = local.command("verify")
        assert (result.exit_code, named in result.stdout) == (1, True), result.output
        assert local.command("verify", "--rebuild-warehouse").exit_code == 0


def test_an_empty_ledger_does_not_overwrite_the_warehouse(local):
    decide(local)
    (local.folder / "state.db").unlink()

    assert local.command("verify").exit_code == 1
    assert local.command("verify", "--rebuild-warehouse").exit_code == 2
    assert len(local.published()) == 2


def test_a_warehouse_restored_from_a_backup_catches_up(local):
    file, backup = local.folder / "analytics.db", local.folder / "backup"
    local.write([row("a", "oops")])
    local.night()
    shutil.copy(file, backup)
    local.write([row("a", 0.2)])
    local.night()
    shutil.copy(backup, file)

    local.night()
    assert [entry["resolution"] for entry in local.published("quarantine")] == ["corrected"]
    assert local.command("verify").exit_code == 0


def test_a_publish_that_commits_on_its_way_gives_the_same_rows(local, monkeypatch):
    monkeypatch.setattr(statements, "_BYTES_PER_OPENING", 0)
    local.write(synthetic_rows(20))
    local.night()
    assert comparable(local.published()) == comparable(local.decisions())


def test_postgresql_keeps_grants_when_all_is_written_again(tmp_path, postgres):
    project = Project(tmp_path, warehouse=postgres.new_database())
    decide(project)
    query(project, "GRANT SELECT ON fdr_decisions, fdr_team_summary TO PUBLIC")
    assert project.command("verify", "--rebuild-warehouse").exit_code == 0
    granted = "SELECT table_name FROM information_schema.table_privileges WHERE grantee = 'PUBLIC'"
    found = query(project, f"{granted} AND table_schema = 'public'")
    assert {grant["table_name"] for grant in found} == {"fdr_decisions", "fdr_team_summary"}
