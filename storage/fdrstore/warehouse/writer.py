"""Idempotent bulk writes to the warehouse: delete a run's rows, then insert them."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from itertools import islice

import sqlalchemy as sa
from sqlalchemy.schema import CreateSchema, CreateView

from fdrstore import bulk
from fdrstore.bulk import Record
from fdrstore.engines import database_file, explained, open_engine
from fdrstore.errors import StorageError
from fdrstore.ledger import runs
from fdrstore.warehouse.exports import exported
from fdrstore.warehouse.layout import build_tables, build_views

_ROWS_PER_INSERT = 50_000
_STATEMENT_SECONDS = 600


class Warehouse:
    def __init__(self, url: sa.URL, *, schema: str | None, prefix: str, timeout: float) -> None:
        self._url = url
        self._schema = schema
        self._prefix = prefix
        self._timeout = timeout
        self._tables = build_tables(schema, prefix)

    def publish(self, ledger: sa.Connection, owed: Mapping[str, set[str]]) -> int:
        """Write the runs that each table is `owed`, in one transaction; count the decisions.

        A table that does not exist yet gets the ledger's whole history.
        """
        written = dict.fromkeys(self._tables, 0)
        with self._transaction() as connection:
            created = self._create_missing(connection)
            self._refuse_foreign_rows(connection, ledger)
            for name, table in self._tables.items():
                if name in created:
                    written[name] = _insert(connection, table, exported(ledger, name))
                    continue
                bulk.delete_in(connection, table.c.run_id, owed.get(name, ()))
                for run_id in sorted(owed.get(name, ())):
                    written[name] += _insert(connection, table, exported(ledger, name, run_id))
        return written["decisions"]

    def rebuild(self, ledger: sa.Connection) -> None:
        """Replace every row. The tables stay, and with them grants and analysts' own views."""
        with self._transaction() as connection:
            self._create_missing(connection)
            for name, table in self._tables.items():
                connection.execute(table.delete())
                _insert(connection, table, exported(ledger, name))

    def rows(self, name: str) -> Iterator[Record]:
        """Yield a table's rows, or none if it does not exist. Creates nothing."""
        file = database_file(self._url)
        if file is not None and not file.exists():
            return
        table = self._tables[name]
        with self._transaction(read_only=True) as connection:
            if sa.inspect(connection).has_table(table.name, schema=self._schema):
                yield from bulk.stream(connection, sa.select(table))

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

    def _create_missing(self, connection: sa.Connection) -> set[str]:
        inspector = sa.inspect(connection)
        if self._schema and not inspector.has_schema(self._schema):
            connection.execute(CreateSchema(self._schema))
        present = {
            *inspector.get_table_names(self._schema),
            *inspector.get_view_names(self._schema),
        }
        present = {name.lower() for name in present}
        created = {
            name for name, table in self._tables.items() if table.name.lower() not in present
        }
        for name in created:
            table = self._tables[name]
            table.create(connection)
            if connection.dialect.name in ("postgresql", "sqlite"):
                # Row stores would otherwise scan the table for each night's deletion.
                sa.Index(None, table.c.run_id).create(connection)
        for name, query in build_views(self._tables).items():
            if (self._prefix + name).lower() not in present:
                connection.execute(CreateView(query, self._prefix + name, schema=self._schema))
        return created

    def _refuse_foreign_rows(self, connection: sa.Connection, ledger: sa.Connection) -> None:
        """Stop before a lost or rolled-back ledger writes its decisions a second time."""
        batches = self._tables["batches"]
        published = set(connection.scalars(sa.select(batches.c.run_id).distinct()))
        if foreign := published - runs.run_ids(ledger):
            raise StorageError(
                f"the warehouse holds decisions of {len(foreign)} run(s) that this ledger does not "
                "know, so the ledger was lost, replaced or restored from an old backup. Put the "
                "right ledger back, or run `fdrflow verify --rebuild-warehouse` to overwrite them"
            )


def _insert(connection: sa.Connection, table: sa.Table, rows: Iterable[Record]) -> int:
    insert = _insert_columns if connection.dialect.name == "duckdb" else bulk.insert_all
    remaining, count = iter(rows), 0
    while some := list(islice(remaining, _ROWS_PER_INSERT)):
        insert(connection, table, some)
        count += len(some)
    return count


def _insert_columns(connection: sa.Connection, table: sa.Table, records: list[Record]) -> None:
    """Hand DuckDB whole columns; it is very slow to take rows one by one."""
    import pyarrow

    names = table.c.keys()
    staged = pyarrow.table({name: [record[name] for record in records] for name in names})
    driver = connection.connection.driver_connection
    assert driver is not None
    driver.register("fdrflow_staged", staged)
    source = sa.table("fdrflow_staged", *map(sa.column, names))
    connection.execute(table.insert().from_select(names, sa.select(source)))
    driver.unregister("fdrflow_staged")
