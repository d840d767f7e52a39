"""The experiments that are followed while they run, and their looks."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from datetime import datetime

import sqlalchemy as sa

from fdrflow.model.records import Look, Watch
from fdrstore import bulk
from fdrstore.ledger import evidence
from fdrstore.ledger.tables import decisions, looks, watches

_UNDECIDED = ~sa.exists().where(decisions.c.decision_id == watches.c.watch_id)


def of_experiments(connection: sa.Connection, keys: Iterable[str]) -> dict[str, Watch]:
    found = bulk.load_in(connection, Watch, watches.c.experiment_key, keys)
    return {one.watch_id: one for one in found}


def every(connection: sa.Connection) -> list[Watch]:
    return bulk.load(connection, Watch, bulk.select_as(Watch, watches))


def undecided(connection: sa.Connection, families: Iterable[str]) -> list[Watch]:
    return bulk.load_in(connection, Watch, watches.c.family, families, _UNDECIDED)


def families_following(connection: sa.Connection, ending_after: datetime) -> set[str]:
    """Return the families that have an undecided one, or one whose deposit may be unsettled."""
    query = sa.select(watches.c.family).where(_UNDECIDED | (watches.c.planned_end > ending_after))
    return set(connection.scalars(query.distinct()))


def save(connection: sa.Connection, changed: Sequence[Watch]) -> None:
    bulk.store_over(connection, watches.c.watch_id, changed)
    evidence.mark_stale(connection, (one.experiment_key for one in changed))


def mark_silent(connection: sa.Connection, as_of: datetime) -> None:
    overdue = ~watches.c.is_silent, watches.c.next_look_by < as_of, _UNDECIDED
    found = bulk.load(connection, Watch, bulk.select_as(Watch, watches).where(*overdue))
    for one in found:
        one.is_silent = True
    save(connection, found)


def reset_thresholds(
    connection: sa.Connection, families: Iterable[str], kept: Mapping[str, float]
) -> None:
    """Call it when some of these families' deposits are void. The next night makes them afresh."""
    found = undecided(connection, list(families))
    for one in found:
        one.threshold = kept.get(one.watch_id)
    save(connection, found)


def known_looks(connection: sa.Connection, ids: Iterable[str]) -> set[str]:
    return bulk.stored_keys(connection, looks.c.look_id, ids)


def looks_of(connection: sa.Connection, keys: Collection[str], *, latest: bool) -> list[Look]:
    only = [looks.c.superseded_at.is_(None)] * latest
    return bulk.load_in(connection, Look, looks.c.experiment_key, keys, *only)


def earlier_looks(
    connection: sa.Connection, keys: Collection[str], since: datetime | None
) -> list[Look]:
    """Return the looks that are not the latest, but were at some time after `since`."""
    column = looks.c
    superseded = column.superseded_at >= since if since else column.superseded_at.is_not(None)
    return bulk.load_in(
        connection, Look, column.experiment_key, keys, superseded, column.number > 0
    )


def save_looks(connection: sa.Connection, changed: Sequence[Look]) -> None:
    bulk.store_over(connection, looks.c.look_id, changed)


def drop_read_by(connection: sa.Connection, run_id: str, family: str | None) -> list[Watch]:
    """Forget a run's looks and the plans that it froze. Return the watches that this concerns."""
    concerned = set()
    found = {one.watch_id: one for one in every(connection)}
    for table in (looks, watches):
        theirs = table.c.read_by == run_id, *[table.c.family == family] * bool(family)
        names = sa.select(table.c.family, table.c.experiment_id).where(*theirs).distinct()
        concerned |= set(map(tuple, connection.execute(names)))
        connection.execute(table.delete().where(*theirs))
    return [one for one in found.values() if (one.family, one.experiment_id) in concerned]
