"""What every kind of source is given, and what it gives back."""

from collections.abc import Collection
from dataclasses import dataclass, field, replace
from datetime import datetime
from itertools import groupby
from operator import attrgetter
from typing import ClassVar, Protocol

from fdrflow.model.errors import StorageError
from fdrflow.model.summary import Findings
from fdrflow.read.reader import Reader, ReadRows
from fdrflow.read.rows import Row
from fdrflow.read.spool import SHELVES, Part, Spool
from fdrstore.records import Marker


@dataclass(eq=False)
class UnitRead:
    """One file, table, query or frame. `read` is None if only its marker changed."""

    unit_id: str
    source: str
    previous: Marker | None
    marker: Marker
    read: ReadRows | None = None
    whole: bool = True
    watched: Collection[str] = ()
    """The experiments whose every row was read, where the unit was not read whole."""
    passed: bool = False
    """A caller's frame, which no other run can have read, and none can read again."""

    @property
    def parts(self) -> list[Part]:
        return self.read.parts if self.read else []

    @property
    def label(self) -> str:
        return next((part.origin.label for part in self.parts if part.count), "")


@dataclass(eq=False)
class Pull(Findings):
    units: list[UnitRead] = field(default_factory=list)
    gone: dict[str, Marker] = field(default_factory=dict)
    refusals: list[StorageError] = field(default_factory=list)
    """The causes of those failures that are of one file."""
    spool: Spool = field(default_factory=Spool)

    def take(self, shelves: range = range(SHELVES)) -> list[Row]:
        """Return the rows of the families on these shelves, in the order of reading."""
        found: list[Row] = []
        for unit in self.units:
            for _, parts in groupby(unit.parts, attrgetter("origin")):
                rows = [row for part in parts for row in part.take(shelves)]
                for row in rows:
                    row.unit_id = unit.unit_id
                found += sorted(rows, key=attrgetter("place"))
        return found


@dataclass(frozen=True)
class Visit:
    """What a run knows as it comes to a source."""

    reader: Reader
    rules: str
    stored: dict[str, Marker]
    """By the id of each unit that an earlier run read."""
    watched: set[str]
    """The experiments that are waiting or quarantined, if the source `reads_in_part`."""
    latest_completion: datetime
    reconcile: bool
    one_file: bool

    def markers(self, unit_id: str) -> tuple[Marker | None, Marker]:
        """Return a unit's stored marker, and the same again unless all must be read afresh."""
        previous = self.stored.get(unit_id)
        if previous is None or self.reconcile or previous.rules != self.rules:
            return previous, Marker()
        recheck_at = previous.recheck_at
        due = recheck_at is not None and recheck_at <= self.latest_completion.timestamp()
        return previous, Marker() if due else previous

    def marked(self, marker: Marker, read: ReadRows) -> Marker:
        # A row that is quarantined for lying in the future becomes valid with no edit.
        latest = self.latest_completion.timestamp()
        ahead = (time for part in read.parts for time in part.ends[part.ends > latest].tolist())
        recheck_at = min(ahead, default=None)
        return replace(marker, rules=self.rules, recheck_at=recheck_at)

    def others(self, unit_id: str) -> dict[str, Marker]:
        return {key: marker for key, marker in self.stored.items() if key != unit_id}


class SourceReader(Protocol):
    unit_name: ClassVar[str | None] = None
    """What its units are called, if it may have several."""
    reads_in_part: ClassVar[bool] = False

    def pull(self, visit: Visit) -> Pull:
        """Read what is new, and write nothing."""

    def refuse_unusable(self) -> None:
        """Raise UsageError for a mistake that shows without connecting."""
        return
