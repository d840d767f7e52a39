"""Step-down investing: a batch rule that is monotone by construction.

docs/step-down-investing.md states the rule and proves that it controls the FDR.
"""

import math
from collections.abc import Mapping, Sequence
from fractions import Fraction
from itertools import repeat
from typing import Any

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

    @property
    def budget(self) -> float:
        """The wealth: alpha, and alpha for each discovery, less what the other tests paid."""
        return self._wealth

    @property
    def stopped(self) -> str | None:
        return None if self._wealth else "The error budget is spent, as no reserve was kept."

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
        if np.shape(claims) != values.shape:
            raise ValueError(f"claims needs one number for each of the {len(values)} p-values.")
        given = np.asarray(claims).tolist()
        counts = [validation.whole_number("claims", one, minimum=1) for one in given]
        if max(counts) > 1 and self._cap > self._alpha:
            raise ValueError("With several claims, max_p must be at most alpha.")
        return self._conclude(values, *self._decide(values, counts))

    def _horizon(self, size: int) -> float:
        # The proof needs this to ignore the p-values, and so the discoveries.
        tests = self._tests + size
        pace = tests / (self._batches + 1 + _EMPTY_BATCHES)
        return self._reserve + self._reserve_growth * tests + self._reserve_batches * pace

    def _offer(
        self, found: int, misses: float, horizon: float, fee: float = 0.0
    ) -> tuple[float, float]:
        """Return the threshold after `found` discoveries, and the wealth if the batch ends there.

        The odds o solve (misses + horizon / 2) * o + sqrt(alpha * horizon * o) = total. Every
        operation below moves one way as `found` or the wealth rises, so rounding cannot break
        monotonicity. The usual form of the root, or `total` less the payments, could.
        """
        total = self._wealth + self._alpha * found - fee
        if total <= 0:
            return REJECT_NOTHING, 0.0
        weight = math.sqrt(self._alpha * horizon)
        half = weight / total / 2
        inverse_root = half + math.sqrt(half * half + (misses + horizon / 2) / total)
        inverse_odds = inverse_root * inverse_root
        kept = horizon / 2 / inverse_odds + weight / inverse_root if inverse_odds else 0.0
        left_at_cap = total - misses * (self._cap / (1 - self._cap))
        return self._threshold(min(1 / (1 + inverse_odds), self._cap)), max(kept, left_at_cap)

    def _decide(self, p: Floats, claims: Sequence[int] | None = None) -> tuple[Floats, Floats]:
        size, horizon = len(p), self._horizon(len(p))
        threshold, wealth = self._offer(0, size, horizon)
        level = size * max(threshold, 0.0)
        # Exact, so that the order in which discoveries are made cannot change what they owe.
        misses: int | Fraction = size
        fee = 0.0
        for found, (value, m) in enumerate(
            sorted(zip(p.tolist(), claims or repeat(1), strict=False)), 1
        ):
            if value > threshold:
                break
            misses -= Fraction(1, m) if m > 1 else 1
            if m > 1 and not self._has_paid_for_claims:
                fee, self._has_paid_for_claims = self._cap, True
            threshold, wealth = self._offer(found, float(misses), horizon, fee)
        self._wealth = wealth
        self._batches += 1
        return np.full(size, level), np.full(size, threshold)

    def _next_threshold(self, batch_size: int) -> float:
        return self._offer(0, batch_size, self._horizon(batch_size))[0]

    def _save_state(self) -> dict[str, Any]:
        paid = {"has_paid_for_claims": True} if self._has_paid_for_claims else {}
        return {"batches": self._batches, "wealth": self._wealth} | paid

    def _load_state(self, state: Mapping[str, Any]) -> None:
        self._batches = validation.whole_number("batches", state["batches"])
        self._wealth = validation.non_negative("wealth", state["wealth"])
        self._has_paid_for_claims = state.get("has_paid_for_claims") is True
