"""Connections to any SQLAlchemy database, with time-outs and readable failures."""

import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from datetime import UTC, datetime
from functools import lru_cache
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import sqlalchemy as sa
from sqlalchemy import exc

from fdrflow.model.errors import StorageError, UnavailableError, UsageError
from fdrstore.dialects import backend_of, opening_statements

Url = sa.URL

EXTRAS = ("mysql", "snowflake", "bigquery", "databricks", "redshift")
"""The kinds of database whose driver the extra of the same name installs."""

# Access denied; an unknown database, column or function; a write in a read-only transaction.
_MYSQL_MISTAKES = (1044, 1045, 1049, 1054, 1142, 1143, 1305, 1792)
# Other dialects may log in as their engine is built, and a login expires.
_REUSED = ("sqlite", "duckdb", "postgresql")


class UtcTime(sa.TypeDecorator[datetime]):
    """An instant that comes back in UTC, whether or not the database keeps time zones."""

    impl = sa.DateTime(timezone=True)
    cache_ok = True

    def bind_processor(self, dialect: sa.Dialect) -> Any:
        return _as_sqlite_text if dialect.name == "sqlite" else super().bind_processor(dialect)

    def result_processor(self, dialect: sa.Dialect, coltype: Any) -> Any:
        if dialect.name == "sqlite":
            return _from_sqlite_text
        return super().result_processor(dialect, coltype)

    def process_bind_param(self, value: datetime | None, dialect: sa.Dialect) -> datetime | None:
        return None if value is None else value.astimezone(UTC)

    def process_result_value(self, value: datetime | None, dialect: sa.Dialect) -> datetime | None:
        return None if value is None else _in_utc(value)


def _in_utc(value: datetime) -> datetime:
    return value.astimezone(UTC) if value.tzinfo else value.replace(tzinfo=UTC)


def _as_sqlite_text(value: datetime | None) -> str | None:
    """Write what SQLAlchemy would, several times faster."""
    return None if value is None else value.astimezone(UTC).isoformat(" ", "microseconds")[:26]


@lru_cache(maxsize=1024)
def _from_sqlite_text(text: str | None) -> datetime | None:
    if text is None:
        return None
    if len(text) == 26 and text[19] == ".":
        return datetime.fromisoformat(text + "Z")
    return _in_utc(datetime.fromisoformat(text))


def parse_url(text: str, folder: Path, key: str) -> Url:
    """Read the URL that the setting `key` gives. A relative file lies in `folder`."""
    try:
        url = sa.make_url(text)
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
    return url.set(database=str(folder / file.expanduser())) if file else url


def database_file(url: sa.URL) -> Path | None:
    """Return the file behind a SQLite or DuckDB URL, and None for a server or memory."""
    in_a_file = url.get_backend_name() in ("sqlite", "duckdb")
    if not in_a_file or not url.database or url.database.startswith((":memory:", "md:")):
        return None
    return Path(url.database)


def open_engine(
    url: sa.URL,
    *,
    timeout: float,
    read_only: bool = False,
    connect_args: Mapping[str, Any] | None = None,
) -> sa.Engine:
    """Return an engine that waits at most `timeout` seconds to connect or for a lock.

    Nothing is pooled: no connection outlives its step, so a restarted server is found afresh and
    a DuckDB file is released at once. `connect_args` go to the driver, over our own.
    """
    if connect_args or backend_of(url) not in _REUSED:
        return _new_engine(url, timeout, read_only, connect_args or {})
    return _reused_engine(url, timeout, read_only)


@lru_cache(maxsize=16)
def _reused_engine(url: sa.URL, timeout: float, read_only: bool) -> sa.Engine:
    """An engine keeps the statements that it has compiled, which cost more than running them."""
    return _new_engine(url, timeout, read_only, {})


if hasattr(os, "register_at_fork"):  # Another thread may hold an engine's lock at that moment.
    os.register_at_fork(after_in_child=_reused_engine.cache_clear)


def _new_engine(
    url: sa.URL, timeout: float, read_only: bool, connect_args: Mapping[str, Any]
) -> sa.Engine:
    backend = backend_of(url)
    try:
        arguments = _driver_arguments(url, timeout, read_only) | dict(connect_args)
        engine = sa.create_engine(
            url, poolclass=sa.NullPool, connect_args=arguments, hide_parameters=True
        )
    except (exc.NoSuchModuleError, ImportError) as error:
        fix = (
            f"install fdrflow with its `{backend}` extra"
            if backend in EXTRAS
            else "install its SQLAlchemy dialect beside fdrflow"
        )
        raise StorageError(
            f"there is no driver for {url.drivername}:// URLs ({error}); {fix}"
        ) from None

    def connect(dialect: sa.Dialect, _: object, args: list[Any], keywords: dict[str, Any]) -> Any:
        try:
            return dialect.connect(*args, **keywords)
        except TypeError as error:
            # DuckDB goes on to list the values, which may be secret.
            reason = str(error).partition("\n")[0]
            raise exc.ArgumentError(
                f"the driver refused an option ({reason}); correct the URL or `connect_args`"
            ) from None

    def prepare(connection: sa.Connection) -> None:
        for statement in opening_statements(backend, timeout=timeout, read_only=read_only):
            connection.exec_driver_sql(statement)

    sa.event.listen(engine, "do_connect", connect)
    sa.event.listen(engine, "begin", prepare)
    return engine


def _driver_arguments(url: sa.URL, timeout: float, read_only: bool) -> dict[str, Any]:
    backend, to_connect = backend_of(url), max(2, round(min(timeout, 30)))
    defaults: dict[str, Any] = {}
    if backend == "sqlite":
        return {"timeout": timeout}
    if backend == "duckdb":
        return {"read_only": read_only and database_file(url) is not None}
    if backend == "postgresql":
        defaults = {"connect_timeout": to_connect, "keepalives_idle": 60}
        if url.get_driver_name() == "psycopg":
            # Behind PgBouncer, a prepared statement would stay in a session that others get next.
            defaults["prepare_threshold"] = None
    elif backend == "mysql":
        defaults = {"connect_timeout": to_connect, "charset": "utf8mb4"}
    elif backend == "snowflake":
        defaults = {"login_timeout": to_connect, "timezone": "UTC"}
    return {key: value for key, value in defaults.items() if key not in url.query}


@contextmanager
def explained(subject: str) -> Iterator[None]:
    """Turn a database failure into one line about `subject`, with no SQL and no values."""
    try:
        yield
    except (exc.SQLAlchemyError, OSError) as error:
        cause = getattr(error, "orig", None) or error
        text = str(cause)
        passing = isinstance(error, exc.OperationalError | exc.InterfaceError)
        # SQLite and MySQL call a mistake in a query an operational error too.
        if getattr(cause, "sqlite_errorname", "") == "SQLITE_ERROR":
            passing = False
        elif type(cause).__module__.startswith(("pymysql", "MySQLdb")) and len(cause.args) == 2:
            number, text = cause.args
            passing = passing and number not in _MYSQL_MISTAKES
        # Snowflake's first line says only that there was an error.
        first, _, rest = text.strip().partition("\n")
        if first.endswith("error:"):
            first += " " + rest.partition("\n")[0]
        reason = first or type(cause).__name__
        raise (UnavailableError if passing else StorageError)(f"{subject}: {reason}") from None
