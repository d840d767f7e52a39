"""Idempotent bulk writes to the warehouse: delete a run's rows, then insert them."""

from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager

import sqlalchemy as sa

from fdrstore import bulk
from fdrstore.bulk import Record
from fdrstore.engines import database_file, explained, open_engine
from fdrstore.errors import StorageError
from fdrstore.identifiers import derive_id
from fdrstore.warehouse.catalog import Catalog
from fdrstore.warehouse.exports import exported
from fdrstore.warehouse.foreign import SetAside, foreign_runs, set_aside
from fdrstore.warehouse.inserts import insert_rows
from fdrstore.warehouse.layout import build_tables
from fdrstore.warehouse.receipts import (
    RECEIPT_COLUMNS,
    RECEIPTS,
    Receipt,
    read_receipts,
    write_receipts,
)
from fdrstore.warehouse.views import build_views

_STATEMENT_SECONDS = 600


class Warehouse:
    def __init__(self, url: sa.URL, *, schema: str | None, prefix: str, timeout: float) -> None:
        self._url = url
        self._schema = schema
        self._prefix = prefix
        self._timeout = timeout
        self._tables = build_tables(schema, prefix)
        columns = (sa.Column(*pair) for pair in RECEIPT_COLUMNS.items())
        self._receipts = sa.Table(prefix + RECEIPTS, sa.MetaData(schema=schema), *columns)

    def publish(self, ledger: sa.Connection, owed: Mapping[str, set[str]]) -> int:
        """Replace the rows of the runs that each table is `owed`; count the decisions written.

        A table that is new, or has gained a column, gets the ledger's whole history.
        """
        with self._transaction() as connection:
            catalog = Catalog(connection, self._schema)
            if foreign := foreign_runs(connection, catalog, self._tables, ledger):
                raise StorageError(
                    f"the warehouse holds decisions of {len(foreign)} run(s) that this ledger does "
                    "not know, so the ledger was lost, replaced or restored from an old backup. "
                    "Put the right ledger back, or run `fdrflow verify --rebuild-warehouse`, which "
                    "copies them aside and then overwrites them"
                )
            return self._write(connection, catalog, ledger, owed, ())

    def rebuild(self, ledger: sa.Connection) -> SetAside | None:
        """Replace every row. The tables stay, and with them grants and analysts' own views.

        Decisions that the ledger lacks are first copied to a new table, which is returned.
        """
        with self._transaction() as connection:
            catalog = Catalog(connection, self._schema)
            kept = set_aside(connection, catalog, self._tables["decisions"], ledger)
            self._write(connection, catalog, ledger, {}, self._tables)
        return kept

    def foreign_runs(self, ledger: sa.Connection) -> set[str]:
        """Return the runs that decided or retracted something here, and that the ledger lacks."""
        if self._is_absent():
            return set()
        with self._transaction(read_only=True) as connection:
            return foreign_runs(connection, Catalog(connection, self._schema), self._tables, ledger)

    def decision_ids(self, run_ids: Iterable[str]) -> set[str]:
        """Return the decisions that the warehouse holds under these runs. Creates nothing."""
        if self._is_absent():
            return set()
        table = self._tables["decisions"]
        with self._transaction(read_only=True) as connection:
            if {"decision_id", "run_id"} - set(Catalog(connection, self._schema).columns(table)):
                return set()
            query = sa.select(table.c.decision_id)
            return {row[0] for row in bulk.rows_in(connection, query, table.c.run_id, run_ids)}

    def rows(self, name: str) -> Iterator[Record]:
        """Yield a table's rows, with null for a column that it lacks. Creates nothing."""
        if self._is_absent():
            return
        table = self._tables[name]
        with self._transaction(read_only=True) as connection:
            if present := Catalog(connection, self._schema).columns(table):
                columns = (c if c.name in present else sa.null().label(c.name) for c in table.c)
                yield from bulk.stream(connection, sa.select(*columns).select_from(table))

    def _is_absent(self) -> bool:
        file = database_file(self._url)
        return file is not None and not file.exists()

    @contextmanager
    def _transaction(self, *, read_only: bool = False) -> Iterator[sa.Connection]:
        with explained("the warehouse"):
            if not read_only and (file := database_file(self._url)):
                file.parent.mkdir(parents=True, exist_ok=True)
            engine = open_engine(self._url, timeout=self._timeout, read_only=read_only)
            with engine.begin() as connection:
                if engine.dialect.name == "postgresql":
                    connection.exec_driver_sql(
                        f"SET LOCAL statement_timeout = '{_STATEMENT_SECONDS}s'"
                    )
                yield connection

    def _write(
        self,
        connection: sa.Connection,
        catalog: Catalog,
        ledger: sa.Connection,
        owed: Mapping[str, set[str]],
        afresh: Collection[str],
    ) -> int:
        if not catalog.has(self._receipts.name):
            catalog.create(self._receipts)
        before, after = read_receipts(connection, self._receipts), {}
        whole = set(afresh)
        for name, table in self._tables.items():
            after[name] = Receipt(derive_id(*table.c.keys()))
            present = catalog.columns(table)
            if missing := [column for column in table.c if column.name not in present]:
                catalog.add(missing) if present else catalog.create(table)
            if missing or before.get(name) != after[name]:
                whole.add(name)
        for name, query in build_views(self._tables).items():
            text = query.compile(connection, compile_kwargs={"literal_binds": True})
            after[name] = Receipt(derive_id(str(text)))
            if afresh or before.get(name) != after[name] or not catalog.has(self._prefix + name):
                catalog.define_view(self._prefix + name, query)
        written = dict.fromkeys(self._tables, 0)
        for name, table in self._tables.items():
            if name in whole:
                connection.execute(table.delete())
                written[name] = _insert(connection, table, exported(ledger, name))
                continue
            bulk.delete_in(connection, table.c.run_id, owed.get(name, ()))
            for run_id in sorted(owed.get(name, ())):
                written[name] += _insert(connection, table, exported(ledger, name, run_id))
        changed = {name: one for name, one in after.items() if before.get(name) != one}
        write_receipts(connection, self._receipts, changed)
        return written["decisions"]


_insert = insert_rows
