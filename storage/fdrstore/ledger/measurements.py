"""Queries behind the estimates of what results are worth, and the account of a threshold."""

from collections.abc import Iterator
from datetime import datetime
from typing import NamedTuple

import sqlalchemy as sa

from fdrstore import bulk
from fdrstore.ledger.tables import decisions, members
from fdrstore.records import Decision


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
    doubt: str | None
    epoch: int
    shipped: bool


OF_A_RESULT = Measurement._fields[:-2]
"""The fields that a decision and a member both have."""


def measurements_of(
    connection: sa.Connection, family: str, metric: str | None = None
) -> Iterator[Measurement]:
    """Yield each of a family's decided comparisons once, from all of its epochs."""
    decided = decisions.c
    ships = decided.verdict == "ship"
    drove_it = sa.and_(members.c.variant == decided.variant, members.c.metric == decided.metric)
    alone = sa.select(*decided[OF_A_RESULT], decided.epoch, ships).where(decided.members == 0)
    # Members name one decision only, even where their experiment has one for each direction.
    combined = (
        sa.select(*members.c[OF_A_RESULT], decided.epoch, sa.and_(ships, drove_it))
        .join_from(decisions, members, members.c.decision_id == decided.decision_id)
        .where(decided.members > 0, ~members.c.quarantined)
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
