"""All that deciding one family adds to the ledger, worked out from values alone."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import asdict, dataclass, field, replace
from datetime import datetime
from typing import Any, NamedTuple

import numpy as np

from fdrcore.intervals import threshold_intervals
from fdrflow.deciding.budget import Budget, Tally
from fdrflow.deciding.hypotheses import SettingsOf, Window
from fdrflow.model.metrics import is_better, is_unstated
from fdrflow.model.names import Direction
from fdrflow.model.notices import Kind, notice
from fdrflow.model.records import (
    Batch,
    Decision,
    Epoch,
    Hypothesis,
    Notice,
    Progress,
    Registration,
    Stamp,
    Verdict,
)
from fdrflow.model.registration import UNREPORTED, Register, closing_notices
from fdrflow.model.settings import Settings
from fdrflow.model.table import Table
from fdrflow.model.verdicts import Evidence, verdict_of


class Outcome(NamedTuple):
    """What testing adds to the hypothesis at `position`, by the names of a decision's fields."""

    position: int
    level: float
    threshold: float
    discovery: bool
    place: int | None
    sequence: int
    batch: int
    window_start: datetime
    late: bool
    announced: bool


@dataclass
class Advance:
    epoch: Epoch
    settings: Settings
    batches: list[Batch] = field(default_factory=list)
    outcomes: list[Outcome] = field(default_factory=list)
    notices: list[Notice] = field(default_factory=list)
    registrations: list[Registration] = field(default_factory=list)
    thresholds: dict[str, float] = field(default_factory=dict)
    """Those of the deposits that are still open, by their experiments' decisions' ids."""


@dataclass(frozen=True)
class Occasion:
    """One transaction's turn at one family."""

    epoch: Epoch
    settings: Settings
    stamp: Stamp
    announce_from: datetime | None = None
    """Decisions on experiments that ended earlier are only counted in digests."""


def advance(
    occasion: Occasion,
    hypotheses: Table[Hypothesis],
    windows: Sequence[Window],
    undecided: Sequence[Registration] = (),
) -> Advance:
    """Test the windows in order, and give each `undecided` registration its threshold in turn.

    The registrations are changed in place.
    """
    epoch, settings, stamp = occasion.epoch, occasion.settings, occasion.stamp
    budget, tally, made = Budget.of(epoch, settings), Tally(**epoch.tally), Advance(epoch, settings)
    register, pending = (
        Register(undecided, settings),
        [one for one in undecided if is_pending(one, epoch)],
    )
    before, through = [replace(one) for one in undecided], epoch.decided_through
    for number, window in enumerate(windows, epoch.batches + 1):
        batch = window.positions
        fixed: list[int | None] = [None] * len(batch)
        if undecided:
            covering = list(map(register.covering, named := list(hypotheses[batch])))
            # One that was registered before this window closed must not learn from it.
            in_batch = {one.registration_id for theirs in covering for one in theirs}
            due = [
                one
                for one in pending
                if one.registered_at < window.end or one.registration_id in in_batch
            ]
            _give_thresholds(due, budget, occasion, number - 1)
            pending = [one for one in pending if is_pending(one, epoch)]
            fixed = [theirs[0].place if theirs else None for theirs in covering]
            for hypothesis, theirs in zip(named, covering, strict=True):
                made.notices += _close(theirs, hypothesis)
        first, places = epoch.tests + len(made.outcomes) + 1, _places(budget, settings)
        if window.night:
            outcomes = budget.test_night(hypotheses, batch, window.night)
        else:
            outcomes = budget.test(hypotheses, batch, fixed, window.overlaps)
        is_registration = window.night is not None and window.night.at is None
        through = through if is_registration else window.end
        for index, end in enumerate(hypotheses.at("completed_at", batch)):
            late, recent = (
                end < (epoch.decided_through or end),
                end >= (occasion.announce_from or end),
            )
            when = fixed[index], first + index, number, window.start, late, recent
            made.outcomes.append(Outcome._make((batch[index], *outcomes[index], *when)))
        made.batches.append(
            Batch(
                family=epoch.family,
                epoch=epoch.epoch,
                batch=number,
                window_start=window.start,
                decided_at=stamp.at,
                tests=len(batch),
                discoveries=sum(one.discovery for one in outcomes),
                budget=budget.gains.budget,
                harm_budget=budget.harm_budget,
                places=places,
                run_id=stamp.run_id,
                commit_id=stamp.commit_id,
                night=window.night.at if window.night else None,
                opened=window.night.opened if window.night else None,
                through=through,
            )
        )
        tally = tally.after(hypotheses, batch)
    batches = epoch.batches + len(windows)
    _give_thresholds(pending, budget, occasion, batches)
    made.thresholds = {key: one.threshold for key, one in budget.deposits.items() if one.is_open}
    made.registrations = [now for now, then in zip(undecided, before, strict=True) if now != then]
    if windows or settings.fixes_thresholds:
        made.epoch = replace(
            budget.saved_in(epoch, batches),
            settings=asdict(settings),
            decided_through=through,
            tally=tally._asdict(),
            places=_places(budget, settings),
        )
    return made


def is_pending(registration: Registration, epoch: Epoch) -> bool:
    """Say whether it needs a threshold: it is new, or an undo or a restart took its own away."""
    return registration.threshold is None or registration.epoch != epoch.epoch


def _give_thresholds(
    due: Sequence[Registration], budget: Budget, occasion: Occasion, batches: int
) -> None:
    for one in due:
        one.epoch, one.commit_id = occasion.epoch.epoch, occasion.stamp.commit_id
        one.fixed = occasion.settings.fixes_thresholds
        if one.fixed:
            one.place, one.level, one.threshold = budget.start()
        else:
            one.place, one.level, one.threshold = None, None, budget.next_threshold(batches)


def _close(covering: Sequence[Registration], hypothesis: Hypothesis) -> Iterator[Notice]:
    for one in covering:
        if one.decision_id is None:
            unreported = Progress.WITHDRAWN if one.withdrawn_at else Progress.EXPIRED
            one.status = unreported if hypothesis.source == UNREPORTED else Progress.REPORTED
            one.decision_id = hypothesis.decision_id
            yield from closing_notices(one, hypothesis.completed_at)


def _places(budget: Budget, settings: Settings) -> int:
    return budget.gains.tests if settings.fixes_thresholds else 0


def decisions_of(
    hypotheses: Table[Hypothesis], advances: Sequence[Advance], stamp: Stamp
) -> Table[Decision]:
    """They are yet to be judged, and to get their intervals."""
    if not (outcomes := [one for made in advances for one in made.outcomes]):
        return Table(Decision)
    columns = dict(zip(Outcome._fields, map(list, zip(*outcomes, strict=True)), strict=True))

    def of_family(value: Callable[[Advance], object]) -> list[object]:
        return [one for made in advances for one in [value(made)] * len(made.outcomes)]

    return hypotheses[columns.pop("position")].cast(
        Decision,
        **columns,
        epoch=of_family(lambda made: made.epoch.epoch),
        procedure=of_family(lambda made: made.settings.procedure),
        alpha=of_family(lambda made: made.settings.alpha),
        effect_low=None,
        effect_high=None,
        cautions=(),
        notes=(),
        verdict=Verdict.INCONCLUSIVE.value,
        decided_at=stamp.at,
        run_id=stamp.run_id,
        commit_id=stamp.commit_id,
    )


def with_intervals(decisions: Table[Decision], settings: SettingsOf) -> Table[Decision]:
    """An end that is open, or makes no sense, is None."""
    figures = [decisions.numbers(name) for name in ("effect", "p_value", "threshold")]
    of_experiments = decisions.flags("claims")
    if of_experiments.any():
        # The interval is that of the row which drove the verdict, at the threshold for one claim.
        z = (np.abs(figures[0]) / decisions.numbers("std_error"))[of_experiments]
        figures[1:] = figures[1].copy(), figures[2].copy()
        figures[1][of_experiments] = [max(math.erfc(one / math.sqrt(2)), 1e-300) for one in z]
        figures[2][of_experiments] *= 2 / decisions.numbers("claims")[of_experiments]
    better = (figures[0] > 0) == decisions.flags("higher_is_better")
    # "Is any row worse?" has a large p-value where all are better, however well they are measured.
    contrary = np.where(
        better, *(decisions.among("direction", [one]) for one in reversed(Direction))
    )
    known = (np.abs(figures[0]) > 0) & ~decisions.flags("p_is_bound") & ~contrary
    ends = np.full((2, len(decisions)), np.nan)
    sides: dict[str, Any] = {
        n: "two-sided" if one.by_experiment else one.alternative for n, one in settings.items()
    }
    for alternative in set(sides.values()):
        names = [name for name, one in sides.items() if one == alternative]
        if (theirs := known & decisions.among("family", names)).any():
            effects, p_values, thresholds = (one[theirs] for one in figures)
            ends[:, theirs] = threshold_intervals(effects, p_values, thresholds, alternative)
    ends[np.isinf(ends)] = np.nan
    return decisions.replace(effect_low=ends[0], effect_high=ends[1])


def judged(decision: Decision, evidence: Evidence) -> Decision:
    """Give one row's discovery its verdict."""
    decision.cautions = evidence.against_shipping(decision) if is_better(decision) else ()
    decision.verdict = verdict_of(decision).value
    return decision


def unstated_direction(decision: Decision) -> Iterator[Notice]:
    if decision.is_conclusive and is_unstated(decision.doubt):
        text = f"Discoveries need review, because {decision.doubt}."
        yield notice(Kind.UNSTATED_DIRECTION, decision.metric, text, family=decision.family)
