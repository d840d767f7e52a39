"""Each experiment's stored standing, and the actions, revisions and quarantine that go with it."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Sequence
from datetime import datetime

import sqlalchemy as sa
from sqlmodel import col

from fdrflow.model.actions import ACTIONS
from fdrflow.model.reasons import Code
from fdrflow.model.records import Action, Quarantined, Revision, Standing, order_of_reading
from fdrstore import bulk
from fdrstore.ledger import outbox
from fdrstore.ledger.tables import Actions, Quarantine, Revisions, Standings

_IS_HELD = col(Quarantine.resolved_at).is_(None)
_IS_PENDING = col(Standings.is_pending) == sa.true()


def of_keys(connection: sa.Connection, keys: Iterable[int]) -> list[Standing]:
    if not bulk.has_rows(connection, Standings):
        return []
    return bulk.load_in(connection, Standing, Standings.experiment_key, keys)


def all_keys(connection: sa.Connection) -> list[int]:
    key = col(Standings.experiment_key)
    return list(connection.scalars(sa.select(key).distinct().order_by(key)))


def has_usable(connection: sa.Connection) -> bool:
    """Say whether any experiment has more than rows in quarantine."""
    is_usable = col(Standings.reason_code) != Code.QUARANTINED.value
    return bool(bulk.count(connection, Standings, is_usable))


def by_names(connection: sa.Connection, keys: Iterable[int]) -> dict[tuple[str, str], Standing]:
    """Return the standings under these keys, by family and experiment."""
    return {(found.family, found.experiment_id): found for found in of_keys(connection, keys)}


def ids_containing(connection: sa.Connection, text: str, most: int) -> list[str]:
    name = col(Standings.experiment_id)
    query = sa.select(name).distinct().where(name.icontains(text, autoescape=True))
    return sorted(connection.scalars(query.limit(most)))


def pending_with(connection: sa.Connection, codes: Iterable[str]) -> list[Standing]:
    return bulk.load_in(connection, Standing, Standings.reason_code, codes, _IS_PENDING)


def pending_keys(connection: sa.Connection, families: Iterable[str]) -> dict[str, set[int]]:
    query = sa.select(col(Standings.family), col(Standings.experiment_key)).where(_IS_PENDING)
    found = defaultdict(set)
    for family, key in bulk.rows_in(connection, query, Standings.family, families):
        found[family].add(key)
    return found


def count_pending(connection: sa.Connection, verdict: str | None = None) -> dict[str, int]:
    """Count each family's experiments that a night may change: all, or those with one verdict."""
    query = sa.select(col(Standings.family), sa.func.count()).where(_IS_PENDING)
    if verdict:
        query = query.where(col(Standings.verdict) == verdict)
    return dict(connection.execute(query.group_by(col(Standings.family))).all())


def replace(
    connection: sa.Connection, old: Sequence[Standing], new: Sequence[Standing], now: datetime
) -> None:
    bulk.delete_in(connection, Standings.standing_id, (standing.standing_id for standing in old))
    bulk.store(connection, Standings, new)
    outbox.queue_for_warehouse(
        connection, "experiments", {found.run_id for found in (*old, *new)}, now
    )


def take_reminders(connection: sa.Connection, as_of: datetime) -> list[Standing]:
    """Return, once, those that have stood open for too long."""
    query = bulk.select_as(Standing, Standings).where(col(Standings.remind_at) <= as_of)
    due = bulk.load(connection, Standing, query)
    ids = (standing.standing_id for standing in due)
    bulk.update_in(connection, Standings.standing_id, ids, remind_at=None)
    return due


def add_actions(connection: sa.Connection, done: Sequence[Action], now: datetime) -> None:
    bulk.store(connection, Actions, done)
    outbox.queue_for_warehouse(connection, "actions", (action.run_id for action in done), now)


def actions_in(connection: sa.Connection, key: bulk.Key, values: Iterable[object]) -> list[Action]:
    """Return the actions whose `key` is one of `values`, oldest first."""
    if not bulk.has_rows(connection, Actions):
        return []
    found = bulk.load_in(connection, Action, key, values)
    return sorted(found, key=lambda action: (action.action_at, action.action_id))


def actions_on(connection: sa.Connection, keys: Iterable[int]) -> list[Action]:
    return actions_in(connection, Actions.experiment_key, keys)


def all_actions(connection: sa.Connection) -> list[Action]:
    return actions_in(connection, Actions.action, ACTIONS)


def actions_of(connection: sa.Connection, commit_ids: Iterable[str]) -> list[Action]:
    return actions_in(connection, Actions.commit_id, commit_ids)


def add_revisions(connection: sa.Connection, found: Sequence[Revision]) -> list[Revision]:
    """Keep the revisions that are new, and return those."""
    known = bulk.stored_keys(connection, Revisions.revision_id, (r.revision_id for r in found))
    new = list({r.revision_id: r for r in found if r.revision_id not in known}.values())
    bulk.store(connection, Revisions, new)
    for revision in new[:1]:
        outbox.queue_for_warehouse(connection, "revisions", [revision.run_id], revision.seen_at)
    return new


def revisions_of(connection: sa.Connection, key: int) -> list[Revision]:
    found = bulk.load_in(connection, Revision, Revisions.experiment_key, [key])
    return sorted(found, key=lambda revision: revision.seen_at)


def drop_revisions(
    connection: sa.Connection,
    run_id: str,
    family: str | None,
    decision_ids: Collection[str],
    now: datetime,
) -> None:
    """Forget the revisions that a run found, and those of these decisions."""
    only = [col(Revisions.family) == family] if family else []
    dropped = bulk.load_in(connection, Revision, Revisions.run_id, [run_id], *only)
    dropped += bulk.load_in(connection, Revision, Revisions.decision_id, decision_ids)
    bulk.delete_in(connection, Revisions.revision_id, (found.revision_id for found in dropped))
    outbox.queue_for_warehouse(connection, "revisions", (found.run_id for found in dropped), now)


def quarantine_of(connection: sa.Connection, keys: Iterable[int]) -> list[Quarantined]:
    """Return these experiments' entries, be they open or resolved."""
    if not bulk.has_rows(connection, Quarantine):
        return []
    return bulk.load_in(connection, Quarantined, Quarantine.experiment_key, keys)


def save_quarantine(
    connection: sa.Connection, changed: Sequence[Quarantined], now: datetime
) -> None:
    bulk.store_over(connection, Quarantine.quarantine_id, changed)
    outbox.queue_for_warehouse(connection, "quarantine", (entry.run_id for entry in changed), now)


def quarantined(connection: sa.Connection, *, resolved_too: bool = False) -> list[Quarantined]:
    query = bulk.select_as(Quarantined, Quarantine)
    found = bulk.load(connection, Quarantined, query if resolved_too else query.where(_IS_HELD))
    return sorted(found, key=order_of_reading)


def count_quarantined(connection: sa.Connection) -> int:
    return bulk.count(connection, Quarantine, _IS_HELD)
