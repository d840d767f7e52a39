"""Offline tests, which see all the p-values at once. They are the baselines for online rules.

Each returns a boolean array that marks the rejections, in the order given. The guarantee covers
one call: running one of these afresh on every batch does not control the FDR of the stream.

>>> bh([0.01, 0.5, 0.02, 0.03]).tolist()
[True, False, True, True]
"""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fdrcore import validation
from fdrcore.step_up import harmonic_sum
from fdrcore.validation import Floats

__all__ = ["bh", "by", "e_bh", "step_down_bh", "storey_bh", "weighted_bh"]


def bh(p: ArrayLike, alpha: float = 0.05) -> NDArray[np.bool_]:
    """Benjamini and Hochberg's (1995) step-up test.

    The FDR is at most alpha if the p-values are independent or positively dependent (PRDS).
    """
    return _step_up(validation.p_values(p), validation.fraction("alpha", alpha))


def by(p: ArrayLike, alpha: float = 0.05) -> NDArray[np.bool_]:
    """Benjamini and Yekutieli's (2001) test: `bh` at alpha / (1 + 1/2 + ... + 1/n).

    The FDR is at most alpha under any dependence.
    """
    values = validation.p_values(p)
    harmonic = harmonic_sum(max(len(values), 1))
    return _step_up(values, validation.fraction("alpha", alpha) / harmonic)


def e_bh(e: ArrayLike, alpha: float = 0.05) -> NDArray[np.bool_]:
    """Wang and Ramdas's (2022) test of e-values: `bh` on 1 / e.

    The FDR is at most alpha under any dependence. The reciprocal of a p-value is not an e-value.
    """
    return bh(validation.e_values_as_p(e), alpha)


def storey_bh(p: ArrayLike, alpha: float = 0.05, lam: float = 0.5) -> NDArray[np.bool_]:
    """Storey's adaptive test: `bh` at alpha / pi0, with no p-value above `lam` rejected.

    The share of nulls is estimated as pi0 = (1 + #{p > lam}) / (n * (1 - lam)), not capped at 1.
    The FDR is at most alpha if the p-values are independent (Storey, Taylor and Siegmund 2004).
    """
    values = validation.p_values(p)
    alpha, lam = validation.fraction("alpha", alpha), validation.fraction("lam", lam)
    large = values > lam
    level = alpha * len(values) * (1 - lam) / (1 + int(np.count_nonzero(large)))
    return _step_up(np.where(large, np.inf, values), level)


def weighted_bh(p: ArrayLike, weights: ArrayLike, alpha: float = 0.05) -> NDArray[np.bool_]:
    """Genovese, Roeder and Wasserman's (2006) test: `bh` on p / weight.

    The weights are scaled to average 1, and a hypothesis of weight 0 is never rejected. The FDR
    is at most alpha if the p-values are independent and the weights were chosen without them.
    """
    values = validation.p_values(p)
    alpha = validation.fraction("alpha", alpha)
    scaled = _read_weights(weights, len(values))
    with np.errstate(over="ignore"):
        weighted = np.divide(values, scaled, out=np.full(len(values), np.inf), where=scaled > 0)
    return _step_up(weighted, alpha)


def step_down_bh(p: ArrayLike, alpha: float = 0.05) -> NDArray[np.bool_]:
    """The step-down form of `bh`: it stops at the first ordered p-value above k * alpha / n.

    The FDR is at most alpha if the p-values are independent. It never rejects more than `bh`.
    """
    values = validation.p_values(p)
    ordered, passing = _compare(values, validation.fraction("alpha", alpha))
    return _at_most_largest(values, ordered[np.logical_and.accumulate(passing)])


def _step_up(values: Floats, level: float) -> NDArray[np.bool_]:
    ordered, passing = _compare(values, level)
    return _at_most_largest(values, ordered[passing])


def _compare(values: Floats, level: float) -> tuple[Floats, NDArray[np.bool_]]:
    """Return the values in order, and whether the k-th is at most k * level / n."""
    ordered = np.sort(values)
    return ordered, ordered <= np.arange(1, len(values) + 1) / max(len(values), 1) * level


def _at_most_largest(values: Floats, passed: Floats) -> NDArray[np.bool_]:
    return values <= float(passed.max(initial=-1.0))


def _read_weights(weights: ArrayLike, size: int) -> Floats:
    given = np.asarray(weights)
    if given.shape != (size,) or given.dtype.kind not in "fiu":
        raise ValueError(f"weights must be a flat list of {size} numbers, one for each p-value.")
    values = given.astype(np.float64)
    if not size:
        return values
    if not (np.isfinite(values).all() and values.min() >= 0 and values.max() > 0):
        raise ValueError("weights must be finite and 0 or more, with at least one above 0.")
    values /= values.max()  # So that the mean cannot overflow.
    return values / float(values.mean())
