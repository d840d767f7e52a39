"""Rules that take a whole stream of p-values, because a family's ledger could not hold them.

The first two revisit old results, and the others bound another error rate than the FDR. Each
returns a boolean array that marks the rejections as they stand at the stream's end.

>>> online_bh([0.02, 0.9], gamma=[0.3, 0.3, 0.3]).tolist()
[False, False]
>>> online_bh([0.02, 0.9, 0.001], gamma=[0.3, 0.3, 0.3]).tolist()
[True, False, True]
"""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fdrcore import validation
from fdrcore.clock_engine import read_falling_gamma, read_initial_wealth
from fdrcore.gamma import GammaSpec, read_gamma
from fdrcore.validation import Floats

__all__ = ["decaying_lord", "online_bh", "toad", "weighted_gai"]

Mask = NDArray[np.bool_]
_HEAVIEST = 1_000


def online_bh(p: ArrayLike, alpha: float = 0.05, gamma: GammaSpec = "jm") -> Mask:
    """Fischer, Xu and Ramdas's online BH, in which each test's share of alpha is fixed.

    It rejects each p_i <= k * alpha * gamma_i, for the largest k at which there are k such.
    A later result can upgrade an earlier one, and never takes a rejection back. The FDR is at
    most alpha at any fixed length, if the p-values are independent or positively dependent.
    """
    return _step_up(_in_shares(p, alpha, gamma), 0)


def toad(p: ArrayLike, deadlines: ArrayLike, alpha: float = 0.05, gamma: GammaSpec = "jm") -> Mask:
    """Fisher's TOAD: `online_bh`, in which a test can be upgraded only until its deadline.

    A deadline is the position of a test, counted from 1, and is fixed before the result. With
    each test's own position this is LOND. The guarantee is that of `online_bh`.
    """
    needed = _in_shares(p, alpha, gamma)
    ends = validation.whole_numbers("deadlines", deadlines, len(needed))
    if (early := np.flatnonzero(ends <= np.arange(len(ends)))).size:
        raise ValueError(
            f"deadlines[{early[0]}] must be at least {early[0] + 1}, its own position."
        )
    rejected, active, found = np.zeros(len(needed), np.bool_), np.zeros(0, np.intp), 0
    for now in range(len(needed)):
        active = np.append(active[ends[active] > now], now)
        passes = _step_up(needed[active], found)
        rejected[active[passes]], active = True, active[~passes]
        found += int(passes.sum())
    return rejected


def decaying_lord(
    p: ArrayLike,
    alpha: float = 0.05,
    delta: float = 0.99,
    eta: float = 0.5,
    gamma: GammaSpec = "jm",
) -> Mask:
    """The LORD of Rebjock and others (2021), whose level never falls under a floor.

    Test t has the level alpha * eta * max(gamma_t, 1 - delta), plus alpha * delta ** j * gamma_j
    for each discovery that was j tests ago. It does not bound the FDR, but only a form in which
    old discoveries fade by `delta` at each test, and `eta` is added to the count of them.
    """
    values, alpha = validation.p_values(p), validation.fraction("alpha", alpha)
    delta = validation.fraction("delta", delta, allow_one=True)
    eta = validation.fraction("eta", eta, allow_one=True)
    terms = read_falling_gamma(gamma, "decaying_lord").terms(1, len(values))
    levels = alpha * eta * np.maximum(terms, 1 - delta)
    reward = alpha * delta ** np.arange(1, len(values) + 1) * terms
    for now, value in enumerate(values):
        if value <= levels[now] > 0:
            levels[now + 1 :] += reward[: len(values) - now - 1]
    return (values <= levels) & (levels > 0)


def weighted_gai(
    p: ArrayLike,
    prior: ArrayLike | None = None,
    penalty: ArrayLike | None = None,
    alpha: float = 0.05,
    w0: float | None = None,
    gamma: GammaSpec = "jm",
) -> Mask:
    """A GAI++ rule (Ramdas and others, 2017) with weights. With none, it is LORD++.

    A test with a `prior` weight of 2 is paid what two tests in a row would have been. One with a
    `penalty` of 2 counts as two discoveries, true or false: it gets half the threshold, and earns
    twice the reward. The expected share of the discoveries' penalties that is false is at most
    alpha, if the null p-values are independent of the rest and the weights are fixed beforehand.
    Penalties must be 1 or more. `w0` is alpha / 10 by default.
    """
    values, alpha = validation.p_values(p), validation.fraction("alpha", alpha)
    advance = read_initial_wealth(alpha / 10 if w0 is None else w0, most=alpha)
    priors = _weights("prior", prior, len(values), least=0)
    penalties = _weights("penalty", penalty, len(values), least=1)
    clock = np.concatenate([[0], np.cumsum(priors)])
    terms = read_falling_gamma(gamma, "weighted_gai").terms(1, int(clock[-1]) + 1)
    paid_by = np.concatenate([[0], np.cumsum(terms)])

    def shares_from(test: int) -> Floats:
        paid = np.interp(clock[test:] - clock[test], np.arange(len(paid_by)), paid_by)
        return np.asarray(np.diff(paid))

    due, rejected = advance * shares_from(0), np.zeros(len(values), np.bool_)
    for now, value in enumerate(values):
        if value <= due[now] / penalties[now] > 0:
            due[now + 1 :] += (alpha * penalties[now] - advance) * shares_from(now + 1)
            rejected[now], advance = True, 0
    return rejected


def _in_shares(p: ArrayLike, alpha: float, gamma: GammaSpec) -> Floats:
    """Return how many rejections there must be for each p-value to be one."""
    values = validation.p_values(p)
    shares = validation.fraction("alpha", alpha) * read_gamma(gamma).terms(1, len(values))
    needed = np.full(len(values), np.inf)
    with np.errstate(over="ignore"):
        np.divide(values, shares, out=needed, where=shares > 0)
    return needed


def _step_up(needed: Floats, earlier: int) -> Mask:
    ordered = np.sort(needed)
    passing = ordered[ordered <= earlier + np.arange(1, len(needed) + 1)]
    return needed <= float(passing.max(initial=-1.0))


def _weights(name: str, given: ArrayLike | None, size: int, *, least: int) -> Floats:
    values = np.ones(size) if given is None else np.asarray(given)
    if values.shape != (size,) or values.dtype.kind not in "fiu":
        raise ValueError(f"{name} must be a flat list of {size} numbers, one for each p-value.")
    if not ((least <= values) & (values <= _HEAVIEST)).all():
        raise ValueError(f"Each {name} weight must be from {least} to {_HEAVIEST:,}.")
    return values.astype(np.float64)
