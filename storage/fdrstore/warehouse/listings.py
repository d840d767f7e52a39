"""Listing the ledger's decisions and standings, in the warehouse's columns."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from operator import itemgetter
from typing import Any

import sqlalchemy as sa

from fdrflow.model.names import stored_name
from fdrstore import bulk
from fdrstore.bulk import Condition, Record
from fdrstore.dialects import dialect_of
from fdrstore.ledger.tables import Standings
from fdrstore.warehouse.exports import select_exported
from fdrstore.warehouse.layout import SOURCES, select_spending

_ACTED_ON = ("ship", "roll_back", "review")


@dataclass(frozen=True)
class Filters:
    """Which rows to list, with names in any spelling. A `limit` keeps the latest."""

    family: str | None = None
    team: str | None = None
    verdict: str | None = None
    discoveries: bool = False
    near_misses: bool = False
    limit: int | None = None


def listed_decisions(
    connection: sa.Connection, wanted: Filters, run_id: str | None = None
) -> tuple[int, Iterator[Record]]:
    """Return how many decisions match, and all or the latest of them, in order of testing."""
    column = SOURCES["decisions"].selected_columns
    conditions = _conditions(connection, column, wanted)
    if run_id:
        conditions.append(column.run_id == run_id)
    if wanted.discoveries:
        conditions.append(column.discovery)
    if wanted.near_misses:
        is_gain = (column.effect > 0) == column.higher_is_better
        is_small = column.given_p <= column.alpha
        conditions += column.verdict == "inconclusive", column.aim == "win", is_small
        conditions.append(column.effect.is_(None) | is_gain)
    newest = column.window_start.desc(), column.family, column.epoch.desc(), column.sequence.desc()
    order = "family", "epoch", "sequence"
    return _listed(connection, "decisions", conditions, order, newest, wanted.limit)


def listed_standings(
    connection: sa.Connection, wanted: Filters, *, only_open: bool
) -> tuple[int, Iterator[Record]]:
    """Count and list the matching standings, by name.

    A limit keeps those with no evidence yet, and then the newest.
    """
    column = SOURCES["experiments"].selected_columns
    conditions = _conditions(connection, column, wanted)
    if only_open:
        conditions.append(column.is_open)
    if wanted.discoveries:
        conditions.append(column.verdict.in_(_ACTED_ON))
    if wanted.near_misses:
        conditions.append(column.reason_code == "near_miss")
    newest = (
        column.evidence_at.desc().nulls_first(),
        column.family.desc(),
        column.experiment_id.desc(),
    )
    order = "family", "experiment_id"
    return _listed(connection, "experiments", conditions, order, newest, wanted.limit)


def names_in_use(connection: sa.Connection, kind: str) -> list[str]:
    """Return each spelling of a `family` or a `team` that has an experiment."""
    return list(connection.scalars(sa.select(Standings.__table__.c[kind]).distinct()))


@dataclass
class Spending:
    """What one team's decisions took from one family's budget, and gave back, over all epochs."""

    family: str
    team: str
    """In lower case, and empty where none was given."""
    tests: int = 0
    spent: float = 0.0
    earned: float = 0.0


def spending_by_team(connection: sa.Connection) -> list[Spending]:
    """Return the figures of `fdr_team_summary` under step-down investing, by family and team."""
    decisions = SOURCES["decisions"].subquery()
    each = select_spending(decisions).add_columns(decisions.c.family, decisions.c.team).subquery()
    keys, sums = (each.c.family, each.c.team), map(sa.func.sum, (each.c.spent, each.c.earned))
    query = sa.select(*keys, sa.func.count(), *sums).where(each.c.spent.is_not(None))
    found: dict[tuple[str, str], Spending] = {}
    for name, team, tests, spent, earned in connection.execute(query.group_by(*keys)):
        # SQLite would put only ASCII in lower case.
        total = found.setdefault((name, team.lower()), Spending(name, team.lower()))
        total.tests += tests
        total.spent += float(spent)
        total.earned += float(earned)
    return [found[names] for names in sorted(found)]


def _conditions(connection: sa.Connection, column: Any, wanted: Filters) -> list[Condition]:
    conditions = []
    if wanted.family is not None:
        conditions.append(column.family == stored_name(wanted.family))
    if wanted.team is not None:
        team, teams = stored_name(wanted.team), names_in_use(connection, "team")
        conditions.append(column.team.in_([name for name in teams if stored_name(name) == team]))
    if wanted.verdict:
        conditions.append(column.verdict == str(wanted.verdict))
    return conditions


def _listed(
    connection: sa.Connection,
    table: str,
    conditions: list[Condition],
    order: Sequence[str],
    newest_first: Sequence[Any],
    latest: int | None,
) -> tuple[int, Iterator[Record]]:
    source, query = SOURCES[table], select_exported(table).where(*conditions)
    counting = source.with_only_columns(sa.func.count(), maintain_column_froms=True)
    total = connection.scalar(counting.where(*conditions)) or 0
    if latest is not None and latest < total:
        found = bulk.stream(connection, query.order_by(*newest_first).limit(latest))
        return total, iter(sorted(found, key=itemgetter(*order)))
    collation = dialect_of(connection).code_point_collation
    columns = (source.selected_columns[name] for name in order)
    in_order = (
        c.collate(collation) if collation and isinstance(c.type, sa.String) else c for c in columns
    )
    return total, bulk.stream(connection, query.order_by(*in_order))
