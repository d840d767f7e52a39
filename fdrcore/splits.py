"""Tells whether two arms' sizes look planned, for exports that do not state the planned split.

The usual splits, either way round, are:

- a share that is a multiple of 5%, or is 3%, 2.5%, 2%, 1%, 0.5% or 0.1%;
- one to any whole number up to 10, or to 20;
- two arms out of 34:33:33, 40:30:30, 30:35:35, 10:45:45 or 5:47.5:47.5.
"""

from fdrcore.two_sample import sample_ratio_p_value

_USUAL_RATIOS = (
    *((percent, 100 - percent) for percent in (*range(50, 0, -5), 3, 2.5, 2, 1, 0.5, 0.1)),
    *((1, times) for times in (2, 5, 6, 7, 8, 10, 20)),
    # Two arms out of three: 34:33:33, 40:30:30, 30:35:35, 10:45:45 and 5:47.5:47.5.
    *((33, 34), (30, 40), (30, 35), (10, 45), (5, 47.5)),
)
_SMALLER_SHARES = tuple(small / (small + large) for small, large in _USUAL_RATIOS)
_MISMATCH_P = 0.0001
# A huge experiment makes any gap significant, so the gap must also pass this part of the share.
_NEGLIGIBLE_GAP = 0.002


def fits_usual_split(users: tuple[float, float]) -> bool:
    """Tell whether chance could have made these arms from a split such as 50:50, 90:10 or 1:2."""
    small, large = sorted(users)
    if not small > 0:
        return False
    return any(
        abs(small / (small + large) - share) <= _NEGLIGIBLE_GAP * share
        or sample_ratio_p_value((large, small), share) >= _MISMATCH_P
        for share in _SMALLER_SHARES
    )
