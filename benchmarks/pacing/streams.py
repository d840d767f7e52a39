"""Streams that strain a procedure in ways that a steady `Scenario` does not."""

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtr

from fdrcore.simulation import Stream

_NIGHTS = 250
_EFFECT = 2.8


def bursts(rng: np.random.Generator) -> Stream:
    """Half the effects are real on the last 10 nights of every 50, and none on the others."""
    sizes = 1 + rng.poisson(7, _NIGHTS)
    shares = np.where(np.arange(_NIGHTS) % 50 >= 40, 0.5, 0.0)
    return _two_sided(rng, sizes, shares.repeat(sizes))


def drying_up(rng: np.random.Generator) -> Stream:
    """Half the effects are real on the first 25 nights, and none after."""
    sizes = 1 + rng.poisson(7, _NIGHTS)
    return _two_sided(rng, sizes, np.where(np.arange(_NIGHTS) < 25, 0.5, 0.0).repeat(sizes))


def wild_sizes(rng: np.random.Generator, real_share: float) -> Stream:
    """Half the batches hold one test, and a Pareto tail reaches up to 1,000."""
    sizes = np.minimum(1 + rng.pareto(1, _NIGHTS), 1000).astype(np.int64)
    return _two_sided(rng, sizes, np.full(sizes.sum(), real_share))


def conservative_nulls(rng: np.random.Generator) -> Stream:
    """One-sided tests, where half of the changes that do no good do harm."""
    sizes = 1 + rng.poisson(7, _NIGHTS)
    means = rng.choice([_EFFECT, 0, -1.5], sizes.sum(), p=[0.1, 0.45, 0.45])
    return Stream(ndtr(-rng.normal(means)), means > 0, sizes)


def _two_sided(
    rng: np.random.Generator, sizes: NDArray[np.int64], shares: NDArray[np.float64]
) -> Stream:
    real = rng.random(len(shares)) < shares
    return Stream(2 * ndtr(-np.abs(rng.normal(_EFFECT * real))), real, sizes)
