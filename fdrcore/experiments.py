"""One hypothesis for each experiment: which arm to ship, with its guardrails cleared.

docs/experiments.md states the rule, and docs/step-down-investing.md proves its guarantee.

>>> import fdrcore
>>> procedure = fdrcore.create("step-down-investing", max_p=0.025)
>>> experiment = Experiment([
...     Comparison.of_primary("a", effect=12.0, standard_error=2.5),
...     Comparison.of_primary("b", effect=11.0, standard_error=2.5),
...     Comparison.of_guardrail("a", effect=-9.0, standard_error=1.0, margin=2.0),
...     Comparison.of_guardrail("b", effect=0.3, standard_error=1.0, margin=2.0),
... ])
>>> [(ruling.verdict, ruling.comparison.arm) for ruling in decide(procedure, [experiment])]
[('ship', 'b')]
"""

import math
from collections.abc import Collection, Hashable, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple, Self

from numpy.typing import ArrayLike

from fdrcore import validation
from fdrcore.procedure import Outcome, Procedure
from fdrcore.step_down import StepDownInvesting

__all__ = ["Comparison", "Experiment", "Ruling", "decide"]


@dataclass(frozen=True, slots=True, eq=False)
class Comparison:
    """One treatment against the control, on one primary metric or guardrail.

    Attributes:
        arm: The treatment. A guardrail whose arm is None guards them all.
        better: The one-sided p-value of its being better than the control, or than its margin.
        worse: That of its being worse.
        kind: A "claim" is on a primary metric. A "guardrail" must not be shown to be worse, and
            one with a "margin" must be shown to be within it.
        doubted: Whether its figures cannot be trusted. Its arm is then never shipped, and a harm
            that it shows is only one to review.
    """

    arm: Hashable
    better: float
    worse: float
    kind: Literal["claim", "guardrail", "margin"] = "claim"
    doubted: bool = False

    def __post_init__(self) -> None:
        if not (0 <= self.better <= 1 and 0 <= self.worse <= 1):
            raise ValueError(f"p-values must be in [0, 1], not {self.better} and {self.worse}.")
        if self.kind not in ("claim", "guardrail", "margin"):
            raise ValueError(f"kind must be claim, guardrail or margin, not {self.kind!r}.")

    @classmethod
    def of_primary(cls, arm: Hashable, *, effect: float, standard_error: float) -> Self:
        """Run z-tests on an effect that is above 0 where it is good."""
        return cls(arm, *_tails(effect, standard_error))

    @classmethod
    def of_guardrail(
        cls, arm: Hashable, *, effect: float, standard_error: float, margin: float | None = None
    ) -> Self:
        """As `of_primary`. `margin` is the loss that can be lived with, in the effect's units."""
        if margin is None:
            return cls(arm, *_tails(effect, standard_error), "guardrail")
        shifted = effect + validation.non_negative("margin", margin)
        return cls(arm, *_tails(shifted, standard_error), "margin")

    def clears(self, alpha: float) -> bool:
        """Say whether its arm may be shipped, as far as this comparison goes."""
        passes = self.better <= alpha if self.kind == "margin" else self.worse > alpha / 2
        return passes and not self.doubted


class Ruling(NamedTuple):
    """An experiment's verdict, the comparison that it rests on, and its batch's threshold."""

    verdict: Literal["ship", "review", "roll_back", "inconclusive"]
    comparison: Comparison
    threshold: float


class Experiment:
    """An experiment's comparisons as one hypothesis.

    Args:
        comparisons: Every claim, whatever it shows, and the guardrails. Give a claim that cannot
            be read as `Comparison(arm, 1, 1, doubted=True)`. The first of equals is chosen.
        alpha: The level at which guardrails are tested.
        held: Arms that must not ship for a reason of your own.

    Attributes:
        claims: Their number, m.
        p_value: m times the smallest p-value among the claims of clear arms, or 1.
        harms: The comparisons that are worse at a one-sided alpha / 2k, where there are k in all.
    """

    def __init__(
        self,
        comparisons: Sequence[Comparison],
        *,
        alpha: float = 0.05,
        held: Collection[Hashable] = (),
    ) -> None:
        alpha = validation.fraction("alpha", alpha)
        self._unclear = {
            comparison.arm for comparison in comparisons if not comparison.clears(alpha)
        } | set(held)
        claims = [comparison for comparison in comparisons if comparison.kind == "claim"]
        if not claims:
            raise ValueError("An experiment needs a claim: a comparison on a primary metric.")
        self.claims = len(claims)
        self.harms = [
            comparison
            for comparison in comparisons
            if comparison.worse <= alpha / (2 * len(comparisons))
        ]
        self._strongest = min(claims, key=lambda comparison: comparison.better)
        self._best = min(
            claims, key=lambda comparison: (not self.is_clear(comparison.arm), comparison.better)
        )
        self.p_value = self._adjusted(self._best) if self.is_clear(self._best.arm) else 1.0

    def is_clear(self, arm: Hashable) -> bool:
        """Say whether nothing but the threshold stands between an arm and its launch."""
        return arm not in self._unclear and None not in self._unclear

    def ruling(self, threshold: float) -> Ruling:
        """Say what to do, given the threshold that `p_value` was tested against."""
        if self.p_value <= threshold and self.is_clear(self._best.arm):
            return Ruling("ship", self._best, threshold)
        if self._adjusted(self._strongest) <= threshold:
            return Ruling("review", self._strongest, threshold)
        if self.harms:
            worst = min(self.harms, key=lambda comparison: (comparison.doubted, comparison.worse))
            return Ruling("review" if worst.doubted else "roll_back", worst, threshold)
        return Ruling("inconclusive", self._best, threshold)

    def _adjusted(self, claim: Comparison) -> float:
        return min(self.claims * claim.better, 1.0)


def decide(procedure: Procedure, experiments: Sequence[Experiment]) -> list[Ruling]:
    """Test one batch of experiments, and spend the procedure's budget on it.

    Under step-down investing, the expected share of ships whose claim is false is at most its
    alpha. Under another procedure, what is bounded is the share with no real claim at all. The
    p-values are one-sided, so give the procedure a `max_p` of half its alpha.
    """
    if procedure.takes_e_values:
        raise ValueError(f"{procedure.name} takes e-values, and comparisons hold p-values.")
    p, claims = (
        [experiment.p_value for experiment in experiments],
        [experiment.claims for experiment in experiments],
    )
    thresholds = spend(procedure, p, claims).thresholds.tolist()
    return [
        experiment.ruling(limit) for experiment, limit in zip(experiments, thresholds, strict=True)
    ]


def spend(procedure: Procedure, p: ArrayLike, claims: ArrayLike) -> Outcome:
    """Test experiments' p-values. Only step-down investing takes account of their claims."""
    if isinstance(procedure, StepDownInvesting):
        return procedure.test(p, claims=claims)
    return procedure.test(p)


def _tails(effect: float, standard_error: float) -> tuple[float, float]:
    if not 0 < standard_error < math.inf:
        raise ValueError(f"The standard error must be finite and above 0, not {standard_error}.")
    z = effect / standard_error / math.sqrt(2)
    return math.erfc(z) / 2, math.erfc(-z) / 2
