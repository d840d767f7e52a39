"""The ledger's tables, each made from the record that is its row. A change needs a migration."""

import json
from collections.abc import Callable, Sequence
from dataclasses import asdict
from datetime import datetime
from functools import lru_cache
from types import NoneType, UnionType
from typing import Any, get_args, get_type_hints

import sqlalchemy as sa
from pydantic import create_model
from sqlmodel import Field, SQLModel

from fdrflow.model import records
from fdrflow.model.reasons import Code, Reason
from fdrstore.engines import UtcTime
from fdrstore.records import Mark, Marker, OutboxEntry, Remote, Run, Stale, Unit

metadata = sa.MetaData()


def _stored_as(
    kind: sa.types.TypeEngine[Any], write: Callable[[Any], Any], read: Callable[[Any], Any]
) -> sa.types.TypeEngine[Any]:
    class Converted(sa.TypeDecorator[Any]):
        impl = kind
        cache_ok = True

        def process_bind_param(self, value: Any, dialect: sa.Dialect) -> Any:
            return write(value)

        def process_result_value(self, value: Any, dialect: sa.Dialect) -> Any:
            return read(value)

        def result_processor(self, dialect: sa.Dialect, coltype: Any) -> Any:
            # Most rows hold one of a few texts, and each cell would cost three calls.
            is_text = isinstance(kind, sa.String)
            return remembered if is_text else super().result_processor(dialect, coltype)

    remembered = lru_cache(maxsize=1024)(read)
    return Converted()


def _text(value: object) -> str | None:
    return json.dumps(value, separators=(",", ":")) if value else None


def _said(text: str) -> records.Said:
    return records.Said(*json.loads(text))


def _marker(value: dict[str, Any]) -> Marker:
    remote = value.pop("remote", None)
    return Marker(**value, remote=Remote(**remote) if remote else None)


def _reasons(text: str | None) -> tuple[Reason, ...]:
    found = json.loads(text) if text else ()
    return tuple(Reason(Code(code), tuple(arguments)) for code, arguments in found)


_JSON = sa.JSON(none_as_null=True)
_TYPES: dict[object, sa.types.TypeEngine[Any]] = {
    str: sa.String(),
    int: sa.Integer(),
    bool: sa.Boolean(),
    float: sa.Double[float](),
    datetime: UtcTime(),
    Marker: _stored_as(_JSON, asdict, _marker),
    records.Said: _stored_as(sa.String(), _text, _said),
    Reason: _stored_as(
        sa.String(), lambda one: _text(one and [one]), lambda t: t and _reasons(t)[0]
    ),
    tuple[Reason, ...]: _stored_as(sa.String(), _text, _reasons),
}


class _Table(SQLModel):
    # Rows are written in bulk, so no command need wait for these models' validators.
    model_config = SQLModel.model_config | {"defer_build": True}
    metadata = metadata


def _table(
    name: str, record: type, key: str, *rules: sa.Constraint | sa.Index, indexed: Sequence[str] = ()
) -> sa.Table:
    """`key` names the primary key's columns, with spaces between them."""
    columns: dict[str, Any] = {}
    for column, hint in get_type_hints(record).items():
        kind, *optional = get_args(hint) if isinstance(hint, UnionType) else [hint]
        nullable = NoneType in optional or kind in (Any, tuple[Reason, ...])
        made = sa.Column(_TYPES.get(kind, _JSON), nullable=nullable, index=column in indexed)
        columns[column] = Any, Field(sa_column=made)
    table = f"ledger_{name}"
    arguments = sa.PrimaryKeyConstraint(*key.split()), *rules
    base = type(table, (_Table,), {"__tablename__": table, "__table_args__": arguments})
    create_model(name, __base__=base, __cls_kwargs__={"table": True}, **columns)
    return metadata.tables[table]


_OF_NEWS = ("experiment_key", "commit_id")
_OF_INTAKE = ("experiment_key", "hypothesis_id", "unit_id")

runs = _table("runs", Run, "run_id")
units = _table("units", Unit, "unit_id")
marks = _table("marks", Mark, "name")
outbox = _table("outbox", OutboxEntry, "entry_id")
notices = _table("notices", records.Notice, "notice_id", indexed=["commit_id"])

results = _table("results", records.SourceResult, "result_id", indexed=["run_id"])
running = _table("running", records.Running, "running_id", indexed=["experiment_key", "unit_id"])
copies = _table(
    "copies",
    records.Copy,
    "copy_id",
    sa.CheckConstraint("p_value BETWEEN 0 AND 1", name="copy_p_value"),
    sa.Index("ix_ledger_copies_status_family", "status", "family"),
    indexed=_OF_INTAKE,
)
watches = _table("watches", records.Watch, "watch_id", indexed=["experiment_key", "family"])
looks = _table(
    "looks",
    records.Look,
    "look_id",
    sa.Index("ix_ledger_looks_experiment_key", "experiment_key", "superseded_at"),
)
awaited = _table("awaited", records.Copy, "copy_id", indexed=["experiment_key"])
quarantine = _table(
    "quarantine", records.Quarantined, "quarantine_id", indexed=[*_OF_INTAKE, "commit_id"]
)
revisions = _table("revisions", records.Revision, "revision_id", indexed=_OF_NEWS)
registrations = _table(
    "registrations",
    records.Registration,
    "registration_id",
    sa.Index("ix_ledger_registrations_family", "family", "decision_id"),
    indexed=_OF_NEWS,
)
epochs = _table("epochs", records.Epoch, "family epoch")

# These five are append-only: triggers refuse updates and, but for an undo, deletions.
batches = _table(
    "batches",
    records.Batch,
    "family epoch batch",
    sa.ForeignKeyConstraint(["family", "epoch"], ["ledger_epochs.family", "ledger_epochs.epoch"]),
    indexed=["run_id", "commit_id"],
)
decisions = _table(
    "decisions",
    records.Decision,
    "decision_id",
    sa.UniqueConstraint("family", "epoch", "sequence", name="decision_sequence"),
    sa.CheckConstraint("p_value BETWEEN 0 AND 1", name="decision_p_value"),
    sa.CheckConstraint("discovery = (p_value <= threshold)", name="decision_discovery"),
    indexed=[*_OF_NEWS, "completed_at"],
)
members = _table(
    "members", records.Member, "hypothesis_id", indexed=["decision_id", "experiment_key"]
)
retractions = _table(
    "retractions",
    records.Retraction,
    "retraction_id",
    indexed=[*_OF_NEWS, "decision_id", "decided_commit_id"],
)

actions = _table("actions", records.Action, "action_id", indexed=_OF_NEWS)
experiments = _table(
    "experiments", records.Standing, "standing_id", indexed=["experiment_key", "run_id"]
)
lost = _table("lost", records.Lost, "decision_id", indexed=["experiment_key"])
stale = _table("stale", Stale, "stale_id")


IS_CONCLUSIVE = decisions.c.verdict != "inconclusive"


def is_significant(decided: sa.FromClause) -> sa.ColumnElement[bool]:
    """As `Decision.is_significant`."""
    alpha = decided.c.alpha
    return decided.c.p_value <= sa.case((decided.c.claims > 0, alpha * 0.5), else_=alpha)
