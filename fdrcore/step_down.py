"""Step-down investing: a batch rule that is monotone by construction.

docs/step-down-investing.md states the rule and proves that it controls the FDR.
"""

import math
from collections.abc import Iterable, Mapping
from fractions import Fraction
from types import MappingProxyType
from typing import Any, Final, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from fdrcore import validation
from fdrcore.guarantee import Dependence, ErrorRate, Guarantee
from fdrcore.procedure import Outcome, Procedure
from fdrcore.step_down_equation import Equation, odds
from fdrcore.validation import Floats

# The pace is an average that starts from this many empty batches, so that one large first batch
# is not taken for the usual size.
_EMPTY_BATCHES = 10
# Keeps the odds finite where max_p is 1.
_LARGEST_CAP = 1 - 1e-9
# Far above any use, and low enough that sums of weights keep their precision.
_LARGEST_WEIGHT = 1000.0

DAYS_TO_SETTLE: Final = 4
"""How long after an experiment's last day its last result may still arrive."""


class Start(NamedTuple):
    """An experiment that is first seen while it runs. None of this may depend on its results.

    Attributes:
        planned_end: In days, on the clock of `StepDownInvesting.night`. Its deposit stops rising.
        settles: The day on which it earns or forfeits. From then on it cannot be a discovery.
        weight: The odds of its threshold, as a multiple of the usual odds.
    """

    planned_end: float
    settles: float
    weight: float = 1.0


class Deposit(NamedTuple):
    """What is set aside for an experiment that is watched while it runs.

    Attributes:
        planned_end: As in its `Start`.
        threshold: The one that it is sure of. It only rises.
        is_open: False once it has been decided.
        claims: Their number if it was a discovery, and otherwise 0.
        settles: As in its `Start`.
        weight: As in its `Start`.
        cap: The highest cap that held while it could rise.
    """

    planned_end: float
    threshold: float = 0.0
    is_open: bool = True
    claims: int = 0
    settles: float = math.inf
    weight: float = 1.0
    cap: float = 0.0


class _Batch(NamedTuple):
    """Complete results, checked, with an entry for each in every list."""

    p: Floats
    claims: list[int]
    weights: list[float]
    earns: list[bool]
    cap: float


class StepDownInvesting(Procedure):
    """A step-down test on each batch, paid for by the tests that it does not reject.

    The wealth starts at alpha, and each discovery adds alpha. Each other test pays the odds
    t / (1 - t) of its batch's threshold t. The threshold is the largest that leaves a reserve for
    the horizon, which is a number of tests to come:

        horizon = reserve + reserve_growth * tests + reserve_batches * tests / (batches + 10)

    The FDR is at most alpha after any fixed number of batches, if each null p-value is valid and
    independent of all the other p-values, and the batch sizes do not depend on the p-values.

    The cost is that of Foster and Stine (2008). One batch with no reserve and no cap is the
    step-down test of Gavrilov, Benjamini and Sarkar (2009).

    Args:
        alpha: The bound on the FDR.
        reserve: The tests in the horizon at the start. More suits a family where effects are rare.
        reserve_growth: What each test adds to the horizon.
        reserve_batches: The number of batches, at the pace so far, that the horizon also covers.
        max_p: No larger p-value is rejected; alpha if left out, and 1 for no cap.
    """

    name = "step-down-investing"
    summary = "Steps through each batch from its smallest p-value, and pays only for the misses."
    batched = True
    guarantee = Guarantee(
        error_rate=ErrorRate.FDR,
        dependence=Dependence.INDEPENDENT,
        conditions="The sizes of the batches must not depend on the p-values.",
        source="fdrflow's own proof, in docs/step-down-investing.md; after Foster and Stine (2008) "
        "and Gavrilov, Benjamini and Sarkar (2009)",
    )

    def __init__(
        self,
        *,
        alpha: float = 0.05,
        reserve: float = 4.0,
        reserve_growth: float = 0.025,
        reserve_batches: float = 15.0,
        max_p: float | None = None,
    ) -> None:
        super().__init__(alpha=alpha, max_p=alpha if max_p is None else max_p)
        self._reserve = validation.non_negative("reserve", reserve)
        self._reserve_growth = validation.non_negative("reserve_growth", reserve_growth)
        self._reserve_batches = validation.non_negative("reserve_batches", reserve_batches)
        self._cap = min(self._largest_threshold, _LARGEST_CAP)
        self._wealth = self._alpha
        self._batches = 0
        self._total_weight = 0.0
        self._claims_charge = 0.0
        self._deposits: dict[str, Deposit] = {}
        self._day: float | None = None
        self._day_is_counted = False

    @property
    def budget(self) -> float:
        """The wealth: alpha, and alpha for each discovery, less what the other tests paid."""
        return self._wealth

    @property
    def stopped(self) -> str | None:
        return (
            None
            if self._wealth or self._deposits
            else "The error budget is spent, as no reserve was kept."
        )

    @property
    def deposits(self) -> Mapping[str, Deposit]:
        """Those that have not been settled, by the name of their experiment."""
        return MappingProxyType(self._deposits)

    def test(
        self,
        p: ArrayLike,
        *,
        claims: ArrayLike | None = None,
        weights: ArrayLike | None = None,
        earns: ArrayLike | None = None,
        cap: float | None = None,
    ) -> Outcome:
        """Decide one batch of p-values. No other argument may depend on the results.

        Args:
            p: The p-values.
            claims: Where each is m times the smallest of m p-values, those numbers m. The bound
                then covers the very claim that was smallest. For that, a discovery still pays
                (m - 1) / m of a miss, and the first one with m > 1 earns the cap less.
            weights: The odds of each one's threshold, as a multiple of the usual odds.
            earns: False for each that pays as a miss and earns nothing, even as a discovery.
            cap: The largest threshold in this call, in place of `max_p`.

        Raises:
            ValueError: If an entry is out of range, or there are several claims and the cap is
                above alpha. Nothing is tested then.
        """
        batch = self._checked_batch(p, claims, weights, earns, cap)
        if not len(batch.p):
            return super().test(batch.p)
        return self._conclude(batch.p, *self._step_down(batch, self._live()))

    def night(
        self,
        day: float | None,
        *,
        starts: Mapping[str, Start | float] | None = None,
        p: ArrayLike = (),
        claims: ArrayLike | None = None,
        weights: ArrayLike | None = None,
        earns: ArrayLike | None = None,
        cap: float | None = None,
    ) -> Outcome:
        """Pass a night while experiments run. Call it with or without news, and then `look`.

        It settles the deposits that are due, raises those that have not passed their planned end as
        far as the wealth allows, and tests the results that came complete, as `test` does.

        Args:
            day: The time, in days from any origin. None is the same night as before.
            starts: Each experiment that is first seen tonight, by its name. One that is past its
                planned end takes its deposit in this call, and rises no more. A plain number is a
                planned end that has not passed, with the settlement four days after it.
            p: The p-values of the results that have no deposit.
            claims: As for `test`.
            weights: As for `test`.
            earns: As for `test`.
            cap: As for `test`. No deposit is raised above it, and none is lowered to it.

        Raises:
            ValueError: If a value is out of range, time goes back, or a name has a deposit already.
        """
        batch = self._checked_batch(p, claims, weights, earns, cap)
        day = self._day if day is None else validation.number("day", day)
        if day is not None and self._day is not None and day < self._day:
            raise ValueError(f"Day {day:g} is before the last night, which was day {self._day:g}.")
        opened = {name: self._opened(name, start, day) for name, start in (starts or {}).items()}
        if day != self._day:
            self._day, self._day_is_counted = day, False
            self._settle()
        self._deposits |= opened
        self._tests += len(opened)
        self._total_weight += math.fsum(deposit.weight for deposit in opened.values())
        is_new = bool(opened or len(batch.p)) and not self._day_is_counted
        self._day_is_counted |= is_new
        rising = self._live() | opened
        return self._conclude(batch.p, *self._step_down(batch, rising, is_new=is_new))

    def look(self, name: str, p: float, *, claims: int = 1, last: bool = False) -> bool:
        """Say whether a running experiment is a discovery tonight, which decides it.

        `p` must stay valid however often it is looked at, as a p-value over its day's share does
        (see `fdrcore.day_shares`). A miss leaves the deposit open, unless this look is the `last`.
        The deposit is settled on its own date in any case.
        """
        if name not in self._deposits or not (deposit := self._deposits[name]).is_open:
            raise ValueError(f"{name!r} has no deposit, or has been decided.")
        [value], [count] = validation.p_values([p]), self._counts([claims], 1, deposit.cap)
        passes = bool(deposit.threshold and value <= deposit.threshold)
        if passes or last:
            self._deposits[name] = deposit._replace(is_open=False, claims=count * passes)
            self._discoveries += passes
        return passes

    def next_threshold(
        self, batch_size: int = 1, weight: float = 1.0, *, cap: float | None = None
    ) -> float:
        """Return the threshold that the next test can count on. Changes nothing.

        The test has this `weight`, and the rest of its batch have a weight of 1.
        """
        others = validation.whole_number("batch_size", batch_size, minimum=1) - 1
        weight = _weight(weight)
        misses = {1.0: float(others)}
        misses[weight] = misses.get(weight, 0.0) + 1
        equation = self._equation(misses, others + weight, self._live(), self._checked_cap(cap))
        return equation.threshold(equation.solve(self._wealth, misses)[0], weight)

    def _checked_cap(self, cap: float | None) -> float:
        if cap is None:
            return self._cap
        return min(validation.fraction("cap", cap, allow_one=True), _LARGEST_CAP)

    def _checked_batch(
        self,
        p: ArrayLike,
        claims: ArrayLike | None = None,
        weights: ArrayLike | None = None,
        earns: ArrayLike | None = None,
        cap: float | None = None,
    ) -> _Batch:
        values, cap = validation.p_values(p), self._checked_cap(cap)
        size = len(values)
        return _Batch(
            values,
            [1] * size if claims is None else self._counts(claims, size, cap),
            [1.0] * size if weights is None else [*map(_weight, _list("weights", weights, size))],
            [True] * size if earns is None else [*map(_flag, _list("earns", earns, size))],
            cap,
        )

    def _counts(self, claims: ArrayLike, size: int, cap: float) -> list[int]:
        given = _list("claims", claims, size)
        counts = [validation.whole_number("claims", count, minimum=1) for count in given]
        if cap > self._alpha and max(counts, default=1) > 1:
            raise ValueError("With several claims, max_p must be at most alpha.")
        return counts

    def _opened(self, name: str, start: Start | float, day: float | None) -> Deposit:
        """Check a start, and return its empty deposit."""
        if not isinstance(name, str) or name in self._deposits:
            raise ValueError(f"{name!r} must be text that names no other running experiment.")
        today = -math.inf if day is None else day
        if not isinstance(start, Start):
            end = validation.number("a planned end", start)
            if end < today:
                raise ValueError(f"{name!r} is past its planned end. Test it as a complete result.")
            return Deposit(end, settles=end + DAYS_TO_SETTLE)
        end = validation.number("a planned end", start.planned_end)
        settles = validation.number("a settlement", start.settles)
        if settles <= end:
            raise ValueError(f"{name!r} must settle after its planned end.")
        if settles <= today:
            raise ValueError(f"{name!r} is past its settlement. Test it as a complete result.")
        return Deposit(end, settles=settles, weight=_weight(start.weight))

    def _settle(self) -> None:
        """An experiment's own result must move no threshold while it can still be a discovery."""
        for name, deposit in sorted(self._deposits.items()):
            if self._day is not None and deposit.settles <= self._day:
                del self._deposits[name]
                if deposit.claims:
                    self._wealth += self._alpha + odds(deposit.threshold) / deposit.claims
                if deposit.claims > 1:
                    self._wealth -= self._charge_for_claims(deposit.cap)

    def _charge_for_claims(self, cap: float) -> float:
        """Return what a discovery with several claims owes, and count it as paid.

        Together these charges come to the highest cap of any such discovery. So under one cap, only
        the first owes anything.
        """
        due = max(cap - self._claims_charge, 0.0)
        self._claims_charge = max(cap, self._claims_charge)
        return due

    def _live(self) -> dict[str, Deposit]:
        today = -math.inf if self._day is None else self._day
        return {name: held for name, held in self._deposits.items() if held.planned_end >= today}

    def _equation(
        self,
        weights: Iterable[float],
        batch_weight: float,
        rising: Mapping[str, Deposit],
        cap: float,
        *,
        is_new: bool = True,
    ) -> Equation:
        # The proof needs the horizon to ignore the p-values, and so the discoveries.
        tests = self._total_weight + batch_weight
        pace = tests / (self._batches + is_new + _EMPTY_BATCHES)
        deposits = [(deposit.threshold, deposit.weight) for deposit in rising.values()]
        running = math.fsum([weight for _, weight in deposits])
        to_come = max(self._reserve_batches * pace - running, 0.0)
        horizon = self._reserve + self._reserve_growth * tests + to_come
        return Equation(self._alpha, horizon, cap, weights, deposits)

    def _step_down(
        self, batch: _Batch, rising: Mapping[str, Deposit], *, is_new: bool = True
    ) -> tuple[Floats, Floats]:
        """Test a batch while these deposits rise, and return its levels and thresholds."""
        # For each weight: its misses, and the results that may yet earn, the smallest p-value last.
        # The misses are exact, so that the order of the discoveries cannot change what they owe.
        misses: dict[float, int | Fraction] = dict.fromkeys(sorted(set(batch.weights)), 0)
        queues: dict[float, list[tuple[float, int]]] = {weight: [] for weight in misses}
        results = zip(batch.p.tolist(), batch.claims, batch.weights, batch.earns, strict=True)
        for p, claims, weight, earns in sorted(results, reverse=True):
            misses[weight] += 1
            if earns and p <= batch.cap:
                queues[weight].append((p, claims))

        batch_weight = math.fsum(batch.weights)
        equation = self._equation(misses, batch_weight, rising, batch.cap, is_new=is_new)
        inverse_odds, wealth = equation.solve(self._wealth, misses)
        first = {weight: equation.threshold(inverse_odds, weight) for weight in misses}
        thresholds, found, charge = first, 0, 0.0
        while True:
            found_before = found
            for weight, queue in queues.items():
                while queue and queue[-1][0] <= thresholds[weight]:
                    _, claims = queue.pop()
                    found += 1
                    misses[weight] -= Fraction(1, claims) if claims > 1 else 1
                    charge += self._charge_for_claims(batch.cap) if claims > 1 else 0.0
            if found == found_before:
                break
            total = self._wealth + self._alpha * found - charge
            solution, wealth = equation.solve(total, misses)
            inverse_odds = min(inverse_odds, solution)
            thresholds = {weight: equation.threshold(inverse_odds, weight) for weight in misses}

        has_paid = bool(misses)
        for name, deposit in rising.items():
            offer = equation.threshold(inverse_odds, deposit.weight)
            if offer > deposit.threshold or batch.cap > deposit.cap:
                has_paid |= offer > deposit.threshold
                self._deposits[name] = deposit._replace(
                    threshold=max(deposit.threshold, offer), cap=max(deposit.cap, batch.cap)
                )
        if has_paid:
            self._wealth = wealth
        self._total_weight += batch_weight
        self._batches += is_new
        size = len(batch.weights)
        return (
            np.array([size * max(first[weight], 0.0) for weight in batch.weights]),
            np.array([thresholds[weight] for weight in batch.weights]),
        )

    def _decide(self, p: Floats) -> tuple[Floats, Floats]:
        return self._step_down(self._checked_batch(p), self._live())

    def _next_threshold(self, batch_size: int) -> float:
        return self.next_threshold(batch_size)

    def _save_state(self) -> dict[str, Any]:
        """What only experiments need is left out where there is none, as the format began."""
        state: dict[str, Any] = {"batches": self._batches, "wealth": self._wealth}
        if self._total_weight != self._tests:
            state["total_weight"] = self._total_weight
        if self._claims_charge == self._cap:
            state["has_paid_for_claims"] = True
        elif self._claims_charge:
            state["claims_charge"] = self._claims_charge
        if self._deposits or self._day is not None:
            state["day"], state["day_is_counted"] = self._day, self._day_is_counted
            state["deposits"] = {name: list(held) for name, held in self._deposits.items()}
        return state

    def _load_state(self, state: Mapping[str, Any]) -> None:
        self._batches = validation.whole_number("batches", state["batches"])
        self._wealth = validation.non_negative("wealth", state["wealth"])
        total_weight = state.get("total_weight", self._tests)
        self._total_weight = validation.non_negative("total_weight", total_weight)
        charge = self._cap if state.get("has_paid_for_claims") is True else 0.0
        charge = state.get("claims_charge", charge)
        self._claims_charge = validation.non_negative("claims_charge", charge)
        self._day = None if state.get("day") is None else validation.number("day", state["day"])
        self._day_is_counted = state.get("day_is_counted") is True
        for name, saved in dict(state.get("deposits", {})).items():
            end, threshold, is_open, claims, *terms = saved
            end = validation.number("a planned end", end)
            # The first deposits were saved without these three.
            settles, weight, cap = terms or (end + DAYS_TO_SETTLE, 1.0, self._cap)
            self._deposits[name] = Deposit(
                end,
                validation.non_negative("a threshold", threshold),
                is_open is True,
                validation.whole_number("claims", claims),
                validation.number("a settlement", settles),
                _weight(weight),
                self._checked_cap(cap),
            )


def _list(name: str, given: ArrayLike, size: int) -> list[object]:
    values = np.asarray(given)
    if values.shape != (size,):
        raise ValueError(f"{name} needs one entry for each of the {size} p-values.")
    return list(values.tolist())


def _weight(value: object) -> float:
    weight = validation.number("a weight", value)
    if not 0 < weight <= _LARGEST_WEIGHT:
        raise ValueError(f"A weight must be above 0 and at most {_LARGEST_WEIGHT:g}, not {weight}.")
    return weight


def _flag(value: object) -> bool:
    if not isinstance(value, bool):
        raise ValueError(f"earns must hold True or False, not {value!r}.")
    return value
