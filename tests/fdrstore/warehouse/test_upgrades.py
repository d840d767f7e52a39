"""A warehouse that an earlier release wrote gains what it lacks."""

import pytest
from sqlalchemy.schema import CreateTable

from fdrstore.warehouse.layout import build_tables
from tests.support.project import Project, comparable, row
from tests.support.warehouses import query


def test_an_older_warehouse_gains_columns_tables_and_views(project):
    project.write([row("a", 1e-9, effect=2.5), row("b")])
    project.night()
    query(
        project,
        "DROP TABLE fdr_receipts",
        "DROP TABLE fdr_runs",
        "DROP VIEW fdr_team_summary",
        "ALTER TABLE fdr_decisions DROP COLUMN effect",
        "CREATE VIEW fdr_team_summary AS SELECT lower(team) AS team FROM fdr_decisions",
        "CREATE VIEW analysts_own AS SELECT team FROM fdr_team_summary",
    )
    assert {one["effect"] for one in project.published()} == {None}
    assert "effect" not in project.command("verify").output

    project.night()
    assert comparable(project.published()) == comparable(project.decisions())
    assert len(project.published("runs")) == 2
    assert query(project, "SELECT tests FROM fdr_team_summary") == [{"tests": 2}]
    assert len(query(project, "SELECT * FROM analysts_own")) == 1
    assert project.night().published == 0


@pytest.mark.parametrize("emptied", ["fdr_batches", "fdr_decisions"])
def test_an_older_warehouse_with_no_receipts_still_shows_a_lost_ledger(project, emptied):
    project.write([row("a")])
    project.night()
    query(project, "DROP TABLE fdr_receipts", f"DELETE FROM {emptied}")
    (project.folder / "state.db").unlink()
    assert "the ledger was lost" in project.night(fails=True).failures[0]


@pytest.mark.slow
def test_mariadb_tables_that_dropped_microseconds_and_folded_case_are_changed(tmp_path, mariadb):
    project = Project(tmp_path)
    project.write([row("a", team="結帳", completed_at="2024-03-01T12:00:00.000001Z")])
    project.night()
    project.warehouse_url = mariadb.new_database()
    project.configure()
    # As the first release left it after a first publish that failed: in general types, and empty.
    query(project, *map(CreateTable, build_tables(None, "fdr_").values()))

    project.night()
    assert comparable(project.published()) == comparable(project.decisions())
    assert project.command("verify").exit_code == 0
