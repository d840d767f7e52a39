"""The warehouse's views. Add a column at the end: PostgreSQL replaces a view on no other terms."""

from collections.abc import Mapping
from typing import Any

import sqlalchemy as sa


def build_views(tables: Mapping[str, sa.Table]) -> dict[str, sa.Select[*tuple[Any, ...]]]:
    decided, batches = tables["decisions"].c, tables["batches"]

    def count(condition: sa.ColumnElement[bool], name: str) -> sa.Label[int]:
        return sa.func.count(sa.case((condition, 1))).label(name)

    verdicts = ("ship", "roll_back", "review", "inconclusive")
    totals = [
        sa.func.count().label("tests"),
        count(decided.discovery == sa.true(), "discoveries"),
        count(decided.p_value <= decided.alpha, "uncorrected_discoveries"),
        *(count(decided.verdict == verdict, verdict) for verdict in verdicts),
        sa.func.max(decided.decided_at).label("last_decided_at"),
    ]
    keys = (decided.family, decided.epoch, decided.procedure, decided.alpha)
    per_epoch = sa.select(*keys, sa.func.max(decided.batch).label("batches"), *totals)
    epoch = per_epoch.group_by(*keys).subquery("per_epoch")
    later = batches.alias("later")
    last_batch = sa.and_(
        batches.c.family == epoch.c.family,
        batches.c.epoch == epoch.c.epoch,
        batches.c.batch == epoch.c.batches,
    )
    team = sa.func.lower(decided.team)
    return {
        "family_status": sa.select(
            epoch, batches.c.window_start.label("last_window"), batches.c.budget
        )
        .join_from(epoch, batches, last_batch)
        .where(~sa.exists().where(later.c.family == epoch.c.family, later.c.epoch > epoch.c.epoch)),
        "team_summary": sa.select(team.label("team"), decided.family, *totals).group_by(
            team, decided.family
        ),
    }
