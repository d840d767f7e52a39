"""Sizes an experiment for the threshold that it will have to meet.

>>> users_per_arm(baseline=0.10, lift=0.05, threshold=0.05)
57763
"""

import math
from typing import NamedTuple, get_args

import numpy as np

from fdrcore import day_shares, validation
from fdrcore.chances import LONGEST_PLAN, ends_by_day
from fdrcore.procedure import REJECT_NOTHING
from fdrcore.two_sample import Alternative

__all__ = ["Course", "course_of", "effect_for_power", "users_per_arm", "users_per_arm_for_means"]

# In standard errors. It has more power than a float can tell from 1, at any usable threshold.
_LARGEST_EFFECT = 50.0


class Course(NamedTuple):
    """How a watched experiment goes: its chance of shipping, and the days it runs on average."""

    ships: float
    days: float


def course_of(
    effect: float, threshold: float, planned_days: int, min_days: int, extend: bool
) -> Course:
    """Return the course of one claim under `fdrcore.day_shares`, if its team follows the advice.

    `effect` is in standard errors at the planned end, and `threshold` is one-sided.
    """
    days = min(planned_days, LONGEST_PLAN)
    limits = day_shares.limits_by_day(threshold, days, min_days * days // planned_days, extend)
    ships, stops = ends_by_day(effect, days, *limits)
    mean_days = (ships + stops) @ np.arange(1, len(ships) + 1)
    return Course(float(ships.sum()), float(mean_days) * planned_days / days)


def effect_for_power(
    power: float, threshold: float, planned_days: int, min_days: int, extend: bool
) -> float:
    """Return the effect whose `course_of` ships with this chance, or 0 if even none would."""
    from scipy.optimize import brentq

    power = validation.fraction("power", power)
    threshold = validation.fraction("threshold", threshold)

    def excess(effect: float) -> float:
        return course_of(effect, threshold, planned_days, min_days, extend).ships - power

    return 0.0 if excess(0.0) >= 0 else float(brentq(excess, 0.0, _LARGEST_EFFECT))


def users_per_arm(
    *,
    baseline: float,
    lift: float,
    threshold: float,
    power: float = 0.8,
    alternative: Alternative = "two-sided",
) -> int:
    """Return the users that each of two equal arms needs for the pooled two-proportion z-test.

    This is the normal approximation, which wants a few dozen conversions in each arm. Only a
    result in the direction of the lift counts towards the power.

    Args:
        baseline: The control's conversion rate.
        lift: The relative change to detect: 0.05 takes a rate of 0.10 to 0.105. A fall is negative.
        threshold: The p-value to reach, such as `Procedure.next_threshold` returns.
        power: The chance of reaching it if the lift is real.
        alternative: "two-sided", or "greater" or "less" for a one-sided test of the treatment.

    Raises:
        ValueError: If a value is out of range, or no number of users would do.
    """
    from scipy.special import ndtri

    control = validation.fraction("baseline", baseline)
    lift = validation.number("lift", lift)
    power = validation.fraction("power", power)
    _check_lift(control, lift, alternative)
    if threshold == REJECT_NOTHING:
        raise ValueError(
            "The procedure can reject nothing, so no number of users is enough. "
            "Plan for a procedure that has budget left."
        )
    tail = validation.fraction("threshold", threshold, allow_one=True)
    if alternative == "two-sided":
        tail /= 2

    treatment = control * (1 + lift)
    pooled = (control + treatment) / 2
    # The test divides by the pooled spread, but under the lift each arm varies by its own rate.
    null_spread = math.sqrt(2 * pooled * (1 - pooled))
    spread = math.sqrt(control * (1 - control) + treatment * (1 - treatment))
    distance = float(ndtri(power)) * spread - float(ndtri(tail)) * null_spread
    root = max(distance, 0.0) / control / lift
    if not math.isfinite(users := root * root):
        raise ValueError("The users needed are beyond counting. Plan for a larger lift.")
    return max(math.ceil(users), 1)


def users_per_arm_for_means(
    *,
    mean: float,
    variance: float,
    lift: float,
    threshold: float,
    power: float = 0.8,
    alternative: Alternative = "two-sided",
) -> int:
    """As `users_per_arm`, for a z-test of two means whose single users have this `variance`."""
    from scipy.special import ndtri

    change = validation.number("mean", mean) * validation.number("lift", lift)
    if not change or validation.number("variance", variance) <= 0:
        raise ValueError("The mean and the lift must not be 0, and the variance must be above 0.")
    _check_lift(0.0, change, alternative)
    tail = validation.fraction("threshold", threshold) / (2 if alternative == "two-sided" else 1)
    distance = float(ndtri(validation.fraction("power", power)) - ndtri(tail))
    root = max(distance, 0.0) * math.sqrt(2 * variance) / change
    if not math.isfinite(users := root * root):
        raise ValueError("The users needed are beyond counting. Plan for a larger lift.")
    return max(math.ceil(users), 1)


def _check_lift(control: float, lift: float, alternative: Alternative) -> None:
    validation.refuse_unknown("alternative", [alternative], get_args(Alternative))
    if lift == 0:
        raise ValueError("lift must not be 0. Give the smallest relative change worth finding.")
    if not 0 <= control * (1 + lift) <= 1:
        raise ValueError(
            f"A lift of {lift:g} takes a rate of {control:g} to {control * (1 + lift):g}, which is "
            "outside [0, 1]. The lift is relative: 0.05 means 5% more."
        )
    if alternative == ("less" if lift > 0 else "greater"):
        raise ValueError(
            f"A one-sided test of {alternative!r} cannot find a lift of {lift:g}. "
            f"Give a {'negative' if lift > 0 else 'positive'} lift."
        )
