"""A column of p-values, on whichever scale it is written."""

import math
import re
import statistics
from array import array
from collections.abc import Iterator, Sequence
from decimal import Decimal
from functools import cached_property

from fdrflow.model.errors import SettingNeededError
from fdrflow.model.wording import quoted
from fdrflow.read.cells import PValue, parse_p_value
from fdrflow.read.rows import Row
from fdrflow.read.values import Values

_EXPONENT = re.compile(r"\d[eE]")
_ROUNDED_ZERO = re.compile(r"[.,]00|%")
_STEPS_OF_ROUNDING = (0.9e-6, 1.1e-2)
_AT_LEAST = re.compile(r"^\s*(>=|>|≥)")
_STAND_INS = (-1, -9, -99, -999, 99, 999)  # For a missing value.
_LARGEST_LOGARITHM = 330
_SLIP = 1e-6
_FEWEST_ODD = 3
_SHARE_ODD = 0.08  # Even with no real effect, a tenth of all −log10 p are above 1.


class PColumn:
    def __init__(self, values: Values) -> None:
        self._values = values
        self._scale = values.layout.p_scale
        scaled = {"confidence": self._from_confidence, "log10": _from_logarithm}
        self.parse = scaled.get(self._scale or "", self._plain)
        self._given = array("d")

    def tally(self, rows: Sequence[Row]) -> None:
        self._given.extend([row.p_value for row in rows if row.p_value is not None])

    def refuse_another_scale(self) -> None:
        """Refuse a column with many values out of range, as the rest are no p-values either."""
        given, self._given = self._given, array("d")
        if self._scale is not None:
            return
        odd = [
            p
            for p in given
            if not -_SLIP <= p <= 1 + _SLIP and abs(p) <= _LARGEST_LOGARITHM and p not in _STAND_INS
        ]
        # One wrong value, however often it is repeated, is no scale.
        if len(set(odd)) < _FEWEST_ODD or len(odd) < _SHARE_ODD * len(given):
            return
        fixes = [
            '`p_scale = "log10"` if it holds logarithms of p',
            '`p_scale = "percent"` if 3 means p = 0.03',
            '`p_scale = "confidence"` if 97 does',
        ]
        if min(odd) < 0 or max(odd) > 100:
            del fixes[1:]
        elif statistics.median(given) > 10:
            del fixes[0]
        raise SettingNeededError(
            f"{len(odd):,} of the {len(given):,} values in {self._values.header('p_value')!r} are "
            f"outside [0, 1], such as {odd[0]:g}, so none is taken for a p-value. Set "
            f'{", or ".join(fixes)}. If only those rows are wrong, set `p_scale = "fraction"`'
        )

    def _plain(self, cell: object) -> PValue:
        p = parse_p_value(cell, percent=self._scale == "percent")
        if p.value != 0 or _EXPONENT.search(text := str(cell)):
            return p
        # 0.00 says only that p is below 0.005. Some programs write it as 0, beside 0.31 and 0.07.
        step = p.step if _ROUNDED_ZERO.search(text) else self._step_of_rounding
        return PValue(step / 2, True, step) if step else p

    def _from_confidence(self, cell: object) -> PValue:
        given, at_least = _with_lower_bound(cell, percent=self._percent)
        if given.is_bound:  # Less than some confidence: p may be anything up to 1.
            return PValue(1.0, False, 0.0)
        p = float(1 - Decimal(repr(given.value)))
        if p == 0:  # Certainty is always a rounding.
            return PValue(min(given.step or self._finest_step, 0.01) / 2, True, 0.0)
        return PValue(p, at_least, 0.0 if at_least else given.step)

    @cached_property
    def _percent(self) -> bool:
        """Say whether a confidence is written from 0 to 100."""
        above_one = (p.value > 1 for p in self._parsed(percent=False))
        return "%" in self._values.header("p_value") or any(above_one)

    @cached_property
    def _finest_step(self) -> float:
        return min((p.step for p in self._parsed(percent=self._percent) if p.step), default=1)

    @cached_property
    def _step_of_rounding(self) -> float:
        """Return the last decimal place of a column that is rounded to a few, or else 0."""
        parsed = self._parsed(percent=self._scale == "percent")
        steps = [p.step for p in parsed if p.step and p.value]
        finest = min(steps, default=0)
        agree = steps.count(finest) >= max(2, len(steps) / 2)
        return finest if agree and _STEPS_OF_ROUNDING[0] < finest < _STEPS_OF_ROUNDING[1] else 0

    def _parsed(self, *, percent: bool) -> Iterator[PValue]:
        for cell in self._values.cells("p_value"):
            try:
                yield parse_p_value(cell, percent=percent)
            except ValueError:
                continue  # Its own row is told why.


def _with_lower_bound(cell: object, *, percent: bool = False) -> tuple[PValue, bool]:
    """Return a cell's number, and whether it is written as "at least" that."""
    text, at_least = _AT_LEAST.subn("", str(cell))
    try:
        return parse_p_value(text, percent=percent), bool(at_least)
    except ValueError:
        raise ValueError(f"{quoted(cell)} is not a number") from None


def _from_logarithm(cell: object) -> PValue:
    if str(cell).strip().lstrip("+-").lower() in ("inf", "infinity"):
        return PValue(0.0, False, 0.0)
    given, at_least = _with_lower_bound(cell)
    is_bound = given.is_bound or at_least
    if is_bound and given.is_bound == (given.value > 0):  # It bounds p from below.
        return PValue(1.0, False, 0.0)
    return PValue(math.pow(10, -abs(given.value)), is_bound, 0.0)
