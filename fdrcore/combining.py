"""One p-value for the null hypothesis that none of several effects is real."""

from collections.abc import Sequence
from typing import NamedTuple


class OneSided(NamedTuple):
    """For each arm, the p-value of its being better than the control, and of its being worse."""

    better: list[float]
    worse: list[float]


def one_sided(p: Sequence[float], effects: Sequence[float | None]) -> OneSided:
    """Split two-sided p-values by direction, where an effect above 0 is for the better.

    Combining each list tests "some arm is better" and "some arm is worse". An arm whose effect is
    0, NaN or None has no side: its whole p-value goes with the better ones, and 1 with the worse.

    >>> one_sided([0.02, 0.5, 0.1], [-1.3, 0.4, None])
    OneSided(better=[0.99, 0.25, 0.1], worse=[0.01, 0.75, 1.0])
    """
    sides = OneSided([], [])
    for value, effect in zip(p, effects, strict=True):
        if effect is not None and effect > 0:
            better, worse = value / 2, 1 - value / 2
        elif effect is not None and effect < 0:
            better, worse = 1 - value / 2, value / 2
        else:
            better, worse = value, 1.0
        sides.better.append(better)
        sides.worse.append(worse)
    return sides


def bonferroni(p: Sequence[float]) -> float:
    """Valid under any dependence."""
    return min(1.0, len(p) * min(p))


def simes(p: Sequence[float]) -> float:
    """Valid under independence or positive dependence, and never larger than Bonferroni's."""
    return min(value * (len(p) / rank) for rank, value in enumerate(sorted(p), 1))


COMBINATIONS = {"bonferroni": bonferroni, "simes": simes}
