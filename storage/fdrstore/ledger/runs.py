"""The log of runs, and the small facts that one run leaves for later ones."""

from collections.abc import Mapping
from datetime import datetime
from typing import Any

import sqlalchemy as sa
from sqlmodel import col

from fdrflow.model.records import TurnKind
from fdrstore import bulk
from fdrstore.ledger import outbox, turns
from fdrstore.ledger.tables import Actions, Batches, Decisions, Facts, Marks, Readings, Runs, Turns
from fdrstore.records import Mark, Run

UNDO = "undo"
"""The status of an undo, which is logged like a run."""


def start_run(connection: sa.Connection, run_id: str, now: datetime, as_of: datetime) -> None:
    save_run(connection, Run(run_id, now, None, as_of, "unfinished", {}))


def save_run(connection: sa.Connection, run: Run) -> None:
    bulk.store_over(connection, Runs.run_id, [run])
    outbox.queue_for_warehouse(connection, "runs", [run.run_id], run.started_at)


def finish_run(
    connection: sa.Connection, run_id: str, now: datetime, status: str, summary: dict[str, Any]
) -> None:
    bulk.update_in(
        connection, Runs.run_id, [run_id], finished_at=now, status=status, summary=summary
    )
    outbox.queue_for_warehouse(connection, "runs", [run_id], now)


def last_run(connection: sa.Connection, status: str | None = None) -> Run | None:
    query = bulk.select_as(Run, Runs).order_by(col(Runs.started_at).desc()).limit(1)
    wanted = col(Runs.status) == status if status else col(Runs.status) != UNDO
    found = bulk.load(connection, Run, query.where(wanted))
    return found[0] if found else None


def starting_with(connection: sa.Connection, prefix: str) -> list[Run]:
    is_like = col(Runs.run_id).startswith(prefix, autoescape=True)
    return bulk.load(connection, Run, bulk.select_as(Run, Runs).where(is_like))


def latest_undo(connection: sa.Connection) -> Run | None:
    """Return the last undo, unless a run came since."""
    undo, run = last_run(connection, UNDO), last_run(connection)
    return undo if undo and run and run.started_at < undo.started_at else None


def was_undone(connection: sa.Connection, run_id: str) -> bool:
    undos = bulk.load_in(connection, Run, Runs.status, [UNDO])
    return any(undo.summary.get("undone") == run_id for undo in undos)


def count_undos(connection: sa.Connection) -> int:
    return bulk.count(connection, Runs, col(Runs.status) == UNDO)


def finish_undos(connection: sa.Connection, now: datetime) -> None:
    is_unfinished = col(Runs.status) == UNDO, col(Runs.finished_at).is_(None)
    ids = list(connection.scalars(sa.select(col(Runs.run_id)).where(*is_unfinished)))
    bulk.update_in(connection, Runs.run_id, ids, finished_at=now)
    outbox.queue_for_warehouse(connection, "runs", ids, now)


def finished_ids(connection: sa.Connection) -> set[str]:
    query = sa.select(col(Runs.run_id)).where(col(Runs.finished_at).is_not(None))
    return set(connection.scalars(query))


def run_ids(connection: sa.Connection) -> set[str]:
    return set(connection.scalars(sa.select(col(Runs.run_id))))


def with_effects(connection: sa.Connection) -> set[str]:
    """Return the runs and commands that brought a fact, took a turn, acted or undid a run."""
    # A migration's own facts have no content, and its own turns no run in the log.
    is_read = sa.exists().where(col(Facts.reading) == col(Readings.tick), col(Facts.content) != 0)
    is_logged = col(Turns.run_id).in_(sa.select(col(Runs.run_id)))
    query = sa.union(
        sa.select(col(Readings.run_id)).where(is_read),
        sa.select(col(Turns.run_id)).where(
            (col(Turns.kind) != TurnKind.MIGRATED.value) | is_logged
        ),
        sa.select(col(Actions.run_id)),
        sa.select(col(Runs.run_id)).where(col(Runs.status) == UNDO),
    )
    return set(connection.scalars(query))


def verdict_counts(connection: sa.Connection, run_id: str) -> dict[str, int]:
    verdict = col(Decisions.verdict)
    query = turns.select_decisions().with_only_columns(verdict, sa.func.count())
    query = query.where(col(Turns.run_id) == run_id).group_by(verdict)
    return dict(connection.execute(query).all())


def batch_counts(connection: sa.Connection, run_id: str) -> tuple[int, int, int]:
    """Return how many batches a run decided, in how many families, and their discoveries."""
    families, discoveries = col(Batches.family).distinct(), sa.func.sum(Batches.discoveries)
    query = turns.select_batches().with_only_columns(
        sa.func.count(), sa.func.count(families), discoveries
    )
    counts = connection.execute(query.where(col(Turns.run_id) == run_id)).one()
    return counts[0], counts[1], int(counts[2] or 0)


def count_older(connection: sa.Connection, run_id: str, before: datetime) -> int:
    """Count a run's announced verdicts to act on whose experiments ended before a time."""
    query = (
        turns.select_decisions()
        .with_only_columns(sa.func.count())
        .where(
            col(Turns.run_id) == run_id,
            col(Decisions.verdict) != "inconclusive",
            col(Decisions.announced),
            col(Decisions.completed_at) < before,
        )
    )
    return connection.scalar(query) or 0


def commits_of(connection: sa.Connection, run_id: str) -> list[str]:
    """Return the transactions in which a run took a turn."""
    query = sa.select(col(Turns.commit_id)).where(col(Turns.run_id) == run_id)
    return list(connection.scalars(query.distinct()))


def mark_of(connection: sa.Connection, name: str) -> str | None:
    value: str | None = connection.scalar(
        sa.select(col(Marks.value)).where(col(Marks.name) == name)
    )
    return value


def leave_marks(connection: sa.Connection, values: Mapping[str, str]) -> None:
    bulk.store_over(connection, Marks.name, [Mark(*pair) for pair in values.items()])
