"""The interval around an effect at its decision's own threshold. See docs/methods.md."""

from typing import NamedTuple, get_args

import numpy as np
from numpy.typing import ArrayLike

from fdrcore.two_sample import Alternative
from fdrcore.validation import Floats, refuse_unknown

_FLOAT = np.finfo(np.float64)


class Intervals(NamedTuple):
    low: Floats
    high: Floats


def threshold_intervals(
    effects: ArrayLike,
    p_values: ArrayLike,
    thresholds: ArrayLike,
    alternative: Alternative = "two-sided",
) -> Intervals:
    """Return the true effects that a z-test at each threshold would not have rejected.

    An interval excludes 0 exactly when p <= threshold. No coverage is claimed, as a threshold can
    depend on the result itself. The arguments broadcast, and None counts as NaN.

    A one-sided test leaves one end infinite. Both ends are NaN if the effect is missing or 0, if
    the p-value or the threshold is not strictly between 0 and 1, or if a one-sided p-value
    contradicts the effect's sign.
    """
    effect, p, threshold = (
        np.asarray(given, dtype=np.float64) for given in (effects, p_values, thresholds)
    )
    z, critical = z_scores(p, alternative), z_scores(threshold, alternative)
    side = np.sign({"two-sided": effect, "greater": np.ones(()), "less": -np.ones(())}[alternative])
    ahead = side * effect
    with np.errstate(all="ignore"):
        error = ahead / z
        near, far = ahead - critical * error, ahead + critical * error
        # The comparison that decided settles which side of 0 the end is on; rounding must not.
        hair = np.maximum(np.abs(effect) * _FLOAT.eps, _FLOAT.smallest_subnormal)
        near = np.where(p <= threshold, np.maximum(near, hair), np.minimum(near, 0.0))
    sensible = (error > 0) & np.isfinite(error) & (threshold > 0) & (threshold < 1)
    near = np.where(sensible, side * near + 0.0, np.nan)  # Adding 0 turns -0.0 into 0.0.
    far = np.where(sensible, side * (far if alternative == "two-sided" else np.inf), np.nan)
    return Intervals(np.minimum(near, far), np.maximum(near, far))


def z_scores(p_values: Floats, alternative: Alternative) -> Floats:
    """Return how many standard errors each p-value lies towards the side that was tested."""
    from scipy import special

    refuse_unknown("alternative", [alternative], get_args(Alternative))
    tails = 2 if alternative == "two-sided" else 1
    # Halving the smallest float would give 0.
    tail = np.where(p_values == _FLOAT.smallest_subnormal, p_values, p_values / tails)
    return np.where(p_values <= 1, -special.ndtri(tail), np.nan)
