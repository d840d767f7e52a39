"""The online FDR rules that tolerate dependence: LOND, its variants and one form of LORD."""

import math
from functools import lru_cache
from itertools import accumulate

import numpy as np

from fdrcore import validation
from fdrcore.gamma import Gamma, GammaSpec
from fdrcore.guarantee import Dependence, ErrorRate, Guarantee
from fdrcore.spending_engine import SpendingProcedure

_LOND_PAPER = "Javanmard and Montanari (2015), On online control of false discovery rate"
# From here on the asymptotic series of the harmonic number is exact to rounding.
_LONG_HARMONIC_SUM = 200
_SHORT_HARMONIC_SUMS = tuple(accumulate(1 / j for j in range(1, _LONG_HARMONIC_SUM)))
_TERMS_SUMMED = 100_000


class Lond(SpendingProcedure):
    """LOND: the level is alpha * gamma_t * (discoveries + 1).

    The FDR is at most alpha after every test, if the p-values are independent or positively
    dependent (PRDS).

    Args:
        alpha: The bound on the FDR.
        gamma: Each test's share of alpha; see `fdrcore.gamma`.
        max_p: No larger p-value is rejected.
    """

    name = "lond"
    summary = "Tests one at a time, at a fixed share of alpha times the discoveries so far."
    guarantee = Guarantee(
        error_rate=ErrorRate.FDR,
        dependence=Dependence.POSITIVE,
        source=f"{_LOND_PAPER}; for positive dependence, Zrnic, Ramdas and Jordan (2021)",
    )

    def __init__(
        self, *, alpha: float = 0.05, gamma: GammaSpec = "jm", max_p: float | None = None
    ) -> None:
        super().__init__(alpha=alpha, gamma=gamma, max_p=max_p)

    def _level(self, share: float, discoveries: int) -> float:
        return share * (discoveries + 1)


class LondDep(Lond):
    """LOND for any dependence: test t gets LOND's level over 1 + 1/2 + ... + 1/t.

    The FDR is at most alpha after every test, whatever the dependence. The parameters are `Lond`'s.
    """

    name = "lond-dep"
    summary = "Tests like LOND, at levels lowered enough to hold under any dependence."
    guarantee = Guarantee(
        error_rate=ErrorRate.FDR, dependence=Dependence.ARBITRARY, source=_LOND_PAPER
    )

    def _level(self, share: float, discoveries: int) -> float:
        return super()._level(share, discoveries) / _harmonic(self._clock + 1)


class ELond(Lond):
    """e-LOND: a discovery is an e-value that reaches 1 / (LOND's level).

    `test` takes e-values: numbers from 0 to infinity whose mean is at most 1 under the null.
    1 / p is not one. Thresholds and `max_p` are on the scale of p = min(1, 1 / e), so
    `rejected == (p <= thresholds)` as for every procedure. That scale cannot tell e = 1 from
    e = 0, so an e-value of 1 or less is never a discovery, even at a level above 1.

    The FDR is at most alpha after every test, whatever the dependence. The parameters are `Lond`'s.
    """

    name = "e-lond"
    summary = "Tests e-values one at a time at LOND's levels, under any dependence."
    takes_e_values = True
    suits_separate_directions = False  # An e-value need not stay one, given the sign.
    guarantee = Guarantee(
        error_rate=ErrorRate.FDR,
        dependence=Dependence.ARBITRARY,
        conditions="It needs e-values, whose mean is at most 1 under the null. 1/p is not one.",
        source="Xu and Ramdas (2024), Online multiple testing with e-values",
    )

    def _threshold(self, cut_off: float) -> float:
        return min(super()._threshold(cut_off), math.nextafter(1, 0))


class LordDep(SpendingProcedure):
    """LORD for any dependence: the level is xi_t times the wealth at the last discovery.

    Each test costs its level and each discovery earns b0. By example 3.8 of the paper the FDR is
    at most alpha after every test, whatever the dependence, if w0 <= b0 and xi_t * (1 + log t)
    sums to at most alpha / b0. So xi_t is alpha * gamma_t / (b0 * (1 + log t)).

    Args:
        alpha: The bound on the FDR.
        w0: The initial wealth, at most b0; alpha / 10 by default.
        b0: What a discovery earns; alpha - w0 by default, and at most that.
        gamma: See `fdrcore.gamma`. The default gives the xi of the R package onlineFDR.
        max_p: No larger p-value is rejected.
    """

    name = "lord-dep"
    summary = "Tests one at a time, at a falling share of the wealth, under any dependence."
    guarantee = Guarantee(
        error_rate=ErrorRate.FDR,
        dependence=Dependence.ARBITRARY,
        source="Javanmard and Montanari (2018), Online rules for control of false discovery rate "
        "and false discovery exceedance, theorem 3.7 and example 3.8",
    )
    _remembers = ("wealth", "wealth_at_discovery")

    def __init__(
        self,
        *,
        alpha: float = 0.05,
        w0: float | None = None,
        b0: float | None = None,
        gamma: GammaSpec = "log-cubed",
        max_p: float | None = None,
    ) -> None:
        super().__init__(alpha=alpha, gamma=gamma, max_p=max_p)
        self._w0 = validation.fraction("w0", self._alpha / 10 if w0 is None else w0)
        self._b0 = self._alpha - self._w0 if b0 is None else validation.fraction("b0", b0)
        if self._w0 > self._b0:
            raise ValueError(
                f"w0 ({self._w0}) must be at most b0 ({self._b0:.6g}), or the guarantee under "
                "dependence is void. Lower w0."
            )
        if (total := self._w0 + self._b0) > self._alpha and not math.isclose(total, self._alpha):
            raise ValueError(
                f"w0 + b0 must be at most alpha ({self._alpha}), not {total:.6g}. Lower either."
            )
        if self._b0 < (least := self._alpha * _discounted_sum(self._gamma)):
            raise ValueError(
                f"With this gamma b0 must be above {least:.6g}, not {self._b0:.6g}, or the levels "
                "could spend more than the wealth. Raise b0, lower w0 or spread gamma further."
            )
        self._wealth = self._wealth_at_discovery = self._w0

    @property
    def budget(self) -> float:
        """The wealth: w0, plus b0 for each discovery, less the level of each test."""
        return self._wealth

    def _level(self, share: float, discoveries: int) -> float:
        xi = share / (self._b0 * (1 + math.log(self._clock + 1)))
        return xi * self._wealth_at_discovery

    def _record(self, level: float, rejected: bool) -> None:
        self._wealth = max(self._wealth - level, 0.0)
        if rejected:
            self._wealth = self._wealth_at_discovery = self._wealth + self._b0


def _harmonic(n: int) -> float:
    if n < _LONG_HARMONIC_SUM:
        return _SHORT_HARMONIC_SUMS[n - 1]
    x = 1 / n
    return math.log(n) + np.euler_gamma + x / 2 - x**2 / 12 + x**4 / 120


@lru_cache(maxsize=32)
def _discounted_sum(gamma: Gamma) -> float:
    """Return a close upper bound on the sum of gamma_t / (1 + log t)."""
    terms = gamma.terms(1, _TERMS_SUMMED)
    discounts = 1 + np.log(np.arange(1, _TERMS_SUMMED + 1))
    rest = 0 if gamma.ends_by(_TERMS_SUMMED) else 1 - terms.sum()
    return float(np.sum(terms / discounts) + rest / discounts[-1])
