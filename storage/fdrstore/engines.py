"""Connections to any SQLAlchemy database, with time-outs and readable failures."""

from collections.abc import Iterator
from contextlib import contextmanager
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import sqlalchemy as sa
from sqlalchemy import exc

from fdrstore.errors import StorageError, UnavailableError


class UtcTime(sa.TypeDecorator[datetime]):
    """An instant that comes back in UTC, whether or not the database keeps time zones."""

    impl = sa.DateTime(timezone=True)
    cache_ok = True

    def process_bind_param(self, value: datetime | None, dialect: sa.Dialect) -> datetime | None:
        return None if value is None else value.astimezone(UTC)

    def process_result_value(self, value: datetime | None, dialect: sa.Dialect) -> datetime | None:
        if value is None:
            return None
        return value.astimezone(UTC) if value.tzinfo else value.replace(tzinfo=UTC)


def database_file(url: sa.URL) -> Path | None:
    """Return the file behind a SQLite or DuckDB URL, and None for a server or memory."""
    in_a_file = url.get_backend_name() in ("sqlite", "duckdb")
    if not in_a_file or not url.database or url.database.startswith((":memory:", "md:")):
        return None
    return Path(url.database)


def open_engine(url: sa.URL, *, timeout: float, read_only: bool = False) -> sa.Engine:
    """Return an engine that waits at most `timeout` seconds to connect or for a lock.

    Nothing is pooled: no connection outlives its step, so a restarted server is found afresh and
    a DuckDB file is released at once.
    """
    arguments: dict[str, Any] = {}
    backend = url.get_backend_name()
    if backend == "sqlite":
        arguments["timeout"] = timeout
    elif backend == "duckdb":
        arguments["read_only"] = read_only and database_file(url) is not None
    elif backend == "postgresql":
        defaults = {"connect_timeout": max(2, round(min(timeout, 30))), "keepalives_idle": 60}
        arguments = {key: value for key, value in defaults.items() if key not in url.query}
    try:
        engine = sa.create_engine(
            url, poolclass=sa.NullPool, connect_args=arguments, hide_parameters=True
        )
    except (exc.NoSuchModuleError, ImportError) as error:
        raise StorageError(
            f"there is no driver for {url.drivername}:// URLs ({error}); "
            "install its SQLAlchemy dialect beside fdrflow"
        ) from None

    def prepare(connection: sa.Connection) -> None:
        if backend == "postgresql":
            # The keep-alive lets the server free the locks of a host that has vanished.
            connection.exec_driver_sql(
                f"SET LOCAL lock_timeout = {round(timeout * 1000)}; "
                "SET LOCAL tcp_keepalives_idle = 60; SET LOCAL TIME ZONE 'UTC'"
                + ("; SET TRANSACTION READ ONLY" if read_only else "")
            )
        elif backend == "sqlite":
            # A read that is upgraded to a write would ignore the busy time-out.
            connection.exec_driver_sql("BEGIN" if read_only else "BEGIN IMMEDIATE")
            connection.exec_driver_sql(f"PRAGMA query_only = {int(read_only)}")

    sa.event.listen(engine, "begin", prepare)
    return engine


@contextmanager
def explained(subject: str) -> Iterator[None]:
    """Turn a database failure into one line about `subject`, with no SQL and no values."""
    try:
        yield
    except (exc.SQLAlchemyError, OSError) as error:
        cause = getattr(error, "orig", None) or error
        reason = str(cause).strip().partition("\n")[0] or type(cause).__name__
        passing = isinstance(error, exc.OperationalError | exc.InterfaceError)
        # SQLite calls a mistake in a query an operational error too.
        if getattr(cause, "sqlite_errorname", "") == "SQLITE_ERROR":
            passing = False
        raise (UnavailableError if passing else StorageError)(f"{subject}: {reason}") from None
