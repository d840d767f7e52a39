"""Running figures on a family's p-values, so that warnings need not load its history."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from fdrstore.records import Result

SIGNIFICANT = 0.05
_KEPT = 1 - 1 / 50


class Tally(NamedTuple):
    weight: float = 0.0
    significant: float = 0.0
    finest_step: float = 0.0
    zero_step: float = 0.0

    def after(self, batch: Sequence[Result]) -> "Tally":
        weight, significant, finest, zero = self
        for result in batch:
            weight = weight * _KEPT + 1
            significant = significant * _KEPT + (result.p_value <= SIGNIFICANT)
        if steps := [result.p_step for result in batch if result.p_step]:
            finest = min(finest or math.inf, *steps)
            zeros = [result.p_step for result in batch if result.p_value == 0]
            # A batch with finer digits shows that the export has been mended.
            zero = max([0.0 if min(steps) < zero else zero, *zeros])
        return Tally(weight, significant, finest, zero)

    @property
    def recent_share_significant(self) -> float:
        return self.significant / self.weight

    def rounding_step(self, *, trust_finest: bool) -> float:
        """Return the unit that p-values are rounded to.

        One short p-value proves nothing, since trailing zeros get dropped; a 0.000 does.
        """
        return max(self.finest_step if trust_finest else 0.0, self.zero_step)
