"""The warehouse's tables. Analysts depend on these names: add, never rename."""

from collections.abc import Mapping
from typing import Any

import sqlalchemy as sa

from fdrstore.engines import UtcTime
from fdrstore.records import ROW_COUNTS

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


def build_tables(schema: str | None, prefix: str) -> dict[str, sa.Table]:
    metadata = sa.MetaData(schema=schema)
    return {
        name: sa.Table(prefix + name, metadata, *(sa.Column(*pair) for pair in columns.items()))
        for name, columns in COLUMNS.items()
    }
