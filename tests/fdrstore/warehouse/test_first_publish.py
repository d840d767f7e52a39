"""A first publish that fails at any statement is completed by the next."""

import itertools

import pytest
import sqlalchemy as sa

from fdrflow.config.databases import open_warehouse
from fdrflow.model.errors import UnavailableError
from fdrstore.warehouse.exports import exported
from fdrstore.warehouse.layout import COLUMNS
from tests.support.project import Project, row
from tests.support.warehouses import statements_seen

pytestmark = [pytest.mark.slow, pytest.mark.release]


def publish(project, ledger, failing_at=None):
    """Return whether the publish got through. Every statement before the failure is committed."""
    numbers = itertools.count()

    def fail(connection, statement):
        if connection is not ledger and next(numbers) == failing_at:
            connection.connection.commit()
            raise sa.exc.OperationalError(statement, None, OSError("the connection was lost"))

    try:
        with statements_seen(fail):
            open_warehouse(project.config).publish(ledger, {})
    except UnavailableError:
        return False
    return True


def test_the_history_arrives_whichever_statement_failed(tmp_path, new_warehouse):
    # The history went to another warehouse, so nothing is owed that could hide a table left empty.
    project = Project(tmp_path)
    for p_value in (1e-300, 0.2):
        project.write([row("a", p_value, effect=1), row("b", day=2), row("bad", "x")])
        project.night()

    with project.ledger.read() as ledger:
        expected = {name: list(exported(ledger, name)) for name in COLUMNS}
        for failing_at in itertools.count():
            project.warehouse_url = new_warehouse()
            project.configure()
            if publish(project, ledger, failing_at):
                break
            assert publish(project, ledger)
            engine = sa.create_engine(project.warehouse_url, poolclass=sa.NullPool)
            with engine.connect() as connection:
                for name, rows in expected.items():
                    count = connection.scalar(sa.text(f"SELECT count(*) FROM fdr_{name}"))
                    assert count == len(rows), (failing_at, name)
                for view in ("fdr_family_status", "fdr_team_summary"):
                    assert connection.scalar(sa.text(f"SELECT ship FROM {view}")) == 1
    assert failing_at > 3 * len(COLUMNS)
