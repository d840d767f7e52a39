"""p-values for a treatment against a control, from each arm's summary statistics."""

import math
from typing import Literal, NamedTuple

Alternative = Literal["two-sided", "greater", "less"]


class Comparison(NamedTuple):
    p_value: float
    effect: float
    """The treatment's mean or rate, less the control's."""


def compare_rates(
    users: tuple[float, float], conversions: tuple[float, float], alternative: Alternative
) -> Comparison:
    """Run the pooled two-proportion z-test. Each pair is (control, treatment)."""
    for arm_users, arm_conversions in zip(users, conversions, strict=True):
        if arm_users < 1:
            raise ValueError("an arm has no users")
        if not 0 <= arm_conversions <= arm_users:
            raise ValueError(
                f"an arm has {arm_conversions:,.0f} conversions of {arm_users:,.0f} users"
            )
    effect = conversions[1] / users[1] - conversions[0] / users[0]
    pooled = sum(conversions) / sum(users)
    variance = pooled * (1 - pooled) * (1 / users[0] + 1 / users[1])
    if variance == 0:  # Nobody converted, or everybody did: no evidence either way.
        return Comparison(1.0, 0.0)
    return Comparison(tail_probability(effect / math.sqrt(variance), math.inf, alternative), effect)


def compare_means(
    users: tuple[float, float],
    means: tuple[float, float],
    variances: tuple[float, float],
    alternative: Alternative,
) -> Comparison:
    """Run Welch's t-test on sample variances. Each pair is (control, treatment)."""
    if min(users) < 2:
        raise ValueError("an arm has fewer than 2 users")
    if min(variances) < 0:
        raise ValueError("a variance is negative")
    effect = means[1] - means[0]
    parts = [variance / n for variance, n in zip(variances, users, strict=True)]
    total = sum(parts)
    if total == 0 and effect == 0:
        return Comparison(1.0, 0.0)
    if not 0 < total < math.inf or not math.isfinite(effect):
        raise ValueError("the means differ, but the variances are both 0 or out of range")
    freedom = 1 / sum((part / total) ** 2 / (n - 1) for part, n in zip(parts, users, strict=True))
    return Comparison(tail_probability(effect / math.sqrt(total), freedom, alternative), effect)


def sample_ratio_p_value(users: tuple[float, float], treatment_share: float) -> float:
    """Test whether users were split as planned: Pearson's chi-square on one degree of freedom."""
    total = sum(users)
    spread = math.sqrt(total * treatment_share * (1 - treatment_share))
    return tail_probability((users[1] - total * treatment_share) / spread, math.inf, "two-sided")


def tail_probability(statistic: float, freedom: float, alternative: Alternative) -> float:
    """Return the p-value of a t statistic, or of a z statistic if `freedom` is infinite."""
    from scipy import special

    point = {"two-sided": -abs(statistic), "greater": -statistic, "less": statistic}[alternative]
    tail = special.ndtr(point) if freedom == math.inf else special.stdtr(freedom, point)
    return min(1.0, float(tail) * (2 if alternative == "two-sided" else 1))
