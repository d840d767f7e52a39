"""The notify step: paying what the outbox owes to people. Delivery is at least once."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field, replace

from fdrflow.config import secrets
from fdrflow.domain.errors import UsageError
from fdrflow.domain.escaping import printable
from fdrflow.steps.job import Job
from fdrflow.steps.notify import audiences, channels, digest, rendering
from fdrflow.steps.notify.audiences import PRINTED
from fdrflow.steps.notify.digest import Digest
from fdrstore.bulk import Record
from fdrstore.identifiers import derive_id
from fdrstore.ledger import outbox
from fdrstore.ledger.news import news_of

_PRINTED_LENGTH = 20_000
_PRINTED_ITEMS = 5


@dataclass(eq=False)
class Recipient:
    """One URL. Several `notify` entries may resolve to it, and it still gets one digest."""

    label: str
    template: str = field(repr=False)
    destinations: set[str] = field(default_factory=set)


def recipients(job: Job, only_topic: str | None = None) -> list[Recipient]:
    """Return whoever is owed something."""
    listed = audiences.all_templates(job.config).values()
    templates = {audiences.destination_id(one): one for some in listed for one in some}
    templates[PRINTED] = PRINTED
    found: dict[str, Recipient] = {}
    for entry in _rerouted(job):
        if only_topic in (None, entry["topic"]):
            template = templates[entry["destination"]]
            recipient = Recipient(entry["label"], template)
            found.setdefault(entry["destination"], recipient).destinations.add(entry["destination"])
    merged: dict[str, Recipient] = {}
    for recipient in found.values():
        try:
            url = channels.resolve(recipient.template)
        except UsageError:
            url = recipient.template  # `deliver` reports it.
        merged.setdefault(url, recipient).destinations |= recipient.destinations
    return list(merged.values())


def deliver(job: Job, recipient: Recipient, show: Callable[[str], None]) -> int:
    """Send what a recipient is owed, and return the number of digests. `show` prints one."""
    sent = 0
    with job.ledger.exclusive(min(recipient.destinations)):
        for digest_id, entries in _sealed(job, recipient).items():
            try:
                if message := _compose(job, entries, digest_id):
                    if recipient.template == PRINTED:
                        show(_printed(message))
                    else:
                        url = channels.resolve(recipient.template)
                        channels.send(url, message, job.config.delivery.timeout_seconds)
                    sent += 1
            except Exception as error:
                with job.ledger.write([]) as connection:
                    outbox.note_failure(connection, entries, secrets.describe(error))
                raise
            with job.ledger.write([]) as connection:
                outbox.remove(connection, entries)
    return sent


def preview(job: Job) -> str | None:
    """Return as one digest all that anyone is owed."""
    with job.ledger.read() as connection:
        entries = [e for e in outbox.owed(connection) if e["destination"] != outbox.WAREHOUSE]
    message = _compose(job, entries, digest_id="")
    return _printed(message) if message else None


def _compose(job: Job, entries: list[Record], digest_id: str) -> Digest | None:
    with job.ledger.read() as connection:
        news = news_of(connection, {entry["reference"] for entry in entries})
    return digest.compose(job.config, news, entries, digest_id)


def _printed(message: Digest) -> str:
    body = rendering.as_text(replace(message, id=""), _PRINTED_LENGTH, most=_PRINTED_ITEMS)
    return f"{printable(message.title)}\n{body}"


def _sealed(job: Job, recipient: Recipient) -> dict[str, list[Record]]:
    """Return a recipient's entries by digest, oldest first. New ones make one new digest."""
    with job.ledger.write([]) as connection:
        entries = outbox.owed(connection, recipient.destinations)
        fresh = [entry for entry in entries if entry["message_id"] is None]
        digest_id = derive_id(sorted(entry["entry_id"] for entry in fresh))
        outbox.seal(connection, fresh, digest_id)
    digests = defaultdict(list)
    for entry in entries:
        digests[entry["message_id"] or digest_id].append(entry)
    return digests


def _rerouted(job: Job) -> list[Record]:
    """Return what people are owed, after moving the debts of destinations that were replaced."""

    def split(entries: list[Record]) -> tuple[list[Record], list[Record]]:
        standing: list[Record] = []
        orphans: list[Record] = []
        for entry in entries:
            if entry["destination"] != outbox.WAREHOUSE:
                current = audiences.destinations(job.config, entry["topic"])
                (standing if entry["destination"] in current else orphans).append(entry)
        return standing, orphans

    with job.ledger.read() as connection:
        standing, orphans = split(outbox.owed(connection))
    if not orphans:
        return standing
    with job.ledger.write() as connection:
        standing, orphans = split(outbox.owed(connection))
        heirs = []
        for entry in orphans:
            current = audiences.destinations(job.config, entry["topic"])
            renewed = outbox.entries_for(
                current, entry["topic"], entry["reference"], entry["created_at"]
            )
            heirs += [heir for heir in renewed if heir["destination"] not in entry["peers"]]
        outbox.add(connection, heirs)
        outbox.remove(connection, orphans)
    return standing + heirs
