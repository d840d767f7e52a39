"""All that deciding one family adds to the ledger, worked out from values alone."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import asdict, dataclass, field, replace
from datetime import datetime
from operator import attrgetter
from typing import Any

from fdrcore.intervals import threshold_intervals
from fdrflow.deciding.budget import Budget, Tally, Tested
from fdrflow.deciding.hypotheses import Window
from fdrflow.model.errors import FamilyError
from fdrflow.model.metrics import is_better, is_unstated
from fdrflow.model.names import Direction
from fdrflow.model.notices import Kind, notice
from fdrflow.model.records import (
    Batch,
    Decision,
    Epoch,
    Hypothesis,
    Member,
    Notice,
    Progress,
    Registration,
    Result,
    Stamp,
    field_names,
)
from fdrflow.model.registration import UNREPORTED, Register, closing_notices
from fdrflow.model.settings import Settings
from fdrflow.model.verdicts import Evidence, Verdict, verdict_of

_AS_RESULT: Callable[[Result], Any] = attrgetter(*field_names(Result))
_INCONCLUSIVE = Verdict.INCONCLUSIVE.value


@dataclass
class Advance:
    epoch: Epoch
    batches: list[Batch] = field(default_factory=list)
    decisions: list[Decision] = field(default_factory=list)
    members: list[Member] = field(default_factory=list)
    notices: list[Notice] = field(default_factory=list)
    registrations: list[Registration] = field(default_factory=list)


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
    windows: Sequence[Window],
    undecided: Sequence[Registration] = (),
) -> Advance:
    """Test the windows in order, and give each `undecided` registration its threshold in turn.

    The discoveries are yet to be judged, and the registrations are changed in place.
    """
    epoch, settings, stamp = occasion.epoch, occasion.settings, occasion.stamp
    budget, tally, made = Budget.of(epoch, settings), Tally(**epoch.tally), Advance(epoch)
    register, pending = (
        Register(undecided, settings),
        [one for one in undecided if is_pending(one, epoch)],
    )
    before, tests_before = [replace(one) for one in undecided], budget.tests
    for number, window in enumerate(windows, epoch.batches + 1):
        batch = window.hypotheses
        if budget.gains.takes_e_values and any(one.result.e_value is None for one in batch):
            raise FamilyError(
                f"{settings.procedure} needs e-values, and some waiting rows have none"
            )
        if undecided:
            covering = [register.covering(one.result) for one in batch]
            # One that was registered before this window closed must not learn from it.
            in_batch = {one.registration_id for theirs in covering for one in theirs}
            due = [
                one
                for one in pending
                if one.registered_at < window.end or one.registration_id in in_batch
            ]
            _give_thresholds(due, budget, occasion, number - 1)
            pending = [one for one in pending if is_pending(one, epoch)]
            for hypothesis, theirs in zip(batch, covering, strict=True):
                hypothesis.place = theirs[0].place if theirs else None
                made.notices += _close(theirs, hypothesis)
        first, places = tests_before + len(made.decisions) + 1, _places(budget, settings)
        outcomes = budget.test(batch, window.overlaps)
        decisions = _decisions(occasion, window, outcomes, first, number)
        made.decisions += decisions
        if settings.combined:
            made.members += [m for one in batch for m in one.members if m.decision_id == one.id]
        made.batches.append(
            Batch(
                family=epoch.family,
                epoch=epoch.epoch,
                batch=number,
                window_start=window.start,
                decided_at=stamp.at,
                tests=len(decisions),
                discoveries=sum(one.discovery for one in outcomes),
                budget=budget.gains.budget,
                harm_budget=budget.harm_budget,
                places=places,
                run_id=stamp.run_id,
                commit_id=stamp.commit_id,
            )
        )
        tally = tally.after(decisions)
    add_intervals(made.decisions, settings)
    batches = epoch.batches + len(windows)
    _give_thresholds(pending, budget, occasion, batches)
    made.registrations = [now for now, then in zip(undecided, before, strict=True) if now != then]
    if windows or settings.fixes_thresholds:
        made.epoch = replace(
            budget.saved_in(epoch, batches),
            settings=asdict(settings),
            decided_through=windows[-1].end if windows else epoch.decided_through,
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
            one.status = unreported if hypothesis.result.source == UNREPORTED else Progress.REPORTED
            one.decision_id = hypothesis.id
            yield from closing_notices(one, hypothesis.result.completed_at)


def _places(budget: Budget, settings: Settings) -> int:
    return budget.gains.tests if settings.fixes_thresholds else 0


def add_intervals(decisions: Sequence[Decision], settings: Settings) -> None:
    """Set each decision's interval. An end that is open, or makes no sense, stays None."""
    known = [one for one in decisions if _implies_a_precision(one)]
    if not known:
        return
    columns = zip(*((one.effect, one.p_value, one.threshold) for one in known), strict=True)
    effects, p_values, thresholds = columns
    lows, highs = threshold_intervals(effects, p_values, thresholds, settings.alternative)
    for decision, low, high in zip(known, lows.tolist(), highs.tolist(), strict=True):
        decision.effect_low = low if math.isfinite(low) else None
        decision.effect_high = high if math.isfinite(high) else None


def _implies_a_precision(decision: Decision) -> bool:
    # "Is any row worse?" has a large p-value where all are better, however well they are measured.
    contrary = decision.direction == (Direction.WORSE if is_better(decision) else Direction.BETTER)
    return bool(decision.effect) and not decision.p_is_bound and not contrary


def _decisions(
    occasion: Occasion, window: Window, outcomes: Sequence[Tested], first: int, batch: int
) -> list[Decision]:
    epoch, stamp, settings = occasion.epoch, occasion.stamp, occasion.settings
    made: list[Decision] = []
    for hypothesis, (level, threshold, discovery) in zip(window.hypotheses, outcomes, strict=True):
        completed_at = hypothesis.result.completed_at
        decision = Decision(  # type: ignore[misc]  # It cannot count the result's fields.
            *_AS_RESULT(hypothesis.result),
            decision_id=hypothesis.id,
            epoch=epoch.epoch,
            sequence=first + len(made),
            batch=batch,
            window_start=window.start,
            late=completed_at < (epoch.decided_through or completed_at),
            decided_at=stamp.at,
            direction=hypothesis.direction and hypothesis.direction.value,
            level=level,
            threshold=threshold,
            discovery=discovery,
            effect_low=None,
            effect_high=None,
            cautions=(),
            verdict=_INCONCLUSIVE,
            procedure=settings.procedure,
            alpha=settings.alpha,
            place=hypothesis.place,
            members=len(hypothesis.members),
            announced=completed_at >= (occasion.announce_from or completed_at),
            run_id=stamp.run_id,
            commit_id=stamp.commit_id,
        )
        made.append(decision)
    return made


def judge(decision: Decision, evidence: Evidence) -> Iterator[Notice]:
    """Give a discovery its verdict, and yield what it asks of people beyond that."""
    decision.cautions = evidence.against_shipping(decision) if is_better(decision) else ()
    decision.verdict = verdict_of(decision).value
    if is_unstated(decision.doubt):
        text = f"Discoveries need review, because {decision.doubt}."
        yield notice(Kind.UNSTATED_DIRECTION, decision.metric, text, family=decision.family)
