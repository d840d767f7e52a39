"""The ledger's own bookkeeping as typed values: sources, runs and what is still to be delivered."""

from dataclasses import dataclass, field
from datetime import datetime
from typing import Any


@dataclass(frozen=True, slots=True)
class Remote:
    """An experiment on a platform. Its name and family stay as they were when it was first read."""

    id: str
    stamp: str
    name: str
    family: str
    experiment_id: str
    is_read: bool
    is_unsettled: bool
    """Whether it has ended, but newer results may yet come."""
    launch: list[str] | None
    """The action, the arm, the reason and the time, as the platform has them."""
    is_open: bool = True
    """Rows were given under `experiment_id`, and none was final. An older marker may be open."""
    was_seen_running: bool = False
    abandoned: list[str] = field(default_factory=list)
    """The ids of its phases or runs that were given up."""
    remembered: dict[str, Any] = field(default_factory=dict)
    """What the platform said of this run, and may overwrite."""


@dataclass(frozen=True, slots=True)
class Marker:
    """What a file or table held when it was read, and under which rules."""

    stamp: str | None = None
    content: str | None = None
    rules: str | None = None
    recheck_at: float | None = None
    """When a row that lay in the future becomes valid."""
    cursor: dict[str, Any] | None = None
    running: list[str] = field(default_factory=list)
    label: str = ""
    causes: list[str] = field(default_factory=list)
    """The warnings that its rows give cause for."""
    arms: dict[str, list[int]] = field(default_factory=dict)
    """Where it has a row for each arm, how sure it is of each experiment's baseline."""
    unfinished: str | None = None
    """Set, to a value that no other run has seen, where it must be read again."""
    remote: Remote | None = None


@dataclass(slots=True)
class Unit:
    """A file, table or query as it was last read."""

    unit_id: str
    source: str
    marker: Marker
    newest: datetime | None


@dataclass(slots=True)
class Run:
    run_id: str
    started_at: datetime
    finished_at: datetime | None
    as_of: datetime
    status: str
    summary: dict[str, Any]


@dataclass(slots=True)
class OutboxEntry:
    """Something pending for one destination. It is deleted once delivered."""

    entry_id: str
    destination: str
    label: str
    topic: str
    """A warehouse table, or a digest's audience."""
    reference: str
    """For the warehouse a run's id, and otherwise a transaction's or a withheld ship's."""
    peers: list[str]
    """All the destinations that the audience had, so that a replaced one can hand over."""
    created_at: datetime
    message_id: str | None = None
    attempts: int = 0
    last_error: str | None = None
    address: str | None = None
    """The one of its destination's e-mail addresses that it is for."""
    is_set_aside: bool = False
    """Whether it was refused for good, and waits for a person."""
    is_withheld: bool = False
    """It is a ship that was in doubt when its turn came, and is sent only if that doubt ends."""


@dataclass(slots=True)
class Mark:
    """A small fact that one run leaves for later ones."""

    name: str
    value: str


@dataclass(slots=True)
class Stale:
    """Some of a family's experiments whose standings may no longer follow from their facts."""

    stale_id: str
    family: str
    size: int
    experiment_keys: list[int]
