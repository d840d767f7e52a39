"""What the ledger knows of each file, table and query that it has read."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import sqlalchemy as sa
from sqlmodel import col

from fdrflow.model.names import first_run_name
from fdrflow.model.records import Stamp
from fdrstore import bulk
from fdrstore.ledger.tables import Facts, Quarantine, Readings, Standings, Units
from fdrstore.records import Unit


def read_units(connection: sa.Connection, source: str | None = None) -> dict[str, Unit]:
    query = bulk.select_as(Unit, Units)
    if source:
        query = query.where(col(Units.source) == source)
    return {unit.unit_id: unit for unit in bulk.load(connection, Unit, query)}


def save_units(connection: sa.Connection, read: Sequence[Unit], gone: Iterable[str] = ()) -> None:
    bulk.delete_in(connection, Units.unit_id, gone)
    bulk.store_over(connection, Units.unit_id, read)


def read_again(connection: sa.Connection, stamp: Stamp) -> None:
    """Have the next run read every unit afresh."""
    stored = list(read_units(connection).values())
    for unit in stored:
        unit.marker = replace(unit.marker, rules=None, unfinished=stamp.commit_id)
    save_units(connection, stored)


def open_experiments(connection: sa.Connection, unit_id: str) -> set[str]:
    """Return the ids of a unit's experiments that are undecided, or have a row in quarantine."""
    readings = sa.select(col(Readings.tick)).where(col(Readings.unit_id) == unit_id)
    is_ours = sa.exists().where(
        col(Facts.experiment_key) == col(Standings.experiment_key), col(Facts.reading).in_(readings)
    )
    pending = sa.select(col(Standings.experiment_id)).where(col(Standings.is_pending), is_ours)
    held = sa.select(col(Quarantine.experiment_id)).where(
        col(Quarantine.unit_id) == unit_id, col(Quarantine.resolved_at).is_(None)
    )
    names = set(connection.scalars(sa.union(pending, held)))
    return names | set(map(first_run_name, names))
