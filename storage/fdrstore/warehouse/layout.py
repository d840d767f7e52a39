"""The warehouse's tables and views. Analysts depend on them: add at the end, never rename."""

from collections.abc import Mapping
from typing import Any

import sqlalchemy as sa

from fdrflow.model.records import ROW_COUNTS
from fdrstore.engines import UtcTime

_ID, _TEXT, _WHOLE, _REAL = sa.String(32), sa.Text(), sa.Integer(), sa.Double[float]()
_FLAG, _TIME = sa.Boolean(), UtcTime()
_NAMES = {"family": _TEXT, "team": _TEXT, "experiment_id": _TEXT, "variant": _TEXT, "metric": _TEXT}

COLUMNS: Mapping[str, Mapping[str, sa.types.TypeEngine[Any]]] = {
    "decisions": {
        "decision_id": _ID,
        "family": _TEXT,
        "epoch": _WHOLE,
        "sequence": _WHOLE,
        "batch": _WHOLE,
        "window_start": _TIME,
        "late": _FLAG,
        "team": _TEXT,
        "experiment_id": _TEXT,
        "variant": _TEXT,
        "metric": _TEXT,
        "completed_at": _TIME,
        "decided_at": _TIME,
        "p_value": _REAL,
        "level": _REAL,
        "threshold": _REAL,
        "discovery": _FLAG,
        "effect": _REAL,
        "verdict": _TEXT,
        "procedure": _TEXT,
        "alpha": _REAL,
        "run_id": _ID,
        "direction": _TEXT,
        "effect_low": _REAL,
        "effect_high": _REAL,
    },
    "batches": {
        "family": _TEXT,
        "epoch": _WHOLE,
        "batch": _WHOLE,
        "window_start": _TIME,
        "decided_at": _TIME,
        "tests": _WHOLE,
        "discoveries": _WHOLE,
        "budget": _REAL,
        "run_id": _ID,
        "harm_budget": _REAL,
    },
    "quarantine": {
        "quarantine_id": _ID,
        **_NAMES,
        "source": _TEXT,
        "position": _TEXT,
        "reason": _TEXT,
        "raw": _TEXT,
        "seen_at": _TIME,
        "resolved_at": _TIME,
        "resolution": _TEXT,
        "run_id": _ID,
    },
    "revisions": {
        "revision_id": _ID,
        "decision_id": _ID,
        **_NAMES,
        "decided_p_value": _REAL,
        "decided_effect": _REAL,
        "p_value": _REAL,
        "effect": _REAL,
        "higher_is_better": _FLAG,
        "source": _TEXT,
        "position": _TEXT,
        "seen_at": _TIME,
        "run_id": _ID,
    },
    "retractions": {
        "retraction_id": _ID,
        "decision_id": _ID,
        **_NAMES,
        "epoch": _WHOLE,
        "direction": _TEXT,
        "completed_at": _TIME,
        "decided_at": _TIME,
        "p_value": _REAL,
        "threshold": _REAL,
        "discovery": _FLAG,
        "effect": _REAL,
        "verdict": _TEXT,
        "decided_run_id": _ID,
        "undone_run_id": _ID,
        "reason": _TEXT,
        "retracted_at": _TIME,
        "run_id": _ID,
    },
    "registrations": {
        "registration_id": _ID,
        **_NAMES,
        "registered_at": _TIME,
        "started_at": _TIME,
        "withdrawn_at": _TIME,
        "status": _TEXT,
        "epoch": _WHOLE,
        "level": _REAL,
        "threshold": _REAL,
        "fixed": _FLAG,
        "decision_id": _ID,
        "run_id": _ID,
    },
    "runs": {
        "run_id": _ID,
        "started_at": _TIME,
        "finished_at": _TIME,
        "as_of": _TIME,
        "status": _TEXT,
        "rows_read": _WHOLE,
        **{f"rows_{name}": _WHOLE for name in ROW_COUNTS},
        "decisions": _WHOLE,
        "discoveries": _WHOLE,
        "failures": _TEXT,
        "checks": _TEXT,
    },
}

KEYS: Mapping[str, tuple[str, ...]] = {
    "decisions": ("decision_id",),
    "batches": ("family", "epoch", "batch"),
    "quarantine": ("quarantine_id",),
    "revisions": ("revision_id",),
    "retractions": ("retraction_id",),
    "registrations": ("registration_id",),
    "runs": ("run_id",),
}

View = sa.Select[*tuple[Any, ...]]


def build_tables(schema: str | None, prefix: str) -> dict[str, sa.Table]:
    metadata = sa.MetaData(schema=schema)
    return {
        name: sa.Table(prefix + name, metadata, *(sa.Column(*pair) for pair in columns.items()))
        for name, columns in COLUMNS.items()
    }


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
