"""The batch rules of Zrnic, Jiang, Ramdas and Jordan (2020)."""

from bisect import bisect_right
from dataclasses import replace

from fdrcore import validation
from fdrcore.batch_engine import BatchProcedure
from fdrcore.gamma import GammaSpec
from fdrcore.guarantee import Dependence, ErrorRate, Guarantee
from fdrcore.step_up import harmonic_sum

_PAPER = "Zrnic, Jiang, Ramdas and Jordan (2020), The power of batching"
_MONOTONE = (
    "The procedure must be monotone: a smaller p-value must not lead to fewer later discoveries. "
    "The paper checks this by simulation and does not prove it."
)


class BatchBH(BatchProcedure):
    """BatchBH, algorithm 1: the Benjamini-Hochberg test on each batch.

    By theorem 1 the FDR is at most alpha after every batch, if the null p-values are independent
    of each other and of the rest, and the procedure is monotone.

    Args:
        alpha: The bound on the FDR.
        gamma: The share of alpha that each batch releases; see `fdrcore.gamma`.
        max_p: No larger p-value is rejected. This amounts to replacing such p-values by 1, which
            leaves them valid, so the theorem stands.
    """

    name = "batch-bh"
    summary = "Runs Benjamini-Hochberg on each batch, at a level that earlier discoveries raise."
    guarantee = Guarantee(
        error_rate=ErrorRate.FDR,
        dependence=Dependence.INDEPENDENT,
        conditions=_MONOTONE,
        source=f"{_PAPER}, theorem 1",
    )

    def __init__(
        self, *, alpha: float = 0.05, gamma: GammaSpec = "power", max_p: float | None = None
    ) -> None:
        super().__init__(alpha=alpha, gamma=gamma, max_p=max_p)


class BatchStBH(BatchProcedure):
    """BatchSt-BH, algorithm 2: Storey's adaptive Benjamini-Hochberg test on each batch.

    By theorem 2 the FDR is at most alpha after every batch, if the null p-values are independent
    of each other and of the rest, and the procedure is monotone.

    Args:
        alpha: The bound on the FDR.
        lam: P-values above it count towards the estimated share of nulls.
        gamma: The share of alpha that each batch releases; see `fdrcore.gamma`.
        max_p: No larger p-value is rejected. The share of nulls is still estimated from the
            original p-values, which the theorem does not literally cover.
    """

    name = "batch-st-bh"
    summary = "Runs Storey's test on each batch, which gains power when many effects are real."
    guarantee = Guarantee(
        error_rate=ErrorRate.FDR,
        dependence=Dependence.INDEPENDENT,
        conditions=f"{_MONOTONE} With max_p set, control rests on simulation, not on the theorem.",
        source=f"{_PAPER}, theorem 2",
    )

    def __init__(
        self,
        *,
        alpha: float = 0.05,
        lam: float = 0.5,
        gamma: GammaSpec = "power",
        max_p: float | None = None,
    ) -> None:
        super().__init__(alpha=alpha, gamma=gamma, max_p=max_p)
        self._lam = validation.fraction("lam", lam)

    def _steps(self, level: float, ordered: list[float]) -> tuple[float, float, float]:
        large = len(ordered) - bisect_right(ordered, self._lam)
        large_but_for_largest = max(large - 1, 0)
        sensitivity = large / (1 + large_but_for_largest)  # k_t of section 4
        return self._step(level, large), self._step(level, large_but_for_largest), sensitivity

    def _surest_step(self, level: float, size: int) -> float:
        # At worst all the others are above lam. A p-value above lam counts against itself too.
        return max(min(self._step(level, size - 1), self._lam), self._step(level, size))

    def _step(self, level: float, large: int) -> float:
        """Return level / (n * pi0), for pi0 = (1 + large) / (n * (1 - lam)), not capped at 1."""
        return level * (1 - self._lam) / (1 + large)


class BatchPRDS(BatchProcedure):
    """BatchPRDS: Benjamini-Hochberg on batch t at alpha * gamma_t * (n_t + discoveries) / n_t.

    The FDR is at most alpha after every batch, if the p-values of a batch are positively
    dependent (PRDS) and the batches are independent. It needs no monotonicity.

    Args:
        alpha: The bound on the FDR.
        gamma: Each batch's share of alpha; see `fdrcore.gamma`.
        max_p: No larger p-value is rejected.
    """

    name = "batch-prds"
    summary = "Runs Benjamini-Hochberg on each batch, at a level safe for correlated tests."
    guarantee = Guarantee(
        error_rate=ErrorRate.FDR,
        dependence=Dependence.POSITIVE_WITHIN_BATCH,
        conditions="Different batches must be independent.",
        source=f"{_PAPER}, appendix",
    )

    def __init__(
        self, *, alpha: float = 0.05, gamma: GammaSpec = "power", max_p: float | None = None
    ) -> None:
        super().__init__(alpha=alpha, gamma=gamma, max_p=max_p)

    @property
    def budget(self) -> float:
        """The part of alpha that has not been handed out. It starts at alpha and never grows."""
        handed_out = float(self._gamma.terms(1, self._batches).sum())
        return 0.0 if self.stopped else self._alpha * max(1 - handed_out, 0.0)

    def _settle(self, numerator: float, found: int, augmented: int) -> None:
        # A batch uses its whole share, and nothing is ever refunded.
        self._batches += 1


class BatchBY(BatchPRDS):
    """BatchPRDS with each level divided by 1 + 1/2 + ... + 1/n, as in Benjamini and Yekutieli.

    The FDR is at most alpha after every batch, whatever the dependence within a batch, if the
    batches are independent. A batch of n with V false among R discoveries, after D earlier ones,
    adds at most V / (R + D) <= n / (n + D) * V / R to the false share. Given the earlier batches,
    the mean of that is at most alpha * gamma_t by Benjamini and Yekutieli's (2001) theorem.

    Args:
        alpha: The bound on the FDR.
        gamma: Each batch's share of alpha; see `fdrcore.gamma`.
        max_p: No larger p-value is rejected.
    """

    name = "batch-by"
    summary = "Runs Benjamini-Yekutieli on each batch, which allows any dependence inside it."
    guarantee = replace(
        BatchPRDS.guarantee,
        dependence=Dependence.ARBITRARY_WITHIN_BATCH,
        source=f"{_PAPER}, appendix; with the correction of Benjamini and Yekutieli (2001)",
    )

    def _level(self, size: int) -> float:
        return super()._level(size) / harmonic_sum(size)
