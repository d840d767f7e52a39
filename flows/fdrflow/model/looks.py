"""One look at an experiment, with all that the looks before it have shown."""

from collections.abc import Collection
from dataclasses import dataclass, field, replace
from datetime import datetime
from operator import attrgetter
from typing import NamedTuple

from fdrflow.model.changes import Change
from fdrflow.model.facts import Series, series_of
from fdrflow.model.names import name_key
from fdrflow.model.reasons import Reason
from fdrflow.model.records import Fact, FactKind


class Alarm(NamedTuple):
    """Clear evidence that one arm is harmed on one metric."""

    series: Series
    row: Fact
    """The row on which it rang."""
    day: int


@dataclass(slots=True)
class Look:
    """An experiment's rows of one date. A result that was never seen running is its only look."""

    at: datetime
    rows: list[Fact]
    is_final: bool = True
    day: int | None = None
    """The days that count. One counts once half of the usual day's users have come."""
    share: float = 1.0
    """Its share of the threshold. A look that has none is held, and weighed with the whole."""
    checkpoint: int | None = None
    """The day whose large share it has, if any."""
    users: float | None = None
    new_users: float | None = None
    """On its latest day, in all arms."""
    untimely: Reason | None = None
    """Why nothing can ship on this day."""
    problems: list[Reason] = field(default_factory=list)
    """What is wrong with the looks so far. It holds every arm back, and needs a person."""
    has_jumped: bool = False
    alarms: tuple[Alarm, ...] = ()
    """All that have rung so far."""
    unsure: tuple[tuple[Fact, Reason], ...] = ()
    """The harms that would have rung on this date, but for a jump or a doubt."""
    apart: tuple[Fact, ...] = ()
    """Each guardrail's latest row, if of another date. It can hold a ship, but never clear one."""
    updates: tuple[tuple[datetime, "Look"], ...] = ()
    """This look again, as of each date before the next on which only guardrails came."""
    guarded: frozenset[Series] = frozenset()
    """The guardrails that it has had so far."""
    unfinished: tuple[Fact, ...] = ()
    """The guardrails that are still running, of an experiment that was first seen as ended."""
    changes: tuple[Change, ...] = ()
    """How the looks so far are not one comparison. Those that void every arm are `problems` too."""

    @property
    def has_guardrails(self) -> bool:
        """Whether each of its arms has every guardrail that it has had so far."""
        missing = self.guarded and self.guarded - set(map(series_of, self.rows))
        return not any(
            arm in ("", name_key(row.variant)) for arm, _ in missing for row in self.rows
        )

    def updated(self, until: datetime | None = None) -> "Look":
        """Return it with what its guardrails have shown since, or before some time."""
        known = (look for at, look in reversed(self.updates) if until is None or at < until)
        return next(known, self)

    def change_for(self, arm: str) -> Change | None:
        """Return the change that may bias an arm the most. An empty key stands for all."""
        own = (change for change in self.changes if not arm or change.arm in (arm, None))
        return max((change for change in own if change.bias), key=attrgetter("bias"), default=None)


def without_timing(look: Look) -> Look:
    """Return a look as it would be weighed by itself, to ask what now speaks against a verdict."""
    return replace(look, share=1.0, untimely=None, guarded=frozenset())


def is_claim(row: Fact, primary: Collection[str]) -> bool:
    return row.role == "primary" and name_key(row.metric) in primary


def is_tested(row: Fact, primary: Collection[str]) -> bool:
    return row.role == "guardrail" or is_claim(row, primary)


def has_claim(look: Look, primary: Collection[str]) -> bool:
    return any(is_claim(row, primary) for row in look.rows)


def is_final_row(row: Fact) -> bool:
    return row.kind == FactKind.RESULT or row.is_last
