"""The facts, and loading all that is known under an experiment's name."""

import time
import uuid
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime
from itertools import starmap
from operator import attrgetter

import sqlalchemy as sa
from sqlmodel import col

from fdrflow.model.records import Dossier, Fact, FactKind, Reading
from fdrstore import bulk
from fdrstore.ledger import outbox, turns
from fdrstore.ledger.tables import Decisions, Entries, Facts, Readings, StaleKeys, Standings, Turns
from fdrstore.records import Stale

Keys = Mapping[str, Collection[int]]
"""The keys of some experiments, by family."""

_OF_ITS_READING = col(Facts.reading) == col(Readings.tick)


@dataclass(slots=True)
class Known:
    """As much of a stored fact as recording needs."""

    experiment_key: int
    reading: int
    unit_id: str
    series: int
    content: int
    kind: str
    result_id: str | None
    family: str
    experiment_id: str
    variant: str
    metric: str
    role: str
    p_value: float | None
    effect: float | None
    completed_at: datetime | None

    @property
    def is_migrated(self) -> bool:
        return not self.content and self.kind not in (FactKind.REMOVED, FactKind.RENAMED)


def next_tick(connection: sa.Connection) -> int:
    """Return the time in microseconds, or more if the ledger has a later tick already."""
    newest = (sa.select(sa.func.max(col(tick))) for tick in (Readings.tick, Turns.tick))
    return max(time.time_ns() // 1000, *((connection.scalar(query) or 0) + 1 for query in newest))


def add(connection: sa.Connection, readings: Sequence[Reading], facts: Sequence[Fact]) -> None:
    bulk.store(connection, Readings, readings)
    bulk.store(connection, Facts, facts)
    for reading in {reading.run_id: reading for reading in readings}.values():
        queue_for_warehouse(connection, [reading.run_id], reading.seen_at)


def queue_for_warehouse(connection: sa.Connection, run_ids: Collection[str], now: datetime) -> None:
    """Note that these runs' facts have changed."""
    outbox.queue_for_warehouse(connection, "results", run_ids, now)


def select_facts(kind: type = Fact) -> bulk.Query:
    return bulk.select_as(kind, Facts, Readings).join_from(Facts, Readings, _OF_ITS_READING)


def facts_of(connection: sa.Connection, keys: Collection[int]) -> list[Fact]:
    """Return the facts under these keys, in the order of their recording."""
    rows = bulk.rows_in(connection, select_facts(), Facts.experiment_key, keys)
    return sorted(starmap(Fact, rows), key=attrgetter("reading", "number"))


def readings(connection: sa.Connection, ticks: Collection[int]) -> list[Reading]:
    return sorted(bulk.load_in(connection, Reading, Readings.tick, ticks), key=attrgetter("tick"))


def dossiers(connection: sa.Connection, keys: Collection[int]) -> dict[int, Dossier]:
    """Return, by key, all that the ledger knows of these experiments."""
    found: dict[int, Dossier] = defaultdict(Dossier)
    for fact in facts_of(connection, keys):
        found[fact.experiment_key].facts.append(fact)
    for entry in turns.entries_in(connection, Entries.experiment_key, keys):
        found[entry.experiment_key].entries.append(entry)
    claimed = [key for key, known in found.items() if any(e.claims for e in known.entries)]
    for key, names, text in turns.rules_with_claims(connection, claimed):
        found[key].first_rules.setdefault(names, text)
    for decision in turns.decisions_in(connection, Decisions.experiment_key, keys):
        found[decision.experiment_key].decisions.append(decision)
    return dict(found)


def known(connection: sa.Connection, keys: Collection[int]) -> list[Known]:
    """Return the facts under these keys, oldest first."""
    if not bulk.has_rows(connection, Facts):
        return []
    rows = bulk.rows_in(connection, select_facts(Known), Facts.experiment_key, keys)
    return sorted(starmap(Known, rows), key=attrgetter("reading"))


def known_of_unit(connection: sa.Connection, unit_id: str, before: int) -> Iterator[Known]:
    """Yield all that a unit said before some tick, oldest first."""
    query = select_facts(Known).where(col(Readings.unit_id) == unit_id, col(Readings.tick) < before)
    return bulk.load_each(connection, Known, query.order_by(col(Readings.tick)))


def alike(connection: sa.Connection, likenesses: Collection[int]) -> dict[int, set[str]]:
    """Return, for each of these likenesses, the ids of the experiments that have it."""
    query = sa.select(col(Facts.likeness), col(Facts.experiment_id))
    found = defaultdict(set)
    for likeness, experiment_id in bulk.rows_in(connection, query, Facts.likeness, likenesses):
        found[likeness].add(experiment_id)
    return found


def keys_by_family(
    connection: sa.Connection, families: Collection[str] | None = None
) -> dict[str, set[int]]:
    """Return the key of every experiment that has a fact or a standing, in some families or all."""
    found = defaultdict(set)
    for table in (Facts, Standings):
        query = sa.select(col(table.family), col(table.experiment_key))
        for family, key in connection.execute(query, execution_options={"yield_per": 10_000}):
            if families is None or family in families:
                found[family].add(key)
    return dict(found)


def read_by(connection: sa.Connection, run_id: str, family: str | None) -> list[Known]:
    """Return the facts that a run brought, in one family or in all."""
    query = select_facts(Known).where(col(Readings.run_id) == run_id)
    return bulk.load(
        connection, Known, query.where(col(Facts.family) == family) if family else query
    )


def void(connection: sa.Connection, run_id: str, family: str | None, now: datetime) -> None:
    """Delete the facts that a run brought, in one family or in all."""
    ticks = connection.scalars(sa.select(col(Readings.tick)).where(col(Readings.run_id) == run_id))
    only = [col(Facts.family) == family] if family else []
    bulk.delete_in(connection, Facts.reading, list(ticks), *only)
    queue_for_warehouse(connection, [run_id], now)


def mark_stale(connection: sa.Connection, keys: Keys) -> None:
    """Call it in each transaction that changes what is known of these experiments."""
    marks = [
        Stale(uuid.uuid4().hex, family, len(its_keys), sorted(its_keys))
        for family, its_keys in keys.items()
        if its_keys
    ]
    bulk.store(connection, StaleKeys, marks)


def count_stale(connection: sa.Connection) -> dict[str, int]:
    family = col(StaleKeys.family)
    query = sa.select(family, sa.func.sum(StaleKeys.size)).group_by(family)
    return {name: int(count) for name, count in connection.execute(query)}


def take_stale(connection: sa.Connection, families: Iterable[str]) -> dict[str, set[int]]:
    """Return these families' stale keys, which the caller must now derive afresh."""
    marks, found = bulk.load_in(connection, Stale, StaleKeys.family, families), defaultdict(set)
    for mark in marks:
        found[mark.family].update(mark.experiment_keys)
    bulk.delete_in(connection, StaleKeys.stale_id, (mark.stale_id for mark in marks))
    return found
