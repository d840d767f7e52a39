"""The rules of docs/guarantees.md and docs/recovering.md, for one family, with no storage.

Nothing here comes from fdrflow. Thresholds are those of a fresh procedure of fdrcore.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from itertools import groupby
from typing import NamedTuple, Self

import fdrcore

ALPHA = 0.05


class Rule(NamedTuple):
    procedure: str
    batch: str
    directions: str


RULES = {
    "checkout": Rule("step-down-investing", "day", "separate"),
    "search": Rule("saffron", "day", "shared"),
    "pricing": Rule("paced-batch-bh", "week", "shared"),
}


class Row(NamedTuple):
    experiment_id: str
    family: str
    team: str
    completed_at: datetime
    p_value: float | None
    """None if it is unreadable."""
    effect: float


class Waiting(NamedTuple):
    row: Row
    read_by: str


class Decided(NamedTuple):
    row: Row
    read_by: str
    run_id: str
    epoch: int
    batch: int
    window_start: datetime
    late: bool


class Revision(NamedTuple):
    row: Row
    run_id: str
    withdrawn: bool
    """Its source has since given another result."""


class Retracted(NamedTuple):
    experiment_id: str
    decided_run_id: str


class Outcome(NamedTuple):
    threshold: float
    verdict: str


@dataclass(frozen=True)
class Family:
    name: str
    epoch: int = 1
    waiting: frozenset[Waiting] = frozenset()
    decided: tuple[Decided, ...] = ()
    revisions: frozenset[Revision] = frozenset()
    retracted: frozenset[Retracted] = frozenset()

    def read(self, rows: Iterable[Row], run_id: str) -> Self:
        """A changed row replaces one that waits, and is only a revision of one that is decided."""
        decided = {one.row.experiment_id: one.row for one in self.decided}
        waiting = {one.row.experiment_id: one for one in self.waiting}
        revisions = {one.row: one for one in self.revisions}
        for row in rows:
            name = row.experiment_id
            if row.family != self.name or row.p_value is None:
                continue
            for other in (one for one in revisions if one.experiment_id == name):
                revisions[other] = revisions[other]._replace(withdrawn=other != row)
            if name not in decided and (name not in waiting or waiting[name].row != row):
                waiting[name] = Waiting(row, run_id)
            elif name in decided and decided[name] != row:
                revisions.setdefault(row, Revision(row, run_id, withdrawn=False))
        return replace(
            self, waiting=frozenset(waiting.values()), revisions=frozenset(revisions.values())
        )

    def decide(self, as_of: datetime, run_id: str) -> Self:
        """Decide the closed windows in order. A late row joins the one after the last decided."""
        length = timedelta(days=7 if RULES[self.name].batch == "week" else 1)
        through = self.decided[-1].window_start + length if self.decided else None

        def window(one: Waiting) -> datetime:
            time = max(one.row.completed_at, through or one.row.completed_at)
            midnight = time.replace(hour=0, minute=0)
            return midnight - timedelta(days=midnight.weekday() % length.days)

        due = [one for one in self.waiting if window(one) + length <= as_of]
        due.sort(key=lambda one: (one.row.completed_at, one.row.experiment_id))
        batches = max((one.batch for one in self.decided if one.epoch == self.epoch), default=0)
        new = [
            Decided(*one, run_id, self.epoch, batch, start, one.row.completed_at < start)
            for batch, (start, theirs) in enumerate(groupby(due, window), batches + 1)
            for one in theirs
        ]
        return replace(self, waiting=self.waiting - set(due), decided=(*self.decided, *new))

    def has_spent(self, epoch: int) -> bool:
        return any(one.epoch == epoch for one in self.decided)

    def restart(self) -> Self:
        return replace(self, epoch=self.epoch + 1)

    def undo(self, run_id: str) -> Self:
        """Retract, in each epoch, all from the first batch that the run decided or read for."""
        own = [one for one in self.decided if run_id in (one.run_id, one.read_by)]
        gone = [
            one
            for one in self.decided
            if any(one.epoch == first.epoch and one.batch >= first.batch for first in own)
        ]
        # A row comes back as its latest correction has it.
        misread = {one.row.experiment_id for one in gone if one.read_by == run_id}
        corrected = {
            one.row.experiment_id: Waiting(one.row, one.run_id)
            for one in self.revisions
            if one.run_id != run_id and not one.withdrawn
        }
        back = {corrected.get(o.row.experiment_id, Waiting(o.row, o.read_by)) for o in gone}
        rows = self.waiting | back
        left = replace(
            self,
            waiting=frozenset(one for one in rows if one.read_by != run_id),
            decided=tuple(one for one in self.decided if one not in gone),
            revisions=frozenset(
                one
                for one in self.revisions
                if one.run_id != run_id and one.row.experiment_id not in misread
            ),
            retracted=self.retracted | {Retracted(o.row.experiment_id, o.run_id) for o in gone},
        )
        # A restart is dropped once nothing precedes or follows it.
        last = left.decided[-1].epoch if left.decided else 0
        return replace(left, epoch=min(self.epoch, last + 1))

    def outcomes(self) -> dict[str, Outcome]:
        """Return each decided experiment's threshold and verdict."""
        rule, found = RULES[self.name], {}
        for stream in self._streams():
            procedure = fdrcore.create(rule.procedure, alpha=ALPHA)
            for _, batch in groupby(stream, lambda one: one.batch):
                rows = [one.row for one in batch]
                tested = procedure.test([row.p_value for row in rows])
                for row, *outcome in zip(rows, tested.thresholds, tested.rejected, strict=True):
                    found[row.experiment_id] = Outcome(outcome[0], _verdict(row, outcome[1]))
        return found

    def _streams(self) -> Iterator[list[Decided]]:
        """Yield the decisions of each budget."""
        separate = RULES[self.name].directions == "separate"

        def budget(one: Decided) -> tuple[int, bool]:
            return one.epoch, separate and one.row.effect < 0

        return (list(theirs) for _, theirs in groupby(sorted(self.decided, key=budget), budget))


def _verdict(row: Row, discovery: bool) -> str:
    if not discovery:
        return "inconclusive"
    if row.p_value > ALPHA:
        return "review"
    return "ship" if row.effect > 0 else "roll_back"
