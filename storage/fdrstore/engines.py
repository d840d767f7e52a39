"""Connections to any SQLAlchemy database, with time-outs and readable failures."""

import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from datetime import UTC, datetime
from functools import lru_cache
from pathlib import Path
from typing import Any

import sqlalchemy as sa
from sqlalchemy import exc

from fdrflow.model.errors import DuplicateError, StorageError, UnavailableError, UsageError
from fdrstore.dialects import (
    ColumnType,
    Use,
    diagnosis,
    dialect_named,
    dialect_of,
    names_a_file,
    with_driver,
)
from fdrstore.timeouts import progress

Url = sa.URL


class UtcTime(sa.TypeDecorator[datetime]):
    """An instant that comes back in UTC, whether or not the database keeps time zones."""

    impl: ColumnType = sa.DateTime(timezone=True)
    cache_ok = True

    def __init__(self, native: ColumnType | None = None) -> None:
        super().__init__()
        self.native = native  # By this name, it is part of a statement's cache key.
        if native is not None:
            self.impl = native

    def bind_processor(self, dialect: sa.Dialect) -> Any:
        if dialect_named(dialect.name).time_as_text:
            return _as_text
        return super().bind_processor(dialect)

    def result_processor(self, dialect: sa.Dialect, coltype: Any) -> Any:
        if dialect_named(dialect.name).time_as_text:
            return _from_text
        return super().result_processor(dialect, coltype)

    def process_bind_param(self, value: datetime | None, dialect: sa.Dialect) -> datetime | None:
        return None if value is None else value.astimezone(UTC)

    def process_result_value(self, value: datetime | None, dialect: sa.Dialect) -> datetime | None:
        return None if value is None else _in_utc(value)


def _in_utc(value: datetime) -> datetime:
    return value.astimezone(UTC) if value.tzinfo else value.replace(tzinfo=UTC)


def _as_text(value: datetime | None) -> str | None:
    """Write what SQLAlchemy would, several times faster."""
    return None if value is None else value.astimezone(UTC).isoformat(" ", "microseconds")[:26]


@lru_cache(maxsize=1024)
def _from_text(text: str | None) -> datetime | None:
    if text is None:
        return None
    if len(text) == 26 and text[19] == ".":
        return datetime.fromisoformat(text + "Z")
    return _in_utc(datetime.fromisoformat(text))


def parse_url(text: str, folder: Path, key: str) -> Url:
    """Read the URL that the setting `key` gives. A relative file lies in `folder`."""
    try:
        url = with_driver(sa.make_url(text))
    except (sa.exc.ArgumentError, ValueError):
        raise UsageError(
            f"`{key}` is not a database URL. Write it like sqlite:///file.db, "
            "duckdb:///file.duckdb or postgresql+psycopg://user:password@host/database"
        ) from None
    if url.host and "@" in url.host:
        # The driver would quote the rest of the password as a host name.
        raise UsageError(
            f"the password in `{key}` has an @; write it as %40, or use ${{NAME}} for it"
        )
    file = database_file(url)
    return url.set(database=str(folder / file.expanduser())) if file else url


def database_file(url: sa.URL) -> Path | None:
    """Return the file behind a URL, and None for a server or memory."""
    return Path(url.database or "") if names_a_file(url) else None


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
    use = Use(url, timeout, read_only)
    if connect_args or not dialect_of(url).reuses_engine:
        return _new_engine(use, connect_args or {})
    return _reused_engine(use)


@lru_cache(maxsize=16)
def _reused_engine(use: Use) -> sa.Engine:
    """Return a shared engine, as compiling its statements again costs more than running them."""
    return _new_engine(use, {})


if hasattr(os, "register_at_fork"):  # Another thread may hold an engine's lock at that moment.
    os.register_at_fork(after_in_child=_reused_engine.cache_clear)


def _new_engine(use: Use, connect_args: Mapping[str, Any]) -> sa.Engine:
    url, kind = use.url, dialect_of(use.url)
    try:
        arguments = kind.driver_arguments(use) | dict(connect_args)
        engine = sa.create_engine(
            url, poolclass=sa.NullPool, connect_args=arguments, hide_parameters=True
        )
    except (exc.NoSuchModuleError, ImportError) as error:
        fix = (
            f"install fdrflow with its `{kind.extra}` extra"
            if kind.extra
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
        for statement in kind.opening(use):
            connection.exec_driver_sql(statement)

    def go_on(connection: sa.Connection, *_: object) -> None:
        driver = connection.connection.driver_connection
        progress(getattr(driver, "interrupt", None) or getattr(driver, "cancel", None))

    sa.event.listen(engine, "before_cursor_execute", go_on)
    sa.event.listen(engine, "commit", go_on)
    sa.event.listen(engine, "do_connect", connect)
    sa.event.listen(engine, "begin", prepare)
    return engine


@contextmanager
def explained(subject: str) -> Iterator[None]:
    """Turn a database failure into one line about `subject`, with no SQL and no values."""
    try:
        yield
    except (exc.SQLAlchemyError, OSError) as error:
        reason, lasts = diagnosis(getattr(error, "orig", None) or error)
        passing = isinstance(error, exc.OperationalError | exc.InterfaceError) and not lasts
        lasting = DuplicateError if isinstance(error, exc.IntegrityError) else StorageError
        raise (UnavailableError if passing else lasting)(f"{subject}: {reason}") from None
