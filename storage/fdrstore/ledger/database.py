"""Transactions and locks on the ledger's database, SQLite or PostgreSQL."""

import sqlite3
import zlib
from collections.abc import Iterable, Iterator
from contextlib import closing, contextmanager
from pathlib import Path

import sqlalchemy as sa

from fdrflow.model.errors import UnavailableError
from fdrflow.model.names import derive_id
from fdrstore.dialects import dialect_of
from fdrstore.engines import database_file, explained, open_engine
from fdrstore.ledger import schema
from fdrstore.ledger.backup import back_up

Connection = sa.Connection
"""An open transaction, which callers only hand on to the queries of this package."""

_LOCK_TIMEOUT = 900.0
# Families share this many locks, because PostgreSQL's table of locks is small.
FAMILY_LOCKS = 256
# The first half of each PostgreSQL advisory lock's key.
_WHOLE, _FAMILY, _NAMED = 0x66647200, 0x66647201, 0x66647202


def family_lock(family: str) -> int:
    return zlib.crc32(family.encode()) % FAMILY_LOCKS


class Ledger:
    """Opens transactions. It holds no connection between them."""

    def __init__(self, url: sa.URL) -> None:
        self._url = url
        self._file = database_file(url)

    @contextmanager
    def read(self) -> Iterator[sa.Connection]:
        """See one consistent state. A ledger that does not exist is empty and is not created."""
        if self.is_current():
            with self._transaction(read_only=True) as connection:
                yield connection
        else:
            with self.rehearsal().write() as connection:
                yield connection

    @contextmanager
    def write(self, families: Iterable[str] | None = None) -> Iterator[sa.Connection]:
        """Change `families`, or with None anything. Commits at the end unless there is an error."""
        with self._transaction() as connection:
            _lock(connection, families)
            # Another host may have been upgraded since this run began.
            schema.is_current(connection)
            yield connection

    def prepare(self) -> None:
        """Create or upgrade the ledger. Safe when several runs start at once."""
        if self.is_current():
            return
        if self._file is not None:
            with self.exclusive("format"), explained("the ledger"):
                self._use_write_ahead_log(self._file)
                with self._transaction(read_only=True) as connection:
                    found = schema.format_of(connection)
                if found and found != schema.FORMATS[-1]:
                    self.back_up(self._file.with_name(f"{self._file.name}.format-{found}.backup"))
        with self._transaction() as connection:
            _lock(connection, None)
            if not schema.is_current(connection):
                schema.migrate(connection)

    def back_up(self, target: Path) -> None:
        back_up(self._url, target)

    @property
    def file(self) -> Path | None:
        return self._file

    def rehearsal(self) -> "Rehearsal":
        absent = self._file is not None and not self._file.exists()
        return scratch_ledger() if absent else Rehearsal(self._url)

    @contextmanager
    def exclusive(self, name: str) -> Iterator[None]:
        """Hold the lock `name` during slow outside work, without holding up the ledger's writers.

        The database server or the operating system frees it if this process dies.
        """
        key = derive_id(name)
        if self._file is None:
            with self._transaction() as connection:
                connection.execute(
                    sa.select(sa.func.pg_advisory_xact_lock(_NAMED, int(key[:7], 16)))
                )
                yield
            return
        import filelock

        folder = self._file.with_name(f"{self._file.name}.locks")
        with explained("the ledger"):
            folder.mkdir(parents=True, exist_ok=True)
        try:
            with filelock.FileLock(folder / key, timeout=_LOCK_TIMEOUT):
                yield
        except filelock.Timeout:
            raise UnavailableError("the ledger: another run has not let go of its lock") from None

    def is_current(self) -> bool:
        """Say whether it exists, and needs no migration."""
        if self._file is not None and not self._file.exists():
            return False
        with self._transaction(read_only=True) as connection:
            return schema.is_current(connection)

    @contextmanager
    def _transaction(self, *, read_only: bool = False) -> Iterator[sa.Connection]:
        engine = open_engine(self._url, timeout=_LOCK_TIMEOUT, read_only=read_only)
        if level := dialect_of(self._url).ledger_isolation.get(read_only):
            engine = engine.execution_options(isolation_level=level)
        with explained("the ledger"), engine.begin() as connection:
            yield connection

    @staticmethod
    def _use_write_ahead_log(file: Path) -> None:
        """Let people read while a run writes."""
        try:
            with closing(sqlite3.connect(file, timeout=_LOCK_TIMEOUT)) as connection:
                # Fewer and larger writes. A ledger that has tables keeps its size of page.
                connection.execute("PRAGMA page_size = 16384")
                connection.execute("PRAGMA journal_mode = WAL")
        except sqlite3.OperationalError as error:
            raise UnavailableError(f"the ledger: {error}") from None


class Rehearsal(Ledger):
    """A ledger that forgets: all inside the outermost `write` is one transaction, rolled back."""

    _connection: sa.Connection | None = None

    @contextmanager
    def write(self, families: Iterable[str] | None = None) -> Iterator[sa.Connection]:
        if self._connection is not None:
            with explained("the ledger"), self._connection.begin_nested():
                yield self._connection
            return
        with self._transaction() as connection:
            _lock(connection, None)
            if not schema.is_current(connection):
                schema.migrate(connection)
            self._connection = connection
            try:
                yield connection
            finally:
                self._connection = None
                connection.rollback()

    @contextmanager
    def read(self) -> Iterator[sa.Connection]:
        with self.write() as connection:
            yield connection

    def prepare(self) -> None:
        """Do nothing: `write` migrates inside the transaction that it rolls back."""


def scratch_ledger() -> Rehearsal:
    """Return an empty ledger that exists only in memory."""
    return Rehearsal(sa.make_url("sqlite://"))


def _lock(connection: sa.Connection, families: Iterable[str] | None) -> None:
    if not dialect_of(connection).advisory_locks:
        return  # SQLite's BEGIN IMMEDIATE has locked everything.
    if families is None:
        connection.execute(sa.select(sa.func.pg_advisory_xact_lock(_WHOLE, 0)))
        return
    connection.execute(sa.select(sa.func.pg_advisory_xact_lock_shared(_WHOLE, 0)))
    # In one order everywhere, so that two runs cannot wait for each other.
    for number in sorted({family_lock(family) for family in families}):
        connection.execute(sa.select(sa.func.pg_advisory_xact_lock(_FAMILY, number)))
