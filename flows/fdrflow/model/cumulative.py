"""Telling running totals from each day's new users, whichever a source is said to give."""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

from fdrflow.model.records import Fact

_FEWEST_RISES = 3
_LEAST_EVIDENCE = -4.0  # One spike, or one move of the split, must not outweigh all the other days.


class _Arm(NamedTuple):
    users: float
    total: float


def seem_single_days(rows: Sequence[Fact]) -> bool:
    """Say whether one series' supposed running totals keep falling, as only single days do."""
    falls = sum(_falls(before, row) for before, row in pairwise(rows))
    return falls >= max(2, (len(rows) - 1) / 4)


def evidence_of_totals(sums: Sequence[Fact]) -> float:
    """Return the log of the odds that the supposed days behind `sums` were already totals.

    Both those and a ramp in traffic grow on every day. But totals share most of their users with
    the day before, so their difference and their split move far less than fresh users' would.
    """
    last = sums[-1]
    if len(sums) <= _FEWEST_RISES or not last.std_error:
        return -math.inf
    days, before = list[list[_Arm]](), (_Arm(0, 0), _Arm(0, 0))
    for arms in map(_arms, sums):
        day = [
            _Arm(a.users - b.users, a.total - b.total) for a, b in zip(arms, before, strict=True)
        ]
        if min(arm.users for arm in day) <= 0:
            return -math.inf
        if days and any(new.users < old.users for new, old in zip(day, days[-1], strict=True)):
            return -math.inf
        days.append(day)
        before = arms
    users = [control.users + treatment.users for control, treatment in days]
    rises = sum(later > earlier for earlier, later in pairwise(users))
    if rises < max(_FEWEST_RISES, (len(days) - 1) / 2):
        return -math.inf
    sizes = [1 / (1 / control.users + 1 / treatment.users) for control, treatment in days]
    effects = [treated.total / treated.users - base.total / base.users for base, treated in days]
    splits = [treatment.users / count for (_, treatment), count in zip(days, users, strict=True)]
    variance = last.std_error**2 / (1 / before[0].users + 1 / before[1].users)
    evidence = _evidence(effects, [variance / size for size in sizes])
    spreads = [splits[-1] * (1 - splits[-1]) / count for count in users]
    return evidence + _evidence(splits, spreads)


def _falls(before: Fact, row: Fact) -> bool:
    users = before.control_users, row.control_users
    events = before.control_conversions, row.control_conversions
    return any(
        old is not None and new is not None and new < kept * old
        for (old, new), kept in ((users, 0.998), (events, 0.98))
    )


def _arms(row: Fact) -> tuple[_Arm, _Arm]:
    def arm(users: float | None, conversions: float | None, mean: float | None) -> _Arm:
        has_moments = mean is not None and row.control_variance is not None
        return _Arm(users or 0, (users or 0) * (mean or 0) if has_moments else conversions or 0)

    return (
        arm(row.control_users, row.control_conversions, row.control_mean),
        arm(row.treatment_users, row.treatment_conversions, row.treatment_mean),
    )


def _evidence(values: Sequence[float], variances: Sequence[float]) -> float:
    """Return the log of the odds that each estimate has the users of the one before, or none."""
    evidence, precision, weighted = 0.0, 0.0, 0.0
    for (before, wide), (value, narrow) in pairwise(zip(values, variances, strict=True)):
        precision, weighted = precision + 1 / wide, weighted + before / wide
        if narrow < wide:
            nested = _log_density(value - before, wide - narrow)
            fresh = _log_density(value - weighted / precision, narrow + 1 / precision)
            evidence += max(nested - fresh, _LEAST_EVIDENCE)
    return evidence


def _log_density(step: float, variance: float) -> float:
    return -(step * step / variance + math.log(variance)) / 2
