"""The ledger's own guards, on SQLite and PostgreSQL."""

import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from datetime import UTC, datetime

import pytest
import sqlalchemy as sa
from alembic.autogenerate import compare_metadata
from alembic.migration import MigrationContext
from alembic.script import ScriptDirectory

from fdrflow.model.errors import StorageError
from fdrflow.model.records import Epoch
from fdrstore.ledger import families, schema, tables
from tests.support.project import fdrflow, row

pytestmark = pytest.mark.ledger_only


def test_the_migrations_build_exactly_the_declared_tables(any_project):
    any_project.ledger.prepare()
    with any_project.ledger.read() as connection:
        context = MigrationContext.configure(
            connection, opts={"version_table": schema.VERSION_TABLE}
        )
        assert compare_metadata(context, tables.metadata) == []


def test_every_migration_is_a_listed_format():
    folder = schema.__file__.replace("schema.py", "migrations")
    revisions = [script.revision for script in ScriptDirectory(folder).walk_revisions()]
    assert tuple(reversed(revisions)) == schema.FORMATS


def test_facts_and_decisions_cannot_be_changed(any_project):
    any_project.write([row("a")])
    any_project.night()
    for table in (tables.Facts, tables.Decisions, tables.Batches):
        with pytest.raises(StorageError, match="append-only"), any_project.ledger.write() as ledger:
            ledger.execute(table.__table__.update().values(family="another"))
    assert any_project.decided("verdict") == {"a": "inconclusive"}


def test_a_ledger_from_a_newer_release_is_refused_untouched(any_project):
    any_project.write([row("a")])
    any_project.night()
    version = sa.table(schema.VERSION_TABLE, sa.column("version_num"))
    with any_project.ledger.write() as connection:
        connection.execute(version.update().values(version_num="9999"))
    any_project.write([row("b", day=2)], "next.csv")

    for command in (
        ["run", "--direct"],
        ["run", "--dry-run"],
        ["status"],
        ["verify", "--rebuild-state"],
    ):
        result = fdrflow(*command, "--config", any_project.path)
        assert result.exit_code == 1
        assert "from a newer fdrflow" in result.output
    url = any_project.state_url or f"sqlite:///{any_project.folder}/state.db"
    with sa.create_engine(url, poolclass=sa.NullPool).connect() as connection:
        assert connection.scalar(sa.select(version)) == "9999"
        for table in (tables.Runs, tables.Decisions, tables.Units):
            assert connection.scalar(sa.select(sa.func.count()).select_from(table)) == 1


def test_a_failed_transaction_leaves_nothing(any_project):
    any_project.ledger.prepare()
    with pytest.raises(RuntimeError), any_project.ledger.write(["x"]) as connection:
        families.save_epochs(connection, [Epoch("x", 1, datetime.now(UTC))])
        raise RuntimeError
    with any_project.ledger.read() as connection:
        assert families.all_epochs(connection) == []


def test_writers_of_one_family_take_turns(any_project):
    ledger, start = any_project.ledger, threading.Barrier(4)

    def spend(_):
        start.wait()
        ledger.prepare()
        for _ in range(5):
            with ledger.write(["x"]) as connection:
                stored = families.epochs_with_state(connection, ["x"])
                epoch = stored.get("x") or Epoch("x", 1, datetime.now(UTC))
                families.save_epochs(connection, [replace(epoch, tests=epoch.tests + 1)])

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(spend, range(4)))
    with ledger.read() as connection:
        assert [epoch.tests for epoch in families.all_epochs(connection)] == [20]


def test_a_family_with_damaged_state_fails_alone(any_project):
    any_project.configure("[runner]\nshards = 1")
    any_project.write([row(f"{name}1", family=name) for name in "xyz"])
    any_project.night()
    with any_project.ledger.write() as connection:
        epochs = families.epochs_with_state(connection, "xy")
        # One cannot be restored. The other has gone back in time, so the database refuses it.
        rewound = {"tests": 0, "batches": 0, "state": None}
        families.save_epochs(
            connection, [replace(epochs["x"], state={}), replace(epochs["y"], **rewound)]
        )
    any_project.write([row(f"{name}2", day=2, family=name) for name in "xyz"], "next.csv")

    failures = any_project.night(fails=True).failures
    assert [failure.partition(":")[0] for failure in failures] == ["family x", "family y"]
    assert set(any_project.decided()) == {"x1", "y1", "z1", "z2"}

    assert any_project.command("verify", "--rebuild-state").exit_code == 0
    any_project.night()
    assert len(any_project.decided()) == 6
    assert any_project.command("verify").exit_code == 0
