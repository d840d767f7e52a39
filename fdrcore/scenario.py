"""Made-up streams of experiments whose truth is known. `fdrcore.simulation` exports them."""

import math
from dataclasses import KW_ONLY, dataclass
from typing import Literal, get_args

import numpy as np
from numpy.typing import NDArray

from fdrcore import combining, validation
from fdrcore.validation import Floats

Combine = Literal["none", "bonferroni", "simes"]
Directions = Literal["shared", "separate"]
Unit = Literal["row", "experiment"]

# exp() of this leaves room to add up the e-values of many arms.
_LARGEST_LOG = 600.0


@dataclass(frozen=True, eq=False)
class Stream:
    """One simulated history of a family.

    Attributes:
        p: The p-values, in the order of testing.
        real: Whether each tests a real effect.
        sizes: The number of p-values on each night; a night may have none.
        e: The same tests as e-values. Only procedures that take e-values need them.
        better: Whether each result points to an improvement, so that as a discovery it ships.
        harmful: Whether each real effect is for the worse; none is, if left out.
        separate: Whether the `better` results and the others each have their own copy of the
            procedure. A discovery on the wrong side of a real effect then counts as false.
        claims: Where each p-value is an experiment's, m times its smallest one-sided one, each m.
    """

    p: Floats
    real: NDArray[np.bool_]
    sizes: NDArray[np.int64]
    e: Floats | None = None
    _: KW_ONLY
    better: NDArray[np.bool_] | None = None
    harmful: NDArray[np.bool_] | None = None
    separate: bool = False
    claims: NDArray[np.int64] | None = None

    def __post_init__(self) -> None:
        if not len(self.sizes) or np.min(self.sizes) < 0:
            raise ValueError("A stream's sizes must count 0 or more tests on 1 or more nights.")
        total = int(np.sum(self.sizes))
        if self.separate and self.better is None:
            raise ValueError("A stream with separate directions needs `better` for each test.")
        for name in ("p", "real", "e", "better", "harmful", "claims"):
            if (values := getattr(self, name)) is not None and len(values) != total:
                raise ValueError(
                    f"A stream's sizes add up to {total}, but its {name} has {len(values)} "
                    "entries. Give one for each test."
                )


@dataclass(frozen=True, kw_only=True)
class Scenario:
    """A steady family of z-tests. Call it with a random generator to draw one `Stream`.

    Attributes:
        nights: The length of the stream. Each night is one batch.
        per_night: The mean number of experiments a night: one plus a Poisson count, or, for a
            mean under 1, one experiment on that share of the nights.
        real_share: The chance that an experiment has a real effect for the better. All its arms
            then have it.
        harmful_share: The chance that it has an effect of the same size for the worse.
        effect: The mean z-score of a real effect. 2.8 has 80% power at a two-sided 0.05.
        arms: The tests in each experiment, one for each variant or metric.
        correlation: Between the z-scores of one experiment. A shared control gives 0.5.
        combine: "bonferroni" or "simes" makes each experiment one hypothesis.
        one_sided: Whether the tests look only in the direction of the effect. A harmful effect is
            then a null.
        directions: "separate" gives results for the better and for the worse a budget each. A
            combined experiment is then two hypotheses, one for each direction.
        unit: "experiment" makes each experiment one hypothesis, that its best arm is better. Only
            a ship is then a discovery. It takes the place of `combine` and `directions`.
    """

    nights: int = 250
    per_night: float = 2.0
    real_share: float = 0.1
    effect: float = 2.8
    arms: int = 1
    correlation: float = 0.0
    combine: Combine = "none"
    one_sided: bool = False
    harmful_share: float = 0.0
    directions: Directions = "shared"
    unit: Unit = "row"

    def __post_init__(self) -> None:
        validation.whole_number("nights", self.nights, minimum=1)
        validation.whole_number("arms", self.arms, minimum=1)
        validation.refuse_unknown("way to combine", [self.combine], get_args(Combine))
        for name in ("per_night", "effect"):
            if validation.number(name, value := getattr(self, name)) <= 0:
                raise ValueError(f"{name} must be above 0, not {value}.")
        for name in ("real_share", "harmful_share", "correlation"):
            if not 0 <= validation.number(name, value := getattr(self, name)) <= 1:
                raise ValueError(f"{name} must be from 0 to 1, not {value}.")
        if self.real_share + self.harmful_share > 1:
            raise ValueError(
                f"real_share ({self.real_share}) and harmful_share ({self.harmful_share}) add up "
                "to more than 1. Lower one of them."
            )
        validation.refuse_unknown("value of directions", [self.directions], get_args(Directions))
        if self.one_sided and self.directions == "separate":
            raise ValueError("Separate directions need two-sided tests. Leave one_sided out.")
        validation.refuse_unknown("unit", [self.unit], get_args(Unit))
        if self.unit == "experiment" and (self.combine, self.directions) != ("none", "shared"):
            raise ValueError('unit = "experiment" takes the place of combine and directions.')
        if self.arms == 1 and (self.correlation or self.combine != "none"):
            raise ValueError(
                "correlation and combine act on the arms of one experiment. Set arms to 2 or more."
            )

    def draw_experiments(
        self, rng: np.random.Generator
    ) -> tuple[NDArray[np.int64], NDArray[np.bool_], NDArray[np.bool_]]:
        """Return the number of experiments on each night, and which help and which do harm."""
        if self.per_night >= 1:
            sizes = 1 + rng.poisson(self.per_night - 1, self.nights)
        else:
            sizes = rng.binomial(1, self.per_night, self.nights)
        draws = rng.random(int(sizes.sum()))
        helps = draws < self.real_share
        harms = ~helps & (draws < self.real_share + self.harmful_share)
        return sizes, helps, harms

    def __call__(self, rng: np.random.Generator) -> Stream:
        from scipy.special import ndtr

        sizes, helps, harms = self.draw_experiments(rng)
        count = len(helps)
        z = math.sqrt(1 - self.correlation) * rng.standard_normal((count, self.arms))
        z += math.sqrt(self.correlation) * rng.standard_normal((count, 1))
        z += self.effect * (helps.astype(np.float64) - harms)[:, np.newaxis]
        if self.unit == "experiment":
            best, claims = z.max(axis=1), np.full(count, self.arms)
            p, e = np.minimum(claims * ndtr(-best), 1), self._likelihood_ratio(best) / claims
            return Stream(p, helps, sizes, e, better=np.ones_like(helps), claims=claims)
        p = ndtr(-z) if self.one_sided else 2 * ndtr(-np.abs(z))
        e = self._likelihood_ratio(z)
        if not self.one_sided:
            e = (e + self._likelihood_ratio(-z)) / 2

        harmful = harms & (not self.one_sided)
        real, better = helps | harmful, (z >= 0) | self.one_sided
        separate = self.directions == "separate"
        if self.combine == "none":
            return Stream(
                p.ravel(),
                real.repeat(self.arms),
                sizes * self.arms,
                e.ravel(),
                better=better.ravel(),
                harmful=harmful.repeat(self.arms),
                separate=separate,
            )
        combine = combining.COMBINATIONS[self.combine]
        if separate:
            sides = map(combining.one_sided, p.tolist(), z.tolist())
            return Stream(
                np.array([combine(arms) for both in sides for arms in both]),
                np.column_stack([helps, harms]).ravel(),
                2 * sizes,
                better=np.tile([True, False], count),
                harmful=np.column_stack([np.zeros_like(harms), harms]).ravel(),
                separate=True,
            )
        combined = np.array([combine(arms) for arms in p.tolist()])
        strongest = better[np.arange(count), p.argmin(axis=1)]
        return Stream(combined, real, sizes, e.mean(axis=1), better=strongest, harmful=harmful)

    def _likelihood_ratio(self, z: Floats) -> Floats:
        return np.exp(np.minimum(self.effect * (z - self.effect / 2), _LARGEST_LOG))
