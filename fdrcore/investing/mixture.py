"""The gamma that suits LORD best in a stated mixture of nulls and real effects.

This is proposition 4.2 of Javanmard and Montanari (2018), for the z-tests of their example F.2.
"""

import math
from dataclasses import dataclass

import numpy as np

from fdrcore import validation
from fdrcore.validation import Floats

# The normal tail underflows past this, and so many halvings of the range reach a float's last bit.
_LARGEST_Z = 37.0
_HALVINGS = 56
_LONGEST_HORIZON = 1_000_000


def optimal_gamma(
    *,
    real_share: float,
    effect: float,
    b0: float = 0.045,
    horizon: int = 10_000,
    one_sided: bool = False,
) -> list[float]:
    """Return the gamma that maximises the paper's lower bound on the power of LORD.

    With G the distribution function of the p-values, it minimises the sum of
    exp(-m * G(b0 * gamma_m)) among the sequences that sum to 1 and never rise. A wrong mixture
    costs power, and leaves the guarantee whole.

    Args:
        real_share: The chance that a test has a real effect.
        effect: The mean z-score of a real effect.
        b0: What a discovery earns; the default is that of the LORD rules at an alpha of 0.05.
        horizon: The number of terms. LORD stops after this many tests in a row with no discovery.
        one_sided: Whether the tests look only in the direction of the effect.

    Raises:
        ValueError: If a value is out of range.
    """
    from scipy.optimize import brentq

    if validation.number("effect", effect) <= 0:
        raise ValueError(f"effect must be above 0, not {effect}.")
    if validation.whole_number("horizon", horizon, minimum=1) > _LONGEST_HORIZON:
        raise ValueError(f"horizon must be at most {_LONGEST_HORIZON:,}, not {horizon:,}.")
    share, b0 = validation.fraction("real_share", real_share), validation.fraction("b0", b0)
    mixture = _Mixture(share, float(effect), (1,) if one_sided else (1, -1))

    def overspend(log_first: float) -> float:
        return float(mixture.levels(math.exp(log_first), horizon).sum()) - b0

    log_first = brentq(overspend, math.log(b0 / horizon / 2), math.log((1 + b0) / 2))
    levels = mixture.levels(math.exp(log_first), horizon)
    return list(map(float, levels / levels.sum()))


@dataclass(frozen=True)
class _Mixture:
    real_share: float
    effect: float
    sides: tuple[int, ...]

    def levels(self, first: float, horizon: int) -> Floats:
        """Return the best b0 * gamma among those that start at `first`, whatever their sum."""
        from scipy.special import ndtr, ndtri

        m = np.arange(1.0, horizon + 1)
        start = -float(ndtri(first / len(self.sides)))
        # Equation 79 gives every term the same gain, but alone it would make the early terms
        # rise. So they share one level, for as long as that raises their mean gain.
        mean_gains = np.logaddexp.accumulate(self._log_gain(m, np.array(start))) - np.log(m)
        shared = int(mean_gains.argmax()) + 1
        low, high = np.full(horizon - shared, start), np.full(horizon - shared, _LARGEST_Z)
        for _ in range(_HALVINGS):
            middle = (low + high) / 2
            too_strict = self._log_gain(m[shared:], middle) > mean_gains[shared - 1]
            low, high = np.where(too_strict, low, middle), np.where(too_strict, middle, high)
        levels = np.concatenate([np.full(shared, first), len(self.sides) * ndtr(-high)])
        return np.minimum.accumulate(levels)

    def _log_gain(self, m: Floats, z: Floats) -> Floats:
        """Return the logarithm of m G' exp(-m G), at the level whose critical value is z."""
        from scipy.special import ndtr

        real, null, count = self.real_share, 1 - self.real_share, len(self.sides)
        power = sum(ndtr(side * self.effect - z) for side in self.sides)
        log_ratios = [self.effect * (side * z - self.effect / 2) for side in self.sides]
        log_density = np.logaddexp.reduce(log_ratios) + math.log(real / count)
        log_slope = np.logaddexp(math.log(null), log_density)
        return np.asarray(np.log(m) + log_slope - m * (null * count * ndtr(-z) + real * power))
