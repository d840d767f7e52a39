"""The warehouse shows that a ledger was lost, and keeps what only it still knows."""

import pytest

from fdrflow.config.databases import open_warehouse
from fdrflow.model.errors import UnavailableError
from tests.support.listeners import free_port
from tests.support.project import Project, row
from tests.support.warehouses import query

pytestmark = pytest.mark.slow


def ask(project, question):
    with project.ledger.read() as ledger:
        return getattr(open_warehouse(project.config), question)(ledger)


def lose_ledger(project):
    for file in project.folder.glob("state.db*"):
        if file.is_file():
            file.unlink()


@pytest.mark.parametrize("has_receipts", [True, False])
def test_a_lost_ledger_is_noticed(project, has_receipts):
    assert not ask(project, "is_ahead")
    assert not list(project.folder.glob("*.db"))
    project.write([row("a")])
    project.night()
    if not has_receipts:
        query(project, "DROP TABLE fdr_receipts", "DELETE FROM fdr_batches")
    assert not ask(project, "is_ahead")

    lose_ledger(project)

    assert ask(project, "is_ahead")


def test_a_warehouse_that_is_down_cannot_vouch_for_the_ledger(tmp_path):
    project = Project(tmp_path, warehouse=f"postgresql://me@127.0.0.1:{free_port()}/x")
    with pytest.raises(UnavailableError):
        ask(project, "is_ahead")


def test_each_rebuild_copies_aside_what_the_ledger_lacks(project):
    for number, name in enumerate(("a", "b"), 1):
        project.write([row(name, 1e-300)])
        project.night()
        assert ask(project, "rebuild") is None
        lose_ledger(project)
        kept = ask(project, "rebuild")
        assert (kept.decisions, kept.table) == (1, f"fdr_decisions_set_aside_{number}")
        assert project.published() == []

    for number, name in enumerate(("a", "b"), 1):
        found = query(project, f"SELECT * FROM fdr_decisions_set_aside_{number}")
        assert [(one["experiment_id"], one["p_value"]) for one in found] == [(name, 1e-300)]
