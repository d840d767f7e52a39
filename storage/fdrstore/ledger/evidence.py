"""All that the ledger holds of each experiment, and the standings that are published of them."""

import uuid
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Sequence
from datetime import datetime
from typing import get_args, get_type_hints

import numpy as np
import sqlalchemy as sa

from fdrflow.model.records import (
    Action,
    Copy,
    CopyStatus,
    Experiment,
    Running,
    SourceResult,
    Stamp,
    Standing,
)
from fdrflow.model.table import Table
from fdrstore import bulk
from fdrstore.ledger import outbox, tables
from fdrstore.records import Stale

_PARTS = {
    name: (get_args(hint)[0], tables.metadata.tables[f"ledger_{name}"])
    for name, hint in get_type_hints(Experiment).items()
}


def experiments_of(connection: sa.Connection, keys: Collection[str]) -> dict[str, Experiment]:
    """Return, by key, those of these experiments that the ledger knows."""
    found: dict[str, Experiment] = defaultdict(Experiment)
    for name, (kind, table) in _PARTS.items() if keys else ():
        if bulk.has_rows(connection, table):
            latest = [table.c.superseded_at.is_(None)] if name == "looks" else []
            for row in bulk.load_in(connection, kind, table.c.experiment_key, keys, *latest):
                getattr(found[row.experiment_key], name).append(row)
    return dict(found)


def all_keys(connection: sa.Connection) -> list[str]:
    every = [table for _, table in _PARTS.values()] + [tables.experiments]
    return sorted(connection.scalars(sa.union(*(sa.select(t.c.experiment_key) for t in every))))


def keys_with_verdicts(connection: sa.Connection) -> list[str]:
    """Return the experiments that were shipped, or that somebody has acted on."""
    column = tables.decisions.c
    shipped = sa.select(column.experiment_key).where(column.verdict == "ship")
    return sorted(connection.scalars(sa.union(shipped, sa.select(tables.actions.c.experiment_key))))


def add_actions(connection: sa.Connection, done: Sequence[Action], stamp: Stamp) -> None:
    bulk.store(connection, tables.actions, done)
    mark_stale(connection, (one.experiment_key for one in done))
    outbox.owe_warehouse(connection, "actions", (one.run_id for one in done), stamp.at)


def actions_in(connection: sa.Connection, commit_ids: Collection[str]) -> list[Action]:
    return bulk.load_in(connection, Action, tables.actions.c.commit_id, commit_ids)


def actions_by(connection: sa.Connection, names: Iterable[str]) -> list[Action]:
    """Oldest first."""
    found = bulk.load_in(connection, Action, tables.actions.c.action_by, names)
    return sorted(found, key=lambda one: one.action_at)


def has_actions(connection: sa.Connection) -> bool:
    return bulk.has_rows(connection, tables.actions)


def holdouts(connection: sa.Connection) -> list[Copy]:
    column = tables.copies.c
    query = bulk.select_as(Copy, tables.copies).where(column.status == CopyStatus.CONTEXT.value)
    return bulk.load(connection, Copy, query.where(column.role == "holdout"))


def known_results(connection: sa.Connection, ids: Iterable[str]) -> set[str]:
    return bulk.stored_keys(connection, tables.results.c.result_id, ids)


def known_actions(connection: sa.Connection, ids: Iterable[str]) -> set[str]:
    return bulk.stored_keys(connection, tables.actions.c.action_id, ids)


def results_named(connection: sa.Connection, names: Collection[str]) -> list[SourceResult]:
    return bulk.load_in(connection, SourceResult, tables.results.c.experiment_id, names)


def take_reminders(connection: sa.Connection, as_of: datetime) -> list[Standing]:
    """Return, once, those that have stood open for too long."""
    table = tables.experiments
    due = bulk.load(
        connection, Standing, bulk.select_as(Standing, table).where(table.c.remind_at <= as_of)
    )
    bulk.update_in(
        connection, table.c.standing_id, (one.standing_id for one in due), remind_at=None
    )
    return due


def standings_with(connection: sa.Connection, codes: Iterable[str]) -> list[Standing]:
    column = tables.experiments.c
    return bulk.load_in(connection, Standing, column.reason_code, codes)


def add_results(connection: sa.Connection, read: Table[SourceResult], stamp: Stamp) -> None:
    """Keep those that are new, each where it was first seen."""
    known = known_results(connection, read.column("result_id"))
    new = read[~read.among("result_id", known)].firsts("result_id")
    bulk.store(connection, tables.results, new)
    outbox.owe_warehouse(connection, "results", [stamp.run_id] * bool(new), stamp.at)


def drop_running(connection: sa.Connection, unit_ids: Collection[str]) -> None:
    """Forget what these units listed as running."""
    before = bulk.load_in(connection, Running, tables.running.c.unit_id, unit_ids)
    bulk.delete_in(connection, tables.running.c.unit_id, (one.unit_id for one in before))
    mark_stale(connection, (one.experiment_key for one in before))


def add_running(connection: sa.Connection, listed: Table[Running]) -> None:
    bulk.store(connection, tables.running, listed)


def awaited(connection: sa.Connection) -> list[Copy]:
    return bulk.load(connection, Copy, bulk.select_as(Copy, tables.awaited))


def save_awaited(
    connection: sa.Connection, rows: Iterable[Copy], back: Iterable[Copy] = ()
) -> None:
    key = tables.awaited.c.copy_id
    bulk.delete_in(connection, key, (one.copy_id for one in back))
    bulk.store_over(connection, key, list({one.copy_id: one for one in rows}.values()))


def mark_stale(connection: sa.Connection, keys: Iterable[str]) -> None:
    """Call it in each transaction that changes what is known of these experiments."""
    some = bulk.pieces(sorted(set(keys)), bulk.ROWS_HELD)
    bulk.store(connection, tables.stale, [Stale(uuid.uuid4().hex, list(one)) for one in some])


def take_stale(connection: sa.Connection) -> Iterator[list[str]]:
    """Yield each key once, in pieces. Until its turn, it takes 32 bytes."""
    query = sa.select(tables.stale.c.experiment_keys).execution_options(yield_per=1)
    if not (marked := [np.array(some, np.bytes_) for some in connection.scalars(query)]):
        return
    connection.execute(tables.stale.delete())
    keys = np.concatenate(marked)
    del marked
    keys.sort()
    keys = keys[np.append(True, keys[1:] != keys[:-1])]
    for start in range(0, len(keys), bulk.ROWS_HELD):
        yield keys[start : start + bulk.ROWS_HELD].astype(str).tolist()


def save_standings(
    connection: sa.Connection, keys: Collection[str], derived: Sequence[Standing], stamp: Stamp
) -> list[Standing]:
    """Replace these experiments' standings, and return those whose answer has changed."""
    table = tables.experiments
    stored = {
        o.standing_id: o for o in bulk.load_in(connection, Standing, table.c.experiment_key, keys)
    }
    changed, answered = [], []
    for one in derived:
        before = stored.get(one.standing_id)
        one.run_id = before.run_id if before else stamp.run_id
        if before and one.is_open and before.is_open and one.question == before.question:
            one.remind_at = before.remind_at
        if one.answer != (before.answer if before else ""):
            answered.append(one)
        if one == before:
            del stored[one.standing_id]
        else:
            changed.append(one)
    bulk.delete_in(connection, table.c.standing_id, stored)
    bulk.store(connection, table, changed)
    owed = (one.run_id for one in (*stored.values(), *changed))
    outbox.owe_warehouse(connection, "experiments", owed, stamp.at)
    return answered


def count_running(connection: sa.Connection) -> int:
    running = tables.experiments.c.verdict == "running"
    return connection.scalar(sa.select(sa.func.count()).where(running)) or 0
