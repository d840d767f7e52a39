"""What to tell a team while its experiment runs. None of it spends budget, and none binds."""

import math
from datetime import datetime, timedelta
from typing import NamedTuple

from fdrcore import day_shares
from fdrflow.model.case import Case
from fdrflow.model.comparisons import Weighed, estimate, score
from fdrflow.model.design import DAY, Plan
from fdrflow.model.experiment import Experiment
from fdrflow.model.looks import Look, margin_for
from fdrflow.model.names import name_key
from fdrflow.model.notices import Kind
from fdrflow.model.reasons import Code, Reason, because
from fdrflow.model.records import WIN, Fact, Standing
from fdrflow.model.sentences import change, lift, metric_name, movement
from fdrflow.model.wording import counted, labelled

_SHORTEST_SILENCE = timedelta(days=3)
_MOST_ARMS_NAMED = 3


class _Prospect(NamedTuple):
    """How one claim has gone so far. Under the aim of no harm, `z` is measured from its margin."""

    row: Fact
    z: float | None
    is_harmed: bool


def describe(
    standing: Standing,
    experiment: Experiment,
    threshold: float | None,
    as_of: datetime,
    prior: day_shares.EffectPrior | None,
) -> None:
    """Fill in the standing of a running experiment that has a look."""
    look, plan = experiment.looks[-1], experiment.design.plan
    assert plan is not None
    case = experiment.case(look)
    prospects = _prospects(experiment, case)
    best = max(prospects, key=_promise)
    day = look.day or 0
    until = next((last for last in plan.checkpoints if last > day), plan.checkpoints[-1])
    _show(standing, best.row)
    standing.day, standing.evidence_at, standing.threshold = day, look.at, threshold
    if threshold and best.z is not None and not best.is_harmed and not look.problems:
        _forecast(standing, experiment, best, threshold / case.count, until, prior)

    arm = f" in {labelled('arm', best.row.variant)}" if len(case.holds) > 1 else ""
    so_far = f"{metric_name(best.row)} {change(best.row)}{arm}"
    chance = ""
    if standing.chance_to_ship is not None:
        chance = f"about {_a_chance(standing.chance_to_ship)} chance"
    is_hopeless = _is_futile(prospects, look, plan)
    may_extend = look.checkpoint and until > day and not is_hopeless and not best.is_harmed
    problem = _problem(experiment, case, as_of)

    if look.alarms and (problem or not may_extend):
        _advise(standing, Kind.STOP_HARM, Code.HARM_ALARM, _stop_text(case, day))
        _show(standing, case.alarms()[-1][0])
    elif problem:
        _advise(standing, Kind.CHECK_DATA, problem.code, f"Check its data: {problem}.")
    elif may_extend:
        standing.more_days = until - day
        text = f"Promising: {so_far}{_need(standing, experiment, case)}. "
        text += f"Run it {counted(until - day, 'more day')}" + (
            f"; it has {chance}." if chance else "."
        )
        harms = f" {_stop_text(case, day)}" if look.alarms else ""
        _advise(standing, Kind.EXTEND, Code.PROMISING, text + harms)
    elif is_hopeless and not look.untimely:
        goal = "be shown to do no harm" if experiment.aims_at_no_harm else "win"
        text = f"Stop it: {so_far} on day {day}, so it is unlikely to {goal}."
        _advise(standing, Kind.STOP_FUTILE, Code.FUTILE, text)
    elif _is_paused(experiment):
        standing.reason_code = Code.PAUSED.value
        standing.reason = f"Paused on day {day} of {until}: {so_far}. The days since do not count."
    else:
        standing.reason = f"Running: {so_far} on day {day} of {until}"
        standing.reason += f"; it has {chance} to ship." if chance else "."
        if case.waits:
            standing.reason += f" It cannot ship yet, as {case.waits}."


def _show(standing: Standing, row: Fact) -> None:
    standing.variant, standing.metric = row.variant, row.metric
    standing.effect, standing.relative_effect = row.effect, row.relative_effect


def _advise(standing: Standing, kind: Kind, code: Code, text: str) -> None:
    standing.advice, standing.reason_code, standing.reason = kind.value, code.value, text


def _prospects(experiment: Experiment, case: Case) -> list[_Prospect]:
    harmed = {alarm.series[0] for alarm in case.look.alarms}

    def prospect(claim: Weighed) -> _Prospect:
        row = claim.row
        z = None if row.doubt else score(row, margin_for(row, experiment.design, experiment.rules))
        return _Prospect(row, z, not harmed.isdisjoint(("", name_key(row.variant))))

    prospects = list(map(prospect, case.claims))
    if not experiment.aims_at_no_harm:
        return prospects
    # An arm must be within all of its margins, so the worst of them speaks for it.
    in_order = sorted(prospects, key=_promise, reverse=True)
    return list({name_key(found.row.variant): found for found in in_order}.values())


def _promise(prospect: _Prospect) -> tuple[bool, float]:
    return not prospect.is_harmed, -math.inf if prospect.z is None else prospect.z


def _forecast(
    standing: Standing,
    experiment: Experiment,
    best: _Prospect,
    threshold: float,
    until: int,
    prior: day_shares.EffectPrior | None,
) -> None:
    """Give a standing its chance, and the effect that its next checkpoint will need."""
    plan, day = experiment.design.plan, int(standing.day or 0)
    assert plan is not None and best.z is not None
    if not day:
        return
    standing.chance_to_ship = day_shares.chance_to_ship(
        best.z,
        day,
        plan.days,
        plan.min_days,
        plan.extend,
        threshold,
        prior if standing.aim == WIN else None,
    )
    found = estimate(best.row, relative=best.row.relative_effect is not None)
    if found and not experiment.aims_at_no_harm:
        error_then = found.error * math.sqrt(min(day / until, 1))
        needed = day_shares.z_needed(threshold, plan.share(until)) * error_then
        standing.needed_effect = needed if best.row.higher_is_better else -needed


def _need(standing: Standing, experiment: Experiment, case: Case) -> str:
    unclear = [
        why for why in case.holds[name_key(standing.variant)] if why.code == "margin_not_shown"
    ]
    if unclear:
        return f", but {unclear[0]}"
    if experiment.aims_at_no_harm:
        return ", which is not yet shown to be within its margin"
    if standing.needed_effect is None:
        return ""
    is_relative = standing.relative_effect is not None
    return f", and it will need {lift(standing.needed_effect, is_relative=is_relative)}"


def _a_chance(chance: float) -> str:
    """Round it to what can be known, and never promise."""
    percent = min(max(5 * round(20 * chance), 1), 95)
    return f"{'an' if percent in (80, 85) else 'a'} {percent}%"


def _is_futile(prospects: list[_Prospect], look: Look, plan: Plan) -> bool:
    day = look.checkpoint or look.day or 0
    hopes = []
    for prospect in prospects:
        if prospect.z is None:
            return False
        if not prospect.is_harmed:
            traffic = look.users, look.new_users
            hopes.append(
                day_shares.hope(prospect.z, day, plan.checkpoints[-1], *traffic, plan.extend)
            )
    return day_shares.is_futile(hopes, day, plan.days, plan.min_days, plan.extend)


def _is_paused(experiment: Experiment) -> bool:
    looks = experiment.looks
    return len(looks) > 1 and looks[-1].day == looks[-2].day


def _stop_text(case: Case, day: int) -> str:
    """Name each harmed arm, the latest to ring first."""
    arms = {name_key(row.variant): (row, reason) for row, reason in reversed(case.alarms())}
    sentences = []
    for row, reason in list(arms.values())[:_MOST_ARMS_NAMED]:
        is_still_worse = (score(row) or 0) < 0 and row in case.look.rows
        harm = f"{metric_name(row)} is {movement(row)} on day {day}" if is_still_worse else reason
        sentences.append(f"Stop {labelled('arm', row.variant) or 'it'} now: {harm}.")
    if len(arms) > _MOST_ARMS_NAMED:
        sentences.append(f"{because(Code.MORE_ARMS, len(arms) - _MOST_ARMS_NAMED)}.")
    return " ".join(sentences)


def _problem(experiment: Experiment, case: Case, as_of: datetime) -> Reason | None:
    """Return the first thing about its data that a person should look into."""
    look = case.look
    doubted = (w.row.doubt for w in (*case.claims, *case.guardrails) if w.comparison.doubted)
    missing = (
        reason
        for reasons in case.holds.values()
        for reason in reasons
        if reason.code == Code.GUARDRAIL_MISSING
    )
    conflicts = (
        because(Code.QUARANTINED, (row.problem or "").rstrip("."))
        for row in experiment.current.unusable
    )
    found = (*look.problems, *doubted, *missing, *conflicts)
    if problem := next(filter(None, found), None):
        return problem
    gap = (look.at - experiment.looks[0].at) / max(len(experiment.looks) - 1, 1)
    if look.at + max(_SHORTEST_SILENCE, 2 * gap) + DAY < as_of:
        return because(Code.LOOKS_STOPPED, f"{look.at:%Y-%m-%d}")
    return None
