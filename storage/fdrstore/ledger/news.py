"""What given transactions added to the ledger: the material of a digest."""

from collections.abc import Collection
from dataclasses import dataclass

import sqlalchemy as sa

from fdrstore import bulk
from fdrstore.bulk import Record
from fdrstore.ledger.tables import decisions, notices, quarantine, revisions


@dataclass(frozen=True)
class News:
    """Every record has `commit_id`, `family` and `team`."""

    totals: list[Record]
    notable: list[Record]
    """Discoveries, and results that uncorrected testing would have called discoveries."""
    quarantined: list[Record]
    revisions: list[Record]
    notices: list[Record]


def news_of(connection: sa.Connection, commit_ids: Collection[str]) -> News:
    def committed(table: sa.Table, *conditions: sa.ColumnElement[bool]) -> list[Record]:
        query = sa.select(table).where(*conditions)
        return bulk.fetch_in(connection, query, table.c.commit_id, commit_ids)

    groups = decisions.c["commit_id", "family", "team"]
    totals = sa.select(*groups, sa.func.count().label("tests")).group_by(*groups)
    return News(
        totals=bulk.fetch_in(connection, totals, decisions.c.commit_id, commit_ids),
        notable=committed(
            decisions, decisions.c.discovery | (decisions.c.p_value <= decisions.c.alpha)
        ),
        quarantined=committed(quarantine, quarantine.c.resolved_at.is_(None)),
        revisions=committed(revisions),
        notices=committed(notices),
    )
