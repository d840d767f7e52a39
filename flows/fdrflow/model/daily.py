"""Adding up the looks of a source that gives only each day's new users."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from datetime import date, tzinfo
from typing import Any

from fdrcore import day_shares, summary_tests, two_sample
from fdrflow.model.comparisons import arms_of
from fdrflow.model.facts import Series, date_of, series_of
from fdrflow.model.metrics import Metrics
from fdrflow.model.precision import note_precision
from fdrflow.model.reasons import Code
from fdrflow.model.records import Fact

_FIGURES = ("users", "conversions", "mean", "variance")
_MANY_USERS, _MANY_EVENTS = 300, 20


def running_totals(rows: Sequence[Fact], metrics: Metrics, zone: tzinfo) -> list[Fact]:
    """Replace each day's row with the results of all the users so far. `rows` are in order.

    A second row for one day in `zone` corrects the first, whose users it may have too. Once the
    split has moved, the arms are compared within days.
    """
    days: dict[Series, list[Fact]] = defaultdict(list)
    totals: dict[Series, list[Fact]] = defaultdict(list)
    found = []
    for row in rows:
        if row.is_daily and row.control_users is not None and row.treatment_users is not None:
            its_days, its_totals = days[series_of(row)], totals[series_of(row)]
            if its_days and _day_of(its_days[-1], zone) == _day_of(row, zone):
                del its_days[-1], its_totals[-1]
            its_days.append(row)
            row = _added(its_totals[-1] if its_totals else None, row)
            its_totals.append(row)
            control = [total.control_users or 0 for total in its_totals]
            treatment = [total.treatment_users or 0 for total in its_totals]
            if row.p_value is not None and day_shares.split_gap(control, treatment):
                _compare_within_days(row, its_days)
            metrics.apply(row)
        elif row.is_daily:
            row = replace(row, p_value=None)
        found.append(row)
    return found


def _day_of(row: Fact, zone: tzinfo) -> date:
    return date_of(row).astimezone(zone).date()


def retested(row: Fact) -> Fact:
    """Return a row with the test that its arms' own figures give, or with none."""
    row = replace(row, p_value=None, p_is_bound=False, p_step=0.0, e_value=None)
    row.effect = row.relative_effect = row.std_error = row.relative_error = None
    row.is_sequential = False
    users, conversions, means, variances = arms = arms_of(row)
    assert users is not None
    note_precision(row, *arms)
    sides: Any = row.sides or "two-sided"
    try:
        if means and variances:
            test = summary_tests.from_means(users, means, variances, sides)
        else:
            test = summary_tests.from_rates(users, conversions or (-1, -1), sides)
    except ValueError:
        return row  # There are too few users so far.
    row.p_value, row.effect, row.test = test.p_value, test.effect, test.method.value
    return row


def _compare_within_days(total: Fact, days: Sequence[Fact]) -> None:
    """Give a total the effect and the p-value of its days' own differences."""
    compared = [found for found in map(_difference, days) if found]
    differences, errors, users = zip(*compared, strict=True) if compared else ((), (), ())
    z = day_shares.within_days(differences, errors, users)
    sides: Any = total.sides or "two-sided"
    total.p_value = two_sample.tail_probability(z, math.inf, sides)
    total.effect, total.std_error = 0.0, None
    if compared:
        weights = math.fsum(math.sqrt(count) / error for _, error, count in compared)
        total.std_error = math.sqrt(math.fsum(users)) / weights
        total.effect = z * total.std_error
    control = total.control_mean or (total.control_conversions or 0) / (total.control_users or 1)
    if total.relative_effect is not None and control:
        total.relative_effect = total.effect / control
        total.relative_error = total.std_error and total.std_error / control


def _difference(day: Fact) -> tuple[float, float, float] | None:
    """Return a day's difference, its standard error, and the users that it counts for.

    A day whose smaller arm has few users or events has a skewed z-score, and counts for less.
    """
    users, conversions, means, variances = arms_of(day)
    if not users or min(users) < 2:
        return None
    if means and variances:
        variance, solid = (
            variances[0] / users[0] + variances[1] / users[1],
            min(users) / _MANY_USERS,
        )
    elif conversions:
        means, rate = (
            (conversions[0] / users[0], conversions[1] / users[1]),
            sum(conversions) / sum(users),
        )
        variance = rate * (1 - rate) * (1 / users[0] + 1 / users[1])
        solid = min(users) * rate * (1 - rate) / _MANY_EVENTS
    else:
        return None
    if variance <= 0:
        return None
    return means[1] - means[0], math.sqrt(variance), sum(users) * min(solid, 1)


def _added(before: Fact | None, day: Fact) -> Fact:
    days = [before, day] if before else [day]
    figures: dict[str, Any] = {}
    for arm in ("control", "treatment"):
        names = [f"{arm}_{figure}" for figure in _FIGURES]
        columns = ([getattr(row, name) for row in days] for name in names)
        figures |= zip(names, _pooled(*columns), strict=True)
    total = retested(replace(day, **figures))
    if before and before.doubt and before.doubt.code == Code.LOOK_UNUSABLE:
        total.doubt = before.doubt  # That day's users are in every later total.
    return total


def _pooled(
    users: list[Any], conversions: list[Any], means: list[Any], variances: list[Any]
) -> tuple[float | None, ...]:
    """Take one arm's figures for several groups of users, and return them for all together."""
    count, mean, variance = sum(users), None, None
    if None not in means and count:
        mean = math.fsum(n * m for n, m in zip(users, means, strict=True)) / count
        if None not in variances:
            groups = zip(users, means, variances, strict=True)
            squares = math.fsum(max(n - 1, 0) * v + n * (m - mean) ** 2 for n, m, v in groups)
            variance = squares / max(count - 1, 1)
    return count, None if None in conversions else sum(conversions), mean, variance
