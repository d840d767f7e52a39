"""A family's error budget: its procedures, their guarantee, and what they can still find."""

import math
import shlex
from collections.abc import Mapping, Sequence
from dataclasses import replace
from datetime import datetime
from typing import Any, NamedTuple, Self

import fdrcore
from fdrcore.experiments import spend
from fdrcore.step_down import Deposit
from fdrflow.model.errors import FamilyError
from fdrflow.model.names import Direction
from fdrflow.model.notices import Kind, notice
from fdrflow.model.records import Epoch, Notice
from fdrflow.model.settings import Settings
from fdrflow.model.table import Table

Overlaps = Mapping[str, Sequence[int]]
"""A file's `lags` or `decision_times`, for the procedures that take them."""

# Under this, an experiment needs over three times the users that p <= 0.05 asks, at 80% power.
LOWEST_USEFUL_THRESHOLD = 1e-5

_KEPT_UNDER_ALPHA = {
    fdrcore.ErrorRate.FDR: "the expected share of false discoveries (FDR)",
    fdrcore.ErrorRate.MFDR: "expected false discoveries over expected discoveries (mFDR)",
    fdrcore.ErrorRate.FWER: "the chance of any false discovery (FWER)",
    fdrcore.ErrorRate.FDX: "the chance of too large a share of false discoveries (FDX)",
}

SIGNIFICANT = 0.05
_KEPT = 1 - 1 / 50


class Tested(NamedTuple):
    level: float
    threshold: float
    discovery: bool


class Deposits(NamedTuple):
    """What a batch does to the deposits of running experiments: a time, and the new ones."""

    at: datetime | None
    opened: dict[str, float]
    """The planned end, in days, of each experiment that is first seen, by its decision's id."""


def in_days(time: datetime) -> float:
    return time.timestamp() / 86_400


class Budget:
    """`gains` tests every hypothesis, unless there is a procedure for `harms`."""

    def __init__(self, gains: fdrcore.Procedure, harms: fdrcore.Procedure | None) -> None:
        self.gains = gains
        self.harms = harms
        self._procedures = [gains, harms] if harms else [gains]

    @classmethod
    def fresh(cls, settings: Settings) -> Self:
        def create() -> fdrcore.Procedure:
            return fdrcore.create(settings.procedure, **settings.params)

        return cls(create(), create() if settings.separate else None)

    @classmethod
    def of(cls, epoch: Epoch, settings: Settings) -> Self:
        """Return an epoch's budget as it stands."""
        try:
            if epoch.state is None:
                return cls.fresh(settings)
            harms = fdrcore.restore(epoch.harm_state or {}) if settings.separate else None
            budget = cls(fdrcore.restore(epoch.state), harms)
        except ValueError as error:
            raise FamilyError(str(error)) from None
        if (budget.tests, budget.discoveries) != (epoch.tests, epoch.discoveries):
            raise FamilyError("its stored state does not match its decisions; run `fdrflow verify`")
        return budget

    @property
    def tests(self) -> int:
        """Those that are decided."""
        running = len(_unfinished(self.gains)) + sum(one.is_open for one in self.deposits.values())
        return sum(procedure.tests for procedure in self._procedures) - running

    @property
    def deposits(self) -> Mapping[str, Deposit]:
        return self.gains.deposits if isinstance(self.gains, fdrcore.StepDownInvesting) else {}

    def pass_night(
        self, night: Deposits, p_values: Sequence[float], claims: Sequence[int]
    ) -> list[Tested]:
        """Settle and raise the deposits, beside testing the results that have none."""
        if not isinstance(self.gains, fdrcore.StepDownInvesting):
            raise ValueError(f"{self.gains.name} takes no deposits")
        day = in_days(night.at) if night.at else None
        return _tested(self.gains.night(day, starts=night.opened, p=p_values, claims=claims))

    def close(self, key: str, p: float, claims: int) -> bool:
        assert isinstance(self.gains, fdrcore.StepDownInvesting)
        return self.gains.look(key, p, claims=claims, last=True)

    def test_night(
        self, hypotheses: Table[Any], batch: Sequence[int], night: Deposits
    ) -> list[Tested]:
        """As `test`. One whose deposit is settled tonight is too late to be a discovery."""
        rows = list(
            zip(
                *(hypotheses.at(name, batch) for name in ("decision_id", "p_value", "claims")),
                strict=True,
            )
        )
        before = dict(self.deposits)
        complete = [row for row in rows if row[0] not in before and row[0] not in night.opened]
        tested = self.pass_night(night, [row[1] for row in complete], [row[2] for row in complete])
        outcomes = dict(zip((row[0] for row in complete), tested, strict=True))
        for key, p, claims in (row for row in rows if row[0] not in outcomes):
            threshold = (
                self.deposits.get(key, before.get(key, Deposit(0))).threshold
                or fdrcore.REJECT_NOTHING
            )
            passes = key in self.deposits and self.close(key, p, claims)
            outcomes[key] = Tested(max(threshold, 0), threshold, passes)
        return [outcomes[row[0]] for row in rows]

    def start(self) -> fdrcore.Started:
        """Fix a threshold for a test that has no result yet."""
        if not isinstance(self.gains, fdrcore.OverlapProcedure):
            raise ValueError(f"{self.gains.name} cannot fix a threshold before a result")
        return self.gains.start()

    @property
    def discoveries(self) -> int:
        return sum(procedure.discoveries for procedure in self._procedures)

    @property
    def harm_budget(self) -> float | None:
        return self.harms.budget if self.harms else None

    def test(
        self,
        hypotheses: Table[Any],
        batch: Sequence[int],
        places: Sequence[int | None],
        overlaps: Overlaps | None = None,
    ) -> list[Tested]:
        """Spend budget on the hypotheses at these positions, and return their outcomes in order.

        `places` says which started test each one finishes, where a registration fixed that.
        """
        evidence = hypotheses.at("e_value" if self.gains.takes_e_values else "p_value", batch)
        if None in evidence:
            raise FamilyError(f"{self.gains.name} needs e-values, and some waiting rows have none")
        if self.harms is None:
            p_values = hypotheses.at("p_value", batch) if any(places) else evidence
            if any(claims := hypotheses.at("claims", batch)) and not (overlaps or any(places)):
                return _tested(spend(self.gains, evidence, claims))
            return _test(self.gains, evidence, p_values, places, overlaps or {})
        sides, outcomes = hypotheses.at("direction", batch), {}
        for side, procedure in zip(Direction, self._procedures, strict=True):
            theirs = [p for p, its_side in zip(evidence, sides, strict=True) if its_side == side]
            outcomes[side] = iter(_test(procedure, theirs, theirs, [None] * len(theirs), {}))
        return [next(outcomes[side]) for side in sides]

    def next_threshold(self, batches: int) -> float:
        return self.gains.next_threshold(self.usual_batch_size(batches))

    def usual_batch_size(self, batches: int) -> int:
        return max(round(self.gains.tests / batches), 1) if batches else 1

    def saved_in(self, epoch: Epoch, batches: int) -> Epoch:
        """Return the epoch with all that follows from this budget."""
        stopped = self.harms and self.harms.stopped
        return replace(
            epoch,
            state=self.gains.to_dict(),
            harm_state=self.harms.to_dict() if self.harms else None,
            batches=batches,
            tests=self.tests,
            discoveries=self.discoveries,
            next_threshold=self.next_threshold(batches),
            budget=self.gains.budget,
            stopped=self.gains.stopped or (f"For harms only: {stopped}" if stopped else None),
        )


def _unfinished(procedure: fdrcore.Procedure) -> tuple[fdrcore.Started, ...]:
    return procedure.unfinished if isinstance(procedure, fdrcore.OverlapProcedure) else ()


def _tested(outcome: fdrcore.Outcome) -> list[Tested]:
    columns = outcome.levels.tolist(), outcome.thresholds.tolist(), outcome.rejected.tolist()
    return list(map(Tested, *columns))


def _test(
    procedure: fdrcore.Procedure,
    evidence: Sequence[float],
    p_values: Sequence[float],
    places: Sequence[int | None],
    overlaps: Overlaps,
) -> list[Tested]:
    """Those with no fixed threshold go first, so that no level follows from their own batch."""
    fresh = [one for one, place in zip(evidence, places, strict=True) if place is None]
    tested = iter(_tested(procedure.test(fresh, **overlaps)))
    if len(fresh) == len(places):
        return list(tested)
    started = {one.position: one for one in _unfinished(procedure)}

    def finish(place: int, p: float) -> Tested:
        if place not in started or not isinstance(procedure, fdrcore.OverlapProcedure):
            raise ValueError(f"no test is unfinished at place {place}")
        return Tested(started[place].level, started[place].threshold, procedure.finish(place, p))

    return [
        next(tested) if place is None else finish(place, p)
        for place, p in zip(places, p_values, strict=True)
    ]


def trouble(epoch: Epoch) -> Notice | None:
    restart = (
        f"`fdrflow restart {shlex.quote(epoch.family)} --reason …` begins a new budget, "
        "with a new guarantee that does not extend the old one."
    )
    if epoch.stopped:
        text = f"{epoch.stopped} Every later row is inconclusive. {restart}"
        return notice(Kind.STOPPED, epoch.epoch, text, family=epoch.family)
    threshold = epoch.next_threshold
    if threshold is None or threshold >= LOWEST_USEFUL_THRESHOLD:
        return None
    return notice(
        Kind.STARVED,
        epoch.epoch,
        f"The threshold has fallen to {max(threshold, 0):.2g}, too low for most experiments to "
        "reach. A discovery would raise it, and `fdrflow plan` sizes an experiment for it. "
        f"Otherwise compare procedures with `fdrflow backtest`; {restart}",
        family=epoch.family,
    )


def guarantee_text(procedure: str, alpha: float, directions: str, unit: str) -> str:
    guarantee = fdrcore.lookup(procedure).guarantee
    kept = _KEPT_UNDER_ALPHA.get(guarantee.error_rate)
    promise = (
        f"{procedure} keeps {kept} at or under {alpha:g}, given {guarantee.dependence}."
        if kept
        else f"{procedure} aims at an error rate of {alpha:g}, with no proof behind it."
    )
    if directions == "separate":
        promise += " It does so for improvements and for harms, each with a budget of its own."
    if unit == "experiment":
        promise += " Each experiment is one test, and only a ship is a discovery."
        if procedure != fdrcore.StepDownInvesting.name:
            promise += " It counts as true if any of its arms is really better."
    return f"{promise} {guarantee.conditions}".strip()


class Tally(NamedTuple):
    weight: float = 0.0
    significant: float = 0.0
    finest_step: float = 0.0
    zero_step: float = 0.0

    def after(self, results: Table[Any], batch: Sequence[int]) -> "Tally":
        weight, significant, finest, zero = self
        least, coarsest_zero = math.inf, 0.0
        for p, step in zip(results.at("p_value", batch), results.at("p_step", batch), strict=True):
            weight = weight * _KEPT + 1
            significant = significant * _KEPT + (p <= SIGNIFICANT)
            if 0 < step < least:
                least = step
            if p == 0:
                coarsest_zero = max(coarsest_zero, step)
        if least < math.inf:
            finest = min(finest or math.inf, least)
            # A batch with finer digits shows that the export has been mended.
            zero = max(0.0 if least < zero else zero, coarsest_zero)
        return Tally(weight, significant, finest, zero)

    @property
    def recent_share_significant(self) -> float:
        return self.significant / self.weight

    def rounding_step(self, *, trust_finest: bool) -> float:
        """Return the unit that p-values are rounded to.

        One short p-value proves nothing, since trailing zeros get dropped; a 0.000 does.
        """
        return max(self.finest_step if trust_finest else 0.0, self.zero_step)
