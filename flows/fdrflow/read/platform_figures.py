"""Recovering the arms' own figures from what a platform reports, for our own test.

A platform's p-value may be one-sided, of a ratio, or a posterior's. Counts, means and variances
are none of these. The APIs and the exported files share these rules.
"""

import math
from typing import NamedTuple

from fdrflow.model.precision import Pair
from fdrflow.model.reasons import Code, Reason, because
from fdrflow.read.sides import z_of

_AGREEMENT = 0.01
"""Two differences within this many standard errors of each other are one, but for rounding."""
_READABLE_P = (1e-12, 0.99)
"""Beyond these a p-value has lost the size of its z-score."""
_SMALLEST_P = 1e-20
_PRECISE_CONTROL = 0.2
"""A test of a lift says little once the control's error is more than this share of its mean."""
_DROP_THE_PRIOR = (
    "In GrowthBook, choose the frequentist engine or turn off the metric's proper prior, and "
    "update the results"
)
_EXPORT_WITHOUT_PRIOR = (
    "Export it under GrowthBook's frequentist engine, or read it through the API"
)


class Figures(NamedTuple):
    """A comparison as counts, or as means and variances, or else as a difference and its error."""

    users: Pair | None
    conversions: Pair | None = None
    means: Pair | None = None
    variances: Pair | None = None
    difference: float | None = None
    std_error: float | None = None
    sequential_p_value: float | None = None
    """The platform's own, which still holds if the team stopped when it liked what it saw."""
    doubt: Reason | None = None


class ArmSummary(NamedTuple):
    """One arm as GrowthBook reports it. `users` are all who were exposed."""

    users: float
    total: float
    mean: float
    deviation: float


class Lift(NamedTuple):
    """GrowthBook's result for a treatment, as a share of the control's mean."""

    size: float
    p_value: float | None
    """Two-sided. It is None under the Bayesian engine."""
    chance_to_win: float | None
    reach: float
    """Half the width of its interval."""


class MetricSetup(NamedTuple):
    """What GrowthBook's settings say of a metric. None stands for what is not known."""

    is_rate: bool | None = None
    counted_users: Pair | None = None
    """How many users the deviations are over."""
    has_cuped: bool | None = None
    has_prior: bool | None = None
    is_sequential: bool | None = None
    level: float = 0.8
    """That of its interval. A level that is taken too low only widens the error."""


def from_growthbook(
    control: ArmSummary, treatment: ArmSummary, lift: Lift | None, setup: MetricSetup
) -> Figures | None:
    """Return figures that are free of any prior, or with a doubt, or None if there are none.

    GrowthBook's means are always raw. Its deviations are adjusted under CUPED, and then only
    its lift has the matching difference. `lift` is None where GrowthBook could work out none.
    """
    arms, users = (control, treatment), setup.counted_users
    sequential = _sequential_p_value(control, lift, setup)
    if users and (setup.is_rate or _are_rates(arms, users)):
        return Figures(users, (control.total, treatment.total), sequential_p_value=sequential)
    variances = control.deviation**2, treatment.deviation**2
    exposed = control.users, treatment.users
    if users is None:
        if lift is None or not (scale := _scale_of_variances(control, treatment, lift, setup)):
            return None
        variances = variances[0] * scale, variances[1] * scale
    raw = treatment.mean - control.mean
    stated = raw if lift is None else lift.size * abs(control.mean)
    agrees = abs(stated - raw) <= _AGREEMENT * _error(users or exposed, variances)
    difference, doubt = raw if agrees else stated, None
    if lift and lift.p_value is None and not agrees:
        if users and setup.has_cuped is False:
            difference = raw
        elif setup.has_prior is not False:
            # One of the two is sound unless both CUPED and a prior apply, so the smaller stands.
            difference = min(raw, stated, key=abs)
            remedy = _DROP_THE_PRIOR if setup.has_prior else _EXPORT_WITHOUT_PRIOR
            doubt = because(Code.MAY_HOLD_A_PRIOR, remedy)
    if lift is None and setup.has_cuped is not False and control.mean and treatment.mean:
        doubt = because(Code.NO_VALID_TEST)
    if setup.has_prior and (users is None or setup.has_cuped):
        doubt = because(Code.MAY_HOLD_A_PRIOR, _DROP_THE_PRIOR)
    means = control.mean, treatment.mean if difference == raw else control.mean + difference
    return Figures(
        users or exposed, None, means, variances, sequential_p_value=sequential, doubt=doubt
    )


def from_standard_errors(users: Pair, means: Pair, errors: Pair) -> Figures:
    """Return the figures of two arms whose means are given with their standard errors."""
    variances = errors[0] ** 2 * users[0], errors[1] ** 2 * users[1]
    arms = [
        ArmSummary(count, count * mean, mean, math.sqrt(variance))
        for count, mean, variance in zip(users, means, variances, strict=True)
    ]
    if _are_rates((arms[0], arms[1]), users):
        return Figures(users, (round(arms[0].total), round(arms[1].total)))
    return Figures(users, None, means, variances)


def sides_of(p_value: float, difference: float, reach: float) -> int | None:
    """Return 1 or 2 if a p-value fits an interval of so many sides at one of Statsig's levels."""
    if not (difference and reach > 0 and _READABLE_P[0] < p_value < 1 - _READABLE_P[0]):
        return None
    misfits = {
        sides: min(
            abs(abs(z_of(p_value / sides)) * reach / abs(difference) / z_of(alpha / sides) - 1)
            for alpha in (0.2, 0.1, 0.05, 0.02, 0.01)
        )
        for sides in (1, 2)
    }
    best = min(misfits, key=misfits.__getitem__)
    return best if misfits[best] < 0.01 else None


def _are_rates(arms: tuple[ArmSummary, ArmSummary], users: Pair) -> bool:
    """Say whether each user counts 0 or 1, as a whole total with a rate's own variance shows."""
    return all(
        0 <= arm.total <= count
        and abs(arm.total - round(arm.total)) < 1e-6
        and math.isclose(arm.mean, arm.total / count, rel_tol=1e-3)
        and math.isclose(arm.deviation**2, arm.mean * (1 - arm.mean), rel_tol=0.01)
        for arm, count in zip(arms, users, strict=True)
    )


def _scale_of_variances(
    control: ArmSummary, treatment: ArmSummary, lift: Lift, setup: MetricSetup
) -> float | None:
    """Return the factor at which the deviations over exposed users give the lift's own error.

    A quantile's deviation is over a number of events that GrowthBook does not report.
    """
    p_value = lift.p_value
    if p_value is None and lift.chance_to_win is not None:
        p_value = 2 * min(lift.chance_to_win, 1 - lift.chance_to_win)
    error = lift.reach / z_of((1 - setup.level) / 2)
    if lift.size and p_value and _READABLE_P[0] < p_value < _READABLE_P[1]:
        error = abs(lift.size) / z_of(p_value / 2)
    ratio = treatment.mean / control.mean if control.mean else 0
    spreads = (ratio * control.deviation) ** 2, treatment.deviation**2
    unscaled = _error((control.users, treatment.users), spreads)
    if not (unscaled and error and control.mean):
        return None
    scale = (error * control.mean / unscaled) ** 2
    # A prior that happens to agree with the data still narrows the error.
    return max(scale, 1) if lift.p_value is None and setup.has_prior is None else scale


def _sequential_p_value(control: ArmSummary, lift: Lift | None, setup: MetricSetup) -> float | None:
    """Return GrowthBook's p-value if it may be sequential, and is a fair test of the difference."""
    if lift is None or lift.p_value is None or setup.is_sequential is False:
        return None
    if control.deviation / math.sqrt(control.users) > _PRECISE_CONTROL * abs(control.mean):
        return None
    return lift.p_value or _SMALLEST_P  # It writes a smaller one as 0.


def _error(users: Pair, variances: Pair) -> float:
    return math.sqrt(variances[0] / users[0] + variances[1] / users[1])
