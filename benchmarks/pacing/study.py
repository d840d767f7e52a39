"""The settings that the sections share, and how they write their figures."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from fdrcore.simulation import Estimate, Performance, Scenario, Stream, simulate

ALPHA = 0.05
RECOMMENDED = "step-down-investing"
PACED = ("paced-batch-bh", "paced-batch-st-bh")
NINE_SETTINGS = tuple(
    Scenario(per_night=per_night, real_share=real_share)
    for per_night in (2, 8, 40)
    for real_share in (0.02, 0.1, 0.3)
)

Draw = Callable[[np.random.Generator], Stream]


@dataclass(frozen=True)
class Study:
    quick: bool
    workers: int | None
    upworthy: Path | None

    def trials(self, full: int) -> int:
        return 2 if self.quick else full

    def measure(
        self, names: Sequence[str], scenario: Draw, trials: int, seed: int
    ) -> dict[str, Performance]:
        return simulate(
            names,
            scenario,
            alpha=ALPHA,
            trials=self.trials(trials),
            seed=seed,
            workers=self.workers,
        )


def describe(scenario: Scenario) -> str:
    return f"{scenario.per_night:g} a night, {scenario.real_share:.0%} real"


def mean_of(values: ArrayLike) -> Estimate:
    sample = np.asarray(values, dtype=np.float64)
    return Estimate(float(sample.mean()), float(sample.std(ddof=1) / math.sqrt(len(sample))))


def decimal(estimate: Estimate) -> str:
    return "–" if math.isnan(estimate.value) else f"{estimate.value:.4f} ± {estimate.error:.4f}"


def percent(estimate: Estimate) -> str:
    return f"{100 * estimate.value:.1f}% ± {100 * estimate.error:.2f}"


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = [header, ["---"] + ["---:"] * (len(header) - 1), *rows]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)
