"""What a family has measured and launched, in as few columns as adding that up needs."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from datetime import datetime, timedelta
from itertools import starmap, takewhile
from typing import NamedTuple

import sqlalchemy as sa
from sqlmodel import col

from fdrflow.model.actions import LAUNCHED
from fdrflow.model.reasons import Reason
from fdrflow.model.records import WIN, Fact, FactKind, Standing, Verdict, field_names
from fdrstore import bulk
from fdrstore.ledger import facts, turns
from fdrstore.ledger.tables import Decisions, Facts, Revisions, Standings

_MAY_BE_LAUNCHED = (col(Standings.verdict) == Verdict.SHIP.value) | (
    col(Standings.action) == LAUNCHED
)


class Decided(NamedTuple):
    """Some of the fields of a `Decision`."""

    family: str
    experiment_key: int
    team: str
    experiment_id: str
    variant: str
    metric: str
    completed_at: datetime
    aim: str
    verdict: str
    claims: int
    p_value: float
    given_p: float | None
    p_is_bound: bool
    effect: float | None
    relative_effect: float | None
    higher_is_better: bool
    cautions: tuple[Reason, ...]


def decided(connection: sa.Connection, families: Sequence[str]) -> Iterator[Decided]:
    query = turns.select_decisions().with_only_columns(*Decisions.__table__.c[Decided._fields])
    return map(Decided._make, bulk.rows_in(connection, query, Decisions.family, families))


def revised_keys(connection: sa.Connection) -> set[int]:
    return set(connection.scalars(sa.select(col(Revisions.experiment_key))))


def ships_and_launches(connection: sa.Connection, families: Sequence[str]) -> list[Standing]:
    return bulk.load_in(connection, Standing, Standings.family, families, _MAY_BE_LAUNCHED)


def lacking_adjustment(connection: sa.Connection) -> dict[str, datetime | None]:
    """Return the families with a win that has no adjusted effect, and the last action on one."""
    family = col(Standings.family)
    query = sa.select(family, sa.func.max(col(Standings.action_at))).where(
        _MAY_BE_LAUNCHED,
        col(Standings.aim) == WIN,
        col(Standings.effect).is_not(None),
        col(Standings.adjusted_effect).is_(None),
    )
    return {row[0]: row[1] for row in connection.execute(query.group_by(family))}


def overruns(connection: sa.Connection) -> dict[str, list[timedelta]]:
    """Return, by family, how far past its planned end each experiment with a plan has run."""
    column = Standings.__table__.c
    query = sa.select(column.family, column.evidence_at, column.planned_end).where(
        column.planned_end.is_not(None), column.evidence_at.is_not(None)
    )
    found = defaultdict(list)
    for family, ended_at, planned_end in connection.execute(query):
        found[family].append(ended_at - planned_end)
    return found


def lone_results(connection: sa.Connection, keys: Sequence[int]) -> dict[int, Fact]:
    """Return, by key, each valid result that is the only fact under its key.

    Its fields from `control_share` on are left at their defaults, which halves the time.
    """
    names = takewhile(lambda name: name != "control_share", field_names(Fact))
    own, other = Facts.__table__.c, Facts.__table__.alias().c
    has_another = sa.exists().where(
        other.experiment_key == own.experiment_key,
        (other.reading != own.reading) | (other.number != own.number),
    )
    is_valid = own.kind == FactKind.RESULT.value, own.problem.is_(None)
    query = sa.select(*own[tuple(names)]).where(*is_valid, ~has_another)
    found = starmap(Fact, bulk.rows_in(connection, query, Facts.experiment_key, keys))
    return {row.experiment_key: row for row in found}


def holdouts(connection: sa.Connection) -> list[Fact]:
    """Return the latest word on each holdout's figures, in order of their dates."""
    query = facts.select_facts().where(
        col(Facts.role) == "holdout", col(Facts.p_value).is_not(None), col(Facts.problem).is_(None)
    )
    in_order = query.order_by(col(Facts.reading), col(Facts.number))
    latest = {row.series: row for row in bulk.load(connection, Fact, in_order)}
    return sorted(latest.values(), key=lambda row: (row.completed_at, row.reading, row.number))
