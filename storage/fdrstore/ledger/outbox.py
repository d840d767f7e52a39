"""What is still to be delivered to each destination."""

import uuid
from collections.abc import Collection, Iterable, Mapping
from datetime import datetime

import sqlalchemy as sa
from sqlmodel import col

from fdrflow.model.names import derive_id
from fdrstore import bulk
from fdrstore.ledger.tables import Marks, Outbox
from fdrstore.records import OutboxEntry

WAREHOUSE = "warehouse"
EVENTS = "events"
NOTES = "notes"
REPORT = "report"
NOT_PEOPLE = (WAREHOUSE, EVENTS, NOTES, REPORT)
"""The destinations that get no digests."""


UNPUBLISHED = "unpublished"
"""A topic for facts that no table shows, but whose loss the warehouse should give away."""
NOTICES = "notices"
EVERYTHING = "everything"
"""The topic that has every table written again."""
DELIVERED = "paid"
"""The value of a mark that is named for an entry which the warehouse's receipt may name."""
STAMP = "the warehouse's stamp"
"""The mark that says how the last publish left the warehouse."""
JOURNAL = "journal"
"""The topic that has the journal's copy of `UNDELIVERED` written again, and that copy's mark."""
UNDELIVERED = col(Outbox.destination).not_in([WAREHOUSE, REPORT])
"""The digests, events and notes, which nothing else could give back after a loss."""
_MOST_ENTRY_IDS = 5


def entries_for(
    destinations: Mapping[str, str], topic: str, reference: str, created_at: datetime
) -> list[OutboxEntry]:
    """Return one entry for each destination, given as id and label."""
    return [
        OutboxEntry(
            uuid.uuid4().hex, key, label, topic, reference, sorted(destinations), created_at
        )
        for key, label in destinations.items()
    ]


def add(connection: sa.Connection, entries: list[OutboxEntry]) -> None:
    bulk.store(connection, Outbox, entries)


def queue_for_warehouse(
    connection: sa.Connection, table: str, run_ids: Iterable[str], now: datetime
) -> None:
    """Note that these runs' rows of a warehouse table must be written."""
    for run_id in set(run_ids):
        add(connection, entries_for({WAREHOUSE: "the warehouse"}, table, run_id, now))


def pending(
    connection: sa.Connection, destinations: Collection[str] | None = None
) -> list[OutboxEntry]:
    query = bulk.select_as(OutboxEntry, Outbox).order_by(
        col(Outbox.created_at), col(Outbox.entry_id)
    )
    if destinations is not None:
        query = query.where(col(Outbox.destination).in_(destinations))
    return bulk.load(connection, OutboxEntry, query.where(~col(Outbox.is_withheld)))


def undelivered_id(connection: sa.Connection) -> str:
    """Return a digest of what is `UNDELIVERED`, which is empty if nothing is."""
    columns = Outbox.__table__.c["entry_id", "is_set_aside", "is_withheld"]
    states = sorted(map(tuple, connection.execute(sa.select(*columns).where(UNDELIVERED))))
    return derive_id(states) if states else ""


def release(connection: sa.Connection, decision_ids: Iterable[str]) -> None:
    bulk.update_in(connection, Outbox.reference, decision_ids, is_withheld=False)


def forget(connection: sa.Connection, decision_ids: Iterable[str]) -> None:
    bulk.delete_in(connection, Outbox.reference, decision_ids)


def latest_entry_ids(entries: Iterable[OutboxEntry]) -> list[str]:
    """Return a few ids that only a ledger with all these facts has. A run's own row is no fact."""
    return [entry.entry_id for entry in entries if entry.topic != "runs"][-_MOST_ENTRY_IDS:]


def knows(connection: sa.Connection, entry_ids: Collection[str]) -> bool:
    """Say whether each of these is still pending, or was marked as delivered."""
    found = (bulk.stored_keys(connection, key, entry_ids) for key in (Outbox.entry_id, Marks.name))
    return set(entry_ids) <= set().union(*found)


def replace(connection: sa.Connection, old: Iterable[OutboxEntry], new: list[OutboxEntry]) -> None:
    remove(connection, old)
    add(connection, new)


def remove(connection: sa.Connection, entries: Iterable[OutboxEntry]) -> None:
    bulk.delete_in(connection, Outbox.entry_id, _ids(entries))


def note_failure(connection: sa.Connection, entries: Iterable[OutboxEntry], error: str) -> None:
    attempts = col(Outbox.attempts) + 1
    bulk.update_in(connection, Outbox.entry_id, _ids(entries), attempts=attempts, last_error=error)


def _ids(entries: Iterable[OutboxEntry]) -> list[str]:
    return [entry.entry_id for entry in entries]


def set_aside(connection: sa.Connection, entries: Iterable[OutboxEntry], aside: bool) -> None:
    bulk.update_in(connection, Outbox.entry_id, _ids(entries), is_set_aside=aside)
