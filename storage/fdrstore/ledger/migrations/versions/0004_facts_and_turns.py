"""Facts and turns, in place of the tables between which rows were copied.

Decisions, standings and actions stay as they are, and each family's budget becomes a checkpoint.
The recipes of ids are copies of the model's at this format, which a migration must not follow.
Nothing here reads the clock, so a restored backup is migrated to the same ledger again.
"""

import hashlib
import json
import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from datetime import UTC, datetime, timedelta
from enum import IntEnum
from functools import lru_cache
from itertools import islice
from operator import itemgetter
from typing import Any

import sqlalchemy as sa
from alembic import op

revision = "0004"
down_revision = "0003"

Row = dict[str, Any]
Rows = dict[str, list[Row]]
"""One experiment's rows in one family, by the name of their old table."""

TYPES: dict[str, Any] = {
    "text": sa.String(),
    "whole": sa.Integer(),
    "long": sa.BigInteger(),
    "real": sa.Double(),
    "flag": sa.Boolean(),
    "time": sa.DateTime(timezone=True),
    "json": sa.JSON(none_as_null=True),
}
NAMES = "long: experiment_key text: family team experiment_id variant"
# Each column has the type before it. A question mark lets it be null.
COLUMNS = {
    "readings": "long: tick text: run_id unit_id source file_hash? time: seen_at",
    "facts": f"""{NAMES} metric kind position result_id? repeats? said? role doubt? sides? test?
        aim? margin? problem? fault? raw? advice? long: reading series content likeness?
        whole: number time: completed_at? started_at? planned_end? flag: higher_is_better
        direction_stated p_is_bound is_sequential is_daily is_last is_undated real: p_value? p_step
        e_value? effect? relative_effect? std_error? relative_error? control_share? control_users?
        treatment_users? control_conversions? treatment_conversions? control_mean? treatment_mean?
        control_variance? treatment_variance? planned_split? planned_days? weight? version?""",
    "rules": "text: rules_id rules",
    "turns": """text: family kind run_id commit_id rules_id? procedure? reason? long: tick
        whole: epoch time: at as_of announce_from? real: alpha? flag: has_unread""",
    "actions": f"""{NAMES} action_id action reason action_by verdict question run_id commit_id
        time: action_at""",
    "batches": """text: family whole: epoch batch tests discoveries long: turn time: window_start
        real: budget harm_budget?""",
    "epochs": """text: family reason? stopped? whole: epoch batches tests discoveries
        time: started_at decided_through? registers_since? real: next_threshold? budget?
        flag: is_signed json: settings? state? tally? metrics? checkpoint?""",
    "entries": f"""{NAMES} metric registration_id aim status decision_id? long: turn
        time: started_at? planned_end? registered_at? withdrawn_at? flag: extend fixed is_news
        real: min_days? weight threshold? level? whole: epoch? place? json: claims? spent_on?""",
    "decisions": f"""{NAMES} metric decision_id verdict aim cautions? notes? direction? long: turn
        whole: epoch sequence batch claims time: window_start completed_at flag: late discovery
        announced p_is_bound higher_is_better real: p_value level threshold given_p? effect?
        relative_effect? effect_low? effect_high? needed_effect? more_users?""",
    "experiments": f"""{NAMES} metric standing_id verdict reason reason_code aim advice? action?
        action_by? run_id flag: reconsider is_open is_pending real: p_value? threshold? effect?
        relative_effect? needed_effect? adjusted_effect? day? chance_to_ship? more_days? more_users?
        time: started_at? planned_end? evidence_at? action_at? remind_at?""",
    "retractions": f"""{NAMES} metric retraction_id decision_id direction? verdict decided_run_id
        decided_commit_id undone_run_id? reason run_id commit_id whole: epoch time: completed_at
        decided_at retracted_at real: p_value threshold effect? flag: discovery announced""",
    "revisions": f"""{NAMES} metric revision_id decision_id source position run_id commit_id
        real: decided_p_value? decided_effect? p_value effect? flag: higher_is_better rerun
        time: seen_at""",
    "quarantine": f"""{NAMES} metric quarantine_id unit_id source position fault reason raw run_id
        commit_id resolution? time: seen_at resolved_at?""",
    "stale": "text: stale_id family whole: size json: experiment_keys?",
}
KEYS = {
    "readings": "tick",
    "facts": "reading number",
    "rules": "rules_id",
    "turns": "family tick",
    "actions": "action_id",
    "batches": "family epoch batch",
    "epochs": "family epoch",
    "entries": "registration_id turn",
    "decisions": "family turn sequence",
    "experiments": "standing_id",
    "retractions": "retraction_id",
    "revisions": "revision_id",
    "quarantine": "quarantine_id",
    "stale": "stale_id",
}
INDEXED = {
    "experiment_key": """facts actions entries decisions experiments retractions revisions
        quarantine""",
    "commit_id": "turns actions retractions revisions quarantine",
    "run_id": "readings turns",
    "unit_id": "readings",
}
NEVER_UPDATED = ("facts", "batches", "decisions", "actions", "retractions")
NEVER_DELETED = ("actions", "retractions")

OF_EXPERIMENTS = (
    *("decisions", "members", "copies", "revisions", "quarantine", "looks", "running"),
    *("watches", "registrations", "experiments"),
)
OLD = (*OF_EXPERIMENTS, "results", "actions", "retractions", "awaited", "lost", "stale")
OLD_BUDGETS = ("batches", "epochs")
ARMS = [
    f"{arm}_{figure}"
    for figure in ("users", "conversions", "mean", "variance")
    for arm in ("control", "treatment")
]
MARKER_KEYS = "stamp content recheck_at cursor running label causes arms unfinished remote"
SECOND_THOUGHTS = ("late_guardrail", "pointing", "reversal")
UNREPORTED = "its registration"
"""The source of a result that stood in for one that never came."""
VERDICTS = ("ship", "review", "roll_back", "inconclusive")
RETIRED_REASONS = {
    "above_alpha": "p is above alpha ({:g})",
    "arms_harmed": "{} did harm, and should be rolled back",
    "guardrail_at_most": "{} is at most {} worse{}",
    "guardrail_better": "{} is at least {} better",
    "guardrail_quarantined": "{} is in quarantine",
    "guardrail_unsigned": "{} shows no clear change, but {}",
    "metric_in_doubt": "{} may have got worse: {}",
    "more_arms": "{:,} more did no better, or are held back",
    "other_arm": "{} ({}) {}",
    "other_arm_held": "{} ({}) {}, and is held back as {}",
    "unfinished": "{} has no final result, and the experiment has no plan",
}
NEW_EPOCH = "Each experiment is now one test, so the upgrade began a new budget."
TIME_ZERO = datetime(1970, 1, 1, tzinfo=UTC)
AT_ONCE = 500


class Age(IntEnum):
    """The order of the readings. Only the last come after the decisions."""

    ARCHIVED = 0
    FORMER = 1
    REMOVED = 2
    CURRENT = 3
    AFTER_DECISION = 4


def upgrade() -> None:
    connection = op.get_bind()
    old_names = (*OLD, *OLD_BUDGETS)
    any_row = " OR ".join(f"EXISTS (SELECT 1 FROM ledger_{name})" for name in (*old_names, "units"))
    is_used = connection.scalar(sa.text(f"SELECT {any_row}"))
    op.execute("ALTER TABLE ledger_units DROP COLUMN running")
    for name in old_names:
        if not is_used:
            op.execute(f"DROP TABLE ledger_{name}")
            continue
        op.execute(f"ALTER TABLE ledger_{name} RENAME TO old_{name}")
        if not _is_sqlite():
            op.execute(f"ALTER INDEX IF EXISTS ledger_{name}_pkey RENAME TO old_{name}_pkey")
    tables = {name: _create(name) for name in COLUMNS}
    if is_used:
        _Conversion(connection, tables).carry_out()
        for name in old_names:
            op.execute(f"DROP TABLE old_{name}")
    _add_indexes()
    _add_guards()


def _create(name: str) -> sa.Table:
    parts: list[Any] = []
    for word in COLUMNS[name].split():
        if word.endswith(":"):
            kind = TYPES[word[:-1]]
        else:
            column, is_optional = word.rstrip("?"), word.endswith("?")
            parts.append(sa.Column(column, kind, nullable=is_optional, autoincrement=False))
    parts.append(sa.PrimaryKeyConstraint(*KEYS[name].split()))
    if name == "decisions":
        parts += (
            sa.CheckConstraint("p_value BETWEEN 0 AND 1", name="decision_p_value"),
            sa.CheckConstraint("discovery = (p_value <= threshold)", name="decision_discovery"),
        )
    return op.create_table(f"ledger_{name}", *parts, sqlite_with_rowid=name != "batches")


def _add_indexes() -> None:
    indexes = [
        (table, column, f"({column})") for column in INDEXED for table in INDEXED[column].split()
    ]
    is_pending = "is_pending = 1" if _is_sqlite() else "is_pending"
    indexes += (
        ("facts", "likeness", "(likeness) WHERE likeness IS NOT NULL"),
        ("entries", "turn", "(family, turn)"),
        ("decisions", "ships", "(decision_id) WHERE verdict = 'ship'"),
        ("experiments", "pending", f"(family) WHERE {is_pending}"),
    )
    for table, name, columns in indexes:
        op.execute(f"CREATE INDEX ix_ledger_{table}_{name} ON ledger_{table} {columns}")


def _add_guards() -> None:
    action = "BEGIN SELECT RAISE(ABORT, 'decisions are append-only'); END"
    if not _is_sqlite():
        action = "EXECUTE FUNCTION ledger_refuse_change()"
        for table in ("decisions", "batches", "members", "retractions"):
            op.execute(f"DROP FUNCTION IF EXISTS ledger_{table}_guard")
    for change, tables in (("update", NEVER_UPDATED), ("delete", NEVER_DELETED)):
        events = "update OR truncate" if change == "update" and not _is_sqlite() else change
        for table in (f"ledger_{name}" for name in tables):
            op.execute(f"CREATE TRIGGER {table}_no_{change} BEFORE {events} ON {table} {action}")


def _is_sqlite() -> bool:
    return op.get_bind().dialect.name == "sqlite"


class _Conversion:
    """Fills the new tables from the old ones, a few hundred experiments at a time."""

    def __init__(self, connection: sa.Connection, tables: dict[str, sa.Table]) -> None:
        self._connection, self._new = connection, tables
        kept = ("runs", "units", "notices", "outbox", "marks")
        names = {name: f"old_{name}" for name in (*OLD, *OLD_BUDGETS)}
        names |= {name: f"ledger_{name}" for name in kept}
        metadata = sa.MetaData()
        metadata.reflect(connection, only=list(names.values()), resolve_fks=False)
        self._old = {name: metadata.tables[stored] for name, stored in names.items()}
        self._runs = {run["run_id"]: run for run in self._all("runs")}
        no_run = {"run_id": "upgrade", "started_at": TIME_ZERO, "as_of": TIME_ZERO}
        self._last_run = max(self._runs.values(), key=itemgetter("started_at"), default=no_run)
        self._epochs: dict[str, dict[int, Row]] = defaultdict(dict)
        for epoch in self._all("epochs"):
            self._epochs[epoch["family"]][epoch["epoch"]] = epoch
        self._units: dict[str, str] = {}
        self._doubts: dict[str, str] = {}
        self._heard: set[str] = set()
        self._readings: dict[tuple[Any, ...], Row] = {}
        self._facts_read: Counter[int] = Counter()
        self._last_tick = 0
        self._unsaved: Rows = defaultdict(list)
        self._changed_runs: set[tuple[str, str]] = set()
        # What each family's experiments show of it, for its epoch.
        self._signed: set[str] = set()
        self._with_several_rows: set[str] = set()
        self._metrics: dict[str, dict[str, bool]] = defaultdict(dict)
        self._registers_since: dict[str, datetime] = {}

    def carry_out(self) -> None:
        self._read_sources_again()
        self._convert_notices()
        self._rename_left_out()
        self._insert("turns", self._turns())
        op.execute("CREATE INDEX old_turns ON ledger_turns (family, commit_id, run_id)")
        op.execute("CREATE INDEX old_result_names ON old_results (experiment_id)")
        self._insert("batches", self._all("batches"))
        self._insert("facts", self._archived())
        self._insert("retractions", self._all("retractions"))
        self._insert("quarantine", self._all("quarantine"))
        self._insert("revisions", (row for row in self._all("revisions") if row["announced"]))
        self._insert("actions", map(_action, self._all("actions")))
        for rows in self._experiments():
            self._convert(rows)
        self._insert("readings", self._readings.values())
        self._insert("epochs", self._all_epochs())
        self._queue_for_warehouse()
        op.execute("DROP INDEX old_turns")
        # Without this mark, the next run derives every standing afresh.
        op.execute("DELETE FROM ledger_marks WHERE name = 'interpreted under'")

    def _rows(self, query: Any) -> Iterator[Row]:
        found = self._connection.execute(query, execution_options={"yield_per": AT_ONCE})
        names = list(found.keys())
        for row in found:
            values = (_in_utc(value) if type(value) is datetime else value for value in row)
            yield dict(zip(names, values, strict=True))

    def _all(self, name: str, *conditions: Any) -> Iterator[Row]:
        """Yield an old table's rows, each with the tick of its turn if it gets one."""
        table, turns = self._old[name], self._new["turns"].c
        query = sa.select(table).where(*conditions).order_by(*table.primary_key)
        if name in ("batches", "decisions", "registrations", "watches"):
            own = _turn_of(table)
            tick = sa.select(turns.tick).where(*(turns[column.name] == column for column in own))
            query = query.add_columns(tick.scalar_subquery().label("turn"))
        return self._rows(query)

    def _insert(self, name: str, rows: Iterable[Row]) -> None:
        table, rows = self._new[name], iter(rows)
        columns = table.c.keys()
        while some := list(islice(rows, AT_ONCE)):
            for row in some if "experiment_key" in columns else ():
                row["experiment_key"] = _experiment_key(row["experiment_id"])
            values = [{column: row.get(column) for column in columns} for row in some]
            self._connection.execute(table.insert(), values)

    def _update(self, name: str, row: Row, **values: Any) -> None:
        [key] = self._old[name].primary_key
        self._connection.execute(self._old[name].update().where(key == row[key.name]), values)

    def _read_sources_again(self) -> None:
        for unit in list(self._all("units")):
            marker = {k: v for k, v in unit["marker"].items() if k in MARKER_KEYS.split()}
            self._update("units", unit, marker=marker)
            self._units[marker.get("label") or unit["source"]] = unit["unit_id"]

    def _convert_notices(self) -> None:
        """End the kinds that are gone, and have those about a standing name its experiment."""
        columns = self._old["notices"].c
        gone = columns.kind.in_(["dependence", "not_back", "unused_margin"])
        ending = self._old["notices"].update().where(gone, columns.resolved_at.is_(None))
        self._connection.execute(ending, {"resolved_at": self._last_run["started_at"]})
        for notice in list(self._all("notices", columns.kind.in_([*SECOND_THOUGHTS, "reminder"]))):
            table, key = self._old["decisions"], notice["subject"]
            if notice["kind"] == "reminder":
                table, key = self._old["experiments"], key[0]
            elif notice["resolved_at"] is None:
                self._doubts[str(key)] = notice["text"]
            name = sa.select(table.c.experiment_id).where(table.primary_key.c[0] == str(key))
            self._update("notices", notice, subject=self._connection.scalar(name), cause=None)

    def _rename_left_out(self) -> None:
        """That warning is now known by the text of its first row, which is to be read again."""
        told = self._old["notices"].c
        standing = self._all("notices", told.kind == "left_out", told.resolved_at.is_(None))
        held = self._old["quarantine"].c
        for family, notice in {notice["family"]: notice for notice in standing}.items():
            is_lacking = held.family == family, held.fault == "no_p_value"
            rows = self._all("quarantine", *is_lacking, held.resolved_at.is_(None))
            raw = min((row["raw"] for row in rows), default="")
            self._update("notices", notice, notice_id=_id("left_out", family, raw), subject=raw)

    def _turns(self) -> Iterator[Row]:
        """Yield a turn for each transaction that decided, registered or began to watch."""
        parts = []
        for name, time in (
            *(("batches", "decided_at"), ("decisions", "decided_at")),
            *(("registrations", "registered_at"), ("watches", "first_seen_at")),
        ):
            at = self._old[name].c[time]
            decided_at = at if time == "decided_at" else sa.cast(sa.null(), at.type)
            own = _turn_of(self._old[name])
            parts.append(sa.select(*own, decided_at.label("decided_at"), at.label("known_at")))
        every = sa.union_all(*parts).subquery().c
        names = every.family, every.epoch, every.commit_id, every.run_id
        latest = sa.func.coalesce(sa.func.max(every.decided_at), sa.func.max(every.known_at))
        query = sa.select(*names, latest.label("at")).group_by(*names)
        family, tick = None, 0
        for turn in self._rows(query.order_by(every.family, "at", *names[1:])):
            microseconds = (turn["at"] - TIME_ZERO) // timedelta(microseconds=1)
            tick = max(microseconds, tick + 1 if turn["family"] == family else 0)
            family, self._last_tick = turn["family"], max(self._last_tick, tick)
            settings = self._epochs[family].get(turn["epoch"], {}).get("settings") or {}
            yield turn | {
                "tick": tick,
                "kind": "migrated",
                "as_of": self._runs.get(turn["run_id"], {}).get("as_of", turn["at"]),
                "procedure": settings.get("procedure"),
                "alpha": settings.get("params", {}).get("alpha"),
                "has_unread": False,
            }

    def _archived(self) -> Iterator[Row]:
        for result in self._all("results"):
            reading = {name: result[name] for name in ("run_id", "file_hash", "seen_at")}
            yield self._placed(_fact(result, "archived"), Age.ARCHIVED, **reading)

    def _placed(self, fact: Row, age: Age, **of_reading: Any) -> Row:
        """Give a fact its place in a reading. All that a unit still says is in one of them."""
        unit_id = fact.get("unit_id") or self._units.get(fact["source"]) or _id(fact["source"])
        key = age, unit_id, fact["source"], *of_reading.values()
        if key not in self._readings:
            first = max(age * 10**9, self._last_tick if age == Age.AFTER_DECISION else 0)
            self._readings[key] = {
                "tick": first + len(self._readings) + 1,
                "run_id": self._last_run["run_id"],
                "unit_id": unit_id,
                "source": fact["source"],
                "seen_at": self._last_run["started_at"],
            } | of_reading
            self._changed_runs.add(("results", self._readings[key]["run_id"]))
        tick = self._readings[key]["tick"]
        self._facts_read[tick] += 1
        return fact | {"reading": tick, "number": self._facts_read[tick] - 1}

    def _experiments(self) -> Iterator[Rows]:
        """Yield each experiment's old rows, and save what is made of them after each piece."""
        keys = sa.union(*(sa.select(self._old[name].c.experiment_key) for name in OF_EXPERIMENTS))
        every = (row["experiment_key"] for row in self._rows(keys.order_by("experiment_key")))
        marks = self._old["marks"].c
        while some := list(islice(every, AT_ONCE)):
            found: dict[tuple[str, str], Rows] = defaultdict(lambda: defaultdict(list))
            for name in OF_EXPERIMENTS:
                for row in self._all(name, self._old[name].c.experiment_key.in_(some)):
                    found[row["family"], row["experiment_id"]][name].append(row)
            ids = {experiment_id for _, experiment_id in found}
            for row in self._all("results", self._old["results"].c.experiment_id.in_(ids)):
                if rows := found.get((row["family"], row["experiment_id"])):
                    rows["results"].append(row)
            decisions = self._old["decisions"].c
            # A recovery marked each verdict that people had heard from the ledger that was lost.
            is_heard = (marks.name == decisions.decision_id) & (marks.value == decisions.verdict)
            is_pending = decisions.commit_id.in_(sa.select(self._old["outbox"].c.reference))
            is_here = decisions.experiment_key.in_(some)
            heard = sa.select(marks.name).where(is_heard, is_pending, is_here)
            self._heard = set(self._connection.scalars(heard))
            yield from found.values()
            for name, unsaved in self._unsaved.items():
                self._insert(name, unsaved)
            self._unsaved.clear()

    def _convert(self, rows: Rows) -> None:
        named = next(found[0] for found in rows.values())
        family, lead = named["family"], _leading(rows["decisions"])
        epochs = sorted(self._epochs[family].items(), reverse=True)
        settings: Row = next((epoch["settings"] for _, epoch in epochs if epoch["settings"]), {})
        facts = []
        for fact, age in self._facts(rows, is_decided=lead is not None):
            if fact["role"] == "primary" and settings.get("alternative") in ("greater", "less"):
                fact["sides"] = settings["alternative"]
            facts.append(self._placed(_with_arms(fact, rows["results"]), age))
        entries = list(_entries(rows, lead))
        self._unsaved["facts"] += facts
        self._unsaved["entries"] += entries
        for decision in rows["decisions"]:
            decision["announced"] &= decision["decision_id"] not in self._heard
            decision |= {"aim": "win", "given_p": _given_p(decision, facts)}
            decision["cautions"] = _reasons(decision["cautions"])
            decision["notes"] = _reasons(decision["notes"], "Also, ")
            self._unsaved["decisions"].append(decision)
        self._keep_standing(rows, lead, facts)

        measured = [fact for fact in facts if fact.get("p_value") is not None]
        for fact in measured if lead else ():
            if not self._metrics[family].get(fact["metric"]):
                self._metrics[family][fact["metric"]] = fact["role"] == "guardrail"
        if any(fact["effect"] is not None for fact in measured):
            self._signed.add(family)
        series = {(fact["variant"], fact["metric"]) for fact in measured}
        if max(len(series), len(rows["decisions"]), len(rows["registrations"])) > 1:
            self._with_several_rows.add(family)
        for registration in rows["registrations"]:
            at: datetime = registration["registered_at"]
            self._registers_since[family] = min(at, self._registers_since.get(family, at))
            self._changed_runs.add(("registrations", registration["run_id"]))

    def _facts(self, rows: Rows, *, is_decided: bool) -> Iterator[tuple[Row, Age]]:
        """Yield all that sources and people have said of one experiment, and that still counts."""
        looks = [look for look in rows["looks"] if look["number"]]
        for look in looks:
            # Its file may have gone, and must then not dispute another file's correction.
            yield from _stated(_look(look), is_withdrawn=look["source"] not in self._units)
        used = [member for member in rows["members"] if not member["quarantined"]]
        used += (decision for decision in rows["decisions"] if not decision["members"])
        for row in used:
            if row["source"] != UNREPORTED and not (looks and row["is_look"]):
                yield _fact(row, "look" if row["is_look"] else "result"), Age.FORMER
        for copy in rows["copies"]:
            if is_decided and copy["status"] == "waiting":
                # Any digest but 0 makes it news, and so the next run gives it a revision.
                yield _fact(copy, "result") | {"content": 1}, Age.AFTER_DECISION
            elif copy["status"] != "spare" or not (is_decided or copy["withdrawn"]):
                yield from _stated(_fact(copy, "result"), is_withdrawn=copy["withdrawn"])
        for change in sorted(rows["revisions"], key=itemgetter("seen_at")):
            if not change["withdrawn"]:
                yield _fact(change, "result"), Age.AFTER_DECISION
        for held in rows["quarantine"]:
            if held["resolved_at"] is None and held["fault"] != "conflict":
                fact = _fact(held, "result") | {"problem": held["reason"], "raw": held["raw"]}
                yield fact, Age.AFTER_DECISION if is_decided else Age.CURRENT
        for mention in () if looks or is_decided else rows["running"]:
            undated = {"completed_at": self._last_run["as_of"], "is_undated": True}
            yield _fact(mention | undated, "look"), Age.CURRENT
        if registration := _merged(rows["registrations"]):
            for kind in ("registered", "withdrawn"):
                if at := registration[f"{kind}_at"]:
                    command = registration | {"completed_at": at, "source": "fdrflow register"}
                    yield _fact(command | {"started_at": None}, kind), Age.CURRENT

    def _keep_standing(self, rows: Rows, lead: Row | None, facts: list[Row]) -> None:
        """Before format 0003 there were none, and a run may have died before it stored one."""
        stored = next(iter(rows["experiments"]), None)
        claims = [fact for fact in facts if fact["role"] == "primary" and fact["experiment_id"]]
        if stored and (lead is None or stored["verdict"] in VERDICTS):
            standing = stored
        elif lead:
            doubt = self._doubts.get(lead["decision_id"]) or _doubt(lead, rows)
            standing = _decided_standing(lead, doubt)
        elif claims:
            standing = _undecided_standing(claims)
        else:
            return
        if standing is not stored:
            standing["standing_id"] = _id("standing", standing["family"], standing["experiment_id"])
            standing["run_id"] = (stored or lead or self._last_run)["run_id"]
        self._changed_runs.add(("experiments", standing["run_id"]))
        added = {"metric": lead["metric"] if lead else "", "aim": "win", "is_pending": not lead}
        self._unsaved["experiments"].append(standing | added)

    def _all_epochs(self) -> Iterator[Row]:
        """Yield each family's epochs, the last with its checkpoint. One of rows gets a new one."""
        for family in sorted({*self._epochs, *self._registers_since}):
            epochs = [epoch for _, epoch in sorted(self._epochs[family].items())]
            if not epochs and family not in self._registers_since:
                continue
            epochs = epochs or [self._empty_epoch(family, 1)]
            last = epochs[-1]
            is_bare = family not in self._signed and family not in self._with_several_rows
            if last["settings"] and last["settings"].get("unit") != "experiment" and not is_bare:
                carried = {"reason": NEW_EPOCH, "decided_through": last["decided_through"]}
                epochs.append(self._empty_epoch(family, last["epoch"] + 1) | carried)
                self._leave_notice(family)
            for epoch in epochs:
                is_one_sided = (epoch["settings"] or {}).get("unit") == "experiment"
                epoch["is_signed"] = is_one_sided and family in self._signed
                epoch["settings"] = epoch["settings"] and _settings(epoch["settings"])
                epoch["metrics"] = self._metrics[family]
                epoch["registers_since"] = self._registers_since.get(family)
            names = self._new["epochs"].c.keys()
            then = {name: epochs[-1].get(name) for name in names if name != "checkpoint"}
            epochs[-1]["checkpoint"] = json.loads(json.dumps(then, default=datetime.isoformat))
            yield from epochs

    def _empty_epoch(self, family: str, number: int) -> Row:
        counts = {"batches": 0, "tests": 0, "discoveries": 0, "tally": {}, "settings": None}
        return counts | {
            "family": family,
            "epoch": number,
            "started_at": self._last_run["started_at"],
        }

    def _leave_notice(self, family: str) -> None:
        """Only a run knows who is to hear. It raises each notice that has no run yet."""
        at = self._last_run["started_at"]
        notice = {
            "notice_id": _id("new_epoch", family, None),
            "kind": "new_epoch",
            "family": family,
        }
        notice["text"] = f"{NEW_EPOCH} Its earlier decisions stand, and none is tested again."
        unraised = {"team": "", "run_id": "", "commit_id": "", "seen_at": at, "resolved_at": at}
        self._connection.execute(self._old["notices"].insert(), notice | unraised)

    def _queue_for_warehouse(self) -> None:
        entry = {"destination": "warehouse", "label": "the warehouse", "peers": ["warehouse"]}
        state = {"created_at": self._last_run["started_at"], "attempts": 0}
        for table, run_id in sorted(self._changed_runs):
            own = {"entry_id": _id(revision, table, run_id), "topic": table, "reference": run_id}
            self._connection.execute(self._old["outbox"].insert(), entry | state | own)


def _turn_of(table: sa.Table) -> list[Any]:
    """Return what names the turn of an old row. A watch has no epoch and no transaction."""
    own, first = table.c, sa.literal_column("1", sa.Integer)
    if "commit_id" not in own:
        none = sa.literal_column("''", sa.String).label("commit_id")
        return [own.family, first.label("epoch"), none, own.read_by.label("run_id")]
    epoch = sa.func.coalesce(own.epoch, first)
    return [own.family, epoch.label("epoch"), own.commit_id, own.run_id]


def _fact(row: Row, kind: str) -> Row:
    """Return the fact that an old row states, with no place in a reading yet."""
    flags = "direction_stated", "p_is_bound", "is_sequential", "is_daily", "is_last", "is_undated"
    fact: Row = dict.fromkeys(flags, False) | {"role": "primary", "higher_is_better": True}
    fact |= {"p_step": 0.0} | row | {"kind": kind, "content": 0, "raw": None}
    fact["said"] = _said(row.get("said"), fact["role"])
    if kind != "archived" and fact.get("doubt"):
        [(code, arguments)] = json.loads(fact["doubt"])
        fact["doubt"] = json.dumps([code, *arguments])
    unnamed = "" if fact["role"] == "primary" else f" {fact['role']}"
    names = [fact["family"], fact["experiment_id"], fact["variant"], fact["metric"] or unnamed]
    if kind != "result":
        names += kind, str(0 if fact["is_undated"] else fact["completed_at"].timestamp())
    return fact | {"series": _digest("\0".join(names))}


@lru_cache(maxsize=1024)
def _said(text: str | None, role: str) -> str | None:
    """Before format 0003, only what was concluded of a row was kept, and not who had said it.

    So a setting that would turn such a row around puts it in doubt, and none makes a claim of it.
    """
    said: list[str | bool | None]
    if not text:
        said = [None, None, None, None if role == "primary" else role, None]
    elif (old := json.loads(text))[4]:
        said = [*old[:4], None]
    else:
        row_role = "guardrail" if old[3] == "guardrail" else None
        said = [old[1], old[1], row_role, old[3], None if old[3] == "primary" else False]
    is_blank = all(word is None for word in said)
    return None if is_blank else json.dumps(said, separators=(",", ":"))


def _look(look: Row) -> Row:
    fact = _fact(look, "look")
    if look["added"]:
        fact |= dict(zip(ARMS, look["added"], strict=True)) | {"is_daily": True}
    if look["effect"] is None and "look_unusable" in (look["doubt"] or ""):
        fact |= {"p_value": None, "doubt": None}
    return fact


def _stated(fact: Row, *, is_withdrawn: bool) -> Iterator[tuple[Row, Age]]:
    yield fact, Age.FORMER if is_withdrawn else Age.CURRENT
    if is_withdrawn:
        names = ("family", "team", "experiment_id", "variant", "metric", "source", "position")
        removal = _fact({name: fact[name] for name in names}, "result")
        own = {"kind": "removed", "series": fact["series"], "unit_id": fact.get("unit_id")}
        yield removal | own, Age.REMOVED


def _with_arms(fact: Row, results: list[Row]) -> Row:
    """Add the arms' figures, which only the table of results has kept."""

    def finding(row: Row) -> list[Any]:
        return [
            row["variant"],
            row["metric"],
            _rounded(row.get("p_value")),
            _rounded(row.get("effect")),
        ]

    same = (result for result in results if finding(result) == finding(fact))
    if fact["kind"] != "result" or not (result := next(same, None)):
        return fact
    fact |= {name: result[name] for name in ARMS}
    has_levels = fact["control_conversions"] is not None or fact["control_mean"] is not None
    if fact["control_users"] is not None and has_levels:
        names = fact["family"], _name_key(fact["variant"]), _name_key(fact["metric"])
        figures = [_rounded(fact[name]) for name in ("p_value", "effect", *ARMS)]
        fact["likeness"] = _digest(repr([*names, fact["completed_at"].timestamp(), figures]))
    return fact


def _given_p(decision: Row, facts: list[Row]) -> float | None:
    """Return the own p-value of the row that drove a decision."""
    if decision["source"] == UNREPORTED:
        return None
    figures = itemgetter("variant", "metric", "effect")
    measured = (fact for fact in facts if fact.get("p_value") is not None)
    drivers = (fact for fact in measured if figures(fact) == figures(decision))
    by_distance = sorted(drivers, key=lambda f: abs(f["completed_at"] - decision["completed_at"]))
    return float((by_distance[0] if by_distance else decision)["p_value"])


def _leading(decisions: list[Row]) -> Row | None:
    """Choose the decision that speaks for an experiment whose rows were tested one by one."""
    harmed = {decision["variant"] for decision in decisions if decision["verdict"] == "roll_back"}

    def rank(decision: Row) -> tuple[bool, int, float]:
        is_overruled = decision["variant"] in harmed and decision["verdict"] != "roll_back"
        return is_overruled, VERDICTS.index(decision["verdict"]), decision["p_value"]

    return min(decisions, key=rank, default=None)


def _merged(registrations: list[Row]) -> Row | None:
    """Return one registration for all of an experiment's. It is withdrawn if they all are."""
    if not registrations:
        return None
    first = min(registrations, key=itemgetter("registered_at"))
    withdrawals = [registration["withdrawn_at"] for registration in registrations]
    withdrawn_at = max(withdrawals) if all(withdrawals) else None
    status = "withdrawn" if withdrawn_at else "running"
    return first | {"variant": "", "metric": "", "withdrawn_at": withdrawn_at, "status": status}


def _entries(rows: Rows, lead: Row | None) -> Iterator[Row]:
    """Yield its registrations, with its plan. Only a decided experiment keeps several."""
    planned = [watch for watch in rows["watches"] if watch["planned_end"]]
    plan = {name: watch[name] for watch in planned for name in ("started_at", "planned_end")}
    known = rows["registrations"]
    if not (lead and known):
        whole = [merged] if (merged := _merged(known)) else planned
        known = [
            row
            | {"registration_id": _id("registration", row["family"], row["experiment_id"], "", "")}
            for row in whole
        ]
    for row in known:
        entry = {"status": "running", "fixed": False, "extend": False, "aim": "win", "weight": 1.0}
        entry |= row | plan | {"is_news": bool(row.get("commit_id")) and not lead}
        if "registered_at" not in row:
            entry["threshold"] = None  # A watch has only a copy of its deposit's.
        elif lead and row["decision_id"] is None:
            entry["decision_id"] = lead["decision_id"]
            entry["status"] = "withdrawn" if row["withdrawn_at"] else "reported"
        yield entry


def _action(action: Row) -> Row:
    """Only the advice to stop a harm now asks about one arm."""
    advice = re.match(r"\w+ (check_data|stop_futile) ", action["question"])
    return action | {"question": advice[0]} if advice else action


def _reasons(text: str | None, opening: str = "") -> str | None:
    """Spell out each reason that no longer has these words. A note must stand as a sentence."""
    reasons = [
        ["as_recorded", [opening + RETIRED_REASONS[code].format(*arguments)]]
        if code in RETIRED_REASONS
        else [code, arguments]
        for code, arguments in json.loads(text or "[]")
    ]
    return json.dumps(reasons, separators=(",", ":")) if reasons else None


def _doubt(decision: Row, rows: Rows) -> str | None:
    """Say what came after a ship and speaks against it, since the first format kept no record."""

    def is_worse(row: Row) -> bool:
        return bool(row["effect"]) and (row["effect"] > 0) != row["higher_is_better"]

    if decision["verdict"] != "ship":
        return None
    own_arm = ("", decision["variant"])
    for row in rows["copies"]:
        is_guardrail = row["role"] == "guardrail" and row["variant"] in own_arm
        if is_guardrail and is_worse(row) and row["p_value"] <= decision["alpha"]:
            return f"Reconsider: its guardrail {row['metric']} got worse."
    for row in rows["revisions"]:
        is_its_row = (row["variant"], row["metric"]) == (decision["variant"], decision["metric"])
        if is_its_row and (is_worse(row) or row["p_value"] > decision["threshold"]):
            return f"Reconsider: its result was corrected to p = {row['p_value']:.3g}."
    return None


def _decided_standing(decision: Row, doubt: str | None) -> Row:
    verdict = decision["verdict"]
    codes = {"ship": "improved", "roll_back": "harmed", "inconclusive": "weak_evidence"}
    test = f"p = {decision['p_value']:.3g}, with a threshold of {max(decision['threshold'], 0):.3g}"
    if verdict == "review":
        test += ", and it is not clear that the change is for the better"
    return decision | {
        "reason": doubt or f"{verdict.replace('_', ' ').capitalize()}: {test}.",
        "reason_code": "as_recorded" if doubt else codes.get(verdict, "as_recorded"),
        "reconsider": bool(doubt),
        "is_open": bool(doubt) or verdict != "inconclusive",
        "evidence_at": decision["completed_at"],
    }


def _undecided_standing(facts: list[Row]) -> Row:
    names = {name: facts[0][name] for name in ("family", "team", "experiment_id")}
    has_ended = any(fact["kind"] == "result" for fact in facts)
    verdict, code = ("waiting", "undecided") if has_ended else ("running", "running")
    reason = f"{verdict.capitalize()}: the next run will say more."
    flags = {"reconsider": False, "is_open": False}
    return (
        names | flags | {"variant": "", "verdict": verdict, "reason": reason, "reason_code": code}
    )


def _settings(old: Row) -> Row:
    """A `max_p` that is alpha was the default of a family of rows, and so is no one-sided cap."""
    alpha, max_p = old["params"]["alpha"], old["params"].get("max_p")
    is_given = max_p and (max_p != alpha or old.get("unit") == "experiment")
    kept = {key: old[key] for key in old if key not in ("unit", "combine", "directions")}
    return {"register": False} | kept | {"cap": min(max_p, alpha) if is_given else alpha / 2}


def _in_utc(time: datetime) -> datetime:
    return time.astimezone(UTC) if time.tzinfo else time.replace(tzinfo=UTC)


def _rounded(number: float | None) -> str | None:
    return None if number is None else f"{number + 0.0:.11e}"


def _id(*parts: str | None) -> str:
    return hashlib.sha256(json.dumps(parts, separators=(",", ":")).encode()).hexdigest()[:32]


def _digest(text: str) -> int:
    hashed = hashlib.blake2b(text.encode(errors="surrogatepass"), digest_size=8).digest()
    return int.from_bytes(hashed, "big", signed=True)


@lru_cache(maxsize=1024)
def _experiment_key(experiment_id: str) -> int:
    return _digest(_name_key(re.sub(r" \(run \d+\)$", "", experiment_id)))


def _name_key(name: str) -> str:
    key = unicodedata.normalize("NFKC", name).casefold().strip()
    if number := re.fullmatch(r"0*(\d+?)(?:\.0*)?", key):
        return number[1]
    key = re.sub(r"(?<=[^\W_])[\s_-]+(?=[^\W\d_])|(?<=[^\W\d_])(?:[\s_]+|-)(?=\d)", "", key)
    return re.sub(r"(?<=\d)[\s_]+(?=\d)", "-", key)
