"""The log of runs, and the small facts that one run leaves for later ones."""

from collections.abc import Iterable, Mapping, Sequence
from datetime import datetime
from typing import Any

import sqlalchemy as sa

from fdrstore import bulk
from fdrstore.ledger import outbox
from fdrstore.ledger.tables import IS_CONCLUSIVE, batches, decisions, marks, retractions, runs
from fdrstore.records import Run

UNDO = "undo"
"""The status of an undo, which is logged like a run."""


def start_run(connection: sa.Connection, run_id: str, now: datetime, as_of: datetime) -> None:
    bulk.store_over(connection, runs.c.run_id, [Run(run_id, now, None, as_of, "unfinished", {})])
    outbox.owe_warehouse(connection, "runs", [run_id], now)


def finish_run(
    connection: sa.Connection, run_id: str, now: datetime, status: str, summary: dict[str, Any]
) -> None:
    bulk.update_in(
        connection, runs.c.run_id, [run_id], finished_at=now, status=status, summary=summary
    )
    outbox.owe_warehouse(connection, "runs", [run_id], now)


def last_run(connection: sa.Connection, status: str | None = None) -> Run | None:
    query = bulk.select_as(Run, runs).order_by(runs.c.started_at.desc()).limit(1)
    wanted = runs.c.status == status if status else runs.c.status != UNDO
    found = bulk.load(connection, Run, query.where(wanted))
    return found[0] if found else None


def starting_with(connection: sa.Connection, prefix: str) -> list[Run]:
    query = bulk.select_as(Run, runs).where(runs.c.run_id.startswith(prefix, autoescape=True))
    return bulk.load(connection, Run, query)


def log_undo(
    connection: sa.Connection, run_id: str, now: datetime, summary: dict[str, Any]
) -> None:
    bulk.store(connection, runs, [Run(run_id, now, None, now, UNDO, summary)])
    outbox.owe_warehouse(connection, "runs", [run_id], now)


def latest_undo(connection: sa.Connection) -> Run | None:
    """Return the last undo, unless a run came since."""
    undo, run = last_run(connection, UNDO), last_run(connection)
    return undo if undo and run and run.started_at < undo.started_at else None


def finish_undos(connection: sa.Connection, now: datetime) -> None:
    query = sa.select(runs.c.run_id).where(runs.c.status == UNDO, runs.c.finished_at.is_(None))
    ids = list(connection.scalars(query))
    bulk.update_in(connection, runs.c.run_id, ids, finished_at=now)
    outbox.owe_warehouse(connection, "runs", ids, now)


def finished_ids(connection: sa.Connection) -> set[str]:
    return set(connection.scalars(sa.select(runs.c.run_id).where(runs.c.finished_at.is_not(None))))


def run_ids(connection: sa.Connection) -> set[str]:
    return set(connection.scalars(sa.select(runs.c.run_id)))


def ever_decided(connection: sa.Connection, run_id: str) -> int:
    """Count a run's decisions, those that were taken back included."""
    standing = sa.select(sa.func.sum(batches.c.tests)).where(batches.c.run_id == run_id)
    retracted = sa.select(sa.func.count()).where(retractions.c.decided_run_id == run_id)
    return sum(connection.scalar(query) or 0 for query in (standing, retracted))


def commits_of(connection: sa.Connection, run_id: str) -> list[str]:
    """Return the transactions in which a run decided anything."""
    query = sa.select(batches.c.commit_id).where(batches.c.run_id == run_id)
    return list(connection.scalars(query.distinct()))


def verdict_counts(connection: sa.Connection, run_id: str) -> dict[str, int]:
    commits = commits_of(connection, run_id)
    query = sa.select(decisions.c.verdict, sa.func.count()).where(
        decisions.c.commit_id.in_(commits)
    )
    return {row[0]: row[1] for row in connection.execute(query.group_by(decisions.c.verdict))}


def batch_counts(connection: sa.Connection, run_id: str) -> tuple[int, int, int]:
    """Return how many batches a run decided, in how many families, and their discoveries."""
    counts = sa.func.count(), sa.func.count(batches.c.family.distinct())
    query = sa.select(*counts, sa.func.sum(batches.c.discoveries))
    found = connection.execute(query.where(batches.c.run_id == run_id)).one()
    return found[0], found[1], int(found[2] or 0)


def count_older(connection: sa.Connection, run_id: str, before: datetime) -> int:
    """Count a run's announced discoveries whose experiments ended before a time."""
    column = decisions.c
    ours = column.commit_id.in_(commits_of(connection, run_id))
    old = IS_CONCLUSIVE, column.announced, column.completed_at < before
    return connection.scalar(sa.select(sa.func.count()).where(ours, *old)) or 0


def mark_of(connection: sa.Connection, name: str) -> str | None:
    value: str | None = connection.scalar(sa.select(marks.c.value).where(marks.c.name == name))
    return value


def leave_marks(connection: sa.Connection, values: Mapping[str, str]) -> None:
    clear_marks(connection, values)
    bulk.insert_all(connection, marks, [{"name": k, "value": v} for k, v in values.items()])


def clear_marks(connection: sa.Connection, names: Iterable[str]) -> None:
    bulk.delete_in(connection, marks.c.name, names)


def put_back(connection: sa.Connection, lost: Sequence[Run]) -> None:
    bulk.store_over(connection, runs.c.run_id, lost)
