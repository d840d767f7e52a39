"""The warehouse's tables and views. Analysts depend on these names: add, never rename."""

from collections.abc import Mapping
from typing import Any

import sqlalchemy as sa

from fdrstore.engines import UtcTime

_ID, _TEXT, _WHOLE, _REAL = sa.String(32), sa.Text(), sa.Integer(), sa.Double[float]()
_FLAG, _TIME = sa.Boolean(), UtcTime()
_NAMES = {"family": _TEXT, "team": _TEXT, "experiment_id": _TEXT, "variant": _TEXT, "metric": _TEXT}

ROW_COUNTS = ("decided", "waiting", "context", "running", "duplicate", "revision", "quarantined")
"""What can become of a row that was read."""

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
    "runs": ("run_id",),
}


def build_tables(schema: str | None, prefix: str) -> dict[str, sa.Table]:
    metadata = sa.MetaData(schema=schema)
    return {
        name: sa.Table(prefix + name, metadata, *(sa.Column(*pair) for pair in columns.items()))
        for name, columns in COLUMNS.items()
    }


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
