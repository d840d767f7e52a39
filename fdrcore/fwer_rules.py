"""The online rules that bound the familywise error rate: the chance of any false discovery."""

from array import array
from collections.abc import Mapping
from typing import Any

import numpy as np

from fdrcore import validation
from fdrcore.gamma import GammaSpec, read_gamma
from fdrcore.guarantee import UNIFORMLY_CONSERVATIVE, Dependence, ErrorRate, Guarantee
from fdrcore.overlap_engine import OverlapProcedure, Result
from fdrcore.spending_engine import GAMMA_RAN_OUT, SpendingProcedure
from fdrcore.validation import Floats

_PAPER = "Tian and Ramdas (2021), Online control of the familywise error rate"
_K_FWER = "With k above 1, alpha bounds the chance of k or more false discoveries instead."


class AlphaSpending(SpendingProcedure):
    """Alpha-spending, the online Bonferroni test: the level is alpha * gamma_t.

    The FWER is at most alpha, whatever the dependence.

    Args:
        alpha: The bound on the chance of k or more false discoveries.
        k: Above 1, the levels use min(1, k * alpha) in place of alpha.
        gamma: Each test's share of alpha; see `fdrcore.gamma`.
        max_p: No larger p-value is rejected.
    """

    name = "alpha-spending"
    summary = "Tests one at a time, each at a fixed share of alpha, as Bonferroni's test does."
    guarantee = Guarantee(
        error_rate=ErrorRate.FWER,
        dependence=Dependence.ARBITRARY,
        conditions=_K_FWER,
        source=f"Bonferroni's inequality; {_PAPER}",
    )

    def __init__(
        self,
        *,
        alpha: float = 0.05,
        k: int = 1,
        gamma: GammaSpec = "jm",
        max_p: float | None = None,
    ) -> None:
        super().__init__(alpha=alpha, gamma=gamma, max_p=max_p)
        self._k = validation.whole_number("k", k, minimum=1)
        self._allowance = min(self._k, 1 / self._alpha)

    def _level(self, share: float, discoveries: int) -> float:
        return share * self._allowance


class OnlineFallback(SpendingProcedure):
    """Online fallback: the level is alpha * gamma_t, plus the last level if it made a discovery.

    The FWER is at most alpha, whatever the dependence.

    Args:
        alpha: The bound on the FWER.
        k: Must be 1. A false discovery passes its level on, so with k * alpha in place of alpha
            dependent tests can make k false discoveries with chance k * alpha.
        gamma: Each test's share of alpha; see `fdrcore.gamma`.
        max_p: No larger p-value is rejected.
    """

    name = "online-fallback"
    summary = "Tests like alpha-spending, and passes a discovery's level on to the next test."
    guarantee = Guarantee(error_rate=ErrorRate.FWER, dependence=Dependence.ARBITRARY, source=_PAPER)
    _remembers = ("carried",)

    def __init__(
        self,
        *,
        alpha: float = 0.05,
        k: int = 1,
        gamma: GammaSpec = "jm",
        max_p: float | None = None,
    ) -> None:
        super().__init__(alpha=alpha, gamma=gamma, max_p=max_p)
        self._k = validation.whole_number("k", k, minimum=1)
        if self._k > 1:
            raise ValueError(
                f"k must be 1 for online-fallback, not {self._k}: a false discovery passes its "
                "level on, which voids the k-FWER guarantee. Use alpha-spending or addis-spending."
            )
        self._carried = 0.0

    @property
    def budget(self) -> float:
        """The part of alpha that has not been handed out, and the level now being passed on."""
        return super().budget + self._carried

    @property
    def stopped(self) -> str | None:
        return None if self._carried else super().stopped

    def _level(self, share: float, discoveries: int) -> float:
        return share + self._carried

    def _record(self, level: float, rejected: bool) -> None:
        self._carried = level if rejected else 0.0


class AddisSpending(OverlapProcedure):
    """ADDIS-spending: the level is min(lam, (tau - lam) * alpha * gamma_t).

    Only lam < p <= tau advances t. The FWER is at most alpha, if the null p-values are
    independent of each other and of the rest, and are uniformly conservative.

    Tests conflict only where `lags`, `decision_times` or `start` say so, and not for being in one
    call. A result advances t for as long as it conflicts, whatever its p-value.

    Args:
        alpha: The bound on the chance of k or more false discoveries.
        k: Above 1, the levels use min(1, k * alpha) in place of alpha.
        lam: A p-value at or under it is a candidate for rejection, and costs nothing.
        tau: A p-value above it is discarded, and costs nothing. It must be above lam.
        gamma: Each tick's share of alpha; see `fdrcore.gamma`.
        max_p: No larger p-value is rejected.
    """

    name = "addis-spending"
    summary = "Tests like alpha-spending, but pays nothing for small or very large p-values."
    guarantee = Guarantee(
        error_rate=ErrorRate.FWER,
        dependence=Dependence.INDEPENDENT,
        conditions=f"{UNIFORMLY_CONSERVATIVE} {_K_FWER} Tests that are declared to conflict may "
        "depend on each other.",
        source=_PAPER,
    )
    batched = False
    suits_separate_directions = True  # Unless its thresholds are fixed ahead, by `start`.

    def __init__(
        self,
        *,
        alpha: float = 0.05,
        k: int = 1,
        lam: float = 0.25,
        tau: float = 0.5,
        gamma: GammaSpec = "power",
        max_p: float | None = None,
    ) -> None:
        super().__init__(alpha=alpha, max_p=max_p)
        self._gamma = read_gamma(gamma)
        self._k = validation.whole_number("k", k, minimum=1)
        self._allowance = min(self._k, 1 / self._alpha)
        self._lam, self._tau = validation.lam_and_tau(lam, tau)
        self._free = 0  # The usable results that cost nothing.

    @property
    def budget(self) -> float:
        """The part of alpha that is not spent, nor held for a test that is unfinished."""
        return 0.0 if self.stopped else max(self._alpha - self._committed(), 0.0)

    @property
    def stopped(self) -> str | None:
        ended = self._gamma.ends_by(self._tests - self._at_best()._free)
        return GAMMA_RAN_OUT if ended and not self._may_yet_reject() else None

    def _due(self, position: int) -> float:
        return self._alpha * self._gamma.term(position - self._free)

    def _level(self, due: float) -> float:
        return min(self._lam, (self._tau - self._lam) * (due * self._allowance))

    def _is_candidate(self, p: float) -> bool:
        return not self._lam < p <= self._tau

    def _learn(self, results: list[Result], position: int) -> None:
        self._free += len(results)

    def _check_conflicts_allowed(self) -> None:
        # t can fall back as results come in, so a large late term could be spent twice.
        if self._gamma.ever_rises():
            raise ValueError(
                f"For tests that overlap, the guarantee of {self.name} needs a gamma that never "
                "rises. Put its terms in decreasing order."
            )

    def _decide(self, p: Floats) -> tuple[Floats, Floats]:
        # These tests conflict with no later one, so their results need not pass through the heaps.
        levels, thresholds = array("d"), array("d")
        for position, value in enumerate(p.tolist(), self._tests + 1):
            if self._running or self._finished:
                self._release(position, position)
            due = self._due(position)
            levels.append(level := self._level(due))
            thresholds.append(self._threshold(level))
            if self._is_candidate(value):
                self._free += 1
            else:
                self._spent += due
        self._independent_before = self._tests + len(p) + 1
        return np.array(levels), np.array(thresholds)

    def _no_conflicts(self) -> dict[str, Any]:
        """Return the part of the state that is left out until a conflict is declared."""
        return {"independent_before": self._tests + 1, "waiting": []}

    def _save_state(self) -> dict[str, Any]:
        state, usual = super()._save_state(), self._no_conflicts()
        unusual = {key: value for key, value in state.items() if value != usual.get(key)}
        return {"clock": self._tests - self._free, **unusual}

    def _load_state(self, state: Mapping[str, Any]) -> None:
        super()._load_state({**self._no_conflicts(), **state})
        pending = len(self._waiting()) + len(self._unfinished)
        self._free = self._tests - validation.whole_number("clock", state["clock"], minimum=pending)
        if self._free < 0:
            raise ValueError("the clock is ahead of the number of tests.")


class AddisExhaustive(SpendingProcedure):
    """Exhaustive ADDIS: ADDIS-spending's level over 1 - A, where A is the budget that remains.

    The FWER is at most alpha, if the null p-values are independent of each other and of the
    rest, and are uniformly conservative.

    Args:
        alpha: The bound on the FWER.
        lam: A p-value at or under it costs nothing. It must be at least alpha * tau.
        tau: A p-value above it is discarded, and costs nothing. It must be above lam.
        gamma: Each tick's share of alpha; see `fdrcore.gamma`.
        max_p: No larger p-value is rejected.
    """

    name = "addis-exhaustive"
    summary = "Tests like ADDIS-spending, at slightly higher levels that use all of alpha."
    guarantee = Guarantee(
        error_rate=ErrorRate.FWER,
        dependence=Dependence.INDEPENDENT,
        conditions=UNIFORMLY_CONSERVATIVE,
        source="Fischer, Bofill Roig and Brannath (2024), An exhaustive ADDIS principle for "
        "online FWER control",
    )

    def __init__(
        self,
        *,
        alpha: float = 0.05,
        lam: float = 0.25,
        tau: float = 0.5,
        gamma: GammaSpec = "power",
        max_p: float | None = None,
    ) -> None:
        super().__init__(alpha=alpha, gamma=gamma, max_p=max_p)
        self._lam, self._tau = validation.lam_and_tau(lam, tau)
        if self._lam < self._alpha * self._tau:
            raise ValueError(
                f"lam must be at least alpha * tau = {self._alpha * self._tau:.6g}, not "
                f"{self._lam}: a level could pass lam, which voids the guarantee. Raise lam."
            )

    def _level(self, share: float, discoveries: int) -> float:
        return (self._tau - self._lam) * share / (1 - self.budget)

    def _ticks(self, p: float) -> bool:
        return self._lam < p <= self._tau
