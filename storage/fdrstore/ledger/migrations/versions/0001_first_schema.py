"""The first schema."""

from typing import Any

import sqlalchemy as sa
from alembic import op

revision = "0001"
down_revision = None

TEXT, WHOLE, REAL, FLAG = sa.String(), sa.Integer(), sa.Double[float](), sa.Boolean()
TIME, JSON = sa.DateTime(timezone=True), sa.JSON()

ANNOUNCED = {"run_id": TEXT, "commit_id": TEXT}
NAMED = dict.fromkeys(
    (
        "family",
        "team",
        "experiment_id",
        "variant",
        "metric",
        "experiment_key",
        "source",
        "position",
    ),
    TEXT,
)
RESULT = NAMED | {
    "completed_at": TIME,
    "p_value": REAL,
    "p_is_bound": FLAG,
    "higher_is_better": FLAG,
}
OPTIONAL_RESULT = {"e_value": REAL, "effect": REAL, "version": REAL}


def upgrade() -> None:
    _create_reading_tables()
    _create_decision_tables()
    _create_reporting_tables()
    for table in ("ledger_decisions", "ledger_batches", "ledger_members"):
        _make_append_only(table)


def _create_reading_tables() -> None:
    _create(
        "ledger_units",
        {"unit_id": TEXT},
        {"source": TEXT, "marker": JSON, "running": WHOLE},
        optional={"newest": TIME},
    )
    _create(
        "ledger_copies",
        {"copy_id": TEXT},
        RESULT
        | {"hypothesis_id": TEXT, "unit_id": TEXT, "role": TEXT, "p_step": REAL, "raw": TEXT}
        | {"status": TEXT, "withdrawn": FLAG, "run_id": TEXT},
        sa.CheckConstraint("p_value BETWEEN 0 AND 1", name="copy_p_value"),
        optional=OPTIONAL_RESULT,
        indexed=("experiment_key", "hypothesis_id", "unit_id"),
    )
    op.create_index("ix_ledger_copies_status_family", "ledger_copies", ["status", "family"])
    _create(
        "ledger_quarantine",
        {"quarantine_id": TEXT},
        NAMED
        | {"hypothesis_id": TEXT, "unit_id": TEXT, "conflict": FLAG, "reason": TEXT, "raw": TEXT}
        | {"role": TEXT, "seen_at": TIME, **ANNOUNCED},
        optional={"version": REAL, "resolved_at": TIME, "resolution": TEXT},
        indexed=("experiment_key", "hypothesis_id", "unit_id", "commit_id"),
    )


def _create_decision_tables() -> None:
    _create(
        "ledger_epochs",
        {"family": TEXT, "epoch": WHOLE},
        {"started_at": TIME, "batches": WHOLE, "tests": WHOLE, "discoveries": WHOLE, "tally": JSON},
        optional={"reason": TEXT, "settings": JSON, "state": JSON, "decided_through": TIME}
        | {"next_threshold": REAL, "budget": REAL, "stopped": TEXT},
    )
    _create(
        "ledger_batches",
        {"family": TEXT, "epoch": WHOLE, "batch": WHOLE},
        {"window_start": TIME, "decided_at": TIME, "tests": WHOLE, "discoveries": WHOLE}
        | {"budget": REAL, **ANNOUNCED},
        sa.ForeignKeyConstraint(
            ["family", "epoch"], ["ledger_epochs.family", "ledger_epochs.epoch"]
        ),
        indexed=("run_id", "commit_id"),
    )
    _create(
        "ledger_decisions",
        {"decision_id": TEXT},
        RESULT
        | {"epoch": WHOLE, "sequence": WHOLE, "batch": WHOLE, "window_start": TIME, "late": FLAG}
        | {"decided_at": TIME, "level": REAL, "threshold": REAL, "discovery": FLAG}
        | {"verdict": TEXT, "procedure": TEXT, "alpha": REAL, **ANNOUNCED},
        sa.UniqueConstraint("family", "epoch", "sequence", name="decision_sequence"),
        sa.CheckConstraint("p_value BETWEEN 0 AND 1", name="decision_p_value"),
        sa.CheckConstraint("discovery = (p_value <= threshold)", name="decision_discovery"),
        optional=OPTIONAL_RESULT | {"caution": TEXT},
        indexed=("experiment_key", "commit_id"),
    )
    _create(
        "ledger_members",
        {"hypothesis_id": TEXT},
        {"decision_id": TEXT, "variant": TEXT, "metric": TEXT, "p_value": REAL}
        | {"higher_is_better": FLAG},
        optional={"effect": REAL, "version": REAL},
        indexed=("decision_id",),
    )
    _create(
        "ledger_revisions",
        {"revision_id": TEXT},
        NAMED
        | {"decision_id": TEXT, "seen_at": TIME, "p_value": REAL, "higher_is_better": FLAG}
        | ANNOUNCED,
        optional={"effect": REAL, "decided_p_value": REAL, "decided_effect": REAL},
        indexed=("experiment_key", "commit_id"),
    )


def _create_reporting_tables() -> None:
    _create(
        "ledger_runs",
        {"run_id": TEXT},
        {"started_at": TIME, "as_of": TIME, "status": TEXT, "summary": JSON},
        optional={"finished_at": TIME},
    )
    _create(
        "ledger_notices",
        {"notice_id": TEXT},
        {"kind": TEXT, "family": TEXT, "team": TEXT, "text": TEXT, "seen_at": TIME, **ANNOUNCED},
        indexed=("commit_id",),
    )
    _create(
        "ledger_outbox",
        {"entry_id": TEXT},
        {"destination": TEXT, "label": TEXT, "topic": TEXT, "reference": TEXT, "peers": JSON}
        | {"created_at": TIME, "attempts": WHOLE},
        optional={"message_id": TEXT, "last_error": TEXT},
    )


def _create(
    table: str,
    key: dict[str, Any],
    required: dict[str, Any],
    *constraints: sa.Constraint,
    optional: dict[str, Any] | None = None,
    indexed: tuple[str, ...] = (),
) -> None:
    op.create_table(
        table,
        *(
            sa.Column(name, kind, primary_key=True, autoincrement=False)
            for name, kind in key.items()
        ),
        *(sa.Column(name, kind, nullable=False) for name, kind in required.items()),
        *(sa.Column(name, kind) for name, kind in (optional or {}).items()),
        *constraints,
    )
    for column in indexed:
        op.create_index(f"ix_{table}_{column}", table, [column])


def _make_append_only(table: str) -> None:
    message = "'decisions are append-only'"
    if op.get_bind().dialect.name == "sqlite":
        for change in ("update", "delete"):
            op.execute(
                f"CREATE TRIGGER {table}_no_{change} BEFORE {change} ON {table} "
                f"BEGIN SELECT RAISE(ABORT, {message}); END"
            )
        return
    op.execute(
        "CREATE OR REPLACE FUNCTION ledger_refuse_change() RETURNS trigger LANGUAGE plpgsql "
        f"AS $$ BEGIN RAISE EXCEPTION {message}; END $$"
    )
    op.execute(
        f"CREATE TRIGGER {table}_no_change BEFORE UPDATE OR DELETE OR TRUNCATE ON {table} "
        "EXECUTE FUNCTION ledger_refuse_change()"
    )
