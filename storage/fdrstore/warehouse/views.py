"""The warehouse's views. Add a column at the end: PostgreSQL replaces a view on no other terms."""

from collections.abc import Mapping
from typing import Any

import sqlalchemy as sa

View = sa.Select[*tuple[Any, ...]]


def build_views(tables: Mapping[str, sa.Table]) -> dict[str, View]:
    return {
        "family_status": _family_status(tables["decisions"], tables["batches"]),
        "team_summary": _team_summary(tables["decisions"]),
    }


def _family_status(decisions: sa.Table, batches: sa.Table) -> View:
    decided, batch = decisions.c, batches.c
    keys = (decided.family, decided.epoch, decided.procedure, decided.alpha)
    per_epoch = sa.select(*keys, sa.func.max(decided.batch).label("batches"), *_totals(decisions))
    epoch = per_epoch.group_by(*keys).subquery("per_epoch")
    per_family = sa.select(batch.family, sa.func.max(batch.epoch).label("last_epoch"))
    latest = per_family.group_by(batch.family).subquery("per_family")
    is_latest = (latest.c.family == epoch.c.family) & (latest.c.last_epoch == epoch.c.epoch)
    is_last_batch = sa.and_(
        batch.family == epoch.c.family, batch.epoch == epoch.c.epoch, batch.batch == epoch.c.batches
    )
    columns = sa.select(epoch, batch.window_start.label("last_window"), batch.budget)
    return columns.select_from(epoch.join(latest, is_latest).join(batches, is_last_batch))


def _team_summary(decisions: sa.Table) -> View:
    # Lowered before it is grouped: BigQuery would read the `team` in GROUP BY as the new name.
    counted = ("family", "discovery", "p_value", "alpha", "verdict", "decided_at")
    team = sa.func.lower(decisions.c.team).label("team")
    named = sa.select(team, *(decisions.c[name] for name in counted)).subquery("named")
    keys = (named.c.team, named.c.family)
    return sa.select(*keys, *_totals(named)).group_by(*keys)


def _totals(decisions: sa.FromClause) -> list[sa.Label[Any]]:
    decided = decisions.c

    def count(condition: sa.ColumnElement[bool], name: str) -> sa.Label[int]:
        return sa.func.count(sa.case((condition, 1))).label(name)

    verdicts = ("ship", "roll_back", "review", "inconclusive")
    return [
        sa.func.count().label("tests"),
        count(decided.discovery == sa.true(), "discoveries"),
        count(decided.p_value <= decided.alpha, "uncorrected_discoveries"),
        *(count(decided.verdict == verdict, verdict) for verdict in verdicts),
        sa.func.max(decided.decided_at).label("last_decided_at"),
    ]
