"""Writing, naming and summing up many rows in few statements, within each warehouse's limits."""

import json
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from datetime import UTC, datetime
from typing import Any, NamedTuple

import sqlalchemy as sa

from fdrstore import bulk
from fdrstore.bulk import Columns, Record, as_columns, as_records
from fdrstore.dialects import DIALECTS, dialect_of
from fdrstore.engines import UtcTime

# DuckDB takes this many rows one by one in less time than Arrow and pandas take to import.
_FEW_ROWS = 16
_CHARACTERS_HELD = 2_000_000
_BYTES_PER_OPENING = 20_000_000
_KEYS_PER_STATEMENT = min(dialect.most_keys for dialect in DIALECTS.values())
# Half of the megabyte that the strictest of these warehouses takes.
_BYTES_PER_STATEMENT = 500_000


def among(
    column: sa.ColumnElement[Any], keys: Iterable[str], beside: int = 0
) -> Iterator[sa.ColumnElement[bool]]:
    """Yield conditions that together pick the rows whose `column` is one of `keys`.

    Each leaves room in its statement for `beside` other values.
    """
    return map(column.in_, bulk.pieces(sorted(keys), _KEYS_PER_STATEMENT - beside))


def delete_among(connection: sa.Connection, column: sa.Column[Any], keys: Iterable[str]) -> None:
    for condition in among(column, keys):
        connection.execute(column.table.delete().where(condition))


def delete_all(connection: sa.Connection, table: sa.Table) -> None:
    connection.execute(table.delete().where(sa.true()))  # BigQuery insists on a condition.


def insert_rows(connection: sa.Connection, table: sa.Table, rows: Iterable[Record]) -> int:
    """Insert a few at a time, by their size: one row of the journal has up to 60 kB."""
    pieces = bulk.weighed_pieces(rows, _characters, _CHARACTERS_HELD)
    columns = (as_columns(some, table.c.keys()) for some in pieces if some)
    return insert_columns(connection, table, columns)


def _characters(row: Record) -> int:
    return sum(len(str(cell)) for cell in row.values())


def typed(table: sa.TableClause, piece: Columns) -> Columns:
    """Return a table's columns, with each time, flag and JSON text as the value it stands for."""
    readers: dict[type, Callable[[Any], Any]] = {
        UtcTime: _as_time,
        sa.Boolean: bool,
        sa.JSON: json.loads,
    }

    def values(column: sa.ColumnClause[Any]) -> bulk.Column:
        if (read := readers.get(type(column.type))) is None:
            return piece[column.name]
        return [None if cell is None else read(cell) for cell in piece[column.name]]

    return {column.name: values(column) for column in table.c}


def _as_time(stored: datetime | str) -> datetime:
    time = datetime.fromisoformat(stored) if isinstance(stored, str) else stored
    return time if time.tzinfo else time.replace(tzinfo=UTC)


def insert_columns(connection: sa.Connection, table: sa.Table, pieces: Iterable[Columns]) -> int:
    way = dialect_of(connection).inserts
    insert = {"values": _insert_values, "json": _insert_json}.get(way, bulk.insert_all)
    count = 0
    for piece in pieces:
        rows = len(next(iter(piece.values())))
        if way == "arrow" and rows > _FEW_ROWS:
            _insert_arrow(connection, table, piece)
        else:
            insert(connection, table, as_records(typed(table, piece)))
        count += rows
    return count


def _insert_arrow(connection: sa.Connection, table: sa.Table, piece: Columns) -> None:
    with _staged(connection, table, piece) as rows:
        connection.execute(table.insert().from_select(table.c.keys(), rows))
    if connection.info["staged bytes"] > _BYTES_PER_OPENING:
        _open_afresh(connection)


def _open_afresh(connection: sa.Connection) -> None:
    """Commit and reconnect, as DuckDB holds every page that it wrote until it closes."""
    connection.commit()
    connection.invalidate()


@contextmanager
def _staged(connection: sa.Connection, table: sa.Table, piece: Columns) -> Iterator[bulk.Query]:
    """Hand DuckDB whole columns; it is very slow to take rows one by one."""
    import pyarrow

    driver = connection.connection.driver_connection
    assert driver is not None
    rows = pyarrow.table({column.name: _as_arrow(piece[column.name], column) for column in table.c})
    connection.info["staged bytes"] = connection.info.get("staged bytes", 0) + rows.nbytes
    driver.register("fdrflow_staged", rows)
    columns = (sa.cast(sa.column(c.name), c.type).label(c.name) for c in table.c)
    yield sa.select(*columns).select_from(sa.table("fdrflow_staged"))
    driver.unregister("fdrflow_staged")


def is_constant(values: bulk.Column) -> bool:
    return values[0] == values[-1] and values.count(values[0]) == len(values)


def _as_arrow(values: bulk.Column, column: sa.Column[Any]) -> Any:
    import pyarrow as pa

    if len(values) > 1 and is_constant(values):
        return pa.repeat(_as_arrow(values[:1], column)[0], len(values))
    if isinstance(column.type, UtcTime):
        # SQLite stores a time as text, in UTC.
        return pa.array(values).cast(pa.timestamp("us")).cast(pa.timestamp("us", "UTC"))
    # A flag may come as a number, which the statement casts.
    types = {str: pa.large_string(), float: pa.float64(), int: pa.int64(), bool: None}
    return pa.array(values, types[column.type.python_type])


def _insert_values(connection: sa.Connection, table: sa.Table, records: list[Record]) -> None:
    """List many rows after VALUES. A double goes as text, or it would be read as a decimal."""

    def cell(column: sa.Column[Any], value: object) -> object:
        if isinstance(column.type, sa.Float):
            return sa.cast(sa.literal(_as_text(value), sa.String), column.type)
        return value

    for piece in _pieces(table, records):
        rows = [{c.name: cell(c, record[c.name]) for c in table.c} for record, _ in piece]
        connection.execute(table.insert().values(rows))


def _insert_json(connection: sa.Connection, table: sa.Table, records: list[Record]) -> None:
    """Send many rows as one parameter, where a parameter for each cell would allow only a few."""
    dialect = dialect_of(connection)
    source, cell = dialect.json_rows, dialect.json_cell
    cells = [
        sa.cast(sa.literal_column(cell.format(place)), column.type).label(column.name)
        for place, column in enumerate(table.c)
    ]
    for piece in _pieces(table, records):
        staged = sa.bindparam("staged", f"[{','.join(text for _, text in piece)}]", sa.String)
        rows = sa.select(*cells).select_from(sa.text(source).bindparams(staged))
        connection.execute(table.insert().from_select(table.c.keys(), rows))


def _pieces(table: sa.Table, records: list[Record]) -> Iterator[list[tuple[Record, str]]]:
    """Yield as many records as fit in a statement, each with its cells as a JSON list."""
    names = table.c.keys()
    piece: list[tuple[Record, str]] = []
    size = 0
    for record in records:
        text = json.dumps([_as_text(record[name]) for name in names], separators=(",", ":"))
        if piece and size + len(text) > _BYTES_PER_STATEMENT:
            yield piece
            piece, size = [], 0
        piece.append((record, text))
        size += len(text) + 1
    yield piece


def _as_text(value: object) -> str | None:
    if isinstance(value, datetime):
        return value.astimezone(UTC).isoformat()
    if isinstance(value, bool):
        return str(value).lower()
    return None if value is None else str(value)


class Checksum(NamedTuple):
    """A count of rows and the sum of their hashes."""

    rows: int
    hashes: int

    def __str__(self) -> str:
        return f"{self.rows} rows, checksum {self.hashes}"


def checksum(connection: sa.Connection, table: sa.FromClause) -> Checksum:
    hashed = dialect_of(connection).row_hash(connection, list(table.c))
    query = sa.select(sa.func.count(), sa.func.sum(hashed)).select_from(table)
    rows, hashes = connection.execute(query).one()
    return Checksum(int(rows), int(hashes or 0))


def checksum_of(connection: sa.Connection, table: sa.Table, pieces: Iterable[Columns]) -> Checksum:
    """Sum up rows as if they were a table's, in a database that takes Arrow."""
    parts = []
    for piece in pieces:
        with _staged(connection, table, piece) as rows:
            parts.append(checksum(connection, rows.subquery()))
    return Checksum(sum(part.rows for part in parts), sum(part.hashes for part in parts))
