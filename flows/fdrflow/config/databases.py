"""The databases that a configuration names."""

from collections.abc import Mapping
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any
from urllib.parse import quote

import sqlalchemy as sa

from fdrflow.config import secrets
from fdrflow.config.model import Config
from fdrflow.domain.errors import UsageError
from fdrstore.engines import database_file
from fdrstore.ledger.database import Ledger

if TYPE_CHECKING:
    from fdrstore.warehouse.writer import Warehouse


def database_url(config: Config, template: str, key: str) -> sa.URL:
    try:
        url = sa.make_url(secrets.expand(template, secret=True))
    except (sa.exc.ArgumentError, ValueError):
        raise UsageError(
            f"`{key}` is not a database URL. Write it like sqlite:///file.db, "
            "duckdb:///file.duckdb or postgresql+psycopg://user:password@host/database"
        ) from None
    if url.drivername in ("postgres", "postgresql"):
        url = url.set(drivername="postgresql+psycopg")
    elif url.drivername in ("mysql", "mariadb") and not find_spec("MySQLdb"):
        url = url.set(drivername=f"{url.drivername}+pymysql")
    if url.host and "@" in url.host:
        # The driver would quote the rest of the password as a host name.
        raise UsageError(
            f"the password in `{key}` has an @; write it as %40, or use ${{NAME}} for it"
        )
    file = database_file(url)
    return url.set(database=str(config.folder / file.expanduser())) if file else url


def driver_arguments(connect_args: Mapping[str, Any]) -> dict[str, Any]:
    """Resolve each `${NAME}` in `connect_args`, and keep all their text out of messages."""

    def resolved(value: object) -> object:
        if isinstance(value, Mapping):
            return driver_arguments(value)
        if isinstance(value, list):
            return [resolved(item) for item in value]
        if not isinstance(value, str):
            return value
        text = secrets.expand(value, secret=True)
        # Each driver has its own names for what is secret, so any value may be.
        secrets.hide_passwords(f"?password={quote(text, safe='')}")
        return text

    return {key: resolved(value) for key, value in connect_args.items()}


def open_ledger(config: Config) -> Ledger:
    url = database_url(config, config.state, "state")
    if url.get_backend_name() != "postgresql" and not (
        url.get_backend_name() == "sqlite" and database_file(url)
    ):
        raise UsageError(
            "`state` must be a SQLite file (sqlite:///state.db) or a PostgreSQL database"
        )
    return Ledger(url)


def open_warehouse(config: Config) -> "Warehouse":
    from fdrstore.warehouse.writer import Warehouse

    section = config.warehouse
    url = database_url(config, section.url, "warehouse.url")
    if section.prefix.lower() == "ledger_":
        raise UsageError('warehouse.prefix: "ledger_" is taken by the ledger\'s own tables')
    return Warehouse(
        url,
        schema=section.database_schema,
        prefix=section.prefix,
        timeout=config.delivery.timeout_seconds,
        connect_args=driver_arguments(section.connect_args),
    )
