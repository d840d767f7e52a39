"""What each source said, reasons as codes, one rule for names, evidence and standings."""

import hashlib
import json
import re
import unicodedata
from collections.abc import Callable
from typing import Any

import sqlalchemy as sa
from alembic import op

revision = "0003"
down_revision = "0002"

TEXT, REAL, FLAG = sa.String(), sa.Double[float](), sa.Boolean()
TIME, JSON, WHOLE = sa.DateTime(timezone=True), sa.JSON(), sa.Integer()
BLANK: dict[object, Any] = {
    TEXT: "",
    REAL: "0",
    WHOLE: "0",
    FLAG: sa.false(),
    TIME: "1970-01-01 00:00:00+00:00",
}
APPEND_ONLY = ("decisions", "members", "retractions")
KEYS = {
    "copies": "copy_id",
    "decisions": "decision_id",
    "members": "hypothesis_id",
    "retractions": "retraction_id",
    "revisions": "revision_id",
    "quarantine": "quarantine_id",
    "registrations": "registration_id",
}
WITH_RESULTS = ("copies", "revisions", *APPEND_ONLY)
NAMES = dict.fromkeys(("family", "team", "experiment_id", "variant", "metric"), TEXT)
PLACE = {"source": TEXT, "position": TEXT}


def upgrade() -> None:
    for table in APPEND_ONLY:
        name = "no_update" if _is_sqlite() else f"no_change ON ledger_{table}"
        op.execute(f"DROP TRIGGER IF EXISTS ledger_{table}_{name}")
    _complete_revisions()
    _keep_what_was_said()
    _code_reasons()
    _add("members", {}, {"cautions": TEXT, "share": REAL})
    _add("batches", {}, {"night": TIME, "opened": JSON, "through": TIME})
    _add("outbox", {"is_set_aside": FLAG, "is_withheld": FLAG}, {"address": TEXT})
    _let_empty_batches_go()
    for table in ("decisions", "retractions"):
        _add(table, {"claims": WHOLE}, {"notes": TEXT})
    for table in KEYS:
        _rewrite(table, "experiment_key", "experiment_id", _experiment_key)
    op.create_index("ix_ledger_members_experiment_key", "ledger_members", ["experiment_key"])
    _add_tables()
    _read_sources_again()
    for table in APPEND_ONLY:
        op.execute(
            f"CREATE TRIGGER ledger_{table}_no_update BEFORE UPDATE ON ledger_{table} "
            "BEGIN SELECT RAISE(ABORT, 'decisions are append-only'); END"
            if _is_sqlite()
            else f"CREATE TRIGGER ledger_{table}_no_change BEFORE UPDATE OR TRUNCATE "
            f"ON ledger_{table} EXECUTE FUNCTION ledger_refuse_change()"
        )


def _let_empty_batches_go() -> None:
    """A night that only raised deposits has no retraction to show when it is undone."""
    kept = (
        "OLD.tests > 0 AND NOT EXISTS (SELECT 1 FROM ledger_retractions r "
        "WHERE r.decided_commit_id = OLD.commit_id AND r.family = OLD.family)"
    )
    if _is_sqlite():
        op.execute("DROP TRIGGER IF EXISTS ledger_batches_no_delete")
    op.execute(
        f"CREATE TRIGGER ledger_batches_no_delete BEFORE DELETE ON ledger_batches WHEN {kept} "
        "BEGIN SELECT RAISE(ABORT, 'decisions are append-only'); END"
        if _is_sqlite()
        else "CREATE OR REPLACE FUNCTION ledger_batches_guard() RETURNS trigger LANGUAGE plpgsql "
        f"AS $$ BEGIN IF {kept} THEN RAISE EXCEPTION 'decisions are append-only'; END IF; "
        "RETURN OLD; END $$"
    )


def _complete_revisions() -> None:
    """A revision becomes a whole result, which an undo can put in the place of the decided one."""
    flags = dict.fromkeys(("p_is_bound", "direction_stated", "withdrawn", "announced"), FLAG)
    required = {"completed_at": TIME, "p_step": REAL, "read_by": TEXT, "hypothesis_id": TEXT}
    optional = {"test": TEXT, "doubt": TEXT, "e_value": REAL, "version": REAL}
    _add("revisions", flags | required, optional)
    of_decision = "FROM ledger_decisions d WHERE d.decision_id = ledger_revisions.decision_id"
    op.execute(
        "UPDATE ledger_revisions SET announced = TRUE, read_by = run_id, "
        f"completed_at = COALESCE((SELECT d.completed_at {of_decision}), seen_at), "
        "direction_stated = NOT higher_is_better OR "
        f"COALESCE((SELECT d.direction_stated {of_decision}), FALSE), "
        "e_value = (SELECT 1 / NULLIF(ledger_revisions.p_value, 0) "
        f"{of_decision} AND d.e_value IS NOT NULL), "
        "hypothesis_id = COALESCE((SELECT min(m.hypothesis_id) FROM ledger_members m "
        "WHERE m.decision_id = ledger_revisions.decision_id "
        "AND m.variant = ledger_revisions.variant AND m.metric = ledger_revisions.metric), "
        "CASE WHEN decided_p_value IS NULL THEN revision_id ELSE decision_id END)"
    )


def _keep_what_was_said() -> None:
    """Who gave a direction or a role was not kept, so these are marked as not exact."""
    for table in WITH_RESULTS:
        figures = "relative_effect", "std_error", "relative_error", "control_share"
        plan = dict.fromkeys(("started_at", "planned_end"), TIME)
        flags = dict.fromkeys(("is_look", "is_sequential"), FLAG)
        _add(table, {"said": TEXT} | flags, plan | dict.fromkeys(figures, REAL))
        if table != "copies":
            _add(table, {"role": TEXT}, {})
        role = "role" if table == "copies" else "'primary'"
        op.execute(
            f"UPDATE ledger_{table} SET role = {role}, said = '[null,' || CASE WHEN NOT "
            "direction_stated THEN 'null' WHEN higher_is_better THEN 'true' ELSE 'false' END "
            f"""|| ',null,"' || {role} || '",false]'"""
        )


def _code_reasons() -> None:
    """The one reader of the sentences that earlier formats hold."""

    def coded(text: str | None) -> str | None:
        unstated = re.fullmatch(
            r"nobody has said which way (.*) should go, and its name suggests that lower is "
            r"better\. If so, add a section `\[metrics\.(.*)\]` with the line .*",
            text or "",
            re.DOTALL,
        )
        reason = ["unstated_direction", unstated.groups()] if unstated else ["as_recorded", [text]]
        return text and json.dumps([reason], separators=(",", ":"))

    def fault(text: str) -> str:
        if re.search(r"p_value (is missing|[^;]* is not a number)", text):
            return "no_p_value"
        return "malformed" if re.match(r"the row has \d+ |role ", text) else "other"

    for table in WITH_RESULTS:
        _rewrite(table, "doubt", "doubt", coded)
    for table in ("decisions", "retractions"):
        op.execute(f"ALTER TABLE ledger_{table} RENAME COLUMN caution TO cautions")
        _rewrite(table, "cautions", "cautions", coded)
    _add("quarantine", {"fault": TEXT}, {})
    _rewrite("quarantine", "fault", "reason", fault)
    op.execute("UPDATE ledger_quarantine SET fault = 'conflict' WHERE conflict")
    op.execute("ALTER TABLE ledger_quarantine DROP COLUMN conflict")


def _experiment_key(name: str) -> str:
    """`fdrflow.model.names` as it stood at this format, which a migration must not follow."""
    key = unicodedata.normalize("NFKC", name).casefold().strip()
    if number := re.fullmatch(r"0*(\d+?)(?:\.0*)?", key):
        key = number[1]
    key = re.sub(r"(?<=[^\W_])[\s_-]+(?=[^\W\d_])|(?<=[^\W\d_])(?:[\s_]+|-)(?=\d)", "", key)
    key = re.sub(r"(?<=\d)[\s_]+(?=\d)", "-", key)
    return hashlib.sha256(json.dumps([key]).encode()).hexdigest()[:32]


def _add_tables() -> None:
    copies = sa.inspect(op.get_bind()).get_columns("ledger_copies")
    required, optional = (
        {one["name"]: one["type"] for one in copies if one["nullable"] == nullable}
        for nullable in (False, True)
    )
    required.pop("copy_id")
    _create("awaited", "copy_id", required, optional, "experiment_key")
    for name in ("hypothesis_id", "unit_id", "raw", "status", "withdrawn", "run_id"):
        del required[name]
    _create(
        "looks",
        "look_id",
        required | {"is_last": FLAG, "seen_at": TIME, "number": WHOLE, "jumped": FLAG},
        optional
        | {"treatment_users": REAL, "superseded_at": TIME}
        | dict.fromkeys(("added", "totals", "alarms"), JSON),
    )
    indexed = ["experiment_key", "superseded_at"]
    op.create_index("ix_ledger_looks_experiment_key", "ledger_looks", indexed)
    _create(
        "watches",
        "watch_id",
        NAMES
        | PLACE
        | {"experiment_key": TEXT, "read_by": TEXT, "is_silent": FLAG}
        | dict.fromkeys(("started_at", "first_seen_at"), TIME),
        {"planned_end": TIME, "threshold": REAL, "next_look_by": TIME},
        "experiment_key",
        "family",
    )
    named = NAMES | PLACE | {"experiment_key": TEXT, "unit_id": TEXT}
    _create("running", "running_id", named, {"started_at": TIME}, "experiment_key", "unit_id")
    statistics = "users", "conversions", "mean", "variance"
    _create(
        "results",
        "result_id",
        NAMES
        | PLACE
        | {"role": TEXT, "completed_at": TIME, "p_value": REAL, "p_is_bound": FLAG}
        | {"seen_at": TIME, "run_id": TEXT, "higher_is_better": FLAG, "direction_stated": FLAG},
        {"test": TEXT, "effect": REAL, "std_error": REAL, "doubt": TEXT, "file_hash": TEXT}
        | {"relative_effect": REAL, "e_value": REAL, "started_at": TIME, "planned_end": TIME}
        | {f"{arm}_{one}": REAL for one in statistics for arm in ("control", "treatment")},
        "run_id",
    )
    texts = "experiment_key family experiment_id team verdict reason reason_code variant run_id"
    _create(
        "experiments",
        "standing_id",
        dict.fromkeys(texts.split(), TEXT) | {"reconsider": FLAG, "is_open": FLAG},
        dict.fromkeys(("advice", "action", "action_by"), TEXT)
        | dict.fromkeys(("p_value", "threshold", "effect", "relative_effect"), REAL)
        | dict.fromkeys(("day", "chance_to_ship"), REAL)
        | dict.fromkeys(
            ("started_at", "planned_end", "evidence_at", "action_at", "remind_at"), TIME
        ),
        "experiment_key",
        "run_id",
    )
    texts = "experiment_key family team experiment_id variant action reason action_by verdict"
    done = dict.fromkeys(f"{texts} question run_id commit_id".split(), TEXT) | {"action_at": TIME}
    _create("actions", "action_id", done, {}, "experiment_key", "commit_id")
    for change in ("UPDATE", "DELETE"):
        op.execute(
            f"CREATE TRIGGER ledger_actions_no_{change.lower()} BEFORE {change} ON ledger_actions "
            + (
                "BEGIN SELECT RAISE(ABORT, 'actions are append-only'); END"
                if _is_sqlite()
                else "EXECUTE FUNCTION ledger_refuse_change()"
            )
        )
    lost = dict.fromkeys(("experiment_key", "variant", "verdict"), TEXT) | {"p_value": REAL}
    _create("lost", "decision_id", lost, {}, "experiment_key")
    _create("stale", "stale_id", {"experiment_keys": JSON}, {})


def _read_sources_again() -> None:
    """Whatever they still hold then becomes evidence, and says exactly what it said."""
    units = sa.table("ledger_units", sa.column("unit_id"), sa.column("marker", JSON))
    for unit_id, marker in op.get_bind().execute(sa.select(units)).all():
        again = units.update().values(marker=marker | {"rules": None})
        op.get_bind().execute(again.where(units.c.unit_id == unit_id))


def _rewrite(table: str, column: str, source: str, convert: Callable[[Any], object]) -> None:
    key, connection = KEYS[table], op.get_bind()
    read = sa.text(
        f"SELECT {key}, {source} FROM ledger_{table} WHERE {key} > :after "
        f"AND {source} IS NOT NULL ORDER BY {key} LIMIT 10000"
    )
    write = sa.text(f"UPDATE ledger_{table} SET {column} = :value WHERE {key} = :key")
    after = ""
    while rows := connection.execute(read, {"after": after}).all():
        connection.execute(write, [{"key": one, "value": convert(value)} for one, value in rows])
        after = rows[-1][0]


def _create(
    table: str, key: str, required: dict[str, Any], optional: dict[str, Any], *indexed: str
) -> None:
    op.create_table(
        f"ledger_{table}",
        sa.Column(key, TEXT, primary_key=True),
        *(sa.Column(name, kind, nullable=False) for name, kind in required.items()),
        *(sa.Column(name, kind) for name, kind in optional.items()),
    )
    for column in indexed:
        op.create_index(f"ix_ledger_{table}_{column}", f"ledger_{table}", [column])


def _add(table: str, required: dict[str, Any], optional: dict[str, Any]) -> None:
    for name, kind in (required | optional).items():
        blank = BLANK[kind] if name in required else None
        column = sa.Column(name, kind, nullable=name in optional, server_default=blank)
        op.add_column(f"ledger_{table}", column)


def _is_sqlite() -> bool:
    return op.get_bind().dialect.name == "sqlite"
