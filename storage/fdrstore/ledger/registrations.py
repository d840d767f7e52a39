"""The experiments that families know of before their results."""

from collections.abc import Iterable, Sequence
from datetime import datetime

import sqlalchemy as sa

from fdrflow.model.records import Registration
from fdrstore import bulk
from fdrstore.ledger import evidence, outbox
from fdrstore.ledger.tables import batches, registrations, runs

_column = registrations.c


def undecided(
    connection: sa.Connection, families: Iterable[str] | None = None
) -> list[Registration]:
    """Return those that have no decision yet, in the order of their registering."""
    is_open = _column.decision_id.is_(None)
    if families is None:
        found = bulk.load(
            connection, Registration, bulk.select_as(Registration, registrations).where(is_open)
        )
    else:
        found = bulk.load_in(connection, Registration, _column.family, families, is_open)
    return sorted(found, key=_order)


def of_experiments(connection: sa.Connection, keys: Iterable[str]) -> list[Registration]:
    return sorted(bulk.load_in(connection, Registration, _column.experiment_key, keys), key=_order)


def of_families(connection: sa.Connection, families: Iterable[str]) -> list[Registration]:
    return sorted(bulk.load_in(connection, Registration, _column.family, families), key=_order)


def first_times(connection: sa.Connection) -> dict[str, datetime]:
    """Return when each family's first registration was made."""
    query = sa.select(_column.family, sa.func.min(_column.registered_at)).group_by(_column.family)
    return {family: first for family, first in connection.execute(query)}  # noqa: C416


def last_time(connection: sa.Connection, family: str, latest: datetime) -> datetime | None:
    """Return the time, as `--as-of` gave it, of a family's last registration or decision.

    One after `latest` was a slip, and must not lock the family until then.
    """
    decided = (
        sa.select(runs.c.as_of)
        .join_from(batches, runs, batches.c.run_id == runs.c.run_id)
        .where(batches.c.family == family, runs.c.as_of <= latest)
        .order_by(batches.c.epoch.desc(), batches.c.batch.desc())
    )
    queries = (
        sa.select(sa.func.max(at)).where(_column.family == family, at <= latest)
        for at in (_column.registered_at, _column.withdrawn_at)
    )
    times = map(connection.scalar, (*queries, decided.limit(1)))
    return max(filter(None, times), default=None)


def save(connection: sa.Connection, changed: Sequence[Registration], now: datetime) -> None:
    """Write these, and owe them to the warehouse."""
    bulk.store_over(connection, _column.registration_id, changed)
    evidence.mark_stale(connection, (one.experiment_key for one in changed))
    outbox.owe_warehouse(connection, "registrations", (one.run_id for one in changed), now)


def _order(one: Registration) -> tuple[object, ...]:
    started = one.started_at or one.registered_at
    return one.registered_at, started, one.experiment_id, one.variant, one.metric
