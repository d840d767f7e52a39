"""The notify step: sending what the outbox holds for people. Delivery is at least once."""

from collections import defaultdict
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from datetime import timedelta
from itertools import chain

from fdrflow import audiences
from fdrflow.audiences import PRINTED, delivering
from fdrflow.deliver import channels, digest
from fdrflow.deliver.digest import Digest
from fdrflow.deliver.events import sift
from fdrflow.deliver.messages import as_text
from fdrflow.job import Job
from fdrflow.model.errors import RefusedError, StorageError, UsageError
from fdrflow.model.names import derive_id
from fdrflow.model.records import Decision
from fdrflow.model.summary import Findings
from fdrflow.model.wording import counted, printable
from fdrstore.ledger import families, outbox, runs
from fdrstore.ledger.database import Connection
from fdrstore.ledger.news import news_of
from fdrstore.records import OutboxEntry

_PRINTED_LENGTH = 20_000
_PRINTED_ITEMS = 5
_LONG_AGO = 30


@dataclass(eq=False)
class Recipient:
    """One URL. Several `notify` entries may resolve to it, and it still gets one digest."""

    label: str
    template: str = field(repr=False)
    destinations: set[str] = field(default_factory=set)
    refusals: list[str] = field(default_factory=list)
    """What it refused for good in this run, over all the run's attempts."""


def recipients(job: Job, only_topic: str | None = None) -> list[Recipient]:
    """Return the recipients with something pending."""
    listed = chain.from_iterable(audiences.all_templates(job.config).values())
    templates = {audiences.destination_id(template): template for template in listed}
    due = (e for e in _rerouted(job) if only_topic in (None, e.topic) and not e.is_set_aside)
    found: dict[str, Recipient] = {}
    for destination, label in {entry.destination: entry.label for entry in due}.items():
        url = template = PRINTED if destination == PRINTED else templates[destination]
        with suppress(UsageError):  # `notify` reports it.
            url = channels.resolve(template)
        found.setdefault(url, Recipient(label, template)).destinations.add(destination)
    return list(found.values())


def notify(job: Job, recipient: Recipient, show: Callable[[str], None]) -> Findings:
    """Send a recipient's pending digests. `show` prints a digest that has no other destination.

    A digest that may yet be taken holds back the later ones, but only for its own address.
    """
    sent, troubles = set[str](), dict[str | None, StorageError]()
    url = None if recipient.template == PRINTED else channels.resolve(recipient.template)
    with job.ledger.exclusive(min(recipient.destinations)):
        pending = _sealed(job, recipient, channels.addresses(url) if url else [])
        for (digest_id, address), entries in pending.items():
            if address in troubles:
                continue
            try:
                with delivering(job, entries) as receipt:
                    message, receipt.withheld = _compose(job, entries, digest_id)
                    if message and url:
                        channels.send(url, message, job.config.delivery.timeout_seconds, address)
                        sent.add(digest_id)
                    elif message:
                        show(_printed(message))
            except RefusedError as error:
                with job.ledger.write([]) as connection:
                    outbox.set_aside(connection, entries, True)
                recipient.refusals.append(
                    f"the digest for {recipient.label}: {error}, so it was set aside. Later ones "
                    "go on. `fdrflow outbox` sends it again or drops it"
                )
            except StorageError as error:
                troubles[address] = error
    for trouble in troubles.values():
        raise trouble
    return Findings(digests=len(sent))


def whole_digest(job: Job, keep: Callable[[Digest], None]) -> None:
    """Hand over as one digest all that is pending for anyone."""
    with job.ledger.read() as connection:
        entries = [entry for entry in _for_people(connection) if entry.message_id is None]
    message, _ = _compose(job, entries, digest_id="")
    if message:
        keep(message)


def preview(job: Job, show: Callable[[str], None]) -> Findings:
    """Show as one digest all that is pending for anyone, for a dry run."""
    with job.ledger.read() as connection:
        old = runs.count_older(connection, job.run_id, job.as_of - timedelta(days=_LONG_AGO))
    whole_digest(job, lambda message: show(_printed(message)))
    advice = (
        f"{counted(old, 'discovery', 'discoveries')} from over {_LONG_AGO} days ago would be "
        f"announced as news. To only count them, set `announce_within_days = {_LONG_AGO}` "
        "under [defaults]"
    )
    return Findings(remarks=[advice] if old else [])


def _for_people(connection: Connection) -> list[OutboxEntry]:
    return [e for e in outbox.pending(connection) if e.destination not in outbox.NOT_PEOPLE]


def _compose(
    job: Job, entries: list[OutboxEntry], digest_id: str
) -> tuple[Digest | None, list[Decision]]:
    """Return the digest, and the ships that it leaves out."""
    with job.ledger.read() as connection:
        news = news_of(connection, {entry.reference for entry in entries})
        standing, withheld = sift(connection, news.notable)
        epochs = families.current_epochs(connection) if news.registrations else {}
    news = replace(news, notable=standing)
    return digest.compose(job.config, news, entries, digest_id, epochs), withheld


def _printed(message: Digest) -> str:
    body = as_text(replace(message, id=""), _PRINTED_LENGTH, most=_PRINTED_ITEMS)
    return f"{printable(message.title)}\n{body}"


def _sealed(
    job: Job, recipient: Recipient, addresses: list[str]
) -> dict[tuple[str, str | None], list[OutboxEntry]]:
    """Return a recipient's entries by digest and address, oldest first. New ones are one."""
    with job.ledger.write([]) as connection:
        pending = [
            e for e in outbox.pending(connection, recipient.destinations) if not e.is_set_aside
        ]
        fresh = [entry for entry in pending if entry.message_id is None]
        digest_id = derive_id(sorted(entry.entry_id for entry in fresh))
        numbered = (replace(entry, message_id=entry.message_id or digest_id) for entry in pending)
        entries = [part for entry in numbered for part in _by_address(entry, addresses)]
        if entries != pending:
            outbox.replace(connection, pending, entries)
    digests = defaultdict(list)
    for entry in entries:
        if not entry.is_set_aside:
            digests[entry.message_id or digest_id, entry.address].append(entry)
    return digests


def _by_address(entry: OutboxEntry, addresses: list[str]) -> list[OutboxEntry]:
    """Return a copy of this entry for each address that is still to get it."""
    if entry.address and entry.address not in addresses:
        # The other addresses have had this digest, so only a person can say who should get it.
        reason = f"{entry.address} has left the URL; `--resend` sends this to all who are in it"
        return [replace(entry, address=None, is_set_aside=True, last_error=reason)]
    if entry.address or len(addresses) < 2:
        return [entry]
    return [
        replace(entry, entry_id=derive_id(entry.entry_id, address), address=address)
        for address in addresses
    ]


def _rerouted(job: Job) -> list[OutboxEntry]:
    """Return what is pending for people, after moving the entries of replaced destinations."""

    def is_orphan(entry: OutboxEntry) -> bool:
        return entry.destination not in audiences.destinations(job.config, entry.topic)

    with job.ledger.read() as connection:
        pending = _for_people(connection)
    if not any(map(is_orphan, pending)):
        return pending
    with job.ledger.write() as connection:
        orphans = list(filter(is_orphan, _for_people(connection)))
        heirs: list[OutboxEntry] = []
        for entry in orphans:
            current = audiences.destinations(job.config, entry.topic)
            renewed = outbox.entries_for(current, entry.topic, entry.reference, entry.created_at)
            new = [heir for heir in renewed if heir.destination not in entry.peers]
            # The other addresses have had this digest, so only a person can say who should get it.
            heirs += (
                replace(heir, address=entry.address, message_id=entry.message_id, is_set_aside=True)
                if entry.address and entry.is_set_aside
                else replace(heir, address=entry.address)
                for heir in new
            )
        outbox.replace(connection, orphans, heirs)
        return _for_people(connection)
