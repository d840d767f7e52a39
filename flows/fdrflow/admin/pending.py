"""Listing what is pending in the outbox, and sending a digest again or giving it up."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import UTC, datetime

from fdrflow.config.databases import open_ledger
from fdrflow.config.keys import Config
from fdrflow.deliver.notify import notify
from fdrflow.deliver.publish import publish_if_possible
from fdrflow.job import Job
from fdrflow.model.errors import UsageError
from fdrflow.model.names import derive_id
from fdrflow.model.summary import Summary
from fdrflow.night import Night
from fdrstore.ledger import outbox
from fdrstore.ledger.database import Connection
from fdrstore.records import OutboxEntry


@dataclass(frozen=True)
class PendingDelivery:
    id: str
    destination: str
    address: str | None
    state: str
    since: datetime
    attempts: int
    reason: str | None


def deliveries(config: Config) -> list[PendingDelivery]:
    with open_ledger(config).read() as connection:
        found = _grouped(connection)
    return [
        PendingDelivery(
            key,
            first.label,
            first.address,
            "set aside" if first.is_set_aside else "owed",
            first.created_at,
            first.attempts,
            first.last_error,
        )
        for key, (first, *_) in found.items()
    ]


def resend(config: Config, ids: Sequence[str]) -> Summary:
    """Send these again, with whatever other digests are pending."""
    job = Job(config, datetime.now(UTC))
    _chosen(job, ids)
    job.ledger.prepare()
    with job.ledger.write([]) as connection:
        entries = _named(connection, ids)
        outbox.replace(
            connection, entries, [replace(entry, is_set_aside=False) for entry in entries]
        )
    night = Night(job)
    night.for_each_recipient(notify)
    publish_if_possible(job)  # Or a recovery would send them once more.
    return night.summary


def drop(config: Config, ids: Sequence[str]) -> None:
    job = Job(config, datetime.now(UTC))
    if any(entry.destination == outbox.WAREHOUSE for entry in _chosen(job, ids)):
        raise UsageError("what the warehouse is owed cannot be dropped; mend it, and run again")
    job.ledger.prepare()
    with job.ledger.write([]) as connection:
        outbox.remove(connection, _named(connection, ids))
    publish_if_possible(job)


def _chosen(job: Job, ids: Sequence[str]) -> list[OutboxEntry]:
    with job.ledger.read() as connection:  # A mistake must not leave a new ledger behind.
        return _named(connection, ids)


def _named(connection: Connection, ids: Sequence[str]) -> list[OutboxEntry]:
    found = _grouped(connection)
    if unknown := [key for key in ids if key not in found]:
        raise UsageError(f"nothing that is owed has the id {unknown[0]!r}; see `fdrflow outbox`")
    return [entry for key in dict.fromkeys(ids) for entry in found[key]]


def _grouped(connection: Connection) -> dict[str, list[OutboxEntry]]:
    found = defaultdict(list)
    for entry in outbox.pending(connection):
        found[derive_id(entry.destination, entry.message_id, entry.address)[:8]].append(entry)
    return dict(found)
