"""Daily looks that take the score for a Brownian motion. `fdrcore.day_shares` assumes less.

Throughout, `z` is the z-score of all the results so far, above 0 in the good direction, and `share`
is the share of the planned days that has passed.

>>> round(watched_p_value(4.0, share=0.5), 4)
0.006
>>> jumps(z_before=1.0, share_before=0.5, z=6.0, share=0.55)
True
"""

import math
from functools import lru_cache
from statistics import NormalDist

from fdrcore import validation

__all__ = ["chance_to_pass", "harm_evidence", "is_futile", "jumps", "watched_p_value", "z_needed"]

_SHIFT = 0.25
_LARGEST_STEP = 4.0
_FUTILE_FROM, _FUTILE_AT, _FUTILE_BELOW = 0.25, 2.24, 0.02
_PRIOR_VARIANCE = 25.0


def watched_p_value(z: float, share: float) -> float:
    """Return a one-sided p-value of which even the smallest, over all the looks, is valid.

    A `share` of 1 is the look at the planned end, and no later one counts. It needs traffic that
    does not speed up, and a planned end that is fixed. By the reflection principle, this is
    the chance that z * sqrt(share) touches c + 0.25 or ends above c, for the look's own c.
    """
    c = z if _share(share, most=1) == 1 else z * math.sqrt(share) - _SHIFT
    return min(_upper_tail(c) + _upper_tail(c + 2 * _SHIFT), 1.0) if c > 0 else 1.0


@lru_cache(maxsize=1024)
def z_needed(threshold: float, share: float = 1.0) -> float:
    """Return the z-score at which a look reaches a threshold; by default, the planned end's."""
    if 0 < share < 1:
        return (z_needed(threshold) + _SHIFT) / math.sqrt(share)
    validation.fraction("threshold", threshold)
    low, high = 0.0, 40.0
    for _ in range(45):
        middle = (low + high) / 2
        low, high = (middle, high) if watched_p_value(middle, 1) > threshold else (low, middle)
    return high


def jumps(z_before: float, share_before: float, z: float, share: float) -> bool:
    """Say whether two looks differ by more than the users between them can explain.

    A steady effect of any size makes no jump. After one, trust only the look at the planned end.
    """
    if not 0 < _share(share_before) < _share(share):
        return False
    kept = share_before / share
    return abs(math.sqrt(kept) * z - z_before) / math.sqrt(1 - kept) > _LARGEST_STEP


def harm_evidence(z: float, share: float) -> float:
    """Return the logarithm of a likelihood ratio for harm, with `z` measured from any margin.

    With no harm, the chance that the ratio ever reaches 1 / a is at most a, however long one looks.
    With t the `share` of the plan (14 days where there is none), B = -z * sqrt(t) and v = 1 + 25t,
    the ratio is the half-normal mixture 2 * exp(25B² / 2v) * Φ(5B / sqrt(v)) / sqrt(v).
    """
    loss, spread = -z * math.sqrt(_share(share)), 1 + _PRIOR_VARIANCE * share
    scaled = loss * math.sqrt(_PRIOR_VARIANCE / spread)
    if scaled < -30:
        return -math.inf
    return math.log(2 * _upper_tail(-scaled)) + (scaled * scaled - math.log(spread)) / 2


def chance_to_pass(z: float, share: float, needed: float) -> float:
    """Return the chance, on a flat prior, that z is at least `needed` at the planned end."""
    if _share(share) >= 1:
        return float(z >= needed)
    return NormalDist().cdf((z - needed * math.sqrt(share)) / math.sqrt(1 - share))


def is_futile(z: float, share: float) -> bool:
    """Say whether a claim has next to no chance left. That is no evidence of harm."""
    return _FUTILE_FROM <= share < 1 and chance_to_pass(z, share, _FUTILE_AT) < _FUTILE_BELOW


def _upper_tail(z: float) -> float:
    return math.erfc(z / math.sqrt(2)) / 2


def _share(share: float, most: float = math.inf) -> float:
    if not 0 <= share <= most:
        raise ValueError(f"share must be from 0 to {most:g}, not {share}.")
    return share
