"""What the ledger knows of sources, and what it must look up to place a row that was read."""

from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import datetime

import sqlalchemy as sa

from fdrflow.model.reasons import Reason
from fdrflow.model.records import (
    Copy,
    CopyStatus,
    Decision,
    Quarantined,
    Revision,
    Said,
    Stamp,
    field_names,
)
from fdrflow.model.table import Table
from fdrstore import bulk
from fdrstore.ledger.tables import copies, decisions, members, quarantine, revisions, units
from fdrstore.records import Unit


@dataclass(frozen=True, slots=True)
class Used:
    """The result that a decision used for one hypothesis."""

    decision_id: str
    source: str
    completed_at: datetime
    p_value: float | None
    """None for a row that turned up after its experiment was decided as a whole."""
    effect: float | None
    higher_is_better: bool
    said: Said
    doubt: Reason | None
    version: float | None
    is_look: bool
    hypothesis_id: str


@dataclass(frozen=True, slots=True)
class Sighting:
    """The names of a row that the ledger holds."""

    family: str
    experiment_id: str
    variant: str
    metric: str


def read_units(connection: sa.Connection, source: str | None = None) -> dict[str, Unit]:
    query = bulk.select_as(Unit, units)
    found = bulk.load(connection, Unit, query.where(units.c.source == source) if source else query)
    return {unit.unit_id: unit for unit in found}


def save_units(connection: sa.Connection, read: Sequence[Unit], gone: Iterable[str] = ()) -> None:
    bulk.delete_in(connection, units.c.unit_id, gone)
    bulk.store_over(connection, units.c.unit_id, read)


def read_again(connection: sa.Connection, stamp: Stamp, *, holding: str | None = None) -> None:
    """Have the next run read every unit afresh, or those with an experiment's key in quarantine."""
    stored = list(read_units(connection).values())
    if holding is not None:
        theirs = sa.select(quarantine.c.unit_id).where(quarantine.c.experiment_key == holding)
        wanted = set(connection.scalars(theirs.where(quarantine.c.resolved_at.is_(None))))
        stored = [unit for unit in stored if unit.unit_id in wanted]
    for unit in stored:
        unit.marker = replace(unit.marker, rules=None, unfinished=stamp.commit_id)
    save_units(connection, stored)


def open_experiments(connection: sa.Connection, unit_id: str) -> set[str]:
    """Return the ids of a unit's experiments that are waiting or quarantined."""
    waiting = sa.select(copies.c.experiment_id).where(
        copies.c.unit_id == unit_id, copies.c.role == "primary"
    )
    held = sa.select(quarantine.c.experiment_id).where(
        quarantine.c.unit_id == unit_id, quarantine.c.resolved_at.is_(None)
    )
    return set(connection.scalars(sa.union(waiting, held)))


def results_used(connection: sa.Connection, ids: Collection[str]) -> dict[str, Used]:
    """Return, by id, the result that was used for each of these hypotheses that is decided."""
    found: dict[str, Used] = {}
    for key in (decisions.c.decision_id, members.c.hypothesis_id):
        if bulk.has_rows(connection, key.table):
            query = sa.select(*key.table.c[field_names(Used)[:-1]], key.label("id"))
            found |= {row[-1]: Used(*row) for row in bulk.rows_in(connection, query, key, ids)}
    return found


def any_combined(connection: sa.Connection) -> bool:
    return bulk.has_rows(connection, members)


def decisions_of_experiments(connection: sa.Connection, keys: Iterable[str]) -> list[Decision]:
    if not bulk.has_rows(connection, decisions):
        return []
    return bulk.load_in(connection, Decision, decisions.c.experiment_key, keys)


def decisions_completed_at(connection: sa.Connection, times: Iterable[datetime]) -> Table[Decision]:
    return bulk.table_in(connection, Decision, decisions.c.completed_at, times)


def with_decisions(connection: sa.Connection, experiment_keys: Collection[str]) -> set[str]:
    if not bulk.has_rows(connection, decisions):
        return set()
    return bulk.stored_keys(connection, decisions.c.experiment_key, experiment_keys)


def families_in_units(connection: sa.Connection, unit_ids: Iterable[str]) -> set[str]:
    query = sa.select(copies.c.family).distinct()
    return {row[0] for row in bulk.rows_in(connection, query, copies.c.unit_id, unit_ids)}


def hypotheses_in_units(
    connection: sa.Connection, unit_ids: Collection[str], families: Sequence[str]
) -> set[str]:
    """Return the hypotheses of these families that have a copy in one of these units."""
    found: set[str] = set()
    for some in bulk.pieces(families, bulk.ROWS_HELD):
        query = sa.select(copies.c.hypothesis_id).where(copies.c.family.in_(some))
        found.update(row[0] for row in bulk.rows_in(connection, query, copies.c.unit_id, unit_ids))
    return found


def first_read(connection: sa.Connection, run_id: str, keys: Iterable[str]) -> Table[Copy]:
    """Return the copies of these experiments that this run was the first to read."""
    return bulk.table_in(
        connection, Copy, copies.c.experiment_key, keys, copies.c.read_by == run_id
    )


def copies_of_hypotheses(connection: sa.Connection, ids: Iterable[str]) -> list[Copy]:
    if not bulk.has_rows(connection, copies):
        return []
    return bulk.load_in(connection, Copy, copies.c.hypothesis_id, ids)


def with_rows(connection: sa.Connection, ids: Collection[str]) -> set[str]:
    """Return those of these hypotheses that have a copy or a quarantine entry."""
    keys = (table.c.hypothesis_id for table in (copies, quarantine))
    filled = (key for key in keys if bulk.has_rows(connection, key.table))
    return set().union(*(bulk.stored_keys(connection, key, ids) for key in filled))


def save_copies(
    connection: sa.Connection, new: Sequence[Copy] | Table[Copy], outdated: Iterable[str]
) -> None:
    bulk.delete_in(connection, copies.c.copy_id, outdated)
    bulk.store(connection, copies, new)


def quarantine_of(
    connection: sa.Connection, *, unit_ids: Iterable[str] = (), hypothesis_ids: Iterable[str] = ()
) -> dict[str, Quarantined]:
    """Return, by id, the open and resolved entries of these units and these hypotheses."""
    if not bulk.has_rows(connection, quarantine):
        return {}
    found = bulk.load_in(connection, Quarantined, quarantine.c.unit_id, unit_ids)
    found += bulk.load_in(connection, Quarantined, quarantine.c.hypothesis_id, hypothesis_ids)
    return {entry.quarantine_id: entry for entry in found}


def save_quarantine(connection: sa.Connection, entries: Sequence[Quarantined]) -> None:
    bulk.store_over(connection, quarantine.c.quarantine_id, entries)


def known_revisions(connection: sa.Connection, ids: Iterable[str]) -> set[str]:
    return bulk.stored_keys(connection, revisions.c.revision_id, ids)


def save_revisions(connection: sa.Connection, changed: Sequence[Revision]) -> None:
    bulk.store_over(connection, revisions.c.revision_id, changed)


def supersede_copies(connection: sa.Connection, kept_as: Sequence[Revision]) -> None:
    """Keep as revisions the waiting rows of experiments that were decided without them."""
    bulk.delete_in(connection, copies.c.hypothesis_id, (one.hypothesis_id for one in kept_as))
    save_revisions(connection, kept_as)


def revisions_from(connection: sa.Connection, sources: Iterable[str]) -> list[Revision]:
    return bulk.load_in(connection, Revision, revisions.c.source, sources)


def spellings(
    connection: sa.Connection, experiment_keys: Collection[str], unit_id: str
) -> list[Sighting]:
    """Return the names of these experiments' rows, but for the copies of one unit."""
    found = []
    for table, *only in ((decisions,), (members,), (copies, copies.c.unit_id != unit_id)):
        if experiment_keys and bulk.has_rows(connection, table):
            key = table.c.experiment_key
            found += bulk.load_in(connection, Sighting, key, experiment_keys, *only)
    return found


def all_copies(connection: sa.Connection) -> Iterator[Copy]:
    return bulk.load_each(connection, Copy, bulk.select_as(Copy, copies))


def known_metrics(connection: sa.Connection) -> set[str]:
    named = (sa.select(table.c.metric) for table in (decisions, members, copies))
    return set(connection.scalars(sa.union(*named)))


def sightings(connection: sa.Connection, experiment_keys: Collection[str]) -> list[Sighting]:
    found = []
    for table, *only in ((decisions,), (copies, copies.c.role == "primary")):
        if bulk.has_rows(connection, table):
            key = table.c.experiment_key
            found += bulk.load_in(connection, Sighting, key, experiment_keys, *only)
    return found


def new_primaries(connection: sa.Connection, run_id: str, keys: Iterable[str]) -> list[Sighting]:
    """Return one of each experiment's primary rows, in each family, that this run read first."""
    new = copies.c.read_by == run_id, copies.c.role == "primary"
    found = bulk.load_in(connection, Sighting, copies.c.experiment_key, keys, *new)
    return list({(one.family, one.experiment_id): one for one in found}.values())


def with_company(connection: sa.Connection, experiment_keys: Collection[str]) -> set[str]:
    """Return the keys of the experiments that have several copies."""
    key = copies.c.experiment_key
    several = sa.select(key).group_by(key).having(sa.func.count() > 1)
    return {row[0] for row in bulk.rows_in(connection, several, key, experiment_keys)}


def count_waiting_from(connection: sa.Connection, run_id: str) -> int:
    """Count the rows that a run accepted and that are still waiting."""
    waiting = copies.c.status == CopyStatus.WAITING
    return (
        connection.scalar(sa.select(sa.func.count()).where(waiting, copies.c.run_id == run_id)) or 0
    )
