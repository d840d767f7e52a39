"""What given transactions added to the ledger: the material of a digest, and of events."""

from collections.abc import Collection
from dataclasses import dataclass
from itertools import starmap

import sqlalchemy as sa

from fdrstore import bulk
from fdrstore.ledger.tables import (
    decisions,
    marks,
    notices,
    quarantine,
    registrations,
    retractions,
    revisions,
)
from fdrstore.records import Decision, Notice, Quarantined, Registration, Retraction, Revision


@dataclass(frozen=True, slots=True)
class Total:
    """How many of one team's results one transaction decided in a family."""

    commit_id: str
    family: str
    team: str
    announced: bool
    tests: int
    discoveries: int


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


def news_of(connection: sa.Connection, commit_ids: Collection[str]) -> News:
    groups = decisions.c["commit_id", "family", "team", "announced"]
    found = sa.func.count(sa.case((decisions.c.discovery, 1)))
    totals = sa.select(*groups, sa.func.count(), found).where(_unheard_verdict()).group_by(*groups)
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
            _unheard(revisions.c.revision_id),
        ),
        bulk.load_in(connection, Notice, notices.c.commit_id, commit_ids),
        bulk.load_in(
            connection,
            Registration,
            registrations.c.commit_id,
            commit_ids,
            registrations.c.decision_id.is_(None),
        ),
        retracted_in(connection, commit_ids),
    )


def notable_decisions(connection: sa.Connection, commit_ids: Collection[str]) -> list[Decision]:
    column = decisions.c
    notable = column.announced & (column.discovery | (column.p_value <= column.alpha))
    return bulk.load_in(
        connection, Decision, column.commit_id, commit_ids, notable, _unheard_verdict()
    )


def retracted_in(connection: sa.Connection, commit_ids: Collection[str]) -> list[Retraction]:
    return bulk.load_in(connection, Retraction, retractions.c.commit_id, commit_ids)


def _unheard_verdict() -> sa.ColumnElement[bool]:
    return _unheard(decisions.c.decision_id, marks.c.value == decisions.c.verdict)


def _unheard(key: sa.ColumnElement[str], *same: sa.ColumnElement[bool]) -> sa.ColumnElement[bool]:
    """Leave out what a lost ledger had announced, which the recovery marks by its id."""
    return ~sa.exists().where(marks.c.name == key, *same)
