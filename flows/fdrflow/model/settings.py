"""The settings that freeze at a family's first decision."""

from dataclasses import dataclass
from typing import Any

import fdrcore
from fdrcore.two_sample import Alternative


@dataclass(frozen=True)
class Settings:
    """The defaults are what a key means where a configuration, or an older ledger, lacks it."""

    params: dict[str, Any]
    procedure: str = "paced-batch-bh"
    batch: str = "day"
    combine: str = "none"
    alternative: Alternative = "two-sided"
    timezone: str = "UTC"
    directions: str = "shared"
    register: bool = False
    unit: str = "row"

    @property
    def alpha(self) -> float:
        return float(self.params["alpha"])

    @property
    def separate(self) -> bool:
        return self.directions == "separate"

    @property
    def combined(self) -> bool:
        return self.combine != "none" or self.by_experiment

    @property
    def by_experiment(self) -> bool:
        return self.unit == "experiment"

    def for_one_comparison(self, threshold: float, comparisons: int = 1) -> float:
        """Return the p-value, as a source gives it, that passes with no help from other rows."""
        if threshold <= 0 or not self.combined:
            return threshold
        # Then Simes's combination is Bonferroni's, and one-sided p-values are half as large.
        sided = self.by_experiment or (self.separate and comparisons > 1)
        is_halved = sided and self.alternative == "two-sided" and not self.takes_e_values
        return threshold / comparisons * (2 if is_halved else 1)

    @property
    def takes_e_values(self) -> bool:
        return fdrcore.lookup(self.procedure).takes_e_values

    @property
    def fixes_thresholds(self) -> bool:
        """Whether a registration fixes the threshold, as the rules for overlapping tests allow."""
        return self.register and issubclass(
            fdrcore.lookup(self.procedure), fdrcore.OverlapProcedure
        )
