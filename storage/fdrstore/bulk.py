"""Statements over many rows, cut to fit every database's limit on bound values."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any, TypeVar

import sqlalchemy as sa

Record = dict[str, Any]
"""One row of a table, by column name."""

_KEYS_PER_STATEMENT = 900
_ROWS_PER_STATEMENT = 10_000
_T = TypeVar("_T")


def stream(connection: sa.Connection, query: sa.Executable) -> Iterator[Record]:
    """Yield a query's rows without holding them all."""
    result = connection.execute(query, execution_options={"yield_per": _ROWS_PER_STATEMENT})
    names = [str(name) for name in result.keys()]  # noqa: SIM118 - a result is not a dict
    with result:
        for row in result:
            yield dict(zip(names, row, strict=True))


def fetch(connection: sa.Connection, query: sa.Executable) -> list[Record]:
    result = connection.execute(query)
    names = [str(name) for name in result.keys()]  # noqa: SIM118
    return [dict(zip(names, row, strict=True)) for row in result]


def fetch_in(
    connection: sa.Connection,
    query: sa.Select[*tuple[Any, ...]],
    column: sa.ColumnElement[Any],
    keys: Iterable[str],
) -> list[Record]:
    """Return the rows of `query` whose `column` is one of `keys`."""
    return [
        record
        for some in _pieces(sorted(set(keys)), _KEYS_PER_STATEMENT)
        for record in fetch(connection, query.where(column.in_(some)))
    ]


def insert_all(connection: sa.Connection, table: sa.Table, records: Sequence[Record]) -> None:
    """Insert `records`; keys that are no column of the table are ignored."""
    for some in _pieces(records, _ROWS_PER_STATEMENT):
        connection.execute(table.insert(), some)


def insert_missing(
    connection: sa.Connection, key: sa.Column[Any], records: Iterable[Record]
) -> list[Record]:
    """Insert the first record for each `key` that the table lacks, and return those."""
    missing: dict[str, Record] = {}
    for record in records:
        missing.setdefault(record[key.name], record)
    for stored in fetch_in(connection, sa.select(key), key, missing):
        del missing[stored[key.name]]
    insert_all(connection, key.table, list(missing.values()))
    return list(missing.values())


def delete_in(connection: sa.Connection, column: sa.Column[Any], keys: Iterable[str]) -> None:
    for some in _pieces(sorted(set(keys)), _KEYS_PER_STATEMENT):
        connection.execute(column.table.delete().where(column.in_(some)))


def update_in(
    connection: sa.Connection, column: sa.Column[Any], keys: Iterable[str], **values: Any
) -> None:
    for some in _pieces(sorted(set(keys)), _KEYS_PER_STATEMENT):
        connection.execute(column.table.update().where(column.in_(some)).values(**values))


def replace_all(connection: sa.Connection, key: sa.Column[Any], records: Sequence[Record]) -> None:
    """Write `records` over any rows with the same `key`, with no dialect's upsert."""
    delete_in(connection, key, (record[key.name] for record in records))
    insert_all(connection, key.table, records)


def _pieces(items: Sequence[_T], size: int) -> Iterator[Sequence[_T]]:
    return (items[start : start + size] for start in range(0, len(items), size))
