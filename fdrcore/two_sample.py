"""p-values for a treatment against a control, from each arm's summary statistics."""

import math
from typing import Literal, NamedTuple

Alternative = Literal["two-sided", "greater", "less"]

LARGEST_Z = 38.0
"""The normal tail beyond this is too small for a float."""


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


def rates_z(
    users: tuple[float, float], conversions: tuple[float, float], factor: float, shift: float
) -> float:
    """Return the z-score of the treatment's rate above `factor` × the control's + `shift`.

    It is Farrington and Manning's score statistic, or the root of the likelihood ratio if that is
    nearer to 0. With few events the score overstates a surplus, and the likelihood a shortfall.
    Counts move in steps, so the arm with the larger step first gives up half of one. Each pair is
    (control, treatment).
    """
    if factor <= 0 or abs(shift) >= 1:  # No two rates lie on the other side of such a line.
        return LARGEST_Z if factor <= 0 or shift < 0 else -LARGEST_Z
    steps = -factor / users[0], 1 / users[1]
    gap = steps[0] * conversions[0] + steps[1] * conversions[1] - shift
    coarser = int(steps[1] >= -steps[0])
    if abs(gap) <= abs(steps[coarser]) / 2:
        return 0.0
    moved = conversions[coarser] - math.copysign(0.5, gap * steps[coarser])
    moved = min(max(moved, 0), users[coarser])
    gap += steps[coarser] * (moved - conversions[coarser])
    conversions = (conversions[0], moved) if coarser else (moved, conversions[1])
    rates = _likeliest_rates(users, conversions, factor, shift)
    control_part, treatment_part = (
        rate * (1 - rate) / count for rate, count in zip(rates, users, strict=True)
    )
    score = abs(gap) / math.sqrt(factor * factor * control_part + treatment_part)
    deviance = 2 * sum(
        seen * math.log(seen / (count * chance))
        for count, converted, rate in zip(users, conversions, rates, strict=True)
        for seen, chance in ((converted, rate), (count - converted, 1 - rate))
        if seen
    )
    return math.copysign(min(score, math.sqrt(max(deviance, 0)), LARGEST_Z), gap)


def _likeliest_rates(
    users: tuple[float, float], conversions: tuple[float, float], factor: float, shift: float
) -> tuple[float, float]:
    """Return the likeliest two rates on the line, by bisecting the likelihood's falling slope."""

    def slope(arm: int, rate: float) -> float:
        return (conversions[arm] - users[arm] * rate) / (rate * (1 - rate))

    def inside(rate: float) -> float:
        return min(max(rate, 1e-18), 1 - 1e-15)

    low, high = max(0.0, -shift / factor), min(1.0, (1 - shift) / factor)
    for _ in range(56):
        middle = (low + high) / 2
        control, treatment = inside(middle), inside(factor * middle + shift)
        if slope(0, control) + factor * slope(1, treatment) > 0:
            low = middle
        else:
            high = middle
    return control, treatment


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
