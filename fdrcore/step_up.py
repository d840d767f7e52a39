"""Counts the rejections of a step-up test, such as Benjamini and Hochberg's."""

import math
from bisect import bisect_right
from collections.abc import Sequence

import numpy as np

# Past this many terms, the expansion of a harmonic sum is exact to a float's last digit.
_MOST_SUMMED = 10_000


def harmonic_sum(size: int) -> float:
    """Return 1 + 1/2 + ... + 1/size, by which a level is divided to allow any dependence."""
    if size > _MOST_SUMMED:
        return math.log(size) + np.euler_gamma + 1 / (2 * size) - 1 / (12 * size**2)
    return float(np.sum(1 / np.arange(1, size + 1)))


def count_rejections(ordered: Sequence[float], step: float, cap: float, *, zeros: int = 0) -> int:
    """Return the largest k whose k-th smallest p-value is at most min(k * step, cap), or 0.

    Args:
        ordered: The p-values, smallest first.
        step: The first threshold, above 0; level / n for Benjamini and Hochberg.
        cap: No larger p-value is rejected.
        zeros: Count as if this many of the largest p-values were 0.
    """
    kept = len(ordered) - zeros
    rank = zeros + bisect_right(ordered, cap, 0, kept)
    # Where only m < rank p-values pass at this rank, no rank above m can succeed either.
    while (passing := zeros + bisect_right(ordered, rank * step, 0, rank - zeros)) < rank:
        rank = passing
    return rank
