"""The warnings that runs have raised, and all the news of given transactions."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass
from datetime import datetime
from itertools import starmap

import sqlalchemy as sa

from fdrflow.model.notices import ADVICE, SECOND_THOUGHTS
from fdrflow.model.records import Decision, Notice, Quarantined, Registration, Retraction, Revision
from fdrstore import bulk
from fdrstore.ledger.tables import (
    IS_CONCLUSIVE,
    decisions,
    is_significant,
    marks,
    notices,
    quarantine,
    registrations,
    retractions,
    revisions,
)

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


@dataclass(frozen=True, slots=True)
class Total:
    """How many of one team's results one transaction decided in a family."""

    commit_id: str
    family: str
    team: str
    announced: bool
    tests: int
    conclusive: int


@dataclass(frozen=True)
class News:
    totals: list[Total]
    notable: list[Decision]
    """Recent discoveries, and results that uncorrected testing would have called discoveries."""
    quarantined: list[Quarantined]
    revisions: list[Revision]
    notices: list[Notice]
    registrations: list[Registration]
    retractions: list[Retraction]
    doubted: dict[str, Decision]
    """By id, the decisions that the notices have second thoughts about."""


def news_of(connection: sa.Connection, commit_ids: Collection[str]) -> News:
    groups = decisions.c["commit_id", "family", "team", "announced"]
    found = sa.func.count(sa.case((IS_CONCLUSIVE, 1)))
    totals = sa.select(*groups, sa.func.count(), found).where(_unheard_verdict()).group_by(*groups)
    raised = bulk.load_in(connection, Notice, notices.c.commit_id, commit_ids)
    raised = [
        one for one in raised if not (one.resolved_at and one.kind in (*SECOND_THOUGHTS, *ADVICE))
    ]
    subjects = (one.subject for one in raised if one.kind in SECOND_THOUGHTS and one.subject)
    return News(
        list(starmap(Total, bulk.rows_in(connection, totals, decisions.c.commit_id, commit_ids))),
        notable_decisions(connection, commit_ids),
        bulk.load_in(
            connection,
            Quarantined,
            quarantine.c.commit_id,
            commit_ids,
            quarantine.c.resolved_at.is_(None),
            _unheard(quarantine.c.quarantine_id),
        ),
        bulk.load_in(
            connection,
            Revision,
            revisions.c.commit_id,
            commit_ids,
            revisions.c.announced,
            _unheard(revisions.c.revision_id),
        ),
        raised,
        bulk.load_in(
            connection,
            Registration,
            registrations.c.commit_id,
            commit_ids,
            registrations.c.decision_id.is_(None),
        ),
        retracted_in(connection, commit_ids),
        decisions_by_id(connection, subjects),
    )


def notable_decisions(connection: sa.Connection, references: Collection[str]) -> list[Decision]:
    """Each reference is the id of a transaction, or of a ship that was withheld."""
    notable = decisions.c.announced & (IS_CONCLUSIVE | is_significant(decisions))
    found = {
        one.decision_id: one
        for key in decisions.c["commit_id", "decision_id"]
        for one in bulk.load_in(connection, Decision, key, references, notable, _unheard_verdict())
    }
    return list(found.values())


def retracted_in(connection: sa.Connection, commit_ids: Collection[str]) -> list[Retraction]:
    return bulk.load_in(connection, Retraction, retractions.c.commit_id, commit_ids)


def _unheard_verdict() -> sa.ColumnElement[bool]:
    return _unheard(decisions.c.decision_id, marks.c.value == decisions.c.verdict)


def _unheard(key: sa.ColumnElement[str], *same: sa.ColumnElement[bool]) -> sa.ColumnElement[bool]:
    """Leave out what a lost ledger had announced, which the recovery marks by its id."""
    return ~sa.exists().where(marks.c.name == key, *same)


def on_standings(connection: sa.Connection, commit_ids: Collection[str]) -> list[Notice]:
    """Return the advice and the second thoughts that still stand."""
    kinds = list(map(str, (*ADVICE, *SECOND_THOUGHTS)))
    standing = notices.c.kind.in_(kinds), notices.c.resolved_at.is_(None)
    return bulk.load_in(connection, Notice, notices.c.commit_id, commit_ids, *standing)


def decisions_by_id(connection: sa.Connection, ids: Iterable[str]) -> dict[str, Decision]:
    found = bulk.load_in(connection, Decision, decisions.c.decision_id, ids)
    return {one.decision_id: one for one in found}


def forget(connection: sa.Connection, gone: Iterable[Notice]) -> None:
    bulk.delete_in(connection, notices.c.notice_id, (one.notice_id for one in gone))
