"""The rules for overlapping tests of Zrnic, Ramdas and Jordan (2021), and asynchronous ADDIS.

Each keeps the mFDR, E[false discoveries] / E[max(discoveries, 1)], at or under alpha, if every
null p-value is valid given the results that its test does not conflict with.
"""

from collections.abc import Mapping
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np

from fdrcore import validation
from fdrcore.clock_engine import NO_REWARD_LEFT, read_falling_gamma, read_initial_wealth
from fdrcore.gamma import Gamma, GammaSpec, read_gamma
from fdrcore.guarantee import UNIFORMLY_CONSERVATIVE, Dependence, ErrorRate, Guarantee
from fdrcore.overlap_engine import OverlapProcedure, Result
from fdrcore.spending_engine import GAMMA_RAN_OUT
from fdrcore.validation import Floats, Integers

_GUARANTEE = Guarantee(
    error_rate=ErrorRate.MFDR,
    dependence=Dependence.LOCAL,
    conditions="A null p-value must be independent of all the earlier ones, taken together, that "
    "it does not conflict with.",
    source="Zrnic, Ramdas and Jordan (2021), Asynchronous online testing of multiple hypotheses",
)


class LondStar(OverlapProcedure):
    """LOND*: the level is alpha * gamma_t * max(usable discoveries, 1).

    Args:
        alpha: The bound on the mFDR.
        gamma: Each test's share of alpha; see `fdrcore.gamma`.
        max_p: No larger p-value is rejected.
    """

    name = "lond-star"
    summary = "Tests like LOND, counting only the discoveries that a test does not overlap."
    guarantee = _GUARANTEE

    def __init__(
        self, *, alpha: float = 0.05, gamma: GammaSpec = "jm", max_p: float | None = None
    ) -> None:
        super().__init__(alpha=alpha, max_p=max_p)
        self._gamma = read_gamma(gamma)
        self._usable = 0

    @property
    def budget(self) -> float:
        """The part of alpha that has not been handed out. It starts at alpha and never grows."""
        return 0.0 if self.stopped else max(self._alpha - self._committed(), 0.0)

    @property
    def stopped(self) -> str | None:
        ended = self._gamma.ends_by(self._tests) and not self._may_yet_reject()
        return GAMMA_RAN_OUT if ended else None

    def _due(self, position: int) -> float:
        return self._alpha * self._gamma.term(position)

    def _level(self, due: float) -> float:
        return due * max(self._usable, 1)

    def _learn(self, results: list[Result], position: int) -> None:
        self._usable += len(results)

    def _load_state(self, state: Mapping[str, Any]) -> None:
        super()._load_state(state)
        self._usable = self._usable_discoveries()


class _DelayedRewards(OverlapProcedure):
    """Pays w0 and the rewards out along gamma, each reward from when it is first usable.

    A reward's age is the number of tests since then that are not known to be candidates. So ages
    can fall as results come in, and the payments are summed afresh for each test.
    """

    def __init__(self, *, alpha: float, w0: float, gamma: GammaSpec, max_p: float | None) -> None:
        super().__init__(alpha=alpha, max_p=max_p)
        self._w0 = read_initial_wealth(w0, most=self._alpha)
        self._gamma = read_falling_gamma(gamma, self.name)
        # One entry for w0, and one for each position at which discoveries became usable.
        self._starts: Integers = np.ones(1, dtype=np.int64)
        self._amounts: Floats = np.array([self._w0])
        # Each start, plus the known candidates from there on. Position less origin is the age.
        self._origins: Integers = self._starts

    @property
    def budget(self) -> float:
        """The wealth once all waiting results are in: w0 and the rewards, less the payments."""
        earned = self._alpha * self._discoveries or self._w0
        return max(earned - self._committed(), 0.0)

    @property
    def stopped(self) -> str | None:
        at_best = self._at_best()._due(self._tests + 1)
        return None if at_best or self._may_yet_reject() else NO_REWARD_LEFT

    def _due(self, position: int) -> float:
        terms = _first_terms(self._gamma, 1 << position.bit_length())
        return float((self._amounts * terms[position - self._origins]).sum())

    def _learn(self, results: list[Result], position: int) -> None:
        if found := sum(result.rejected for result in results):
            # The initial wealth is an advance on the first reward.
            amount = found * self._alpha - (self._w0 if len(self._starts) == 1 else 0)
            self._starts = np.append(self._starts, position)
            self._origins = np.append(self._origins, position)
            self._amounts = np.append(self._amounts, amount)

    def _save_state(self) -> dict[str, Any]:
        rewards = {"starts": self._starts, "origins": self._origins, "amounts": self._amounts}
        return super()._save_state() | {name: values.tolist() for name, values in rewards.items()}

    def _load_state(self, state: Mapping[str, Any]) -> None:
        super()._load_state(state)
        self._amounts = np.array([validation.non_negative("a reward", x) for x in state["amounts"]])
        self._starts = validation.whole_numbers("starts", state["starts"], len(self._amounts))
        self._origins = validation.whole_numbers("origins", state["origins"], len(self._amounts))
        if not len(self._amounts) or self._origins.max() > self._tests + 1:
            raise ValueError("origins must hold at least one position, and none in the future.")


class LordStar(_DelayedRewards):
    """LORD*: LORD++, with each reward starting when its discovery becomes usable.

    Args:
        alpha: The bound on the mFDR.
        w0: The initial wealth, at most alpha; alpha / 10 by default.
        gamma: How a reward is spread over later tests; see `fdrcore.gamma`. It may never rise.
        max_p: No larger p-value is rejected.
    """

    name = "lord-star"
    summary = "Tests like LORD++, earning only from the discoveries that a test does not overlap."
    guarantee = _GUARANTEE

    def __init__(
        self,
        *,
        alpha: float = 0.05,
        w0: float | None = None,
        gamma: GammaSpec = "jm",
        max_p: float | None = None,
    ) -> None:
        w0 = validation.fraction("alpha", alpha) / 10 if w0 is None else w0
        super().__init__(alpha=alpha, w0=w0, gamma=gamma, max_p=max_p)

    def _level(self, due: float) -> float:
        return due


class SaffronStar(_DelayedRewards):
    """SAFFRON*: SAFFRON, with rewards delayed and every conflicting test taken as no candidate.

    Args:
        alpha: The bound on the mFDR.
        w0: The initial wealth, at most alpha; alpha / 2 by default.
        lam: A p-value at or under it is a candidate for rejection, and costs nothing.
        gamma: How a reward is spread over later ticks; see `fdrcore.gamma`. It may never rise.
        max_p: No larger p-value is rejected.
    """

    name = "saffron-star"
    summary = "Tests like SAFFRON, assuming the worst of the results that a test overlaps."
    guarantee = _GUARANTEE

    def __init__(
        self,
        *,
        alpha: float = 0.05,
        w0: float | None = None,
        lam: float = 0.5,
        gamma: GammaSpec = "power",
        max_p: float | None = None,
    ) -> None:
        w0 = validation.fraction("alpha", alpha) / 2 if w0 is None else w0
        super().__init__(alpha=alpha, w0=w0, gamma=gamma, max_p=max_p)
        self._lam = validation.fraction("lam", lam)

    def _level(self, due: float) -> float:
        return min(self._lam, (1 - self._lam) * due)

    def _is_candidate(self, p: float) -> bool:
        return p <= self._lam

    def _learn(self, results: list[Result], position: int) -> None:
        # Each is a candidate, and gives a tick back to the rewards that were paying at its test.
        candidates = np.array([result.position for result in results], dtype=np.int64)
        self._origins = self._origins + len(candidates) - candidates.searchsorted(self._starts)
        super()._learn(results, position)


class AddisStar(SaffronStar):
    """Asynchronous ADDIS: SAFFRON*, where a p-value above tau also costs nothing once it is known.

    The level is min(lam, (tau - lam) * payments). Null p-values must be uniformly conservative.

    Args:
        alpha: The bound on the mFDR.
        w0: The initial wealth, at most alpha; alpha / 2 by default.
        lam: A p-value at or under it is a candidate for rejection, and costs nothing.
        tau: A p-value above it is discarded, and costs nothing. It must be above lam.
        gamma: How a reward is spread over later ticks; see `fdrcore.gamma`. It may never rise.
        max_p: No larger p-value is rejected.
    """

    name = "addis-star"
    summary = "Tests like ADDIS, assuming the worst of the results that a test overlaps."
    guarantee = replace(
        _GUARANTEE,
        conditions=f"{_GUARANTEE.conditions} {UNIFORMLY_CONSERVATIVE}",
        source="Tian and Ramdas (2019), ADDIS: an adaptive discarding algorithm for online FDR "
        "control with conservative nulls; with the conflicts of Zrnic, Ramdas and Jordan (2021)",
    )

    def __init__(
        self,
        *,
        alpha: float = 0.05,
        w0: float | None = None,
        lam: float = 0.25,
        tau: float = 0.5,
        gamma: GammaSpec = "power",
        max_p: float | None = None,
    ) -> None:
        super().__init__(alpha=alpha, w0=w0, lam=lam, gamma=gamma, max_p=max_p)
        self._lam, self._tau = validation.lam_and_tau(lam, tau)

    def _level(self, due: float) -> float:
        return min(self._lam, (self._tau - self._lam) * due)

    def _is_candidate(self, p: float) -> bool:
        return not self._lam < p <= self._tau


@lru_cache(maxsize=8)
def _first_terms(gamma: Gamma, count: int) -> Floats:
    return gamma.terms(1, count)
