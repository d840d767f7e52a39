"""Adding up the looks of a source that gives only each day's new users."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from fdrcore import summary_tests
from fdrflow.model.comparisons import arms_of
from fdrflow.model.facts import Series, series_of
from fdrflow.model.metrics import Metrics
from fdrflow.model.precision import note_precision
from fdrflow.model.records import Fact

_FIGURES = ("users", "conversions", "mean", "variance")


def running_totals(rows: Sequence[Fact], metrics: Metrics) -> list[Fact]:
    """Replace each day's row with the results of all the users so far. `rows` are in order."""
    totals: dict[Series, Fact] = {}
    found = []
    for row in rows:
        if row.is_daily and row.control_users is not None and row.treatment_users is not None:
            series = series_of(row)
            row = totals[series] = _added(totals.get(series), row, metrics)
        elif row.is_daily:
            row = replace(row, p_value=None)
        found.append(row)
    return found


def _added(before: Fact | None, day: Fact, metrics: Metrics) -> Fact:
    days = [before, day] if before else [day]
    figures: dict[str, Any] = {}
    for arm in ("control", "treatment"):
        names = [f"{arm}_{figure}" for figure in _FIGURES]
        columns = ([getattr(row, name) for row in days] for name in names)
        figures |= zip(names, _pooled(*columns), strict=True)
    total = replace(day, **figures, p_value=None, p_is_bound=False, p_step=0.0, e_value=None)
    total.effect = total.relative_effect = total.std_error = total.relative_error = None
    total.is_sequential = False
    users, conversions, means, variances = arms = arms_of(total)
    assert users is not None
    note_precision(total, *arms)
    sides: Any = total.sides or "two-sided"
    try:
        if means and variances:
            test = summary_tests.from_means(users, means, variances, sides)
        else:
            test = summary_tests.from_rates(users, conversions or (-1, -1), sides)
    except ValueError:
        return total  # There are too few users so far.
    total.p_value, total.effect, total.test = test.p_value, test.effect, test.method.value
    metrics.apply(total)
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
