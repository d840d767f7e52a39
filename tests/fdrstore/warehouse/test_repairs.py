"""What someone does to a published table is noticed, named and mended."""

import shutil

import pytest

from fdrstore import bulk
from tests.support.project import Project, comparable, row
from tests.support.warehouses import backend, publish, query

pytestmark = pytest.mark.slow

CHANGED = "did not hold what was last published"
DAMAGE = {
    "DELETE FROM fdr_decisions": "was empty",
    "DELETE FROM fdr_decisions WHERE experiment_id = 'b'": CHANGED,
    "UPDATE fdr_decisions SET verdict = 'ship'": CHANGED,
    "UPDATE fdr_decisions SET effect = -effect": CHANGED,
    "UPDATE fdr_decisions SET effect = NULL WHERE experiment_id = 'b'": CHANGED,
    "UPDATE fdr_decisions SET p_value = 0.5000000000000001 WHERE experiment_id = 'b'": CHANGED,
    "ALTER TABLE fdr_decisions DROP COLUMN effect": "had lost `effect`",
    "ALTER TABLE fdr_decisions RENAME COLUMN verdict TO outcome": "had lost `verdict`",
    "ALTER TABLE fdr_decisions RENAME TO their_copy": "was missing",
}


def decide(project):
    project.write([row("a", 1e-300, effect=1.5), row("b", 0.5, effect=-1.5)])
    project.night()
    return comparable(project.decisions())


def test_each_kind_of_damage_is_named_and_mended_once(project):
    decisions = decide(project)
    for statement, damage in DAMAGE.items():
        query(project, statement)
        repair, *kept = publish(project).repairs
        assert len(kept) == ("'ship'" in statement)  # A verdict that we lack is never erased.
        assert f"fdr_decisions {damage}, and was filled again" in repair, statement
        assert comparable(project.published()) == decisions
        assert query(project, "SELECT tests, ship FROM fdr_family_status") == [
            {"tests": 2, "ship": 1}
        ]
    query(project, "DELETE FROM their_copy")
    assert query(project, "SELECT tests FROM fdr_team_summary") == [{"tests": 2}]
    assert publish(project).repairs == []


@pytest.mark.parametrize("mend", ["run", "rebuild"])
def test_verify_names_the_fix_for_a_dropped_or_retyped_column(project, mend):
    decisions = decide(project)
    drop, add = (f"ALTER TABLE fdr_decisions {verb} COLUMN effect" for verb in ("DROP", "ADD"))
    for damage, statements in (("lost", [drop]), ("type for", [drop, f"{add} INTEGER"])):
        query(project, *statements)
        refused = project.command("verify")
        assert refused.exit_code == 1
        said = " ".join(refused.output.split())
        assert f"{damage} `effect`" in said and "--rebuild-warehouse" in said
        if mend == "run":
            project.night()
        else:
            assert project.command("verify", "--rebuild-warehouse").exit_code == 0
        assert comparable(project.published()) == decisions


def test_a_column_narrowed_to_single_precision_is_widened(project):
    changes = {
        "duckdb": "ALTER effect TYPE FLOAT",
        "postgresql": "ALTER effect TYPE real",
        "mysql": "MODIFY effect FLOAT",
    }
    if backend(project) not in changes:
        pytest.skip("this warehouse has only doubles")
    decide(project)
    query(project, f"ALTER TABLE fdr_decisions {changes[backend(project)]}")
    assert "had the wrong type for `effect`" in publish(project).repairs[0]
    assert publish(project).repairs == []


def test_a_row_that_someone_added_is_copied_aside_before_the_table_is_filled(project):
    decisions = decide(project)
    query(project, "INSERT INTO fdr_decisions (decision_id, verdict) VALUES ('theirs', 'ship')")
    assert "copied to fdr_decisions_set_aside_1" in publish(project).repairs[-1]
    assert comparable(project.published()) == decisions
    kept = query(project, "SELECT decision_id FROM fdr_decisions_set_aside_1")
    assert kept == [{"decision_id": "theirs"}]


def test_a_warehouse_restored_from_a_backup_catches_up(tmp_path):
    project, file = Project(tmp_path), tmp_path / "warehouse.duckdb"
    project.write([row("a", "oops")])
    project.night()
    shutil.copy(file, tmp_path / "backup")
    project.write([row("a", 0.2)])
    project.night()
    shutil.copy(tmp_path / "backup", file)

    assert "out of step" in publish(project).repairs[0]
    assert project.command("verify").exit_code == 0


def test_a_night_with_nothing_new_fetches_no_old_row(project, monkeypatch):
    decide(project)
    monkeypatch.setattr(bulk, "stream", lambda *_: pytest.fail("rows were fetched"))
    assert publish(project).decisions == 0


def test_postgresql_keeps_grants_and_says_what_blocks_a_repair(tmp_path, postgres):
    project = Project(tmp_path, warehouse=postgres.new_database())
    decisions = decide(project)
    query(
        project,
        "DROP VIEW fdr_family_status",
        "ALTER TABLE fdr_decisions ALTER epoch TYPE text",
        "CREATE VIEW theirs AS SELECT epoch FROM fdr_decisions",
        "GRANT SELECT ON fdr_decisions, fdr_team_summary TO PUBLIC",
    )
    [failure] = project.night(fails=True).failures
    assert "wrong type for `epoch`" in failure and "--rebuild-warehouse" in failure

    query(project, "DROP VIEW theirs")
    project.night()
    assert comparable(project.published()) == decisions
    granted = "SELECT table_name FROM information_schema.table_privileges WHERE grantee = 'PUBLIC'"
    found = query(project, f"{granted} AND table_schema = 'public'")
    assert {one["table_name"] for one in found} == {"fdr_decisions", "fdr_team_summary"}


def test_a_run_with_nothing_new_fills_an_emptied_table_and_says_so(tmp_path):
    project = Project(tmp_path, warehouse=f"duckdb:///{tmp_path}/analytics.db")
    decisions = decide(project)
    query(project, "DELETE FROM fdr_decisions")
    assert "fdr_decisions was empty, and was filled again" in project.night().as_text()
    assert comparable(project.published()) == decisions
    assert project.night().remarks == []
