"""Statements over many rows, cut to fit every database's limit on bound values."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from itertools import repeat, starmap
from operator import attrgetter, is_
from typing import Any, ClassVar, Protocol, TypeVar

import sqlalchemy as sa

from fdrflow.model.records import field_names
from fdrstore.dialects import dialect_of

Column = Sequence[Any]
Columns = Mapping[str, Column]
"""Some rows of a table, by the name of each column."""

Record = dict[str, Any]
"""One row in the warehouse's shape, by the names that `warehouse.layout` declares."""

Query = sa.Select[*tuple[Any, ...]]
Condition = sa.ColumnElement[bool]
Key = Any
"""A column, as an attribute of its table's class."""

ROWS_HELD = 10_000
"""How many records to have in memory at once, where there may be millions."""

_KEYS_PER_STATEMENT = 900
_ROWS_PER_STATEMENT = 2_000
_T = TypeVar("_T")


class Model(Protocol):
    """A class of one of the ledger's tables."""

    __table__: ClassVar[sa.Table]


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


def _insert_into_sqlite(connection: sa.Connection, table: sa.Table, columns: Columns) -> None:
    """Insert by the driver alone, as the types of the columns would have stored the values."""
    dialect, given = connection.dialect, {}
    for column in table.c:
        values: Any = columns[column.name]
        convert = column.type.dialect_impl(dialect).bind_processor(dialect)
        # The driver is ten times slower to bind a None or a bool than a number.
        if isinstance(column.type, sa.Boolean):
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


def select_as(kind: type, *models: type[Model]) -> Query:
    """Select the fields of a kind of record, in order, each from the first table that has it."""
    tables = [model.__table__ for model in models]
    return sa.select(
        *(next(table.c[name] for table in tables if name in table.c) for name in field_names(kind))
    )


def load(connection: sa.Connection, kind: type[_T], query: Query) -> list[_T]:
    return list(starmap(kind, connection.execute(query)))


def load_each(connection: sa.Connection, kind: type[_T], query: Query) -> Iterator[_T]:
    """Yield a query's records without holding them all."""
    with connection.execute(query, execution_options={"yield_per": _ROWS_PER_STATEMENT}) as result:
        yield from starmap(kind, result)


def rows_in(
    connection: sa.Connection, query: Query, key: Key, values: Iterable[Any]
) -> Iterator[sa.Row[*tuple[Any, ...]]]:
    """Yield the rows of `query` whose `key` is one of `values`."""
    query = query.where(_column(key).in_(sa.bindparam("keys", expanding=True)))
    for some in pieces(sorted(set(values)), _KEYS_PER_STATEMENT):
        for rows in connection.execute(query, {"keys": some}).partitions(_ROWS_PER_STATEMENT):
            yield from rows


def load_in(
    connection: sa.Connection,
    kind: type[_T],
    key: Key,
    values: Iterable[Any],
    *conditions: Condition,
) -> list[_T]:
    """Return the records of a key's table in which it holds one of `values`."""
    query = select_as(kind, key.class_).where(*conditions)
    return list(starmap(kind, rows_in(connection, query, key, values)))


def stored_keys(connection: sa.Connection, key: Key, values: Iterable[_T]) -> set[_T]:
    return {row[0] for row in rows_in(connection, sa.select(_column(key)), key, values)}


def has_rows(connection: sa.Connection, model: type[Model]) -> bool:
    query = sa.select(sa.literal(1)).select_from(model.__table__).limit(1)
    return connection.scalar(query) is not None


def count(connection: sa.Connection, model: type[Model], *conditions: Condition) -> int:
    query = sa.select(sa.func.count()).select_from(model.__table__).where(*conditions)
    return connection.scalar(query) or 0


def store(connection: sa.Connection, model: type[Model], records: Sequence[object]) -> None:
    """Insert records, which have a field for each of the table's columns."""
    table = model.__table__
    for some in pieces(records, ROWS_HELD):
        columns = {name: list(map(attrgetter(name), some)) for name in table.c.keys()}  # noqa: SIM118
        if dialect_of(connection).inserts == "tuples":
            _insert_into_sqlite(connection, table, columns)
        else:
            insert_all(connection, table, as_records(columns))


def store_over(connection: sa.Connection, key: Key, records: Sequence[object]) -> None:
    """Write records over any rows with the same `key`, with no dialect's upsert."""
    delete_in(connection, key, map(attrgetter(key.key), records))
    store(connection, key.class_, records)


def insert_all(connection: sa.Connection, table: sa.Table, records: Sequence[Record]) -> None:
    """Insert `records`; keys that are no column of the table are ignored."""
    for some in pieces(records, _ROWS_PER_STATEMENT):
        connection.execute(table.insert(), some)


def delete_in(
    connection: sa.Connection, key: Key, values: Iterable[Any], *conditions: Condition
) -> None:
    column = _column(key)
    among = column.in_(sa.bindparam("keys", expanding=True))
    for some in pieces(sorted(set(values)), _KEYS_PER_STATEMENT):
        connection.execute(column.table.delete().where(among, *conditions), {"keys": some})


def update_in(connection: sa.Connection, key: Key, values: Iterable[str], **changes: Any) -> None:
    column = _column(key)
    for some in pieces(sorted(set(values)), _KEYS_PER_STATEMENT):
        connection.execute(column.table.update().where(column.in_(some)).values(**changes))


def _column(key: Key) -> sa.Column[Any]:
    column: sa.Column[Any] = key.class_.__table__.c[key.key]
    return column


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
