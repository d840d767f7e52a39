"""Warehouses to publish to, and an analyst's own connection to one."""

import sys
import uuid
import warnings
from contextlib import contextmanager
from datetime import UTC, datetime
from unittest import mock

import pytest
import sqlalchemy as sa

from fdrflow.deliver import publish as publishing
from fdrflow.job import Job
from fdrstore.ledger import outbox


def query(project, *statements):
    """Run statements in one transaction, and return the last one's rows."""
    with sa.create_engine(project.warehouse_url, poolclass=sa.NullPool).begin() as connection:
        for one in statements:
            result = connection.execute(sa.text(one) if isinstance(one, str) else one)
        return [dict(found) for found in result.mappings()] if result.returns_rows else []


def backend(project):
    return sa.make_url(project.warehouse_url).get_backend_name()


def publish(project):
    """Publish as on a night with news, but with no row owed, and return what was found."""
    job = Job(project.config, datetime.now(UTC))
    with job.ledger.write([]) as ledger:
        outbox.queue_for_warehouse(ledger, "actions", [job.run_id], job.started_at)
    return publishing.publish(job)


@contextmanager
def statements_seen(listener):
    """Call `listener(connection, statement)` before each statement of any engine."""

    def before(connection, cursor, statement, *_):
        listener(connection, statement)

    sa.event.listen(sa.Engine, "before_cursor_execute", before)
    try:
        yield
    finally:
        sa.event.remove(sa.Engine, "before_cursor_execute", before)


class FakeSnowflake:
    def new_database(self):
        return f"snowflake://nobody:nothing@fakesnow/test_{uuid.uuid4().hex}/public"


@contextmanager
def fake_snowflake():
    """Replace Snowflake's `connect` in this process, so that nothing leaves it."""
    reason = "Snowflake's driver or fakesnow is not installed; `make test-slow` installs them"
    pytest.importorskip("snowflake.sqlalchemy", reason=reason)
    from snowflake.connector import converter
    from snowflake.connector._internal.binding_converters import ClientSideBindingConverter
    from snowflake.connector.constants import FIELD_NAME_TO_ID
    from snowflake.connector.cursor import ResultMetadata

    # fakesnow was written for the driver's version 4, whose dialect needs an older SQLAlchemy.
    # It wants that version's name for the class that spells values, its module for staged files,
    # and its way to describe a result's column.
    converter.SnowflakeConverter = ClientSideBindingConverter
    sys.modules.setdefault("snowflake.connector.file_util", mock.Mock())
    fakesnow = pytest.importorskip("fakesnow", reason=reason)

    def described(column):
        return ResultMetadata(column["name"], FIELD_NAME_TO_ID[column["type"].upper()], *[None] * 5)

    with (
        fakesnow.patch(),
        mock.patch.object(ResultMetadata, "from_column", described),
        mock.patch("snowflake.sqlalchemy._telemetry.record_new_connection"),
        warnings.catch_warnings(),
    ):
        warnings.filterwarnings("ignore", module="fakesnow")
        yield FakeSnowflake()
