"""Making a two-sided test of no change out of a one-sided test, or of one against a margin."""

import math
import re
from statistics import NormalDist

from fdrflow.model.reasons import Code, because
from fdrflow.read.rows import Row

_INFINITE = re.compile(r"\s*[+\-−]?(inf(inity)?|∞)\s*", re.IGNORECASE)
_SMALLEST_TAIL = 1e-300
_USUAL_LEVEL = 0.05


def is_infinite(cell: object) -> bool:
    return bool(_INFINITE.fullmatch(str(cell)))


def z_of(tail: float) -> float:
    return -NormalDist().inv_cdf(min(max(tail, _SMALLEST_TAIL), 1 - 1e-16))


def two_sided(z: float) -> float:
    return math.erfc(abs(z) / math.sqrt(2))


def make_two_sided(row: Row, least_z: float | None) -> bool:
    """Say whether that could be done. A p-value of 1 has lost its size, unless `least_z` has it."""
    assert row.p_value is not None
    p, half_step = row.p_value, row.p_step / 2
    if p > 0.5 and (row.p_is_bound or (p == 1 and not least_z)):
        return False
    if p <= 0.5:
        row.p_value, row.p_step = 2 * p, 2 * row.p_step
    else:
        tail = 1 - p + half_step if p < 1 else 0
        row.p_value, row.p_step = min(2 * tail or two_sided(least_z or 0), 1), 0.0
    return True


def drop_margin(row: Row, margin: float, error: float | None) -> None:
    """Test a row against 0, where its p-value tests that the effect is past `margin`.

    `error` is the standard error of its interval, if known.
    """
    p = row.p_value
    if p is not None and row.effect is not None and _SMALLEST_TAIL < p < 1 - 1e-12 and p != 0.5:
        error = abs(row.effect - margin) / abs(z_of(p))
    if p is None or row.effect is None or not error:
        row.suspect(because(Code.TESTS_A_MARGIN, margin))
        return
    row.p_value, row.p_step, row.std_error = two_sided(row.effect / error), 0.0, error
    shows_a_harm = row.p_value <= _USUAL_LEVEL and (row.effect > 0) == (margin > 0)
    if p > _USUAL_LEVEL and not shows_a_harm:
        row.suspect(because(Code.NOT_NON_INFERIOR, margin, p))
