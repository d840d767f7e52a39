"""The tail of Fisher's exact test, in a time that does not grow with the number of users."""

import math

# With every cell at least this large, the saddlepoint formula is within 1 part in 1,000 of the
# sum. With a smaller cell, the sum has converged after a few hundred terms.
_LARGE_CELL = 200


def upper_tail(a: int, b: int, c: int, d: int) -> float:
    """Return the chance of `a` or more in the table [[a, b], [c, d]], given its margins."""
    if a == 0 or d == 0:  # The margins allow nothing smaller.
        return 1.0
    if min(a, b, c, d) >= _LARGE_CELL:
        return _saddlepoint_tail(a - 0.5, b + 0.5, c + 0.5, d - 0.5)
    if a * d > b * c:
        return _summed_tail(a, b, c, d)
    return 1 - _summed_tail(b + 1, a - 1, d - 1, c + 1)


def _summed_tail(a: int, b: int, c: int, d: int) -> float:
    """Add up the hypergeometric terms, which fall from the first as `a` is above its mean."""
    total = term = 1.0
    for step in range(min(b, c)):
        term *= (b - step) / (a + step + 1) * (c - step) / (d + step + 1)
        total += term
        if term < 1e-14 * total:
            break
    # Log-factorials of billions would cancel to noise, so their large parts go in the divergence.
    log_first = (
        sum(map(_factorial_remainder, (a + b, c + d, a + c, b + d)))
        - sum(map(_factorial_remainder, (a, b, c, d, a + b + c + d)))
        - _divergence(a, b, c, d)
    )
    return min(1.0, math.exp(log_first + math.log(total)))


def _saddlepoint_tail(a: float, b: float, c: float, d: float) -> float:
    """Approximate the tail by the double saddlepoint, for a table moved by half a count."""
    users = a + b + c + d
    margins = (a + b) * (c + d) * (a + c) * (b + d)
    cross = a * d - b * c
    root = math.copysign(math.sqrt(2 * _divergence(a, b, c, d)), cross)
    if abs(root) < 1e-3:  # The general form tends to 0/0 here; its limit is the skewness over 6.
        shift = (a + b - c - d) * (a + c - b - d) / math.sqrt(margins * users) / 6
    else:
        shift = math.log(cross * math.sqrt(users / margins) / root) / root
    return math.erfc((root + shift) / math.sqrt(2)) / 2


def _divergence(a: float, b: float, c: float, d: float) -> float:
    """Return the sum of count × log(count / expected count) over the cells."""
    cross = a * d - b * c
    total = 0.0
    for count, excess, margins in (
        (a, cross, (a + b) * (a + c)),
        (b, -cross, (a + b) * (b + d)),
        (c, -cross, (c + d) * (a + c)),
        (d, cross, (c + d) * (b + d)),
    ):
        if count:
            total += count * math.log1p(excess / margins)
    return max(total, 0.0)


def _factorial_remainder(n: int) -> float:
    """Return log(n!) − (n log n − n)."""
    if n >= 1000:
        return math.log(2 * math.pi * n) / 2 + 1 / (12 * n)
    return math.lgamma(n + 1) - n * math.log(n) + n if n else 0.0
