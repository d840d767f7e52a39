"""Which day of its plan each look is, and its share of the threshold."""

import math
from collections.abc import Collection, Sequence
from statistics import median_low

from fdrflow.model.comparisons import implied_error
from fdrflow.model.design import Plan
from fdrflow.model.facts import figures_of
from fdrflow.model.looks import (
    Look,
)
from fdrflow.model.reasons import Code, Reason, because
from fdrflow.model.records import Fact

_USUAL_OVER_DAYS = 7


def count_days(looks: Sequence[Look], plan: Plan) -> None:
    """Give each look its day, leaving out the days on which few users came."""
    day, calendar_day, users_counted, users_before = 0, 0, 0.0, 0.0
    paces: list[float] = []
    has_same_users, is_cohort = True, False
    for look in looks:
        passed = plan.day(look.at) - calendar_day
        counted = passed
        # All of a mailing's users come at once, and its results then mature without new ones.
        has_same_users &= math.isclose(look.users or 0, looks[0].users or 0, rel_tol=0.02)
        is_cohort = has_same_users and (is_cohort or _figures(look) != _figures(looks[0]))
        if look.users is not None and passed and not is_cohort:
            pace = max(look.users - users_before, 0) / passed
            # The usual day is that of the last week that counted, since traffic ramps and fades.
            usual = median_low([*paces[-_USUAL_OVER_DAYS:], pace] if pace else paces or [0])
            if usual:
                counted = min(passed, int(2 * max(look.users - users_counted, 0) / usual))
            if counted:
                paces.append(max(look.users - users_counted, 0) / counted)
                users_counted = look.users
            look.new_users, users_before = pace, look.users
        day, calendar_day = day + counted, calendar_day + passed
        look.day = day


def _figures(look: Look) -> set[object]:
    return {figures_of(row) for row in look.rows if row.role == "primary"}


def give_shares(looks: Sequence[Look], plan: Plan, spent_on: Collection[int]) -> None:
    """Give each share to one look at most. Nights have spent large ones on the days `spent_on`."""
    # One that is first seen past a checkpoint has only the shares that are left.
    passed = [day for day in plan.checkpoints if looks and day < (looks[0].day or 0)]
    was_sequential = False
    for before, look in zip([None, *looks], looks, strict=False):
        day, calendar_day = look.day or 0, plan.day(look.at)
        is_passed_over = calendar_day not in spent_on and calendar_day < max(spent_on, default=0)
        if is_passed_over and not look.is_final:
            # The later look that came first has had any large share that was due.
            give_share(look, plan, passed=list(plan.checkpoints))
        else:
            give_share(look, plan, passed)
        if before and day == before.day and calendar_day and not look.checkpoint:
            look.share, look.untimely = 1.0, because(Code.PAUSED, day)
        claims = [row for row in look.rows if row.role == "primary"]
        was_sequential = was_sequential or any(row.is_sequential for row in claims)
        is_extended = day > plan.days and look.checkpoint != plan.days
        if was_sequential and is_extended and not all(map(_is_still_sequential, claims)):
            look.share, look.checkpoint, look.untimely = 1.0, None, past_plan(plan)


def _is_still_sequential(row: Fact) -> bool:
    """Say whether a row's p-value is a sequential one, and not a plain one so labelled.

    A sequential p-value may spend the whole threshold, so no plain one can follow it.
    """
    implied = implied_error(row)
    is_plain = implied and row.std_error and not row.test and implied < 1.02 * row.std_error
    return row.is_sequential and not is_plain


def give_share(look: Look, plan: Plan, passed: list[int]) -> None:
    """Give a look its day's share. `passed` has the checkpoints that are used, and grows."""
    assert look.day is not None
    reached = [day for day in plan.checkpoints if day <= look.day and day not in passed]
    ends_as_planned = look.is_final and plan.day(look.at) == plan.days and look.day >= plan.min_days
    # A plan of a few hours ends on its day 0.
    ends_as_planned |= look.is_final and not plan.day(look.at) and look.at >= plan.end
    if ends_as_planned and not passed:
        reached = [plan.days]
    passed += reached
    # A share passes on to the next look, but a team must not pick its day by ending on it.
    if reached and (not look.is_final or reached[-1] == look.day or ends_as_planned):
        look.checkpoint, look.share = reached[-1], plan.share(reached[-1])
    elif look.day < plan.min_days:
        look.untimely = because(Code.TOO_EARLY, look.day, plan.min_days)
    elif look.day >= plan.checkpoints[-1]:
        look.untimely = past_plan(plan)
    elif look.day in plan.checkpoints:
        look.untimely = because(Code.PAUSED, look.day)
    else:
        look.share = plan.share(look.day)


def past_plan(plan: Plan) -> Reason:
    return because(Code.PAST_PLAN, f"{plan.end.astimezone(plan.zone):%Y-%m-%d}")
