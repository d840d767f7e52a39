"""Small facts that one run leaves for later ones, by name."""

from collections.abc import Iterable, Mapping

import sqlalchemy as sa

from fdrstore import bulk
from fdrstore.ledger.tables import marks


def value_of(connection: sa.Connection, name: str) -> str | None:
    value: str | None = connection.scalar(sa.select(marks.c.value).where(marks.c.name == name))
    return value


def leave(connection: sa.Connection, values: Mapping[str, str]) -> None:
    clear(connection, values)
    bulk.insert_all(connection, marks, [{"name": k, "value": v} for k, v in values.items()])


def clear(connection: sa.Connection, names: Iterable[str]) -> None:
    bulk.delete_in(connection, marks.c.name, names)
