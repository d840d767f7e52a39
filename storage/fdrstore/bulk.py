"""Statements over many rows, cut to fit every database's limit on bound values."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from itertools import islice, repeat, starmap
from operator import attrgetter, is_
from typing import Any, TypeVar

import sqlalchemy as sa

from fdrflow.model.records import field_names
from fdrflow.model.table import Table
from fdrstore.dialects import dialect_of
from fdrstore.engines import UtcTime

Column = Sequence[Any]
Columns = Mapping[str, Column]
"""Some rows of a table, by the name of each column."""

Record = dict[str, Any]
"""One row in the warehouse's shape, by the names that `warehouse.layout` declares."""

ROWS_HELD = 10_000
"""How many records to have in memory at once, where there may be millions."""

_KEYS_PER_STATEMENT = 900
_ROWS_PER_STATEMENT = 2_000
_T = TypeVar("_T")
Query = sa.Select[*tuple[Any, ...]]


def converted(column: Column, convert: Callable[[Any], Any]) -> Column:
    """Convert each object once, however many rows share it."""
    if all(map(is_, column, repeat(column[0]))):
        return [convert(column[0])] * len(column)
    ids = list(map(id, column))
    distinct = dict(zip(ids, column, strict=True))
    results = dict(zip(distinct, map(convert, distinct.values()), strict=True))
    return list(map(results.__getitem__, ids))


def as_columns(records: Sequence[Mapping[str, Any]], names: Iterable[str]) -> Columns:
    return {name: [record[name] for record in records] for name in names}


def as_records(columns: Columns) -> list[dict[str, Any]]:
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


def _column_of(records: Sequence[object] | Table[Any], name: str) -> Column:
    return (
        records.column(name) if isinstance(records, Table) else list(map(attrgetter(name), records))
    )


def insert_into_sqlite(
    connection: sa.Connection, table: sa.Table, records: Sequence[object] | Table[Any]
) -> None:
    """Insert records by the driver alone, as the types of the columns would have stored them."""
    dialect, given = connection.dialect, {}
    for column in table.c:
        values: Any
        if isinstance(records, Table) and isinstance(column.type, UtcTime):
            values, convert = records.times_as_text(column.name), None
        else:
            values = _column_of(records, column.name)
            convert = column.type.dialect_impl(dialect).bind_processor(dialect)
        # The driver is ten times slower to bind a None or a bool than a number.
        if isinstance(column.type, sa.Boolean) and not column.nullable:
            values = bytes(values)
        elif convert and not isinstance(column.type, sa.Float):
            values = converted(values, convert)
        if not (column.nullable and values[0] is None and values.count(None) == len(values)):
            given[dialect.identifier_preparer.format_column(column)] = values
    marks = ", ".join("?" * len(given))
    connection.exec_driver_sql(
        f"INSERT INTO {table.name} ({', '.join(given)}) VALUES ({marks})",
        list(zip(*given.values(), strict=True)),
    )


def stream(connection: sa.Connection, query: sa.Executable) -> Iterator[Record]:
    """Yield a query's rows without holding them all."""
    result = connection.execute(query, execution_options={"yield_per": _ROWS_PER_STATEMENT})
    names = [str(name) for name in result.keys()]  # noqa: SIM118 - a result is not a dict
    with result:
        for row in result:
            yield dict(zip(names, row, strict=True))


def stream_columns(connection: sa.Connection, query: Query) -> Iterator[Columns]:
    """Yield a query's columns, a piece of its rows at a time."""
    with connection.execute(query, execution_options={"yield_per": ROWS_HELD}) as result:
        for rows in result.partitions():
            yield dict(zip(map(str, result.keys()), zip(*rows, strict=True), strict=True))


def select_as(kind: type, table: sa.Table) -> Query:
    """Select the columns that make a record of this kind, in the order of its fields."""
    return sa.select(*(table.c[name] for name in field_names(kind)))


def load(connection: sa.Connection, kind: type[_T], query: Query) -> list[_T]:
    return list(starmap(kind, connection.execute(query)))


def load_each(connection: sa.Connection, kind: type[_T], query: Query) -> Iterator[_T]:
    """Yield a query's records without holding them all."""
    with connection.execute(query, execution_options={"yield_per": _ROWS_PER_STATEMENT}) as result:
        yield from starmap(kind, result)


def rows_in(
    connection: sa.Connection, query: Query, column: sa.ColumnElement[Any], keys: Iterable[Any]
) -> Iterator[sa.Row[*tuple[Any, ...]]]:
    """Yield the rows of `query` whose `column` is one of `keys`."""
    query = query.where(column.in_(sa.bindparam("keys", expanding=True)))
    for some in pieces(sorted(set(keys)), _KEYS_PER_STATEMENT):
        for rows in connection.execute(query, {"keys": some}).partitions(_ROWS_PER_STATEMENT):
            yield from rows


def load_in(
    connection: sa.Connection,
    kind: type[_T],
    column: sa.Column[Any],
    keys: Iterable[Any],
    *conditions: sa.ColumnElement[bool],
) -> list[_T]:
    """Return the records of a column's table in which it holds one of `keys`."""
    query = select_as(kind, column.table).where(*conditions)
    return list(starmap(kind, rows_in(connection, query, column, keys)))


def as_table(kind: type[_T], rows: Iterable[Sequence[Any]]) -> Table[_T]:
    """Gather the rows of `select_as`, with no record made of any."""
    remaining = iter(rows)
    some = iter(lambda: list(islice(remaining, ROWS_HELD)), [])
    return Table.joined(kind, (Table.from_columns(kind, zip(*one, strict=True)) for one in some))


def table_in(
    connection: sa.Connection,
    kind: type[_T],
    column: sa.Column[Any],
    keys: Iterable[Any],
    *conditions: sa.ColumnElement[bool],
) -> Table[_T]:
    query = select_as(kind, column.table).where(*conditions)
    return as_table(kind, rows_in(connection, query, column, keys))


def has_rows(connection: sa.Connection, table: sa.Table) -> bool:
    return connection.scalar(sa.select(sa.literal(1)).select_from(table).limit(1)) is not None


def store(
    connection: sa.Connection, table: sa.Table, records: Sequence[object] | Table[Any]
) -> None:
    """Insert records, which have a field for each of the table's columns."""
    for start in range(0, len(records), ROWS_HELD):
        some = records[start : start + ROWS_HELD]
        if dialect_of(connection).inserts == "tuples":
            insert_into_sqlite(connection, table, some)
        else:
            columns = {column.name: _column_of(some, column.name) for column in table.c}
            insert_all(connection, table, as_records(columns))


def store_over(connection: sa.Connection, key: sa.Column[Any], records: Sequence[object]) -> None:
    """Write records over any rows with the same `key`, with no dialect's upsert."""
    delete_in(connection, key, map(attrgetter(key.name), records))
    store(connection, key.table, records)


def stored_keys(connection: sa.Connection, key: sa.Column[Any], keys: Iterable[str]) -> set[str]:
    return {row[0] for row in rows_in(connection, sa.select(key), key, keys)}


def insert_all(connection: sa.Connection, table: sa.Table, records: Sequence[Record]) -> None:
    """Insert `records`; keys that are no column of the table are ignored."""
    for some in pieces(records, _ROWS_PER_STATEMENT):
        connection.execute(table.insert(), some)


def delete_in(connection: sa.Connection, column: sa.Column[Any], keys: Iterable[str]) -> None:
    statement = column.table.delete().where(column.in_(sa.bindparam("keys", expanding=True)))
    for some in pieces(sorted(set(keys)), _KEYS_PER_STATEMENT):
        connection.execute(statement, {"keys": some})


def update_in(
    connection: sa.Connection, column: sa.Column[Any], keys: Iterable[str], **values: Any
) -> None:
    for some in pieces(sorted(set(keys)), _KEYS_PER_STATEMENT):
        connection.execute(column.table.update().where(column.in_(some)).values(**values))


def pieces(items: Sequence[_T], size: int) -> Iterator[Sequence[_T]]:
    return (items[start : start + size] for start in range(0, len(items), size))


def weighed_pieces(
    items: Iterable[_T], rows_of: Callable[[_T], int], most: int | None = None
) -> Iterator[list[_T]]:
    """Take a few items at a time, so that memory holds only their rows."""
    piece: list[_T] = []
    rows = 0
    for item in items:
        if rows and rows_of(item) and rows + rows_of(item) > (most or ROWS_HELD):
            yield piece
            piece, rows = [], 0
        piece.append(item)
        rows += rows_of(item)
    yield piece
