"""A running summary of a family's results: their rounding, missing losers and usual effects."""

import math
from collections.abc import Iterable, Iterator, Sequence
from functools import lru_cache
from typing import NamedTuple

from fdrcore import day_shares
from fdrflow.model.case import Case
from fdrflow.model.comparisons import score
from fdrflow.model.design import Design
from fdrflow.model.records import WIN, Fact

SIGNIFICANT = 0.05
_KEPT = 1 - 1 / 50
_MOST_LAST_LOOKS = 300
# The prior is fitted anew only after so many more claims, which keeps stated chances steady.
_REFIT_AFTER = 25


class Tally(NamedTuple):
    """Recent results count for more. The steps are the units of their p-values' last digits."""

    weight: float = 0.0
    significant: float = 0.0
    finest_step: float = 0.0
    zero_step: float = 0.0
    last_looks: Sequence[list[float]] = ()
    """The latest claims' z-scores when they were decided, each with the plans that it had run."""

    def after(self, results: Iterable[Fact], last_looks: Iterable[list[float]] = ()) -> "Tally":
        weight, significant, finest, zero, _ = self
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
        looks = [*self.last_looks, *last_looks]
        surplus = max(len(looks) - _MOST_LAST_LOOKS, 0) // _REFIT_AFTER * _REFIT_AFTER
        return Tally(weight, significant, finest, zero, looks[surplus:])

    @property
    def prior(self) -> day_shares.EffectPrior | None:
        """The family's true effects, once it has enough history to show them."""
        fitted = len(self.last_looks) // _REFIT_AFTER * _REFIT_AFTER
        return _fit(tuple(map(tuple, self.last_looks[:fitted])))

    @property
    def recent_share_significant(self) -> float:
        return self.significant / self.weight

    def rounding_step(self, *, trust_finest: bool) -> float:
        """Return the unit that p-values are rounded to.

        One short p-value proves nothing, since trailing zeros get dropped; a 0.000 does.
        """
        return max(self.finest_step if trust_finest else 0.0, self.zero_step)


def last_looks_of(design: Design, case: Case | None) -> Iterator[list[float]]:
    """Yield what a decided experiment with a plan adds to `Tally.last_looks`."""
    if design.plan and design.aim == WIN and case and case.look.day:
        for claim in case.claims:
            if not claim.row.doubt and (z := score(claim.row)) is not None and math.isfinite(z):
                yield [round(z, 2), round(case.look.day / design.plan.days, 2)]


@lru_cache(maxsize=16)
def _fit(last_looks: tuple[tuple[float, ...], ...]) -> day_shares.EffectPrior | None:
    return day_shares.fit_prior([z for z, _ in last_looks], [plans for _, plans in last_looks])
