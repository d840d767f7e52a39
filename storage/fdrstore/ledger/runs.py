"""The log of runs, and the notices that they raised."""

from collections.abc import Iterable
from datetime import datetime
from typing import Any

import sqlalchemy as sa

from fdrstore import bulk
from fdrstore.bulk import Record
from fdrstore.ledger import outbox
from fdrstore.ledger.tables import batches, decisions, notices, runs

FAILURE = "failure"
"""The kind of notice that goes to operators; every other kind is a warning."""


def start_run(connection: sa.Connection, run_id: str, now: datetime, as_of: datetime) -> None:
    run = {
        "run_id": run_id,
        "started_at": now,
        "as_of": as_of,
        "status": "unfinished",
        "summary": {},
    }
    bulk.insert_missing(connection, runs.c.run_id, [run])
    outbox.owe_warehouse(connection, "runs", [run_id], now)


def finish_run(
    connection: sa.Connection, run_id: str, now: datetime, status: str, summary: dict[str, Any]
) -> None:
    bulk.update_in(
        connection, runs.c.run_id, [run_id], finished_at=now, status=status, summary=summary
    )
    outbox.owe_warehouse(connection, "runs", [run_id], now)


def last_run(connection: sa.Connection) -> Record | None:
    found = bulk.fetch(connection, sa.select(runs).order_by(runs.c.started_at.desc()).limit(1))
    return found[0] if found else None


def run_ids(connection: sa.Connection) -> set[str]:
    return set(connection.scalars(sa.select(runs.c.run_id)))


def verdict_counts(connection: sa.Connection, run_id: str) -> dict[str, int]:
    commits = sa.select(batches.c.commit_id).where(batches.c.run_id == run_id)
    query = sa.select(decisions.c.verdict, sa.func.count()).where(
        decisions.c.commit_id.in_(commits)
    )
    return {row[0]: row[1] for row in connection.execute(query.group_by(decisions.c.verdict))}


def batch_counts(connection: sa.Connection, run_id: str) -> tuple[int, int]:
    """Return how many batches a run decided, and in how many families."""
    query = sa.select(sa.func.count(), sa.func.count(batches.c.family.distinct()))
    found = connection.execute(query.where(batches.c.run_id == run_id)).one()
    return found[0], found[1]


def add_notices(connection: sa.Connection, raised: Iterable[Record]) -> list[Record]:
    """Record the notices that were not raised before, and return those."""
    return bulk.insert_missing(connection, notices.c.notice_id, raised)


def count_warnings(connection: sa.Connection, run_id: str) -> int:
    query = sa.select(sa.func.count()).where(notices.c.run_id == run_id, notices.c.kind != FAILURE)
    return connection.scalar(query) or 0


def warnings(connection: sa.Connection) -> list[Record]:
    """Return every warning, newest first."""
    query = sa.select(notices).where(notices.c.kind != FAILURE)
    return bulk.fetch(connection, query.order_by(notices.c.seen_at.desc(), notices.c.notice_id))
