"""Looking at an experiment every day: what each look may ship, and when to stop or extend.

Each day has a fixed share of the experiment's threshold, and a look's p-value is its one-sided
p-value over that share. The shares add up to 1, so the smallest of these p-values is valid however
the looks depend on one another. See docs/step-down-investing.md.

Throughout, `z` is the z-score of all the results so far, above 0 in the good direction. Days count
from 1, `min_days` is the first on which an experiment may ship early, and with `extend` it may run
for three times its plan. A `threshold` is one-sided, and for one claim.

>>> [share(day, planned_days=14, min_days=7, extend=True) for day in (6, 14, 28, 43)]
[0.0, 0.5, 0.15, 0.0]
>>> round(z_needed(threshold=0.01, share=0.5), 2)
2.58
"""

import math
from collections.abc import Sequence
from functools import lru_cache
from statistics import NormalDist
from typing import Final

import numpy as np

from fdrcore import validation
from fdrcore.chances import LONGEST_PLAN, USUAL_PRIOR, ChanceTable, EffectPrior, fit_prior
from fdrcore.step_down import DAYS_TO_SETTLE
from fdrcore.validation import Floats

__all__ = [
    "EffectPrior",
    "chance_to_ship",
    "checkpoints",
    "fit_prior",
    "follow_up_users",
    "hope",
    "is_futile",
    "jumps",
    "limits_by_day",
    "settlement",
    "share",
    "split_gap",
    "within_days",
    "z_futile",
    "z_needed",
]

LARGEST_STEP: Final = 4.0
"""A look `jumps` if it moves by more standard deviations than this."""

_NORMAL = NormalDist()
_LONGEST_RUN = 3  # In plans.

# The shares: of all the early days, of the planned end, of each later checkpoint, and of the rest.
_EARLY, _PLANNED_END, _LATER_CHECKPOINT, _BETWEEN = 0.1, 0.5, 0.15, 0.1
_EARLY_IF_FIXED, _PLANNED_END_IF_FIXED = 0.2, 0.8

# The advice aims at a fixed z-score, as advice that used the threshold would break the proof.
_GOAL, _GOAL_IF_FIXED = 2.8, 2.24
_LEAST_HOPE, _LEAST_HOPE_TO_EXTEND, _LEAST_HOPE_IF_FIXED = 0.1, 0.2, 0.02

_FOLLOW_UP_POWER = 0.8
_WIDEST_GAP = 2.2

# Chances are tabulated for thresholds a fifth apart.
_TABLES_PER_DOUBLING = 4


def checkpoints(planned_days: int, extend: bool) -> tuple[int, ...]:
    """Return the days that have the large shares. The last is the last day with any."""
    plans = _LONGEST_RUN if extend else 1
    return tuple(range(planned_days, plans * planned_days + 1, _plan(planned_days)))


def share(day: int, planned_days: int, min_days: int, extend: bool) -> float:
    """Return the share of the threshold that a look on this day may use, which may be 0."""
    *_, last_day = days = checkpoints(planned_days, extend)
    early = _EARLY if extend else _EARLY_IF_FIXED
    early_days = range(max(min_days, 1), planned_days)
    days_between = last_day - planned_days + 1 - len(days)
    if day == planned_days:
        own = _PLANNED_END if extend else _PLANNED_END_IF_FIXED
        unused = (0.0 if early_days else early) + (_BETWEEN if extend and not days_between else 0.0)
        return own + unused
    if day in days:
        return _LATER_CHECKPOINT
    if day in early_days:
        return early / len(early_days)
    return _BETWEEN / days_between if planned_days < day < last_day else 0.0


def settlement(planned_days: float) -> float:
    """Return the days from an experiment's start to its settlement, even if it may not extend."""
    return _LONGEST_RUN * planned_days + DAYS_TO_SETTLE


def z_needed(threshold: float, share: float) -> float:
    """Return the z-score that passes on a day with this share; infinite if either is 0 or less."""
    tail = max(threshold, 0.0) * max(share, 0.0)
    if tail >= 1:
        return -math.inf
    return -_NORMAL.inv_cdf(tail) if tail else math.inf


def hope(
    z: float, day: int, last_day: int, users: float | None, new_users: float | None, extend: bool
) -> float:
    """Return the chance, on a flat prior, that a claim is convincing on the last day.

    `users` are those so far, and `new_users` those of the latest day. With both, an experiment that
    is ramping up is credited with the larger traffic that is still to come.

    With L the last day, d this one, n the users and r the new users, the share that has been seen
    is s = min(d / L, n / (n + r * (L - d))). The hope is Φ((z - goal * sqrt(s)) / sqrt(1 - s)).
    """
    seen = day / last_day
    if users and new_users and new_users > 0 and day < last_day:
        seen = min(seen, users / (users + new_users * (last_day - day)))
    goal = _GOAL if extend else _GOAL_IF_FIXED
    if seen >= 1:
        return float(z >= goal)
    return _NORMAL.cdf((z - goal * math.sqrt(seen)) / math.sqrt(1 - seen))


def is_futile(
    hopes: Sequence[float], day: int, planned_days: int, min_days: int, extend: bool
) -> bool:
    """Say whether to stop, given each claim's `hope`. That is no evidence of harm.

    It is never so before `min_days`, unless the plan has ended, nor once the last day has come.
    """
    return bool(hopes) and max(hopes) < _least_hope(day, planned_days, min_days, extend)


def z_futile(
    day: int, planned_days: int, min_days: int, extend: bool, seen: float | None = None
) -> float:
    """Return the z-score under which a claim `is_futile`.

    `seen` is the share of the last day's users that have come, if traffic is not steady.
    """
    least = _least_hope(day, planned_days, min_days, extend)
    if not least:
        return -math.inf
    steady = day / checkpoints(planned_days, extend)[-1]
    seen = steady if seen is None else min(seen, steady)
    goal = _GOAL if extend else _GOAL_IF_FIXED
    return goal * math.sqrt(seen) + _NORMAL.inv_cdf(least) * math.sqrt(1 - seen)


def limits_by_day(
    threshold: float, planned_days: int, min_days: int, extend: bool
) -> tuple[Floats, Floats]:
    """Return `z_needed` and `z_futile` for every day from the first to the last."""
    plan = (planned_days, min_days, extend)
    days = range(1, checkpoints(planned_days, extend)[-1] + 1)
    passes = np.array([z_needed(threshold, share(day, *plan)) for day in days])
    stops = np.array([z_futile(day, *plan) for day in days])
    return passes, stops


def chance_to_ship(
    z: float,
    day: int,
    planned_days: int,
    min_days: int,
    extend: bool,
    threshold: float,
    prior: EffectPrior | None = None,
) -> float:
    """Return the chance that a claim passes, today or later, for a team that follows the advice.

    It supposes that the experiment runs for one more day at least, that traffic is steady, and that
    the threshold stays as it is. `prior` is from `fit_prior`; without it, most changes do nothing.
    """
    if z >= z_needed(threshold, share(day, planned_days, min_days, extend)) and threshold > 0:
        return 1.0
    if threshold <= 0 or day >= checkpoints(planned_days, extend)[-1]:
        return 0.0
    if planned_days > LONGEST_PLAN:
        day, min_days = (days * LONGEST_PLAN // planned_days for days in (day, min_days))
        planned_days = LONGEST_PLAN
    step = round(_TABLES_PER_DOUBLING * math.log2(threshold))
    table = _chance_table(planned_days, min_days, extend, step, prior or USUAL_PRIOR)
    return table.chance(z, max(day, 0))


def follow_up_users(z: float, users: float, threshold: float) -> float:
    """Return the fresh users with which a rerun passes 4 times in 5, if the effect is as measured.

    `z` and `users` are those of the completed result. It is infinite unless `z` is above 0.
    """
    if z <= 0:
        return math.inf
    ratio = max(z_needed(threshold, 1.0) + _NORMAL.inv_cdf(_FOLLOW_UP_POWER), 0.0) / z
    return users * ratio * ratio


def jumps(z_before: float, z: float, kept: float) -> bool:
    """Say whether two looks differ by more than the users between them can explain.

    `kept` is the earlier look's share of the later one's information. Take the smaller of the
    ratios of their days and of their n_c * n_t / (n_c + n_t), so that a ramp makes no jump. Nor
    does a steady effect of any size. After a jump, trust only the `checkpoints`.

    A look jumps if |sqrt(kept) * z - z_before| / sqrt(1 - kept) is above `LARGEST_STEP`.
    """
    if not 0 < kept < 1:
        return False
    return abs(math.sqrt(kept) * z - z_before) / math.sqrt(1 - kept) > LARGEST_STEP


def split_gap(
    control_users: Sequence[float], treatment_users: Sequence[float]
) -> tuple[float, int] | None:
    """Return how far the split has moved, and the index of the look where that is widest.

    Each arm's running counts are taken as shares of its latest, and the gap is the largest
    difference between the arms' shares. It is None if chance could have made it.
    """
    looks = list(zip(control_users, treatment_users, strict=True))
    if not looks or not min(looks[-1]) > 0:
        return None
    all_control, all_treatment = looks[-1]
    gaps = [abs(control / all_control - treated / all_treatment) for control, treated in looks]
    gap = max(gaps)
    if gap > _WIDEST_GAP * math.sqrt(1 / all_control + 1 / all_treatment):
        return gap, gaps.index(gap)
    return None


def within_days(
    differences: Sequence[float], errors: Sequence[float], users: Sequence[float]
) -> float:
    """Return a z-score that compares the arms only within days, so a moving split cannot bias it.

    Each entry is for one day's new users: the arms' difference, its standard error, and the users
    of both arms. A day with no standard error above 0 counts as a dead heat.
    """
    total = math.fsum(
        math.sqrt(count) * difference / error
        for difference, error, count in zip(differences, errors, users, strict=True)
        if error > 0
    )
    return total / math.sqrt(math.fsum(users)) if total else 0.0


def _plan(planned_days: int) -> int:
    return validation.whole_number("planned_days", planned_days, minimum=1)


def _least_hope(day: int, planned_days: int, min_days: int, extend: bool) -> float:
    days = checkpoints(planned_days, extend)
    if not min(max(min_days, 1), planned_days) <= day < days[-1]:
        return 0.0
    if not extend:
        return _LEAST_HOPE_IF_FIXED
    return _LEAST_HOPE_TO_EXTEND if day in days else _LEAST_HOPE


@lru_cache(maxsize=256)
def _chance_table(
    planned_days: int, min_days: int, extend: bool, step: int, prior: EffectPrior
) -> ChanceTable:
    threshold = 2 ** (step / _TABLES_PER_DOUBLING)
    limits = limits_by_day(threshold, planned_days, min_days, extend)
    return ChanceTable(planned_days, *limits, prior)
