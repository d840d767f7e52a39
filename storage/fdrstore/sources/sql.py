"""A SQL table or query, read in full once and then from a cursor.

A cursor alone loses rows that commit late. So each read covers a look-back window, and notes the
number and the span of the rows behind that window: if either moves, everything is read again.
"""

import re
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import UTC, date, datetime, timedelta
from typing import Any

import sqlalchemy as sa

from fdrflow.model.errors import StorageError
from fdrstore.dialects import dialect_of
from fdrstore.engines import database_file, explained, open_engine
from fdrstore.sources.table import RawRow, RawTable, TooManyRowsError, spell_uuids

_TIMEOUT = 60.0
MOST_WATCHED = 900
"""With more open experiments than this, a table is read whole."""
_SECONDS_SINCE_1970 = range(10**9, 10**10)
_COMMENT = r"--[^\n]*+|/\*(?>.*?\*/)"
_QUOTED_OR_LAST_SEMICOLON = re.compile(
    rf"""'[^']*'|"[^"]*"|`[^`]*`|\$\$.*?\$\$|{_COMMENT}|(?P<end>;(?:[\s;]|{_COMMENT})*+\Z)""",
    re.DOTALL,
)


@dataclass(frozen=True)
class Increment:
    """Where the last read stopped, and which rows to read again wherever they lie."""

    cursor_column: str
    id_column: str | None
    completed_column: str | None
    lookback: timedelta
    previous: dict[str, Any] | None
    watched: Collection[str]


@dataclass(frozen=True)
class SqlRead:
    """The rows that were read, the cursor for the next read, and whether none was left out."""

    table: RawTable
    cursor: dict[str, Any] | None
    whole: bool


class SqlRelation:
    """A table or query on an open connection."""

    def __init__(self, connection: sa.Connection, relation: sa.FromClause) -> None:
        self._connection = connection
        self._relation = relation
        self._dialect = dialect_of(connection)
        with connection.execute(self._select().limit(0)) as result:
            self.header = [str(name) for name in result.keys()]  # noqa: SIM118
            described = result.cursor.description
        # Snowflake's ID is `id` in the header, and is not found by that name in quotes.
        self._spelled = {
            name: column[0] for name, column in zip(self.header, described, strict=True)
        }
        unnamed = self._dialect.unnamed_utc_type
        self._in_utc = [unnamed is not None and column[1] == unnamed for column in described]

    def read(self, increment: Increment | None, max_rows: int) -> SqlRead:
        """Read the recent and the watched rows, or all of them where that alone is safe."""
        # The next cursor is fixed before the rows are read: whatever commits in between is either
        # read now or missing from that cursor's count.
        cursor = recent = None
        if increment and (bound := self._next_bound(increment)) is not None:
            cursor = self._cursor_at(increment, bound)
            recent = self._recent_rows(increment, type(bound))
        query = self._select() if recent is None else self._select().where(recent)
        counted = sa.select(sa.func.count()).select_from(query.limit(max_rows + 1).subquery())
        if (self._connection.scalar(counted) or 0) > max_rows:
            raise TooManyRowsError
        columns = map(spell_uuids, zip(*self._connection.execute(query), strict=True))
        zoned = (
            map(_with_utc, cells) if in_utc else cells
            for cells, in_utc in zip(columns, self._in_utc, strict=False)
        )
        found = enumerate(zip(*zoned, strict=True), 1)
        rows = [RawRow(f"row {number}", cells) for number, cells in found]
        return SqlRead(RawTable(self.header, rows), cursor, whole=recent is None)

    def _select(self, *columns: Any) -> sa.Select[*tuple[Any, ...]]:
        return sa.select(*(columns or [sa.literal_column("*")])).select_from(self._relation)

    def _column(self, name: str) -> sa.ColumnClause[Any]:
        return sa.column(sa.quoted_name(self._spelled.get(name, name), quote=True))

    def _bound(self, value: object) -> sa.BindParameter[Any]:
        if isinstance(value, datetime) and value.tzinfo:
            return sa.literal(value, self._dialect.instant_literal)
        return sa.literal(value, sa.BigInteger() if isinstance(value, int) else None)

    def _rows_before(self, name: str, bound: object) -> list[str]:
        """Return the count and span of the rows before `bound`. A purge can mask the count."""
        column = self._column(name)
        figures = self._select(sa.func.count(), sa.func.min(column), sa.func.max(column))
        found = self._connection.execute(figures.where(column < self._bound(bound))).one()
        return [str(figure) for figure in found]

    def _next_bound(self, increment: Increment) -> date | str | int | None:
        newest = self._connection.scalar(
            self._select(sa.func.max(self._column(increment.cursor_column)))
        )
        return _look_back(newest, increment.lookback)

    def _cursor_at(self, increment: Increment, bound: date | str | int) -> dict[str, Any]:
        kind = (
            "time"
            if isinstance(bound, datetime)
            else "date"
            if isinstance(bound, date)
            else "plain"
        )
        return {
            "kind": kind,
            "bound": bound.isoformat() if isinstance(bound, date) else bound,
            "rows_before": self._rows_before(increment.cursor_column, bound),
        }

    def _recent_rows(self, increment: Increment, bound_type: type) -> sa.ColumnElement[bool] | None:
        """Return the condition for a partial read, or None when only a whole one is safe."""
        previous = increment.previous
        most = min(self._dialect.most_keys, MOST_WATCHED)
        if previous is None or len(increment.watched) > most:
            return None
        bound = previous["bound"]
        if previous["kind"] != "plain":
            bound = (datetime if previous["kind"] == "time" else date).fromisoformat(bound)
        if type(bound) is not bound_type:
            return None  # The column has changed its type.
        if self._rows_before(increment.cursor_column, bound) != previous["rows_before"]:
            return None
        cursor = self._column(increment.cursor_column)
        wanted = [cursor >= self._bound(bound), cursor.is_(None)]
        if increment.completed_column:
            wanted.append(self._column(increment.completed_column).is_(None))
        if increment.watched:
            if increment.id_column is None:
                return None
            key = sa.func.trim(
                sa.func.coalesce(sa.cast(self._column(increment.id_column), sa.String), "")
            )
            watched = key.in_(sorted(increment.watched))
            # Compared here, since MySQL may take `A` for `a`.
            found = self._connection.scalars(self._select(key).where(watched).distinct())
            if set(found) != set(increment.watched):
                return None  # One is gone, or the database spells its id otherwise than we do.
            wanted.append(watched)
        return sa.or_(*wanted)


@contextmanager
def open_relation(
    url: sa.URL,
    *,
    table: str | None,
    schema: str | None,
    query: str | None,
    connect_args: Mapping[str, Any] | None = None,
) -> Iterator[SqlRelation]:
    """Connect read-only to a table or a query, of which exactly one is given."""
    file = database_file(url)
    if file is not None and not file.exists():
        raise StorageError(f"{file} does not exist; correct the source's `url`")
    relation: sa.FromClause
    if query is not None:
        # Colons are the query's own, not parameters; the line end closes a last comment.
        statement = _unterminated(query).replace(":", r"\:") + "\n"
        relation = sa.text(statement).columns().subquery("results")
    else:
        assert table is not None
        if schema is None and "." in table:
            schema, table = table.rsplit(".", 1)
        relation = sa.table(table, schema=schema)
    with (
        explained("the database"),
        open_engine(
            url, timeout=_TIMEOUT, read_only=True, connect_args=connect_args
        ).begin() as connection,
    ):
        yield SqlRelation(connection, relation)


def _unterminated(query: str) -> str:
    """Drop the closing semicolon and any comments after it, which a subquery cannot have."""
    return _QUOTED_OR_LAST_SEMICOLON.sub(lambda found: "" if found["end"] else found[0], query)


def _with_utc(cell: object) -> object:
    return cell.replace(tzinfo=UTC) if isinstance(cell, datetime) else cell


def _look_back(newest: object, lookback: timedelta) -> date | str | int | None:
    """Return the cursor value one look-back before `newest`, or None for a type with no time."""
    now = datetime.now(UTC)
    try:
        if isinstance(newest, datetime):
            return min(newest, now if newest.tzinfo else now.replace(tzinfo=None)) - lookback
        if isinstance(newest, date):
            return min(newest, now.date()) - lookback
        if isinstance(newest, str):
            return (min(date.fromisoformat(newest[:10]), now.date()) - lookback).isoformat()
    except (ValueError, OverflowError):
        return None
    if isinstance(newest, int):
        for per_second in (1, 1000):
            if newest // per_second in _SECONDS_SINCE_1970:
                return newest - round(lookback.total_seconds()) * per_second
        return newest  # A serial number: the count behind it guards against late commits.
    return None
