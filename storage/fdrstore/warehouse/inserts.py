"""Sending many rows in few statements."""

from collections.abc import Iterable
from itertools import islice

import sqlalchemy as sa

from fdrstore import bulk
from fdrstore.bulk import Record

_ROWS_HELD = 50_000


def insert_rows(connection: sa.Connection, table: sa.Table, rows: Iterable[Record]) -> int:
    insert = _insert_columns if connection.dialect.name == "duckdb" else bulk.insert_all
    remaining, count = iter(rows), 0
    while some := list(islice(remaining, _ROWS_HELD)):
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
