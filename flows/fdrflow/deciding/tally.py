"""A running summary of a family's p-values, which shows coarse rounding and missing losers."""

import math
from collections.abc import Iterable
from typing import NamedTuple

from fdrflow.model.records import Fact

SIGNIFICANT = 0.05
_KEPT = 1 - 1 / 50


class Tally(NamedTuple):
    """Recent results count for more. The steps are the units of their p-values' last digits."""

    weight: float = 0.0
    significant: float = 0.0
    finest_step: float = 0.0
    zero_step: float = 0.0

    def after(self, results: Iterable[Fact]) -> "Tally":
        weight, significant, finest, zero = self
        least, coarsest_zero = math.inf, 0.0
        for row in results:
            p, step = row.p_value or 0.0, row.p_step
            weight = weight * _KEPT + 1
            significant = significant * _KEPT + (p <= SIGNIFICANT)
            if 0 < step < least:
                least = step
            if p == 0:
                coarsest_zero = max(coarsest_zero, step)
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
