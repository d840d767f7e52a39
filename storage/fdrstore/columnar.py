"""Values converted a column at a time, which costs a fraction of converting each cell."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import sqlalchemy as sa

Column = Sequence[Any]
Columns = Mapping[str, Column]
"""Some rows of a table, by the name of each column."""


def converted(column: Column, convert: Callable[[Any], Any]) -> Column:
    """Convert each object once, however many rows share it."""
    ids = list(map(id, column))
    distinct = dict(zip(ids, column, strict=True))
    results = dict(zip(distinct, map(convert, distinct.values()), strict=True))
    return list(map(results.__getitem__, ids))


def as_columns(records: Sequence[Mapping[str, Any]], names: Iterable[str]) -> Columns:
    return {name: [record[name] for record in records] for name in names}


def as_records(columns: Columns) -> list[dict[str, Any]]:
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


def insert_into_sqlite(
    connection: sa.Connection, table: sa.Table, columns: Sequence[Column]
) -> None:
    """Insert the values of each of a table's columns, as its types would have stored them."""
    given = {}
    for column, values in zip(table.c, columns, strict=True):
        # The driver is ten times slower to bind a None or a bool than a number.
        if column.nullable and values[0] is None and values.count(None) == len(values):
            continue
        if isinstance(column.type, sa.Boolean) and not column.nullable:
            values = bytes(values)
        elif convert := column.type.dialect_impl(connection.dialect).bind_processor(
            connection.dialect
        ):
            values = converted(values, convert)
        given[connection.dialect.identifier_preparer.format_column(column)] = values
    marks = ", ".join("?" * len(given))
    connection.exec_driver_sql(
        f"INSERT INTO {table.name} ({', '.join(given)}) VALUES ({marks})",
        list(zip(*given.values(), strict=True)),
    )
