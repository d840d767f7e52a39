"""Solves the equation of step-down investing: how high a threshold the wealth can pay for.

At the usual odds o, a test of weight w has the odds x = min(w * o, the odds of the cap), and

    (x for each miss) + (the raise of each deposit to its x) + keep(o) = total
    keep(o) = o * horizon / 2 + sqrt(alpha * horizon * o)

The left side is linear in o, apart from `keep`, until a deposit starts to rise or a weight reaches
the cap. So the solver goes from one such bend to the next.
"""

import math
from collections.abc import Iterable, Mapping
from typing import SupportsFloat

from fdrcore.procedure import REJECT_NOTHING


def odds(threshold: float) -> float:
    """Return what a miss pays at this threshold."""
    return threshold / (1 - threshold)


class Equation:
    """One batch's equation. It works with 1 / o, which rounds the same way at every step.

    Args:
        alpha: The bound on the FDR.
        horizon: The weight of the tests to come, for which a reserve is kept.
        cap: The largest threshold.
        weights: Each weight that occurs in the batch.
        deposits: The threshold and the weight of each deposit that may rise.
    """

    __slots__ = ("_bends", "_cap", "_groups", "_half_horizon", "_reserve_scale")

    def __init__(
        self,
        alpha: float,
        horizon: float,
        cap: float,
        weights: Iterable[float],
        deposits: Iterable[tuple[float, float]],
    ) -> None:
        self._cap = cap
        self._half_horizon = horizon / 2
        self._reserve_scale = math.sqrt(alpha * horizon)
        self._groups = set(weights)
        # Each bend is the o at which it lies, the threshold there, and the weight that it concerns.
        self._bends: list[tuple[float, float, float]] = []
        for threshold, weight in deposits:
            if threshold < cap:
                self._bends.append((odds(threshold) / weight, threshold, weight))
                self._groups.add(weight)
        for weight in self._groups:
            self._bends.append((odds(cap) / weight, cap, weight))
        self._bends.sort()

    def threshold(self, inverse_odds: float, weight: float) -> float:
        """Return the threshold of a test of this weight, at a solution."""
        return min(1 / (1 + inverse_odds / weight), self._cap) or REJECT_NOTHING

    def solve(self, total: float, misses: Mapping[float, SupportsFloat]) -> tuple[float, float]:
        """Return 1 / o and the wealth that is left, given the number of misses of each weight."""
        payers = {weight: float(count) for weight, count in misses.items()}
        slope = 0.0
        for weight, count in payers.items():
            slope += weight * count
        under_cap = len(self._groups)
        inverse_odds, wealth = self._root(total, slope)
        for _, threshold, weight in self._bends:
            if 1 / (1 + inverse_odds / weight) <= threshold:
                break
            if threshold < self._cap:
                payers[weight] = payers.get(weight, 0) + 1
                total += odds(threshold)
                slope += weight
                inverse_odds, wealth = self._root(total, slope)
                continue
            count = payers.get(weight, 0)
            total -= count * odds(threshold)
            under_cap -= 1
            if not under_cap:
                return 0.0, max(wealth, total)
            slope = max(slope - weight * count, 0.0)
            # Reaching the cap frees wealth, so only rounding could make either of these worse.
            freed_inverse_odds, freed_wealth = self._root(total, slope)
            inverse_odds, wealth = min(inverse_odds, freed_inverse_odds), max(wealth, freed_wealth)
        return inverse_odds, wealth

    def _root(self, total: float, slope: float) -> tuple[float, float]:
        """Return 1 / o and keep(o), where slope * o + keep(o) = total.

        Every operation moves one way as `total` rises or `slope` falls, so rounding cannot break
        monotonicity. The usual form of the root, or `total` less the payments, could.
        """
        if total <= 0:
            return math.inf, 0.0
        half = self._reserve_scale / total / 2
        inverse_root = half + math.sqrt(half * half + (slope + self._half_horizon) / total)
        inverse_odds = inverse_root * inverse_root
        if not inverse_odds:
            return 0.0, total
        return inverse_odds, self._half_horizon / inverse_odds + self._reserve_scale / inverse_root
