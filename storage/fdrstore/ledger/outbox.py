"""What each destination is still owed."""

import uuid
from collections.abc import Collection, Iterable, Mapping
from datetime import datetime

import sqlalchemy as sa

from fdrstore import bulk
from fdrstore.bulk import Record
from fdrstore.ledger.tables import outbox

WAREHOUSE = "warehouse"


def entries_for(
    destinations: Mapping[str, str], topic: str, reference: str, created_at: datetime
) -> list[Record]:
    """Return one entry for each destination, given as id and label."""
    return [
        {
            "entry_id": uuid.uuid4().hex,
            "destination": destination,
            "label": label,
            "topic": topic,
            "reference": reference,
            "peers": sorted(destinations),
            "created_at": created_at,
            "message_id": None,
            "attempts": 0,
            "last_error": None,
        }
        for destination, label in destinations.items()
    ]


def add(connection: sa.Connection, entries: list[Record]) -> None:
    bulk.insert_all(connection, outbox, entries)


def owe_warehouse(
    connection: sa.Connection, table: str, run_ids: Iterable[str], now: datetime
) -> None:
    """Note that these runs' rows of a warehouse table must be written."""
    for run_id in set(run_ids):
        add(connection, entries_for({WAREHOUSE: "the warehouse"}, table, run_id, now))


def owed(connection: sa.Connection, destinations: Collection[str] | None = None) -> list[Record]:
    query = sa.select(outbox).order_by(outbox.c.created_at, outbox.c.entry_id)
    if destinations is not None:
        query = query.where(outbox.c.destination.in_(destinations))
    return bulk.fetch(connection, query)


def seal(connection: sa.Connection, entries: Iterable[Record], message_id: str) -> None:
    """Fix the message that these entries travel in, so that a retry has the same id and news."""
    bulk.update_in(connection, outbox.c.entry_id, _ids(entries), message_id=message_id)


def remove(connection: sa.Connection, entries: Iterable[Record]) -> None:
    bulk.delete_in(connection, outbox.c.entry_id, _ids(entries))


def note_failure(connection: sa.Connection, entries: Iterable[Record], error: str) -> None:
    attempts = outbox.c.attempts + 1
    bulk.update_in(
        connection, outbox.c.entry_id, _ids(entries), attempts=attempts, last_error=error
    )


def _ids(entries: Iterable[Record]) -> list[str]:
    return [entry["entry_id"] for entry in entries]
