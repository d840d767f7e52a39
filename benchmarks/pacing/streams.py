"""Streams that strain a procedure in ways that a steady `Scenario` does not."""

from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtr

from fdrcore.scenario import Directions
from fdrcore.simulation import Stream
from fdrcore.summary_tests import from_rates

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


@dataclass(frozen=True)
class Conversions:
    """The control converts 1%, a good change 2.2% and a harmful one 0.2%."""

    users: tuple[int, int]
    real_share: float
    harmful_share: float
    directions: Directions

    def __call__(self, rng: np.random.Generator) -> Stream:
        sizes = 1 + rng.poisson(3, _NIGHTS)
        shares = [self.real_share, self.harmful_share, 1 - self.real_share - self.harmful_share]
        rates = rng.choice([0.022, 0.002, 0.01], sizes.sum(), p=shares)
        control = rng.binomial(self.users[0], 0.01, len(rates)).tolist()
        treatment = rng.binomial(self.users[1], rates).tolist()
        p, effects = np.transpose(
            [_compare(self.users, counts) for counts in zip(control, treatment, strict=True)]
        )
        separate = self.directions == "separate"
        return Stream(
            p, rates != 0.01, sizes, better=effects >= 0, harmful=rates < 0.01, separate=separate
        )


@cache
def _compare(users: tuple[int, int], conversions: tuple[int, int]) -> tuple[float, float]:
    return from_rates(users, conversions, "two-sided")[:2]


def _two_sided(
    rng: np.random.Generator, sizes: NDArray[np.int64], shares: NDArray[np.float64]
) -> Stream:
    real = rng.random(len(shares)) < shares
    return Stream(2 * ndtr(-np.abs(rng.normal(_EFFECT * real))), real, sizes)
