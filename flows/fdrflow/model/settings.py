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

    @property
    def alpha(self) -> float:
        return float(self.params["alpha"])

    @property
    def separate(self) -> bool:
        return self.directions == "separate"

    @property
    def combined(self) -> bool:
        return self.combine != "none"

    @property
    def fixes_thresholds(self) -> bool:
        """Whether a registration fixes the threshold, as the rules for overlapping tests allow."""
        return self.register and issubclass(
            fdrcore.lookup(self.procedure), fdrcore.OverlapProcedure
        )
