"""What the ledger knows of sources and of rows that are not decided."""

from collections.abc import Collection, Iterable
from datetime import datetime

import sqlalchemy as sa

from fdrstore import bulk
from fdrstore.bulk import Record
from fdrstore.ledger.tables import copies, decisions, members, quarantine, revisions, units

WAITING = "waiting"
"""The copy of a hypothesis that will be decided."""
CONTEXT = "context"
"""The chosen copy of a guardrail or secondary metric."""
SPARE = "spare"
"""A copy that is the same as the chosen one, or older."""
CONFLICT = "conflict"
"""One of several copies that differ."""


def order_of_reading(row: Record) -> tuple[str, int, str]:
    """Order rows by source and position. The length puts line 9 before line 10."""
    return row["source"], len(row["position"]), row["position"]


def read_units(connection: sa.Connection, source: str | None = None) -> dict[str, Record]:
    query = sa.select(units) if source is None else sa.select(units).where(units.c.source == source)
    return {unit["unit_id"]: unit for unit in bulk.fetch(connection, query)}


def newest_by_source(connection: sa.Connection) -> dict[str, datetime]:
    """Return when each source's latest experiment completed."""
    query = sa.select(units.c.source, sa.func.max(units.c.newest)).group_by(units.c.source)
    return {source: newest for source, newest in connection.execute(query) if newest}


def count_running(connection: sa.Connection) -> int:
    return int(connection.scalar(sa.select(sa.func.sum(units.c.running))) or 0)


def save_units(connection: sa.Connection, read: list[Record], gone: Iterable[str]) -> None:
    bulk.delete_in(connection, units.c.unit_id, gone)
    bulk.replace_all(connection, units.c.unit_id, read)


def open_experiments(connection: sa.Connection, unit_id: str) -> set[str]:
    """Return the ids of a unit's experiments that are waiting or quarantined."""
    waiting = sa.select(copies.c.experiment_id).where(
        copies.c.unit_id == unit_id, copies.c.role == "primary"
    )
    held = sa.select(quarantine.c.experiment_id).where(
        quarantine.c.unit_id == unit_id, quarantine.c.resolved_at.is_(None)
    )
    return set(connection.scalars(sa.union(waiting, held)))


def decided_results(connection: sa.Connection, ids: Collection[str]) -> dict[str, Record]:
    """Return, by id, the result that was used for each of these hypotheses that is decided."""
    found: dict[str, Record] = {}
    for key in (decisions.c.decision_id, members.c.hypothesis_id):
        result = key.table.c["decision_id", "p_value", "effect", "higher_is_better", "version"]
        query = sa.select(key.label("id"), *result)
        if connection.scalar(sa.select(key).limit(1)) is not None:
            found |= {row["id"]: row for row in bulk.fetch_in(connection, query, key, ids)}
    return found


def decisions_of_experiments(connection: sa.Connection, keys: Iterable[str]) -> list[Record]:
    return bulk.fetch_in(connection, sa.select(decisions), decisions.c.experiment_key, keys)


def any_combined(connection: sa.Connection) -> bool:
    return connection.scalar(sa.select(members.c.hypothesis_id).limit(1)) is not None


def copies_of_units(connection: sa.Connection, unit_ids: Iterable[str]) -> list[Record]:
    return bulk.fetch_in(connection, sa.select(copies), copies.c.unit_id, unit_ids)


def copies_of_hypotheses(connection: sa.Connection, ids: Iterable[str]) -> list[Record]:
    return bulk.fetch_in(connection, sa.select(copies), copies.c.hypothesis_id, ids)


def save_copies(connection: sa.Connection, new: list[Record], outdated: Iterable[str]) -> None:
    bulk.delete_in(connection, copies.c.copy_id, outdated)
    bulk.insert_all(connection, copies, new)


def quarantine_of(
    connection: sa.Connection, *, unit_ids: Iterable[str] = (), hypothesis_ids: Iterable[str] = ()
) -> dict[str, Record]:
    """Return, by id, the open and resolved entries of these units and these hypotheses."""
    query = sa.select(quarantine)
    found = bulk.fetch_in(connection, query, quarantine.c.unit_id, unit_ids)
    found += bulk.fetch_in(connection, query, quarantine.c.hypothesis_id, hypothesis_ids)
    return {entry["quarantine_id"]: entry for entry in found}


def save_quarantine(connection: sa.Connection, entries: list[Record]) -> None:
    bulk.replace_all(connection, quarantine.c.quarantine_id, entries)


def add_revisions(connection: sa.Connection, found: Iterable[Record]) -> list[Record]:
    """Record the revisions that the ledger does not have yet, and return those."""
    return bulk.insert_missing(connection, revisions.c.revision_id, found)


def sightings(connection: sa.Connection, experiment_keys: Collection[str]) -> list[Record]:
    """Return the decisions and the waiting rows (with no verdict) of these experiments."""
    found = []
    for table, verdict in ((decisions, decisions.c.verdict), (copies, sa.null())):
        names = table.c["family", "team", "experiment_id", "variant", "metric"]
        query = sa.select(*names, verdict.label("verdict"))
        if table is copies:
            query = query.where(copies.c.role == "primary")
        found += bulk.fetch_in(connection, query, table.c.experiment_key, experiment_keys)
    return found


def count_waiting_from(connection: sa.Connection, run_id: str) -> int:
    """Count the rows that a run accepted and that are still waiting."""
    query = sa.select(sa.func.count()).where(copies.c.status == WAITING, copies.c.run_id == run_id)
    return connection.scalar(query) or 0
