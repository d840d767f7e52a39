"""The ledger's tables, whose rows `fdrflow.model.records` describes. A change needs a migration."""

from dataclasses import asdict
from datetime import datetime
from typing import Any

import sqlalchemy as sa
from sqlmodel import Field, SQLModel

from fdrstore.engines import UtcTime
from fdrstore.records import Marker

metadata = sa.MetaData()


def _time(*, nullable: bool = False) -> Any:
    return Field(sa_type=UtcTime, nullable=nullable)


def _json(*, nullable: bool = False) -> Any:
    return Field(sa_column=sa.Column(sa.JSON(none_as_null=True), nullable=nullable))


class _MarkerJson(sa.TypeDecorator[Marker]):
    impl = sa.JSON
    cache_ok = True

    def process_bind_param(self, value: Marker | None, dialect: sa.Dialect) -> object:
        return value and asdict(value)

    def process_result_value(self, value: Any, dialect: sa.Dialect) -> Marker:
        return Marker(**value)


class _Table(SQLModel):
    # Rows are written in bulk, so no command need wait for these models' validators.
    model_config = SQLModel.model_config | {"defer_build": True}
    metadata = metadata


class _Announced(_Table):
    """A row that digests report: outbox entries name the transaction that wrote it."""

    run_id: str
    commit_id: str = Field(index=True)


class _Named(_Table):
    family: str
    team: str
    experiment_id: str
    variant: str
    metric: str
    # A digest of experiment_id, which may itself be too long for an index.
    experiment_key: str = Field(index=True)
    source: str
    position: str


class _Result(_Named):
    completed_at: datetime = _time()
    p_value: float = Field(sa_type=sa.Double)
    p_is_bound: bool
    e_value: float | None = Field(sa_type=sa.Double)
    effect: float | None = Field(sa_type=sa.Double)
    higher_is_better: bool
    version: float | None = Field(sa_type=sa.Double)
    p_step: float = Field(sa_type=sa.Double)
    test: str | None
    direction_stated: bool
    doubt: str | None
    read_by: str


class Run(_Table, table=True):
    __tablename__ = "ledger_runs"

    run_id: str = Field(primary_key=True)
    started_at: datetime = _time()
    finished_at: datetime | None = _time(nullable=True)
    as_of: datetime = _time()
    status: str
    summary: dict[str, Any] = _json()


class Unit(_Table, table=True):
    __tablename__ = "ledger_units"

    unit_id: str = Field(primary_key=True)
    source: str
    marker: Any = Field(sa_column=sa.Column(_MarkerJson, nullable=False))
    running: int
    newest: datetime | None = _time(nullable=True)


class Copy(_Result, table=True):
    __tablename__ = "ledger_copies"
    __table_args__ = (
        sa.CheckConstraint("p_value BETWEEN 0 AND 1", name="copy_p_value"),
        sa.Index("ix_ledger_copies_status_family", "status", "family"),
    )

    copy_id: str = Field(primary_key=True)
    hypothesis_id: str = Field(index=True)
    unit_id: str = Field(index=True)
    role: str
    raw: str
    status: str
    withdrawn: bool
    run_id: str


class Epoch(_Table, table=True):
    __tablename__ = "ledger_epochs"

    family: str = Field(primary_key=True)
    epoch: int = Field(primary_key=True)
    started_at: datetime = _time()
    reason: str | None
    settings: dict[str, Any] | None = _json(nullable=True)
    state: dict[str, Any] | None = _json(nullable=True)
    harm_state: dict[str, Any] | None = _json(nullable=True)
    decided_through: datetime | None = _time(nullable=True)
    batches: int
    tests: int
    discoveries: int
    next_threshold: float | None = Field(sa_type=sa.Double)
    budget: float | None = Field(sa_type=sa.Double)
    stopped: str | None
    tally: dict[str, float] = _json()
    places: int


class Batch(_Announced, table=True):
    __tablename__ = "ledger_batches"
    __table_args__ = (
        sa.ForeignKeyConstraint(
            ["family", "epoch"], ["ledger_epochs.family", "ledger_epochs.epoch"]
        ),
        sa.Index("ix_ledger_batches_run_id", "run_id"),
    )

    family: str = Field(primary_key=True)
    epoch: int = Field(primary_key=True)
    batch: int = Field(primary_key=True)
    window_start: datetime = _time()
    decided_at: datetime = _time()
    tests: int
    discoveries: int
    budget: float = Field(sa_type=sa.Double)
    harm_budget: float | None = Field(sa_type=sa.Double)
    places: int


class _Decided(_Result, _Announced):
    epoch: int
    sequence: int
    batch: int
    window_start: datetime = _time()
    late: bool
    decided_at: datetime = _time()
    level: float = Field(sa_type=sa.Double)
    threshold: float = Field(sa_type=sa.Double)
    discovery: bool
    caution: str | None
    verdict: str
    procedure: str
    alpha: float = Field(sa_type=sa.Double)
    direction: str | None
    effect_low: float | None = Field(sa_type=sa.Double)
    effect_high: float | None = Field(sa_type=sa.Double)
    members: int
    announced: bool
    place: int | None


class Decision(_Decided, table=True):
    """Append-only: triggers refuse updates and, but for an undo, deletions."""

    __tablename__ = "ledger_decisions"
    __table_args__ = (
        sa.UniqueConstraint("family", "epoch", "sequence", name="decision_sequence"),
        sa.CheckConstraint("p_value BETWEEN 0 AND 1", name="decision_p_value"),
        sa.CheckConstraint("discovery = (p_value <= threshold)", name="decision_discovery"),
        sa.Index("ix_ledger_decisions_completed_at", "completed_at"),
    )

    decision_id: str = Field(primary_key=True)


class Retraction(_Decided, table=True):
    """Append-only."""

    __tablename__ = "ledger_retractions"

    retraction_id: str = Field(primary_key=True)
    decision_id: str = Field(index=True)
    decided_run_id: str
    decided_commit_id: str = Field(index=True)
    undone_run_id: str
    reason: str
    retracted_at: datetime = _time()
    combined_rows: list[Any] = _json()


class Registration(_Named, _Announced, table=True):
    __tablename__ = "ledger_registrations"
    __table_args__ = (sa.Index("ix_ledger_registrations_family", "family", "decision_id"),)

    registration_id: str = Field(primary_key=True)
    registered_at: datetime = _time()
    started_at: datetime | None = _time(nullable=True)
    withdrawn_at: datetime | None = _time(nullable=True)
    status: str
    epoch: int | None
    threshold: float | None = Field(sa_type=sa.Double)
    fixed: bool
    level: float | None = Field(sa_type=sa.Double)
    place: int | None
    decision_id: str | None


class Member(_Result, table=True):
    __tablename__ = "ledger_members"

    hypothesis_id: str = Field(primary_key=True)
    decision_id: str = Field(index=True)
    experiment_key: str  # Members are found by their decision, so this needs no index.
    quarantined: bool


class Revision(_Named, _Announced, table=True):
    __tablename__ = "ledger_revisions"

    revision_id: str = Field(primary_key=True)
    decision_id: str
    seen_at: datetime = _time()
    decided_p_value: float | None = Field(sa_type=sa.Double)
    decided_effect: float | None = Field(sa_type=sa.Double)
    higher_is_better: bool
    p_value: float = Field(sa_type=sa.Double)
    effect: float | None = Field(sa_type=sa.Double)
    rerun: bool


class Quarantined(_Named, _Announced, table=True):
    __tablename__ = "ledger_quarantine"

    quarantine_id: str = Field(primary_key=True)
    hypothesis_id: str = Field(index=True)
    unit_id: str = Field(index=True)
    version: float | None = Field(sa_type=sa.Double)
    role: str
    conflict: bool
    reason: str
    raw: str
    seen_at: datetime = _time()
    resolved_at: datetime | None = _time(nullable=True)
    resolution: str | None


class Notice(_Announced, table=True):
    __tablename__ = "ledger_notices"

    notice_id: str = Field(primary_key=True)
    kind: str
    family: str
    team: str
    text: str
    subject: Any = _json(nullable=True)
    cause: str | None
    seen_at: datetime = _time()
    resolved_at: datetime | None = _time(nullable=True)


class Mark(_Table, table=True):
    """A small fact that one run leaves for later ones."""

    __tablename__ = "ledger_marks"

    name: str = Field(primary_key=True)
    value: str


class OutboxEntry(_Table, table=True):
    __tablename__ = "ledger_outbox"

    entry_id: str = Field(primary_key=True)
    destination: str
    label: str
    topic: str
    reference: str
    peers: list[str] = _json()
    created_at: datetime = _time()
    message_id: str | None
    attempts: int
    last_error: str | None


runs = metadata.tables["ledger_runs"]
units = metadata.tables["ledger_units"]
copies = metadata.tables["ledger_copies"]
epochs = metadata.tables["ledger_epochs"]
batches = metadata.tables["ledger_batches"]
decisions = metadata.tables["ledger_decisions"]
members = metadata.tables["ledger_members"]
revisions = metadata.tables["ledger_revisions"]
quarantine = metadata.tables["ledger_quarantine"]
notices = metadata.tables["ledger_notices"]
retractions = metadata.tables["ledger_retractions"]
registrations = metadata.tables["ledger_registrations"]
marks = metadata.tables["ledger_marks"]
outbox = metadata.tables["ledger_outbox"]
