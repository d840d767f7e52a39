"""The warehouse as the rest of fdrflow sees it. Publishing again what was published is harmless."""

import uuid
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext, suppress
from datetime import UTC, datetime
from functools import lru_cache
from pathlib import Path
from typing import Any, Concatenate, ParamSpec, TypeVar

import sqlalchemy as sa
from sqlalchemy.schema import DropTable

from fdrflow.model.errors import DuplicateError, Error, StorageError, UnavailableError
from fdrstore import bulk
from fdrstore.bulk import Record
from fdrstore.dialects import ColumnType, Dialect, diagnosis, dialect_of
from fdrstore.engines import UtcTime, database_file, explained, open_engine
from fdrstore.ledger import outbox, runs
from fdrstore.ledger.tables import Runs
from fdrstore.timeouts import with_timeout
from fdrstore.warehouse import journal
from fdrstore.warehouse.catalog import Catalog, native_table
from fdrstore.warehouse.exports import as_run, exported_columns
from fdrstore.warehouse.journal import JOURNAL, JOURNAL_COLUMNS, JOURNAL_KEY
from fdrstore.warehouse.layout import COLUMNS, KEYS, build_views
from fdrstore.warehouse.publication import (
    OF_THE_LEDGER,
    RECEIPT_COLUMNS,
    RECEIPTS,
    PendingRuns,
    Publication,
    Published,
    WarehouseLayout,
    definition_of,
    is_ahead,
    read_receipts,
)
from fdrstore.warehouse.statements import checksum, checksum_of, delete_among, insert_rows

AHEAD = (
    "the warehouse holds facts that this ledger does not know, so the ledger was lost, replaced or "
    "restored from an old backup. Put the right ledger back. If it is gone, run "
    "`fdrflow run --reconcile`"
)
_GIVING_UP = (
    "To give up the lost nights, take their experiments out of the sources, or they will be tested "
    "again, and set a new `prefix` in [warehouse]"
)
_NO_JOURNAL = (
    "the warehouse has no journal, as an earlier release wrote it, so nothing was recovered or "
    "changed. With that release, run `fdrflow run --reconcile` and `fdrflow verify "
    f"--rebuild-warehouse`, and upgrade afterwards. {_GIVING_UP}"
)
_TORN_JOURNAL = (
    "the warehouse's journal is not as it was published, so nothing was recovered or changed. "
    f"Restore the warehouse's tables, or a newer ledger. {_GIVING_UP}"
)
_P = ParamSpec("_P")
_T = TypeVar("_T")
PROBE_COLUMNS: dict[str, ColumnType] = {
    "place": sa.Integer(),
    "p_value": sa.Double[float](),
    "team": sa.Text(),
    "decided_at": UtcTime(),
    "discovery": sa.Boolean(),
    "run_id": sa.String(32),
}

_CASES: list[tuple[str, str, object]] = [
    ("a very small number", "p_value", 1e-300),
    ("a very large number", "p_value", -1.7e308),
    ("a number of 17 digits", "p_value", 0.1 + 0.2),
    ("a long name", "team", "checkout-é-" * 500),
    ("a name that is not ASCII", "team", "Ünï 結帳 👩‍🔬"),
    ("a name with quotes", "team", 'it\'s "100%s" \\n :x ?'),
    ("a name of digits", "team", "058875"),
    ("a time with microseconds", "decided_at", datetime(2024, 3, 1, 23, 59, 59, 999_999, UTC)),
    ("a time in a change of clocks", "decided_at", datetime(2024, 3, 10, 2, 30, tzinfo=UTC)),
    ("a time after 2038", "decided_at", datetime(2040, 1, 1, tzinfo=UTC)),
    ("true", "discovery", True),
    ("false", "discovery", False),
]


_FEW_TO_COMPARE = 1_000  # They are compared one by one in less time than Arrow takes to import.


def _in_time(
    method: Callable[Concatenate["Warehouse", _P], _T],
) -> Callable[Concatenate["Warehouse", _P], _T]:
    """Give up on a statement that hangs, and name the warehouse whatever its driver raises."""

    def guarded(self: "Warehouse", /, *args: _P.args, **kwargs: _P.kwargs) -> _T:
        try:
            return with_timeout(
                self.stall_timeout, "the warehouse", lambda: method(self, *args, **kwargs)
            )
        except Error:
            raise
        except Exception as error:
            raise UnavailableError(
                f"the warehouse: {type(error).__name__}: {diagnosis(error)[0]}"
            ) from None

    return guarded


class Warehouse:
    def __init__(
        self,
        url: sa.URL,
        *,
        schema: str | None,
        prefix: str,
        timeout: float,
        connect_args: Mapping[str, Any] | None = None,
        stall_timeout: float = 600,
    ) -> None:
        self._url = url
        self._dialect = dialect_of(url)
        self._schema = schema or (url.database if self._dialect.database_is_schema else None)
        self._prefix = prefix
        self._timeout, self.stall_timeout = timeout, stall_timeout
        self._connect_args = connect_args
        self._layout = _layout(prefix, self._schema, self._dialect)
        self._tables = self._layout.tables
        self._held: tuple[sa.Connection, Catalog] | None = None

    @_in_time
    def publish(
        self,
        ledger: sa.Connection,
        pending: PendingRuns,
        entry_ids: Sequence[str] = (),
        stamp: str | None = None,
    ) -> Published:
        """Make it a copy of the ledger, unless it holds something that the ledger has lost.

        Args:
            ledger: The transaction in which `pending` was read.
            pending: The runs whose rows have changed since the last publish.
            entry_ids: Some ids of the outbox entries that are being delivered.
            stamp: That of the last publish. Without it, every table is written again.
        """
        try:
            return self._publish(ledger, pending, entry_ids, stamp)
        except DuplicateError:  # It had some row under another run.
            return self._publish(ledger, pending, entry_ids, None)

    def _publish(
        self,
        ledger: sa.Connection,
        pending: PendingRuns,
        entry_ids: Sequence[str],
        stamp: str | None,
    ) -> Published:
        with self._open() as (connection, catalog):
            if is_ahead(connection, catalog, self._layout, ledger):
                raise StorageError(AHEAD)
            return Publication(connection, catalog, self._layout, ledger).write(
                pending, entry_ids, stamp
            )

    @_in_time
    def check_journal(self) -> None:
        """Raise StorageError, with the way out, unless a recovery can rest on its journal."""
        if not self.has_journal():
            raise StorageError(_NO_JOURNAL)
        if not self.is_journal_whole():
            raise StorageError(_TORN_JOURNAL)

    def has_journal(self) -> bool:
        """Say whether a journal was ever published to it."""
        if self.is_absent():
            return False
        with self._open(read_only=True) as (connection, catalog):
            receipts = read_receipts(connection, catalog, self._layout)
            return JOURNAL in receipts or catalog.has(self._tables[JOURNAL].name)

    def is_journal_whole(self) -> bool:
        table = self._tables[JOURNAL]
        with self._open(read_only=True) as (connection, catalog):
            receipt = read_receipts(connection, catalog, self._layout).get(JOURNAL)
            if receipt is None or catalog.missing(table):
                return False
            found = checksum(connection, table)
            if receipt.definition != definition_of(connection, table):
                # After an upgrade of the database, its hashes may differ.
                return receipt.contents.startswith(f"{found.rows} rows")
            return receipt.contents == str(found)

    @_in_time
    def run_ids(self) -> set[str]:
        """Return the runs and commands that it has heard of."""
        with self._open(read_only=True) as (connection, catalog):
            tables = (self._tables[name] for name in (JOURNAL, "runs"))
            queries = (sa.select(t.c.run_id).distinct() for t in tables if not catalog.missing(t))
            return {run_id for query in queries for run_id in connection.scalars(query)}

    @_in_time
    def reload(self, ledger: sa.Connection) -> set[tuple[str, int, str]]:
        """Give the ledger its journal and its runs, and return the verdicts of `journal.reload`."""
        finished = runs.finished_ids(ledger)
        lost = [as_run(row) for row in self.rows("runs") if row["run_id"] not in finished]
        bulk.store_over(ledger, Runs.run_id, lost)
        table = self._tables[JOURNAL]
        with self._open(read_only=True) as (connection, catalog):
            if receipt := read_receipts(connection, catalog, self._layout).get(OF_THE_LEDGER):
                runs.leave_marks(ledger, dict.fromkeys(receipt.contents.split(), outbox.DELIVERED))
            pages = sa.select(table).order_by(*table.c[JOURNAL_KEY])
            return journal.reload(ledger, bulk.stream(connection, pages))

    @_in_time
    def is_ahead(self, ledger: sa.Connection) -> bool:
        """Say whether it holds anything that the ledger has lost."""
        if self.is_absent():
            return False
        with self._open(read_only=True) as (connection, catalog):
            return is_ahead(connection, catalog, self._layout, ledger)

    @contextmanager
    def held_open(self) -> Iterator[None]:
        """Have all the reading in the block share one connection."""
        try:
            with nullcontext() if self.is_absent() else self._open(read_only=True) as self._held:
                yield
        finally:
            self._held = None

    def rows(self, name: str) -> Iterator[Record]:
        """Yield a table's rows, with null for a column that came after it was last published."""
        if self.is_absent():
            return
        table = self._tables[name]
        with self._open(read_only=True) as (connection, catalog):
            if not (present := catalog.columns(table)):
                return
            columns = (c if c.name in present else sa.null().label(c.name) for c in table.c)
            yield from bulk.stream(connection, sa.select(*columns).select_from(table))

    def is_copy_of(self, ledger: sa.Connection, name: str) -> bool:
        """Say True only if a table holds just the ledger's rows, where that is quick to find."""
        if self._dialect.inserts != "arrow" or self.is_absent():
            return False
        table = self._tables[name]
        with self._open(read_only=True) as (connection, catalog):
            if catalog.missing(table):
                return False
            found = checksum(connection, table)
            pieces = exported_columns(ledger, name)
            return found.rows > _FEW_TO_COMPARE and found == checksum_of(connection, table, pieces)

    def absent_columns(self, name: str) -> set[str]:
        """Return the columns that are new in this release, which the next publish will add."""
        if self.is_absent():
            return set()
        table = self._tables[name]
        with self._open(read_only=True) as (connection, catalog):
            receipt = read_receipts(connection, catalog, self._layout).get(name)
            if receipt and receipt.definition == definition_of(connection, table):
                return set()
            return {column.name for column in catalog.missing(table)}

    @_in_time
    def round_trip(self) -> list[str]:
        """Do to a scratch table all that two nights do, and name the values that it spoils."""
        name = f"{self._prefix}check_{uuid.uuid4().hex[:8]}"
        table = native_table(name, PROBE_COLUMNS, ["place"], self._schema, self._dialect)
        try:
            for _ in range(2):
                with self._open() as (connection, catalog):
                    catalog.empty(table)
                    catalog.index_runs(table)
                    catalog.define_view(f"{name}_view", sa.select(table.c.place))
                    delete_among(connection, table.c.run_id, [name[-8:]])
                    rows = (row | {"run_id": name[-8:]} for row in probe_rows())
                    insert_rows(connection, table, rows)
            with self._transaction(read_only=True) as connection:
                checksum(connection, table)
                faults = spoiled(bulk.stream(connection, sa.select(table)))
        except StorageError:
            with suppress(StorageError):
                self._drop(table)
            raise
        self._drop(table)
        return faults

    def _drop(self, table: sa.Table) -> None:
        with self._open() as (connection, catalog):
            catalog.drop_view(f"{table.name}_view")
            if catalog.has(table.name):
                connection.execute(DropTable(table))

    def is_absent(self) -> bool:
        file = database_file(self._url)
        return file is not None and not file.exists()

    def _create_whole(self) -> None:
        """Create a DuckDB file under another name first, as one that was cut short never opens."""
        if (file := database_file(self._url)) is None or file.exists():
            return
        file = file.resolve()
        draft = file.with_name(f"unfinished-{uuid.uuid4().hex[:8]}.duckdb")
        url = self._url.set(database=str(draft))
        try:
            engine = open_engine(url, timeout=self._timeout, connect_args=self._connect_args)
            engine.connect().close()
            if not file.exists():
                draft.rename(file)
        finally:
            draft.unlink(missing_ok=True)

    @contextmanager
    def _open(self, *, read_only: bool = False) -> Iterator[tuple[sa.Connection, Catalog]]:
        if self._held:
            yield self._held
            return
        with self._transaction(read_only=read_only) as connection:
            yield connection, Catalog(connection, self._schema)

    @contextmanager
    def _transaction(self, *, read_only: bool = False) -> Iterator[sa.Connection]:
        folders = nullcontext() if read_only else folders_for(self._url)
        with explained("the warehouse"), folders:
            if not read_only and self._dialect.fragile_file:
                self._create_whole()
            engine = open_engine(
                self._url,
                timeout=self._timeout,
                read_only=read_only,
                connect_args=self._connect_args,
            )
            with engine.connect() as connection:
                connection.begin()  # A very large publish commits on its way.
                yield connection
                connection.commit()


@lru_cache(maxsize=16)
def _layout(prefix: str, schema: str | None, dialect: Dialect) -> WarehouseLayout:
    """Give the same tables each time, so that an engine knows their statements again."""
    # The journal comes first, so that no table shows what a recovery could not bring back.
    columns = {JOURNAL: JOURNAL_COLUMNS, "runs": COLUMNS["runs"], **COLUMNS}
    keys = {JOURNAL: JOURNAL_KEY, **KEYS}
    tables = {
        name: native_table(prefix + name, columns[name], keys[name], schema, dialect)
        for name in columns
    }
    views = {prefix + name: query for name, query in build_views(tables).items()}
    return WarehouseLayout(
        tables, views, native_table(prefix + RECEIPTS, RECEIPT_COLUMNS, ["name"], schema, dialect)
    )


@contextmanager
def folders_for(url: sa.URL) -> Iterator[None]:
    file = database_file(url)
    if file is not None:
        file.parent.mkdir(parents=True, exist_ok=True)
    if file is None or not dialect_of(url).fragile_file or "?" not in str(file.resolve().parent):
        yield
        return
    # DuckDB takes the first ? for the end of the path, and so keeps the log of `why?/w.duckdb` in
    # `why.wal?/`. A log that a crash leaves there keeps its folder, and is found by any client.
    log = Path(str(file.resolve()).replace("?", ".wal?", 1))
    log.parent.mkdir(parents=True, exist_ok=True)
    try:
        yield
    finally:
        with suppress(OSError):
            for folder in log.parents:
                if ".wal?" in str(folder):
                    folder.rmdir()


def probe_rows() -> list[Record]:
    return [
        dict.fromkeys(PROBE_COLUMNS) | {"place": place, column: value}
        for place, (_, column, value) in enumerate(_CASES)
    ]


def spoiled(returned: Iterable[Record]) -> list[str]:
    """Name each value of `probe_rows` that did not come back as it was written."""
    found = {row["place"]: row for row in returned}
    faults = []
    for place, (what, column, value) in enumerate(_CASES):
        if place not in found:
            faults.append(f"{what} was lost")
        elif (stored := found[place][column]) != value:
            faults.append(f"{what}, {_shown(value)}, came back as {_shown(stored)}")
    return faults


def _shown(value: object) -> str:
    text = str(value)
    return text if len(text) <= 40 else f"{text[:20]}… ({len(text):,} characters)"
