"""Step-down investing: a batch rule that is monotone by construction.

docs/step-down-investing.md states the rule and proves that it controls the FDR.
"""

import math
from collections.abc import Mapping, Sequence
from fractions import Fraction
from itertools import repeat
from types import MappingProxyType
from typing import Any, Final, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from fdrcore import validation
from fdrcore.guarantee import Dependence, ErrorRate, Guarantee
from fdrcore.procedure import REJECT_NOTHING, Outcome, Procedure
from fdrcore.validation import Floats

# The pace is an average that starts from this many empty batches, so that one large first batch
# is not taken for the usual size.
_EMPTY_BATCHES = 10
# Keeps the odds finite where max_p is 1.
_LARGEST_CAP = 1 - 1e-9

DAYS_TO_SETTLE: Final = 4
"""How long after its planned end an experiment's last result may still arrive."""


class Deposit(NamedTuple):
    """What is set aside for an experiment that is watched while it runs.

    Attributes:
        planned_end: In days, on the clock of `StepDownInvesting.night`.
        threshold: The one that it is sure of. It only rises.
        is_open: False once it has been decided.
        claims: Their number if it was a discovery, and otherwise 0.
    """

    planned_end: float
    threshold: float = 0.0
    is_open: bool = True
    claims: int = 0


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
        self._has_paid_for_claims = False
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

    def test(self, p: ArrayLike, *, claims: ArrayLike | None = None) -> Outcome:
        """Decide one batch of p-values.

        Args:
            p: The p-values.
            claims: Where each is m times the smallest of m p-values, those numbers m. The bound
                then covers the very claim that was smallest. For that, a discovery still pays
                (m - 1) / m of a miss, and the first one with m > 1 earns `max_p` less.

        Raises:
            ValueError: If an entry is out of range, or there are several claims and `max_p` is
                above alpha. Nothing is tested then.
        """
        if claims is None or not len(values := validation.p_values(p)):
            return super().test(p)
        return self._conclude(values, *self._decide(values, self._counts(claims, len(values))))

    @property
    def deposits(self) -> Mapping[str, Deposit]:
        """Those that have not been settled, by the name of their experiment."""
        return MappingProxyType(self._deposits)

    def night(
        self,
        day: float | None,
        *,
        starts: Mapping[str, float] | None = None,
        p: ArrayLike = (),
        claims: ArrayLike | None = None,
    ) -> Outcome:
        """Pass a night while experiments run. Call it with or without news, and then `look`.

        It settles the deposits whose planned end was four days ago, raises the others as far as the
        wealth allows, and tests the results that came complete, as `test` does.

        Args:
            day: The time, in days from any origin. None is the same night as before.
            starts: The planned end of each experiment that is first seen tonight, by its name.
            p: The p-values of the results that have no deposit.
            claims: As for `test`.

        Raises:
            ValueError: If a value is out of range, time goes back, or a name has a deposit already.
        """
        values, starts = validation.p_values(p), starts or {}
        counts = None if claims is None else self._counts(claims, len(values))
        day = self._day if day is None else validation.number("day", day)
        if day is not None and self._day is not None and day < self._day:
            raise ValueError(f"Day {day:g} is before the last night, which was day {self._day:g}.")
        for name, end in starts.items():
            if not isinstance(name, str) or name in self._deposits:
                raise ValueError(f"{name!r} must be text that names no other running experiment.")
            if validation.number("a planned end", end) < (-math.inf if day is None else day):
                raise ValueError(f"{name!r} is past its planned end. Test it as a complete result.")
        if day != self._day:
            self._day, self._day_is_counted = day, False
            self._settle()
        self._deposits |= {name: Deposit(float(end)) for name, end in starts.items()}
        self._tests += len(starts)
        is_new = bool(starts or len(values)) and not self._day_is_counted
        self._day_is_counted |= is_new
        return self._conclude(values, *self._decide(values, counts, is_new=is_new))

    def look(self, name: str, p: float, *, claims: int = 1, last: bool = False) -> bool:
        """Say whether a running experiment is a discovery tonight, which decides it.

        `p` must stay valid however often it is looked at, as `watching.watched_p_value` does. With
        `last`, the experiment is decided either way. Its deposit is settled later in any case.
        """
        if name not in self._deposits or not (deposit := self._deposits[name]).is_open:
            raise ValueError(f"{name!r} has no deposit, or has been decided.")
        [value], [count] = validation.p_values([p]), self._counts([claims], 1)
        passes = bool(deposit.threshold and value <= deposit.threshold)
        if passes or last:
            self._deposits[name] = deposit._replace(is_open=False, claims=count * passes)
            self._discoveries += passes
        return passes

    def _counts(self, claims: ArrayLike, size: int) -> list[int]:
        if np.shape(claims) != (size,):
            raise ValueError(f"claims needs one number for each of the {size} p-values.")
        given = np.asarray(claims).tolist()
        counts = [validation.whole_number("claims", one, minimum=1) for one in given]
        if max(counts, default=1) > 1 and self._cap > self._alpha:
            raise ValueError("With several claims, max_p must be at most alpha.")
        return counts

    def _settle(self) -> None:
        """An experiment's own result must move no threshold while it can still be a discovery."""
        for name, one in sorted(self._deposits.items()):
            if self._day is not None and one.planned_end + DAYS_TO_SETTLE <= self._day:
                del self._deposits[name]
                if one.claims:
                    self._wealth += self._alpha + _odds(one.threshold) / one.claims
                if one.claims > 1 and not self._has_paid_for_claims:
                    self._wealth, self._has_paid_for_claims = self._wealth - self._cap, True

    def _live(self) -> dict[str, Deposit]:
        today = -math.inf if self._day is None else self._day
        return {name: one for name, one in self._deposits.items() if one.planned_end >= today}

    def _horizon(self, size: int, live: int, *, is_new: bool = True) -> float:
        # The proof needs this to ignore the p-values, and so the discoveries.
        tests = self._tests + size
        pace = tests / (self._batches + is_new + _EMPTY_BATCHES)
        to_come = max(self._reserve_batches * pace - live, 0.0)
        return self._reserve + self._reserve_growth * tests + to_come

    def _offer(
        self, total: float, misses: float, horizon: float, deposited: Sequence[float]
    ) -> tuple[float, float]:
        """As `_root`, where the `deposited` thresholds, in order, must be raised to it too."""
        threshold, wealth = self._root(total, misses, horizon)
        for raised, lower in enumerate(deposited, 1):
            if lower >= threshold:
                break
            total += _odds(lower)
            threshold, wealth = self._root(total, misses + raised, horizon)
        return threshold, wealth

    def _root(self, total: float, misses: float, horizon: float) -> tuple[float, float]:
        """Return the threshold that `total` can pay for, and the wealth if the batch ends there.

        The odds o solve (misses + horizon / 2) * o + sqrt(alpha * horizon * o) = total. Every
        operation below moves one way as `total` rises or `misses` falls, so rounding cannot break
        monotonicity. The usual form of the root, or `total` less the payments, could.
        """
        if total <= 0:
            return REJECT_NOTHING, 0.0
        weight = math.sqrt(self._alpha * horizon)
        half = weight / total / 2
        inverse_root = half + math.sqrt(half * half + (misses + horizon / 2) / total)
        inverse_odds = inverse_root * inverse_root
        kept = horizon / 2 / inverse_odds + weight / inverse_root if inverse_odds else 0.0
        left_at_cap = total - misses * (self._cap / (1 - self._cap))
        return self._threshold(min(1 / (1 + inverse_odds), self._cap)), max(kept, left_at_cap)

    def _decide(
        self, p: Floats, claims: Sequence[int] | None = None, *, is_new: bool = True
    ) -> tuple[Floats, Floats]:
        live, size = self._live(), len(p)
        deposited = sorted(one.threshold for one in live.values())
        horizon = self._horizon(size, len(live), is_new=is_new)
        threshold, wealth = self._offer(self._wealth, size, horizon, deposited)
        level = size * max(threshold, 0.0)
        # Exact, so that the order in which discoveries are made cannot change what they owe.
        misses: int | Fraction = size
        fee = 0.0
        ranked = sorted(zip(p.tolist(), claims or repeat(1), strict=False))
        for found, (value, m) in enumerate(ranked, 1):
            if value > threshold:
                break
            misses -= Fraction(1, m) if m > 1 else 1
            if m > 1 and not self._has_paid_for_claims:
                fee, self._has_paid_for_claims = self._cap, True
            total = self._wealth + self._alpha * found - fee
            threshold, wealth = self._offer(total, float(misses), horizon, deposited)
        for name, one in live.items():
            self._deposits[name] = one._replace(threshold=max(one.threshold, threshold))
        if size or (deposited and deposited[0] < threshold):
            self._wealth = wealth
        self._batches += is_new
        return np.full(size, level), np.full(size, threshold)

    def _next_threshold(self, batch_size: int) -> float:
        deposited = sorted(one.threshold for one in self._live().values())
        horizon = self._horizon(batch_size, len(deposited))
        return self._offer(self._wealth, batch_size, horizon, deposited)[0]

    def _save_state(self) -> dict[str, Any]:
        """What only experiments need is left out where there is none, as the format began."""
        state: dict[str, Any] = {"batches": self._batches, "wealth": self._wealth}
        if self._has_paid_for_claims:
            state["has_paid_for_claims"] = True
        if self._deposits or self._day is not None:
            state["day"], state["day_is_counted"] = self._day, self._day_is_counted
            state["deposits"] = {name: list(one) for name, one in self._deposits.items()}
        return state

    def _load_state(self, state: Mapping[str, Any]) -> None:
        self._batches = validation.whole_number("batches", state["batches"])
        self._wealth = validation.non_negative("wealth", state["wealth"])
        self._has_paid_for_claims = state.get("has_paid_for_claims") is True
        self._day = None if state.get("day") is None else validation.number("day", state["day"])
        self._day_is_counted = state.get("day_is_counted") is True
        for name, (end, threshold, is_open, claims) in dict(state.get("deposits", {})).items():
            self._deposits[name] = Deposit(
                validation.number("a planned end", end),
                validation.non_negative("a threshold", threshold),
                is_open is True,
                validation.whole_number("claims", claims),
            )


def _odds(threshold: float) -> float:
    return threshold / (1 - threshold)
