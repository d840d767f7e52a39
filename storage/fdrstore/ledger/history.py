"""Queries behind the commands that only read."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import sqlalchemy as sa

from fdrstore import bulk
from fdrstore.bulk import Record
from fdrstore.ledger.intake import order_of_reading
from fdrstore.ledger.tables import batches, copies, decisions, members, quarantine, revisions
from fdrstore.warehouse.exports import select_exported


def listed_decisions(
    connection: sa.Connection,
    *,
    family: str | None = None,
    teams: list[str] | None = None,
    verdict: str | None = None,
    discoveries: bool = False,
    near_misses: bool = False,
    latest: int | None = None,
) -> tuple[int, Iterator[Record]]:
    """Return how many decisions match, and all or the `latest` of them, in order of testing."""
    column = decisions.c
    conditions: list[sa.ColumnElement[bool]] = []
    if family is not None:
        conditions.append(column.family == family)
    if teams is not None:
        conditions.append(column.team.in_(teams))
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
    found = bulk.fetch(connection, query.order_by(*newest_first).limit(latest))
    return total or 0, iter(
        sorted(found, key=lambda row: (row["family"], row["epoch"], row["sequence"]))
    )


def team_spellings(connection: sa.Connection) -> list[str]:
    return list(connection.scalars(sa.select(decisions.c.team).distinct()))


def listed_quarantine(connection: sa.Connection, *, resolved_too: bool = False) -> list[Record]:
    query = select_exported("quarantine")
    found = bulk.fetch(
        connection, query if resolved_too else query.where(quarantine.c.resolved_at.is_(None))
    )
    return sorted(found, key=order_of_reading)


def count_quarantined(connection: sa.Connection) -> int:
    return (
        connection.scalar(sa.select(sa.func.count()).where(quarantine.c.resolved_at.is_(None))) or 0
    )


def _by_code_point(
    connection: sa.Connection, column: sa.ColumnElement[str]
) -> sa.ColumnElement[str]:
    return column.collate("C") if connection.dialect.name == "postgresql" else column


def decisions_in_order(
    connection: sa.Connection, family: str | None = None, epoch: int | None = None
) -> Iterator[Record]:
    """Yield all decisions, or one epoch's, with every column that the ledger has."""
    query = sa.select(decisions).order_by(*decisions.c["family", "epoch", "sequence"])
    if family is not None:
        query = query.where(decisions.c.family == family, decisions.c.epoch == epoch)
    return bulk.stream(connection, query)


def batches_in_order(connection: sa.Connection, family: str, epoch: int) -> list[Record]:
    query = sa.select(batches).where(batches.c.family == family, batches.c.epoch == epoch)
    return bulk.fetch(connection, query.order_by(batches.c.batch))


def members_of(connection: sa.Connection, decision_ids: Iterable[str]) -> dict[str, list[Record]]:
    found: dict[str, list[Record]] = {}
    for row in bulk.fetch_in(connection, sa.select(members), members.c.decision_id, decision_ids):
        found.setdefault(row["decision_id"], []).append(row)
    return found


def all_revisions(connection: sa.Connection) -> list[Record]:
    newest_first = revisions.c.seen_at.desc(), revisions.c.revision_id
    return bulk.fetch(connection, sa.select(revisions).order_by(*newest_first))


class Traces(NamedTuple):
    decisions: list[Record]
    revisions: list[Record]
    copies: list[Record]
    quarantine: list[Record]


def traces_of(connection: sa.Connection, experiment_key: str) -> Traces:
    """Return all that the ledger holds of one experiment."""

    def rows(table: sa.Table) -> list[Record]:
        found = bulk.fetch(
            connection, sa.select(table).where(table.c.experiment_key == experiment_key)
        )
        return sorted(
            found, key=lambda row: (row["family"], row["variant"], row["metric"], row["position"])
        )

    return Traces(*map(rows, (decisions, revisions, copies, quarantine)))


def ids_containing(connection: sa.Connection, text: str, most: int) -> list[str]:
    query = sa.select(decisions.c.experiment_id).distinct()
    query = query.where(decisions.c.experiment_id.icontains(text, autoescape=True))
    return sorted(connection.scalars(query.limit(most)))


def discoveries_before(
    connection: sa.Connection, family: str, epoch: int, sequence: int
) -> tuple[int, int | None]:
    """Return how many discoveries came before a place in the order, and the place of the last."""
    column = decisions.c
    query = sa.select(sa.func.count(), sa.func.max(column.sequence)).where(
        column.family == family, column.epoch == epoch, column.sequence < sequence, column.discovery
    )
    found = connection.execute(query).one()
    return found[0], found[1]
