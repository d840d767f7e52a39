"""The ledger's tables. A change needs a migration.

Readings, facts, turns, rules and actions are the record. All else is derived from those, or says
what is still to be delivered. `fdrflow.model.records` explains each column.
"""

from datetime import datetime
from typing import Annotated, Any, ClassVar

import sqlalchemy as sa
from sqlmodel import Field, SQLModel

from fdrflow.model.reasons import Reason
from fdrflow.model.records import Margin, SourceValues
from fdrstore.engines import UtcTime
from fdrstore.ledger import column_types
from fdrstore.records import Marker

metadata = sa.MetaData()


def _typed(column_type: Any, **options: Any) -> Any:
    return Field(sa_type=column_type, **options)


def _index_of_some(name: str, column: str, condition: str) -> sa.Index:
    where = sa.text(condition)
    return sa.Index(name, column, sqlite_where=where, postgresql_where=where)


Text = Annotated[str, _typed(sa.String)]
MaybeText = Annotated[str | None, _typed(sa.String, nullable=True)]
Id = Annotated[str, _typed(sa.String, primary_key=True)]
IndexedText = Annotated[str, _typed(sa.String, index=True)]
Real = Annotated[float, _typed(sa.Double)]
MaybeReal = Annotated[float | None, _typed(sa.Double, nullable=True)]
Time = Annotated[datetime, _typed(UtcTime)]
MaybeTime = Annotated[datetime | None, _typed(UtcTime, nullable=True)]
Long = Annotated[int, _typed(sa.BigInteger)]
ExperimentKey = Annotated[int, _typed(sa.BigInteger, index=True)]
Tick = Annotated[
    int, _typed(sa.BigInteger, primary_key=True, sa_column_kwargs={"autoincrement": False})
]
Place = Annotated[int, Field(primary_key=True)]
Json = Annotated[Any, _typed(column_types.JSON, nullable=True)]
Reasons = Annotated[tuple[Reason, ...], _typed(column_types.REASONS, nullable=True)]


class LedgerTable(SQLModel):
    # Rows are written in bulk, so no command need wait for these models' validators.
    model_config = SQLModel.model_config | {"defer_build": True}
    metadata = metadata
    __table__: ClassVar[sa.Table]


class OfAnExperiment(LedgerTable):
    experiment_key: ExperimentKey
    family: Text
    team: Text
    experiment_id: Text
    variant: Text


class Readings(LedgerTable, table=True):
    __tablename__ = "ledger_readings"

    tick: Tick
    run_id: IndexedText
    unit_id: IndexedText
    source: Text
    file_hash: MaybeText
    seen_at: Time


class Facts(OfAnExperiment, table=True):
    """A trigger refuses updates. Only an undo deletes."""

    __tablename__ = "ledger_facts"
    __table_args__ = (
        _index_of_some("ix_ledger_facts_likeness", "likeness", "likeness IS NOT NULL"),
    )

    reading: Tick
    number: Place
    kind: Text
    metric: Text
    series: Long
    content: Long
    position: Text
    completed_at: MaybeTime
    result_id: MaybeText
    likeness: Annotated[int | None, _typed(sa.BigInteger, nullable=True)]
    repeats: MaybeText
    said: Annotated[SourceValues, _typed(column_types.SOURCE_VALUES, nullable=True)]
    role: Text
    higher_is_better: bool
    direction_stated: bool
    doubt: Annotated[Reason | None, _typed(column_types.REASON, nullable=True)]
    p_value: MaybeReal
    p_is_bound: bool
    p_step: Real
    sides: MaybeText
    is_sequential: bool
    test: MaybeText
    e_value: MaybeReal
    effect: MaybeReal
    relative_effect: MaybeReal
    std_error: MaybeReal
    relative_error: MaybeReal
    control_share: MaybeReal
    control_users: MaybeReal
    treatment_users: MaybeReal
    control_conversions: MaybeReal
    treatment_conversions: MaybeReal
    control_mean: MaybeReal
    treatment_mean: MaybeReal
    control_variance: MaybeReal
    treatment_variance: MaybeReal
    planned_split: MaybeReal
    is_daily: bool
    is_last: bool
    is_undated: bool
    started_at: MaybeTime
    planned_end: MaybeTime
    planned_days: MaybeReal
    aim: MaybeText
    margin: Annotated[Margin | None, _typed(column_types.MARGIN, nullable=True)]
    weight: MaybeReal
    version: MaybeReal
    problem: MaybeText
    fault: MaybeText
    raw: MaybeText
    advice: MaybeText


class RuleSets(LedgerTable, table=True):
    """The part of the configuration under which some turns were taken, as JSON."""

    __tablename__ = "ledger_rules"

    rules_id: Id
    rules: Text


class Turns(LedgerTable, table=True):
    __tablename__ = "ledger_turns"

    family: Id
    tick: Tick
    kind: Text
    epoch: int
    run_id: IndexedText
    commit_id: IndexedText
    at: Time
    as_of: Time
    rules_id: MaybeText
    procedure: MaybeText
    alpha: MaybeReal
    has_unread: bool
    announce_from: MaybeTime
    reason: MaybeText


class Actions(OfAnExperiment, table=True):
    """Triggers refuse updates and deletions."""

    __tablename__ = "ledger_actions"

    action_id: Id
    action: Text
    reason: Text
    action_by: Text
    action_at: Time
    verdict: Text
    question: Text
    run_id: Text
    commit_id: IndexedText


class Epochs(LedgerTable, table=True):
    __tablename__ = "ledger_epochs"

    family: Id
    epoch: Place
    started_at: Time
    reason: MaybeText
    settings: Json
    state: Json
    decided_through: MaybeTime
    batches: int
    tests: int
    discoveries: int
    next_threshold: MaybeReal
    budget: MaybeReal
    stopped: MaybeText
    tally: Json
    is_signed: bool
    metrics: Json
    registers_since: MaybeTime
    checkpoint: Json


class Batches(LedgerTable, table=True):
    """A trigger refuses updates."""

    __tablename__ = "ledger_batches"
    __table_args__ = ({"sqlite_with_rowid": False},)

    family: Id
    epoch: Place
    batch: Place
    turn: Long
    window_start: Time
    tests: int
    discoveries: int
    budget: Real
    harm_budget: MaybeReal


class Entries(OfAnExperiment, table=True):
    __tablename__ = "ledger_entries"
    __table_args__ = (sa.Index("ix_ledger_entries_turn", "family", "turn"),)

    registration_id: Id
    turn: Tick
    metric: Text
    started_at: MaybeTime
    planned_end: MaybeTime
    extend: bool
    min_days: MaybeReal
    aim: Text
    weight: Real
    claims: Json
    spent_on: Json
    registered_at: MaybeTime
    withdrawn_at: MaybeTime
    status: Text
    epoch: int | None
    threshold: MaybeReal
    fixed: bool
    level: MaybeReal
    place: int | None
    decision_id: MaybeText
    is_news: bool


class Decisions(OfAnExperiment, table=True):
    """A trigger refuses updates."""

    __tablename__ = "ledger_decisions"
    __table_args__ = (
        _index_of_some("ix_ledger_decisions_ships", "decision_id", "verdict = 'ship'"),
        sa.CheckConstraint("p_value BETWEEN 0 AND 1", name="decision_p_value"),
        sa.CheckConstraint("discovery = (p_value <= threshold)", name="decision_discovery"),
    )

    family: Id
    turn: Tick
    sequence: Place
    decision_id: Text
    metric: Text
    epoch: int
    batch: int
    window_start: Time
    late: bool
    completed_at: Time
    claims: int
    p_value: Real
    level: Real
    threshold: Real
    discovery: bool
    verdict: Text
    announced: bool
    aim: Text
    given_p: MaybeReal
    p_is_bound: bool
    higher_is_better: bool
    effect: MaybeReal
    relative_effect: MaybeReal
    effect_low: MaybeReal
    effect_high: MaybeReal
    needed_effect: MaybeReal
    more_users: MaybeReal
    cautions: Reasons
    notes: Reasons
    direction: MaybeText


class Standings(OfAnExperiment, table=True):
    __tablename__ = "ledger_experiments"
    __table_args__ = (
        sa.Index(
            "ix_ledger_experiments_pending",
            "family",
            sqlite_where=sa.text("is_pending = 1"),
            postgresql_where=sa.text("is_pending"),
        ),
    )

    standing_id: Id
    metric: Text
    verdict: Text
    reason: Text
    reason_code: Text
    aim: Text
    reconsider: bool
    advice: MaybeText
    p_value: MaybeReal
    threshold: MaybeReal
    effect: MaybeReal
    relative_effect: MaybeReal
    needed_effect: MaybeReal
    adjusted_effect: MaybeReal
    started_at: MaybeTime
    planned_end: MaybeTime
    evidence_at: MaybeTime
    action: MaybeText
    action_by: MaybeText
    action_at: MaybeTime
    day: MaybeReal
    chance_to_ship: MaybeReal
    more_days: MaybeReal
    more_users: MaybeReal
    run_id: Text
    is_open: bool
    is_pending: bool
    remind_at: MaybeTime


class Retractions(OfAnExperiment, table=True):
    """Triggers refuse updates and deletions."""

    __tablename__ = "ledger_retractions"

    retraction_id: Id
    decision_id: Text
    metric: Text
    epoch: int
    direction: MaybeText
    completed_at: Time
    decided_at: Time
    p_value: Real
    threshold: Real
    discovery: bool
    effect: MaybeReal
    verdict: Text
    announced: bool
    decided_run_id: Text
    decided_commit_id: Text
    undone_run_id: MaybeText
    reason: Text
    retracted_at: Time
    run_id: Text
    commit_id: IndexedText


class Revisions(OfAnExperiment, table=True):
    __tablename__ = "ledger_revisions"

    revision_id: Id
    decision_id: Text
    metric: Text
    decided_p_value: MaybeReal
    decided_effect: MaybeReal
    p_value: Real
    effect: MaybeReal
    higher_is_better: bool
    rerun: bool
    source: Text
    position: Text
    seen_at: Time
    run_id: Text
    commit_id: IndexedText


class Quarantine(OfAnExperiment, table=True):
    __tablename__ = "ledger_quarantine"

    quarantine_id: Id
    metric: Text
    unit_id: Text
    source: Text
    position: Text
    fault: Text
    reason: Text
    raw: Text
    seen_at: Time
    run_id: Text
    commit_id: IndexedText
    resolved_at: MaybeTime
    resolution: MaybeText


class StaleKeys(LedgerTable, table=True):
    """Some of a family's experiments whose standings may no longer follow from their facts."""

    __tablename__ = "ledger_stale"

    stale_id: Id
    family: Text
    size: int
    experiment_keys: Json


class Notices(LedgerTable, table=True):
    __tablename__ = "ledger_notices"

    notice_id: Id
    kind: Text
    family: Text
    team: Text
    text: Text
    subject: Json
    cause: MaybeText
    seen_at: Time
    run_id: Text
    commit_id: IndexedText
    resolved_at: MaybeTime


class Runs(LedgerTable, table=True):
    __tablename__ = "ledger_runs"

    run_id: Id
    started_at: Time
    finished_at: MaybeTime
    as_of: Time
    status: Text
    summary: Annotated[dict[str, Any], _typed(column_types.JSON)]


class Units(LedgerTable, table=True):
    __tablename__ = "ledger_units"

    unit_id: Id
    source: Text
    marker: Annotated[Marker, _typed(column_types.MARKER)]
    newest: MaybeTime


class Marks(LedgerTable, table=True):
    __tablename__ = "ledger_marks"

    name: Id
    value: Text


class Outbox(LedgerTable, table=True):
    __tablename__ = "ledger_outbox"

    entry_id: Id
    destination: Text
    label: Text
    topic: Text
    reference: Text
    peers: Annotated[list[str], _typed(column_types.JSON)]
    created_at: Time
    message_id: MaybeText
    attempts: int
    last_error: MaybeText
    address: MaybeText
    is_set_aside: bool
    is_withheld: bool
