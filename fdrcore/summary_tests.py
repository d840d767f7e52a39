"""Chooses a test that suits an export's summary statistics. See docs/methods.md."""

import math
from enum import StrEnum
from typing import NamedTuple

from fdrcore.exact_test import upper_tail
from fdrcore.two_sample import (
    LARGEST_Z,
    Alternative,
    compare_means,
    compare_rates,
    rates_z,
    tail_probability,
)
from fdrcore.validation import fraction

# Beyond this a float no longer holds every whole number.
_MOST_USERS = 2**53


class Method(StrEnum):
    """How a p-value was computed, worded to follow "computed by"."""

    Z_TEST = "the two-proportion z-test"
    EXACT = "Fisher's exact test, as the arms differ in size"
    WELCH = "Welch's t-test"
    RATIO = "the delta method, on a ratio's sums"
    CUPED = "a t-test adjusted by CUPED"
    GUARDED_WELCH = "Welch's t-test with a guard against skew, as the arms differ in size"
    STANDARD_ERROR = "a z-test on the effect and its standard error"
    INTERVAL = "a z-test on the confidence interval"
    RATIO_INTERVAL = "a z-test on the logarithm of the ratio's confidence interval"


class Computed(NamedTuple):
    p_value: float
    effect: float
    """The treatment less the control, or a ratio less 1: always 0 for no change."""
    method: Method


def from_rates(
    users: tuple[float, float], conversions: tuple[float, float], alternative: Alternative
) -> Computed:
    """Run the z-test on a nearly even split, and otherwise Fisher's exact test.

    Each pair is (control, treatment). The exact test rounds counts to whole numbers. Its
    two-sided p-value is twice the tail on the effect's side, so each direction gets half the level.
    """
    if not all(count <= _MOST_USERS for count in users):
        raise ValueError("an arm's number of users is out of range")
    plain = compare_rates(users, conversions, alternative)
    if _nearly_even(users):
        return Computed(*plain, Method.Z_TEST)
    control, treatment = (
        (round(converted), round(count) - round(converted))
        for count, converted in zip(users, conversions, strict=True)
    )
    if alternative == "greater" or (alternative == "two-sided" and plain.effect > 0):
        tail = upper_tail(*treatment, *control)
    else:
        tail = upper_tail(*control, *treatment)
    p_value = min(1.0, 2 * tail) if alternative == "two-sided" else tail
    return Computed(p_value, plain.effect, Method.EXACT)


def from_means(
    users: tuple[float, float],
    means: tuple[float, float],
    variances: tuple[float, float],
    alternative: Alternative,
) -> Computed:
    """Run Welch's t-test, and guard it against a skewed metric unless the split is nearly even.

    Each pair is (control, treatment). The guard is supported by simulation, not by a theorem.
    """
    welch = compare_means(users, means, variances, alternative)
    if _nearly_even(users):
        return Computed(*welch, Method.WELCH)
    if max(variances) == 0:
        return Computed(*welch, Method.GUARDED_WELCH)
    # Skew pushes Welch's t one way and the pooled t half as far the other way. The blend cancels
    # that, but is too liberal where the variances really differ, so the larger p-value stands.
    weight = (users[1] - 1) / (sum(users) - 2)
    pooled = (1 - weight) * variances[0] + weight * variances[1]
    pooled_error = math.sqrt(pooled * (1 / users[0] + 1 / users[1]))
    welch_error = math.sqrt(variances[0] / users[0] + variances[1] / users[1])
    blend = 3 * welch.effect / (2 * pooled_error + welch_error)
    p_value = max(welch.p_value, tail_probability(blend, sum(users) - 2, alternative))
    return Computed(p_value, welch.effect, Method.GUARDED_WELCH)


def from_standard_error(effect: float, standard_error: float, alternative: Alternative) -> Computed:
    """Run a z-test on an effect for which 0 means no change."""
    if not math.isfinite(effect):
        raise ValueError(f"the effect is {effect:g}, not a finite number")
    if not 0 < standard_error < math.inf:
        raise ValueError(f"the standard error is {standard_error:g}; it must be finite and above 0")
    p_value = tail_probability(effect / standard_error, math.inf, alternative)
    return Computed(p_value, effect, Method.STANDARD_ERROR)


def from_interval(
    low: float,
    high: float,
    level: float,
    alternative: Alternative,
    *,
    estimate: float | None = None,
    ratio: bool = False,
) -> Computed:
    """Run the z-test that a two-sided normal confidence interval implies.

    Args:
        low: The interval's lower end.
        high: Its upper end.
        level: Its confidence level, such as 0.95.
        alternative: The side or sides to test.
        estimate: The point estimate, on the scale of the ends. By default, their middle.
        ratio: Whether 1 means no change. The test is then on the log scale, and the effect that
            is returned is the ratio less 1.
    """
    from scipy import special

    quantile = -float(special.ndtri((1 - fraction("the confidence level", level)) / 2))
    shown = f"the interval from {low:g} to {high:g}"
    if not -math.inf < low < high < math.inf:
        raise ValueError(f"{shown} must have finite ends, with the lower one below the upper")
    if estimate is not None and not low <= estimate <= high:
        raise ValueError(f"{shown} does not contain its own estimate, {estimate:g}")
    if ratio and low <= 0:
        raise ValueError(f"{shown} is of a ratio, so both ends must be above 0")
    rescale = math.log if ratio else float
    low, high = rescale(low), rescale(high)
    centre = low / 2 + high / 2 if estimate is None else rescale(estimate)
    # A lopsided interval that includes "no change" must not come out as significant at its level.
    reach = max(high / 2 - low / 2, centre - low if centre > 0 else high - centre)
    p_value = from_standard_error(centre, reach / quantile, alternative).p_value
    if not ratio:
        return Computed(p_value, centre, Method.INTERVAL)
    effect = math.expm1(centre) if estimate is None else estimate - 1
    return Computed(p_value, effect, Method.RATIO_INTERVAL)


def margin_z(
    users: tuple[float, float] | None,
    conversions: tuple[float, float] | None,
    means: tuple[float, float] | None,
    variances: tuple[float, float] | None,
    *,
    margin: float,
    relative: bool,
    higher_is_better: bool,
) -> float | None:
    """Return a z-score that is above 0 where the treatment is within its margin of the control.

    It tests the treatment's mean against the control's, worsened by the margin, so a relative
    margin needs no division by an estimate. Means and variances are tested as by `from_means`.
    Counts are tested by `two_sample.rates_z`, which suits rare events, if the means and variances
    are absent or only restate them.

    Args:
        users: Like each pair, (control, treatment), or None if it is not known.
        conversions: How many of the users converted.
        means: The mean for each user.
        variances: The sample variance between users.
        margin: The loss that is tolerable, 0 or more.
        relative: Whether the margin is a share of the control's mean, and not in its unit.
        higher_is_better: Whether a fall is the loss.

    Returns:
        The z-score, or None if the figures allow no test.
    """
    from scipy import special

    if not users or min(users) < 1:
        return None
    sign = 1 if higher_is_better else -1
    factor, shift = (1 - sign * margin, 0.0) if relative else (1.0, -sign * margin)
    if not (means and variances) or _restate(users, conversions, means, variances):
        if conversions and all(0 <= conversions[arm] <= users[arm] for arm in (0, 1)):
            return sign * rates_z(users, conversions, factor, shift)
        return None
    if relative and means[0] < 0:
        factor = 1 + sign * margin
    limit, limit_variance = factor * means[0] + shift, factor * factor * variances[0]
    if min(variances) < 0 or limit_variance + variances[1] == 0:
        return None
    try:
        found = from_means(users, (limit, means[1]), (limit_variance, variances[1]), "two-sided")
    except ValueError:
        return None
    size = min(-float(special.ndtri(found.p_value / 2)), LARGEST_Z)
    return sign * math.copysign(size, found.effect)


def _restate(
    users: tuple[float, float],
    conversions: tuple[float, float] | None,
    means: tuple[float, float],
    variances: tuple[float, float],
) -> bool:
    """Tell whether the means and sample variances are those of the conversions."""
    return conversions is not None and all(
        math.isclose(mean * count, converted)
        and math.isclose(variance * (count - 1), converted * (1 - mean), rel_tol=1e-6)
        for count, converted, mean, variance in zip(
            users, conversions, means, variances, strict=True
        )
    )


def _nearly_even(users: tuple[float, float]) -> bool:
    """Tell whether the split is from 45:55 to 55:45, where the arms' skews nearly cancel."""
    return 55 * min(users) >= 45 * max(users)
