"""The warnings, failures and advice that runs have raised."""

from collections.abc import Collection, Iterable
from datetime import UTC, datetime

import sqlalchemy as sa
from sqlmodel import col

from fdrflow.model.notices import OF_STANDINGS
from fdrflow.model.records import Notice
from fdrstore import bulk
from fdrstore.ledger import outbox
from fdrstore.ledger.tables import Notices

FAILURE = "failure"
"""The kind of notice that goes to operators; every other kind is a warning."""

_STANDS = col(Notices.resolved_at).is_(None)


def add(connection: sa.Connection, raised: Iterable[Notice]) -> list[Notice]:
    """Record the notices that are not open already, and return those."""
    new = {notice.notice_id: notice for notice in raised}
    replaced = []
    for stored in by_id(connection, new):
        if stored.resolved_at is not None:
            replaced.append(stored)
        else:
            again = new.pop(stored.notice_id)
            if again.cause != stored.cause:
                bulk.update_in(connection, Notices.notice_id, [again.notice_id], cause=again.cause)
                replaced.append(stored)
    bulk.store_over(connection, Notices.notice_id, list(new.values()))
    _queue_for_warehouse(connection, [*new.values(), *replaced])
    return list(new.values())


def resolve(connection: sa.Connection, gone: Iterable[Notice], now: datetime) -> None:
    ended = list(gone)
    ids = (notice.notice_id for notice in ended)
    bulk.update_in(connection, Notices.notice_id, ids, resolved_at=now)
    _queue_for_warehouse(connection, ended)


def forget(connection: sa.Connection, gone: Iterable[Notice]) -> None:
    ended = list(gone)
    bulk.delete_in(connection, Notices.notice_id, (notice.notice_id for notice in ended))
    _queue_for_warehouse(connection, ended)


def _queue_for_warehouse(connection: sa.Connection, changed: Iterable[Notice]) -> None:
    """Queue notices for the warehouse's journal, so that a recovery does not tell them again."""
    run_ids = (notice.run_id for notice in changed if notice.kind != FAILURE)
    outbox.queue_for_warehouse(connection, outbox.NOTICES, run_ids, datetime.now(UTC))


def by_id(connection: sa.Connection, ids: Iterable[str]) -> list[Notice]:
    return bulk.load_in(connection, Notice, Notices.notice_id, ids)


def raised_in(connection: sa.Connection, commit_ids: Collection[str]) -> list[Notice]:
    """Return these transactions' notices, but for those about a standing that has since changed."""
    raised = bulk.load_in(connection, Notice, Notices.commit_id, commit_ids)
    return [found for found in raised if not (found.resolved_at and found.kind in OF_STANDINGS)]


def raised_by(connection: sa.Connection, run_id: str) -> list[Notice]:
    """Return a run's notices, even those that have ended."""
    return bulk.load_in(connection, Notice, Notices.run_id, [run_id])


def on_standings(connection: sa.Connection, families: Iterable[str]) -> list[Notice]:
    """Return the advice, second thoughts and reminders that stand in these families."""
    is_of_standing = col(Notices.kind).in_(list(map(str, OF_STANDINGS)))
    return bulk.load_in(connection, Notice, Notices.family, families, is_of_standing, _STANDS)


def warnings(connection: sa.Connection, run_id: str | None = None) -> list[Notice]:
    """Return the warnings that stand, newest first: all of them, or those that one run raised."""
    query = bulk.select_as(Notice, Notices).where(col(Notices.kind) != FAILURE, _STANDS)
    if run_id:
        query = query.where(col(Notices.run_id) == run_id)
    newest_first = col(Notices.seen_at).desc(), col(Notices.notice_id)
    return bulk.load(connection, Notice, query.order_by(*newest_first))
