"""A budget for each direction, intervals, doubts, retractions, registrations and marks."""

import math
from statistics import NormalDist
from typing import Any

import sqlalchemy as sa
from alembic import op

revision = "0002"
down_revision = "0001"

TEXT, WHOLE, REAL, FLAG = sa.String(), sa.Integer(), sa.Double[float](), sa.Boolean()
TIME, JSON = sa.DateTime(timezone=True), sa.JSON()

APPEND_ONLY = ("ledger_decisions", "ledger_batches", "ledger_members")
# What must hold for a row to be deleted.
DELETABLE = {
    "ledger_decisions": (
        "EXISTS (SELECT 1 FROM ledger_retractions r WHERE r.decision_id = OLD.decision_id "
        "AND r.decided_commit_id || '' = OLD.commit_id)"  # The || steers it to the better index.
    ),
    "ledger_batches": (
        "EXISTS (SELECT 1 FROM ledger_retractions r WHERE r.decided_commit_id = OLD.commit_id "
        "AND r.family = OLD.family)"
    ),
    "ledger_members": (
        "NOT EXISTS (SELECT 1 FROM ledger_decisions d WHERE d.decision_id = OLD.decision_id)"
    ),
    "ledger_retractions": "FALSE",
}
BLANK: dict[object, Any] = {
    TEXT: "",
    WHOLE: "0",
    REAL: "0",
    FLAG: sa.false(),
    TIME: "1970-01-01 00:00:00+00:00",
}
READING = {"direction_stated": FLAG, "read_by": TEXT}
OPTIONAL_READING = {"test": TEXT, "doubt": TEXT}
FROM_ITS_DECISION = {
    **dict.fromkeys(("family", "team", "experiment_id", "experiment_key"), TEXT),
    **{"source": TEXT, "position": TEXT, "completed_at": TIME, "read_by": TEXT},
}


def upgrade() -> None:
    _drop_guards()
    _add_columns()
    _fill_columns()
    _fill_intervals()
    _add_tables()
    _create_guards()


def _add_columns() -> None:
    _add("ledger_copies", READING, OPTIONAL_READING)
    _add(
        "ledger_decisions",
        READING | {"p_step": REAL, "members": WHOLE, "announced": FLAG},
        OPTIONAL_READING
        | {"direction": TEXT, "effect_low": REAL, "effect_high": REAL, "place": WHOLE},
    )
    _add(
        "ledger_members",
        FROM_ITS_DECISION | READING | {"p_step": REAL, "p_is_bound": FLAG, "quarantined": FLAG},
        OPTIONAL_READING | {"e_value": REAL},
    )
    _add("ledger_batches", {"places": WHOLE}, {"harm_budget": REAL})
    _add("ledger_epochs", {"places": WHOLE}, {"harm_state": JSON})
    _add("ledger_revisions", {"rerun": FLAG}, {})
    _add("ledger_notices", {}, {"subject": JSON, "cause": TEXT, "resolved_at": TIME})
    op.create_index("ix_ledger_decisions_completed_at", "ledger_decisions", ["completed_at"])


def _fill_columns() -> None:
    # Higher was better unless somebody said otherwise, so only "lower" is known to be stated.
    stated = "direction_stated = NOT higher_is_better"
    op.execute(f"UPDATE ledger_copies SET {stated}, read_by = run_id")
    op.execute(
        f"UPDATE ledger_decisions SET {stated}, read_by = run_id, announced = TRUE, members = "
        "(SELECT count(*) FROM ledger_members m WHERE m.decision_id = ledger_decisions.decision_id)"
    )
    inherited = ", ".join(
        f"{name} = (SELECT d.{name} FROM ledger_decisions d "
        "WHERE d.decision_id = ledger_members.decision_id)"
        for name in FROM_ITS_DECISION
    )
    op.execute(
        f"UPDATE ledger_members SET {inherited}, {stated}, "
        "quarantined = (p_value = 1 AND effect IS NULL) "
        "WHERE decision_id IN (SELECT decision_id FROM ledger_decisions)"
    )
    op.execute(
        "UPDATE ledger_notices SET cause = kind || ':' || family "
        "WHERE kind IN ('bound', 'encoding', 'ratios', 'unknown_team')"
    )


def _fill_intervals() -> None:
    connection = op.get_bind()
    epochs = sa.text("SELECT family, epoch, settings FROM ledger_epochs WHERE tests > 0")
    results = sa.text(
        "SELECT decision_id, effect, p_value, threshold FROM ledger_decisions "
        "WHERE family = :family AND epoch = :epoch AND effect <> 0 AND NOT p_is_bound "
        "AND p_value > 0 AND p_value < 1 AND threshold > 0 AND threshold < 1"
    )
    update = sa.text(
        "UPDATE ledger_decisions SET effect_low = :low, effect_high = :high WHERE decision_id = :id"
    )
    for family, epoch, settings in connection.execute(epochs.columns(settings=JSON)).all():
        ends = [
            {"id": decision_id, **_interval(settings["alternative"], *result)}
            for decision_id, *result in connection.execute(
                results, {"family": family, "epoch": epoch}
            )
        ]
        if ends:
            connection.execute(update, ends)


def _interval(alternative: str, effect: float, p: float, threshold: float) -> dict[str, Any]:
    """`fdrcore.intervals` as it stood at this format, which a migration must not follow."""
    tails = 2 if alternative == "two-sided" else 1
    side = {"greater": 1.0, "less": -1.0}.get(alternative, math.copysign(1, effect))
    z, critical = (-NormalDist().inv_cdf(x / tails or x) for x in (p, threshold))
    if not z or not 0 < (error := side * effect / z) < math.inf:
        return {"low": None, "high": None}
    near = side * effect - critical * error
    near = max(near, abs(effect) * 2**-52, 5e-324) if p <= threshold else min(near, 0.0)
    far = effect + side * critical * error if tails == 2 else math.inf
    ends = side * near + 0.0, far if math.isfinite(far) else None
    return dict(zip(("low", "high") if side > 0 else ("high", "low"), ends, strict=True))


def _add_tables() -> None:
    _create("ledger_marks", "name", {"value": TEXT}, {})
    decided = sa.inspect(op.get_bind()).get_columns("ledger_decisions")
    _create(
        "ledger_retractions",
        "retraction_id",
        {one["name"]: one["type"] for one in decided if not one["nullable"]}
        | dict.fromkeys(("decided_run_id", "decided_commit_id", "undone_run_id", "reason"), TEXT)
        | {"retracted_at": TIME, "combined_rows": JSON},
        {one["name"]: one["type"] for one in decided if one["nullable"]},
        indexed=("decision_id", "decided_commit_id", "experiment_key", "commit_id"),
    )
    names = "family", "team", "experiment_id", "variant", "metric", "experiment_key"
    _create(
        "ledger_registrations",
        "registration_id",
        dict.fromkeys((*names, "source", "position", "status", "run_id", "commit_id"), TEXT)
        | {"registered_at": TIME, "fixed": FLAG},
        {"started_at": TIME, "withdrawn_at": TIME, "epoch": WHOLE, "place": WHOLE}
        | {"threshold": REAL, "level": REAL, "decision_id": TEXT},
        indexed=("experiment_key", "commit_id"),
    )
    op.create_index(
        "ix_ledger_registrations_family", "ledger_registrations", ["family", "decision_id"]
    )


def _create(
    table: str,
    key: str,
    required: dict[str, Any],
    optional: dict[str, Any],
    indexed: tuple[str, ...] = (),
) -> None:
    op.create_table(
        table,
        sa.Column(key, TEXT, primary_key=True),
        *(sa.Column(name, kind, nullable=False) for name, kind in required.items()),
        *(sa.Column(name, kind) for name, kind in optional.items()),
    )
    for column in indexed:
        op.create_index(f"ix_{table}_{column}", table, [column])


def _add(table: str, required: dict[str, Any], optional: dict[str, Any]) -> None:
    for name, kind in required.items():
        op.add_column(table, sa.Column(name, kind, nullable=False, server_default=BLANK[kind]))
    for name, kind in optional.items():
        op.add_column(table, sa.Column(name, kind))


def _is_sqlite() -> bool:
    return op.get_bind().dialect.name == "sqlite"


def _drop_guards() -> None:
    for table in APPEND_ONLY:
        for name in ("no_update", "no_delete") if _is_sqlite() else (f"no_change ON {table}",):
            op.execute(f"DROP TRIGGER IF EXISTS {table}_{name}")


def _create_guards() -> None:
    message = "'decisions are append-only'"
    for table, deletable in DELETABLE.items():
        if _is_sqlite():
            for change, when in (("update", ""), ("delete", f"WHEN NOT ({deletable})")):
                op.execute(
                    f"CREATE TRIGGER {table}_no_{change} BEFORE {change} ON {table} {when} "
                    f"BEGIN SELECT RAISE(ABORT, {message}); END"
                )
            continue
        op.execute(
            f"CREATE TRIGGER {table}_no_change BEFORE UPDATE OR TRUNCATE ON {table} "
            "EXECUTE FUNCTION ledger_refuse_change()"
        )
        op.execute(
            f"CREATE OR REPLACE FUNCTION {table}_guard() RETURNS trigger LANGUAGE plpgsql AS $$ "
            f"BEGIN IF NOT ({deletable}) THEN RAISE EXCEPTION {message}; END IF; RETURN OLD; END $$"
        )
        op.execute(
            f"CREATE TRIGGER {table}_no_delete BEFORE DELETE ON {table} FOR EACH ROW "
            f"EXECUTE FUNCTION {table}_guard()"
        )
