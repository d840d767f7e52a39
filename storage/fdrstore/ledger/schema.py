"""The ledger's format version, and the migrations that bring an older one up to it."""

import threading
from pathlib import Path

import sqlalchemy as sa

from fdrflow.model.errors import StorageError

FORMATS = ("0001", "0002", "0003", "0004")
"""Every Alembic revision, oldest first. Listed here so that most commands need not load Alembic."""

VERSION_TABLE = "ledger_format"

# Alembic keeps the running migration in a module global.
_migrating = threading.Lock()


def format_of(connection: sa.Connection) -> str | None:
    if not sa.inspect(connection).has_table(VERSION_TABLE):
        return None
    query = sa.select(sa.column("version_num", sa.String)).select_from(sa.table(VERSION_TABLE))
    return connection.scalar(query)


def is_current(connection: sa.Connection) -> bool:
    """Say whether the ledger needs no migration, and refuse one from a newer release."""
    found = format_of(connection)
    if found is not None and found not in FORMATS:
        raise StorageError(
            f"the ledger has format {found}, from a newer fdrflow than this one (format "
            f"{FORMATS[-1]}). It was left untouched; upgrade fdrflow to use it"
        )
    return bool(found == FORMATS[-1])


def migrate(connection: sa.Connection) -> None:
    """Upgrade inside the caller's transaction, which must hold the ledger's lock."""
    from alembic import command
    from alembic.config import Config

    config = Config(attributes={"connection": connection})
    folder = Path(__file__).with_name("migrations")
    config.set_main_option("script_location", str(folder).replace("%", "%%"))
    with _migrating:
        command.upgrade(config, "head")
