"""Who is to hear of what. A digest's topic is `family:NAME`, `team:NAME` or `operators`."""

import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import lru_cache
from itertools import product
from typing import Protocol

from fdrflow.config import secrets
from fdrflow.config.keys import Config
from fdrflow.config.secrets import describe
from fdrflow.job import Job
from fdrflow.model.names import derive_id, stored_name
from fdrflow.model.records import Decision, Notice, Retraction, Stamp, Standing, Verdict
from fdrflow.model.wording import storable
from fdrstore.ledger import notices, outbox, runs, units
from fdrstore.ledger.database import Connection
from fdrstore.records import OutboxEntry

OPERATORS = "operators"
PRINTED = "printed"
"""The destination of a family that has no other."""

_SCHEME = re.compile(r"[a-z][a-z0-9+.-]*(?=://)", re.IGNORECASE)


class Item(Protocol):
    """Anything that a digest reports."""

    @property
    def family(self) -> str: ...
    @property
    def team(self) -> str: ...
    @property
    def commit_id(self) -> str: ...


def topics_of(record: Item) -> list[str]:
    if isinstance(record, Notice) and record.kind == notices.FAILURE:
        return [OPERATORS]
    topics = [f"family:{record.family}"]
    if record.team:
        topics.append(f"team:{stored_name(record.team)}")
    if not record.family:  # News of a whole source.
        topics.append(OPERATORS)
    return topics


def destinations(config: Config, topic: str) -> dict[str, str]:
    """Return a topic's destinations: for each id, a label that holds no secret."""
    kind, _, name = topic.partition(":")
    if kind == "family":
        own = name in config.families and config.families[name].notify is not None
        templates = config.family_setting(name, "notify")
        place = f"families.{name}" if own else "defaults"
        if not templates:
            return {} if own else {PRINTED: "the printed digest"}
    elif kind == "team":
        templates = config.teams[name].notify if name in config.teams else []
        place = f"teams.{name}"
    else:
        templates, place = config.operators.notify, OPERATORS
    return {destination_id(template): label(template, place) for template in templates}


def all_templates(config: Config) -> dict[str, list[str]]:
    """Return every `notify` list, by its place in the configuration."""
    return {
        "defaults": config.defaults.notify or [],
        OPERATORS: config.operators.notify,
        **{f"families.{name}": own.notify or [] for name, own in config.families.items()},
        **{f"teams.{name}": own.notify for name, own in config.teams.items()},
    }


@lru_cache(maxsize=10_000)
def destination_id(template: str) -> str:
    """Identify a destination by its unresolved text, so that rotating a secret changes nothing."""
    return derive_id("destination", template)


def label(template: str, place: str) -> str:
    if secrets.only_references(template):
        return f"{template} of [{place}]"
    scheme = _SCHEME.match(template)
    return f"the {scheme[0]} URL of [{place}]" if scheme else f"a URL of [{place}]"


def announce(connection: Connection, config: Config, stamp: Stamp, news: Iterable[Item]) -> None:
    """Queue a digest for all who should hear of what this transaction adds."""
    parties = {(item.family, item.team, getattr(item, "kind", None)): item for item in news}
    entries = []
    for topic in sorted({topic for item in parties.values() for topic in topics_of(item)}):
        entries += outbox.entries_for(destinations(config, topic), topic, stamp.commit_id, stamp.at)
    outbox.add(connection, entries)


def raise_notices(
    connection: Connection, config: Config, stamp: Stamp, raised: Iterable[Notice]
) -> list[Notice]:
    """Record and announce the notices that do not stand already, and return those."""
    stamped = (
        replace(
            new,
            text=storable(secrets.scrub(new.text)),
            seen_at=stamp.at,
            run_id=stamp.run_id,
            commit_id=stamp.commit_id,
        )
        for new in raised
    )
    new = notices.add(connection, stamped)
    announce(connection, config, stamp, new)
    return new


def raise_once(
    connection: Connection, config: Config, stamp: Stamp, raised: Iterable[Notice]
) -> list[Notice]:
    """Raise those notices that were never raised before, not even as one that has since ended."""
    by_id = {notice.notice_id: notice for notice in raised}
    for heard in notices.by_id(connection, list(by_id)):
        del by_id[heard.notice_id]
    return raise_notices(connection, config, stamp, by_id.values())


def is_event(decision: Decision | Retraction) -> bool:
    return decision.announced and decision.verdict in (Verdict.SHIP, Verdict.ROLL_BACK)


def queue_events(connection: Connection, stamp: Stamp) -> None:
    destination = {outbox.EVENTS: "Prefect's events"}
    outbox.add(connection, outbox.entries_for(destination, "verdicts", stamp.commit_id, stamp.at))


def queue_notes(
    connection: Connection, config: Config, stamp: Stamp, answered: Sequence[Standing]
) -> None:
    """Queue a note for each of these experiments that a source with `write_back` has."""
    names = {(standing.family, standing.experiment_id) for standing in answered}
    for source in (declared.name for declared in config.sources if declared.write_back and names):
        destination = {outbox.NOTES: f"the notes for {source}"}
        entries = [
            entry
            for unit in units.read_units(connection, source).values()
            if (remote := unit.marker.remote) and (remote.family, remote.experiment_id) in names
            for entry in outbox.entries_for(destination, source, unit.unit_id, stamp.at)
        ]
        outbox.add(connection, entries)


def were_emitted(connection: Connection) -> bool:
    """Say whether some automation may have heard a verdict, and so should hear of an undo."""
    return runs.mark_of(connection, outbox.EVENTS) is not None


def references_of(item: Item) -> tuple[str, ...]:
    """Return what an outbox entry may refer to it by."""
    return (item.commit_id, item.decision_id) if type(item) is Decision else (item.commit_id,)


@dataclass
class DeliveryRecord:
    """What a delivery leaves behind, in the transaction that removes its entries."""

    marks: dict[str, str] = field(default_factory=dict)
    withheld: Sequence[Decision] = ()
    """The ships that it left out."""


@contextmanager
def delivering(job: Job, entries: Sequence[OutboxEntry]) -> Iterator[DeliveryRecord]:
    """Remove the entries if the block ends well; otherwise they stay, with the reason."""
    receipt = DeliveryRecord()
    try:
        yield receipt
    except Exception as error:
        with job.ledger.write([]) as connection:
            outbox.note_failure(connection, entries, describe(error))
        raise
    with job.ledger.write([]) as connection:
        outbox.replace(connection, entries, list(_kept_for(receipt.withheld, entries)))
        runs.leave_marks(connection, receipt.marks)


def _kept_for(ships: Sequence[Decision], entries: Sequence[OutboxEntry]) -> Iterator[OutboxEntry]:
    for ship, entry in product(ships, entries):
        hears = entry.destination == outbox.EVENTS or entry.topic in topics_of(ship)
        if hears and entry.reference in references_of(ship):
            key = derive_id(entry.entry_id, ship.decision_id)
            afresh = replace(entry, entry_id=key, message_id=None, attempts=0, last_error=None)
            yield replace(afresh, reference=ship.decision_id, is_withheld=True)
