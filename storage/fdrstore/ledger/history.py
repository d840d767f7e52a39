"""Queries behind the commands that only read."""

from collections.abc import Iterable, Iterator
from datetime import datetime
from typing import NamedTuple

import sqlalchemy as sa

from fdrflow.model.reasons import Reason
from fdrflow.model.records import (
    Batch,
    Decision,
    Member,
    Quarantined,
    Revision,
    order_of_reading,
)
from fdrflow.model.table import Table
from fdrstore import bulk
from fdrstore.ledger.tables import (
    batches,
    decisions,
    members,
    quarantine,
    revisions,
)


def team_spellings(connection: sa.Connection) -> list[str]:
    return list(connection.scalars(sa.select(decisions.c.team).distinct()))


def quarantined(connection: sa.Connection, *, resolved_too: bool = False) -> list[Quarantined]:
    query = bulk.select_as(Quarantined, quarantine)
    query = query if resolved_too else query.where(quarantine.c.resolved_at.is_(None))
    return sorted(bulk.load(connection, Quarantined, query), key=order_of_reading)


def count_quarantined(connection: sa.Connection) -> int:
    return (
        connection.scalar(sa.select(sa.func.count()).where(quarantine.c.resolved_at.is_(None))) or 0
    )


def decisions_in_order(
    connection: sa.Connection, families: Iterable[str], epoch: int
) -> Table[Decision]:
    found = bulk.table_in(
        connection, Decision, decisions.c.family, families, decisions.c.epoch == epoch
    )
    return found.sorted_by("family", "sequence")


def members_behind(connection: sa.Connection, decided: Table[Decision]) -> Table[Member]:
    wholes = decided[decided.flags("members")].distinct("decision_id")
    return bulk.table_in(connection, Member, members.c.decision_id, wholes)


def batches_in_order(connection: sa.Connection, families: Iterable[str], epoch: int) -> list[Batch]:
    found = bulk.load_in(connection, Batch, batches.c.family, families, batches.c.epoch == epoch)
    return sorted(found, key=lambda one: one.batch)


def members_of(connection: sa.Connection, decision_ids: Iterable[str]) -> dict[str, list[Member]]:
    found: dict[str, list[Member]] = {}
    for member in bulk.load_in(connection, Member, members.c.decision_id, decision_ids):
        found.setdefault(member.decision_id, []).append(member)
    return found


def all_revisions(connection: sa.Connection) -> list[Revision]:
    newest_first = revisions.c.seen_at.desc(), revisions.c.revision_id
    return bulk.load(
        connection,
        Revision,
        bulk.select_as(Revision, revisions).where(revisions.c.announced).order_by(*newest_first),
    )


def ids_containing(connection: sa.Connection, text: str, most: int) -> list[str]:
    query = sa.select(decisions.c.experiment_id).distinct()
    query = query.where(decisions.c.experiment_id.icontains(text, autoescape=True))
    return sorted(connection.scalars(query.limit(most)))


class Past(NamedTuple):
    """What one budget had tested before some place in the order."""

    tests: int
    discoveries: int
    last_discovery: int | None
    """Its place in the family's order."""


def past_of(connection: sa.Connection, decision: Decision, *, whole_batches: bool) -> Past:
    """Count what a decision's budget had tested before it, or before its batch."""
    column = decisions.c
    found = sa.case((column.discovery, column.sequence))
    query = sa.select(sa.func.count(), sa.func.count(found), sa.func.max(found)).where(
        column.family == decision.family,
        column.epoch == decision.epoch,
        column.direction.is_not_distinct_from(decision.direction),
        column.batch < decision.batch if whole_batches else column.sequence < decision.sequence,
    )
    return Past(*connection.execute(query).one())


class Measurement(NamedTuple):
    """One comparison with its own p-value, whether it was decided alone or with others."""

    experiment_id: str
    variant: str
    metric: str
    completed_at: datetime
    effect: float | None
    p_value: float
    p_is_bound: bool
    p_step: float
    higher_is_better: bool
    doubt: Reason | None
    team: str
    relative_effect: float | None
    epoch: int


OF_A_RESULT = Measurement._fields[:-1]
"""The fields that a decision and a member both have."""


def measurements_of(
    connection: sa.Connection, family: str, metric: str | None = None
) -> Iterator[Measurement]:
    """Yield each of a family's decided comparisons once, from all of its epochs."""
    decided = decisions.c
    alone = sa.select(*decided[OF_A_RESULT], decided.epoch).where(decided.members == 0)
    # Members name one decision only, even where their experiment has one for each direction.
    combined = (
        sa.select(*members.c[OF_A_RESULT], decided.epoch)
        .join_from(decisions, members, members.c.decision_id == decided.decision_id)
        .where(decided.members > 0, ~members.c.quarantined, members.c.role == "primary")
    )
    for query, table in ((alone, decisions), (combined, members)):
        wanted = [decided.family == family] + [table.c.metric == metric] * (metric is not None)
        in_order = query.where(*wanted).order_by(decided.epoch, decided.sequence)
        yield from bulk.load_each(connection, Measurement, in_order)


def count_in_batch(connection: sa.Connection, decision: Decision) -> int:
    """Count the decisions of a batch that spent the same budget as this one, itself included."""
    column = decisions.c
    query = sa.select(sa.func.count()).where(
        column.family == decision.family,
        column.epoch == decision.epoch,
        column.batch == decision.batch,
        column.direction.is_not_distinct_from(decision.direction),
    )
    return connection.scalar(query) or 0
