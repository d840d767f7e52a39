"""The warnings and failures that runs have raised."""

from collections.abc import Iterable
from datetime import datetime

import sqlalchemy as sa

from fdrstore import bulk
from fdrstore.ledger.tables import notices
from fdrstore.records import Notice

FAILURE = "failure"
"""The kind of notice that goes to operators; every other kind is a warning."""


def add(connection: sa.Connection, raised: Iterable[Notice]) -> list[Notice]:
    """Record the notices that are not open already, and return those."""
    new = {notice.notice_id: notice for notice in raised}
    for standing in by_id(connection, new):
        if standing.resolved_at is None:
            again = new.pop(standing.notice_id)
            if again.cause != standing.cause:
                bulk.update_in(
                    connection, notices.c.notice_id, [again.notice_id], cause=again.cause
                )
    bulk.store_over(connection, notices.c.notice_id, list(new.values()))
    return list(new.values())


def resolve(connection: sa.Connection, gone: Iterable[Notice], now: datetime) -> None:
    bulk.update_in(
        connection, notices.c.notice_id, (one.notice_id for one in gone), resolved_at=now
    )


def by_id(connection: sa.Connection, ids: Iterable[str]) -> list[Notice]:
    return bulk.load_in(connection, Notice, notices.c.notice_id, ids)


def warnings(connection: sa.Connection, run_id: str | None = None) -> list[Notice]:
    """Return the warnings that stand, newest first: all of them, or those that one run raised."""
    query = bulk.select_as(Notice, notices).order_by(notices.c.seen_at.desc(), notices.c.notice_id)
    query = query.where(notices.c.kind != FAILURE, notices.c.resolved_at.is_(None))
    return bulk.load(
        connection, Notice, query.where(notices.c.run_id == run_id) if run_id else query
    )
