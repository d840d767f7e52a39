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
        least, coarsest_zero = math.inf, 0.0
        for result in batch:
            weight = weight * _KEPT + 1
            significant = significant * _KEPT + (result.p_value <= SIGNIFICANT)
            if 0 < result.p_step < least:
                least = result.p_step
            if result.p_value == 0:
                coarsest_zero = max(coarsest_zero, result.p_step)
        if least < math.inf:
            finest = min(finest or math.inf, least)
            # A batch with finer digits shows that the export has been mended.
            zero = max(0.0 if least < zero else zero, coarsest_zero)
        return Tally(weight, significant, finest, zero)

    @property
    def recent_share_significant(self) -> float:
        return self.significant / self.weight

    def rounding_step(self, *, trust_finest: bool) -> float:
        """Return the unit that p-values are rounded to.

        One short p-value proves nothing, since trailing zeros get dropped; a 0.000 does.
        """
        return max(self.finest_step if trust_finest else 0.0, self.zero_step)
