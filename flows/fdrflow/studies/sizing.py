"""The users and days that an experiment needs at a threshold, beside an uncorrected test's."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from statistics import NormalDist
from typing import NamedTuple

from fdrcore import day_shares, planning
from fdrcore.two_sample import Alternative

_USUAL_PLAN = 14
_MOST_PASSES = 8


class Target(NamedTuple):
    """What to find. The control has a rate, or a mean with the `variance` of single users."""

    baseline: float
    variance: float | None
    lift: float
    power: float


class Watching(NamedTuple):
    """A family's terms for experiments that it looks at daily."""

    min_days: int
    extend: bool


class Terms(NamedTuple):
    """What a comparison must pass. The p-values are as the family's sources give them.

    `watching` is None where an experiment is tested once, at its planned end.
    """

    threshold: float
    alpha: float
    alternative: Alternative
    watching: Watching | None

    def one_sided(self, p: float) -> float:
        return p / 2 if self.alternative == "two-sided" else p


@dataclass(frozen=True)
class Size:
    """One experiment's size. A name that ends in `at_alpha` is that of an uncorrected test.

    Attributes:
        users_per_arm: By its planned end. None if no number is enough.
        false_ship_chance: Its chance of shipping if the change does nothing.
        days: The plan to give it.
        usual_days: The mean length of its run if the lift is real.
        days_if_flat: The same if the change does nothing.
        longest_days: The last day on which it can ship.
    """

    users_per_arm: int | None = None
    users_at_alpha: int | None = None
    days: int | None = None
    usual_days: int | None = None
    days_if_flat: int | None = None
    longest_days: int | None = None
    days_at_alpha: int | None = None
    false_ship_chance: float | None = None
    false_ship_chance_at_alpha: float | None = None


def size_for(target: Target, terms: Terms, daily_users_per_arm: float | None) -> Size:
    """Size one comparison. Without the daily users, it is for a result that is tested once.

    Raises:
        ValueError: If the target is out of range.
    """

    def users_at(threshold: float) -> int:
        test = {"lift": target.lift, "power": target.power, "threshold": threshold}
        if target.variance is None:
            return planning.users_per_arm(
                baseline=target.baseline, alternative=terms.alternative, **test
            )
        return planning.users_per_arm_for_means(
            mean=target.baseline, variance=target.variance, alternative=terms.alternative, **test
        )

    def days_for(users: int) -> int | None:
        return math.ceil(users / daily_users_per_arm) if daily_users_per_arm else None

    uncorrected = users_at(terms.alpha)
    size = Size(
        users_at_alpha=uncorrected,
        days_at_alpha=days_for(uncorrected),
        false_ship_chance_at_alpha=terms.one_sided(terms.alpha),
    )
    if terms.threshold <= 0:
        return size
    if terms.watching and daily_users_per_arm:
        return _watched(size, users_at, target.power, terms, terms.watching, daily_users_per_arm)
    users = users_at(terms.threshold)
    return replace(
        size,
        users_per_arm=users,
        days=days_for(users),
        false_ship_chance=terms.one_sided(terms.threshold),
    )


def _watched(
    size: Size,
    users_at: Callable[[float], int],
    power: float,
    terms: Terms,
    watching: Watching,
    daily_users_per_arm: float,
) -> Size:
    """Fill in the plan with which a team that follows the advice has this power in the end."""
    threshold, days = terms.one_sided(terms.threshold), _USUAL_PLAN
    # The effect that is needed depends a little on the plan's days, which depend on it in turn.
    for _ in range(_MOST_PASSES):
        effect = planning.effect_for_power(power, threshold, days, *watching)
        # A single test at this p-value has the same power against that effect, and so its size.
        tail = math.erfc((effect - NormalDist().inv_cdf(power)) / math.sqrt(2)) / 2
        users = users_at(tail / terms.one_sided(1))
        days, days_before = math.ceil(users / daily_users_per_arm), days
        if days == days_before:
            break
    effect *= math.sqrt(days * daily_users_per_arm / users)  # The last day is a whole one.
    real, flat = (planning.course_of(each, threshold, days, *watching) for each in (effect, 0.0))
    return replace(
        size,
        users_per_arm=users,
        days=days,
        usual_days=round(real.days),
        days_if_flat=round(flat.days),
        longest_days=day_shares.checkpoints(days, watching.extend)[-1],
        false_ship_chance=flat.ships,
    )
