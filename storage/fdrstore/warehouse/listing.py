"""The ledger's decisions as a listing, in the warehouse's columns."""

from collections.abc import Iterator
from operator import itemgetter

import sqlalchemy as sa

from fdrstore import bulk
from fdrstore.bulk import Record
from fdrstore.ledger.runs import commits_of
from fdrstore.ledger.tables import decisions
from fdrstore.warehouse.exports import select_exported


def listed_decisions(
    connection: sa.Connection,
    *,
    family: str | None = None,
    teams: list[str] | None = None,
    verdict: str | None = None,
    discoveries: bool = False,
    near_misses: bool = False,
    run_id: str | None = None,
    latest: int | None = None,
) -> tuple[int, Iterator[Record]]:
    """Return how many decisions match, and all or the `latest` of them, in order of testing."""
    column = decisions.c
    conditions: list[sa.ColumnElement[bool]] = []
    if family is not None:
        conditions.append(column.family == family)
    if teams is not None:
        conditions.append(column.team.in_(teams))
    if run_id:
        conditions.append(column.commit_id.in_(commits_of(connection, run_id)))
    if verdict:
        conditions.append(column.verdict == verdict)
    if discoveries:
        conditions.append(column.discovery)
    if near_misses:
        conditions.append(~column.discovery & (column.p_value <= column.alpha))
    total = connection.scalar(sa.select(sa.func.count()).select_from(decisions).where(*conditions))
    query = select_exported("decisions").where(*conditions)
    if latest is None or latest >= (total or 0):
        by_family = _by_code_point(connection, column.family)
        return total or 0, bulk.stream(
            connection, query.order_by(by_family, column.epoch, column.sequence)
        )
    newest_first = (
        column.window_start.desc(),
        column.family,
        column.epoch.desc(),
        column.sequence.desc(),
    )
    found = bulk.stream(connection, query.order_by(*newest_first).limit(latest))
    return total or 0, iter(sorted(found, key=itemgetter("family", "epoch", "sequence")))


def _by_code_point(
    connection: sa.Connection, column: sa.ColumnElement[str]
) -> sa.ColumnElement[str]:
    return column.collate("C") if connection.dialect.name == "postgresql" else column
