"""What to tell a team while its experiment runs. None of it spends budget, and none binds."""

import math
from collections.abc import Collection, Iterator, Sequence
from datetime import datetime, timedelta
from typing import NamedTuple

from fdrcore import day_shares
from fdrflow.model.alarms import margin_for
from fdrflow.model.case import Case, is_late
from fdrflow.model.comparisons import Weighed, estimate, score
from fdrflow.model.design import DAY, Plan
from fdrflow.model.experiment import Experiment
from fdrflow.model.facts import series_of
from fdrflow.model.looks import Look
from fdrflow.model.names import name_key
from fdrflow.model.notices import Kind
from fdrflow.model.reasons import Code, Reason, because
from fdrflow.model.records import Fact, Standing
from fdrflow.model.sentences import change, lift, metric_name, movement
from fdrflow.model.wording import counted, labelled

_SHORTEST_SILENCE = timedelta(days=3)
_MOST_ARMS_NAMED = 3
_PASS_WITH_TIME = (Code.TOO_EARLY, Code.PAUSED, Code.MARGIN_NOT_SHOWN)


class _Prospect(NamedTuple):
    """How one claim has gone so far. Under the aim of no harm, `z` is measured from its margin."""

    row: Fact
    z: float | None
    is_out: bool
    """Whether it can never ship, since it came late or its arm did harm."""
    can_ship: bool
    """Whether more days are all that it needs."""


def describe(
    standing: Standing,
    experiment: Experiment,
    threshold: float | None,
    as_of: datetime,
    prior: day_shares.EffectPrior | None,
    reported: Collection[str],
) -> None:
    """Fill in the standing of a running experiment that has a look."""
    look, plan = experiment.with_guardrails(experiment.looks[-1].updated()), experiment.design.plan
    assert plan is not None
    case = experiment.case(look, reported)
    prospects = _prospects(experiment, case)
    best = max(prospects, key=_promise)
    day = look.day or 0
    until = next((last for last in plan.checkpoints if last > day), plan.checkpoints[-1])
    _show(standing, best.row)
    standing.day, standing.evidence_at, standing.threshold = day, look.at, threshold
    problem = _problem(experiment, case, name_key(best.row.variant), as_of)
    if threshold and best.can_ship and not problem and not experiment.aims_at_no_harm:
        _forecast(standing, experiment, case, best, threshold, until, prior)

    arm = f" in {labelled('arm', best.row.variant)}" if len(case.holds) > 1 else ""
    so_far = f"{metric_name(best.row)} {change(best.row)}{arm}"
    chance = ""
    if standing.chance_to_ship is not None:
        chance = f"about {_a_chance(standing.chance_to_ship)} chance"
    is_hopeless = _is_futile(prospects, look, plan)
    passes = threshold and case.p_value <= threshold
    may_extend = look.checkpoint and until > day and not (passes or is_hopeless or best.is_out)
    harms = _harms_to_stop(experiment, case, best)
    elsewhere = _change_elsewhere(look)

    if harms and (problem or not may_extend):
        text = _stop_text(harms, look)
        if problem:
            text += f" Check its data too: {problem}."
        elif is_hopeless and not (best.is_out or look.untimely):
            text += " Stop the rest too, as it is unlikely to pass."
        _advise(standing, Kind.STOP_HARM, Code.HARM_ALARM, text)
        _show(standing, harms[-1][0])
    elif problem:
        _advise(standing, Kind.CHECK_DATA, problem.code, f"Check its data: {problem}.")
    elif passes:
        standing.reason = f"Running: {so_far} on day {day}, which passes. A later run decides it."
    elif may_extend:
        standing.more_days = until - day
        text = f"Promising: {so_far}{_need(standing, experiment, case)}. "
        text += f"Run it {counted(until - day, 'more day')}"
        text += f"; it has {chance}." if chance else "."
        text += f" {_stop_text(harms, look)}" if harms else ""
        _advise(standing, Kind.EXTEND, Code.PROMISING, text)
    elif elsewhere:
        rest = " What is left of it is unlikely to pass." if is_hopeless else ""
        _advise(standing, Kind.CHECK_DATA, elsewhere.code, f"Check its data: {elsewhere}.{rest}")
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
        if obstacle := case.waits or next(_lasting_holds(case, best.row), None):
            standing.reason += f" It cannot ship yet, as {obstacle}."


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
        is_out = is_late(claim) or not harmed.isdisjoint(("", name_key(row.variant)))
        return _Prospect(row, z, is_out, not (is_out or any(_lasting_holds(case, row))))

    prospects = list(map(prospect, case.claims))
    if not experiment.aims_at_no_harm:
        return prospects
    # An arm must be within all of its margins, so the worst of them speaks for it.
    in_order = sorted(prospects, key=_promise, reverse=True)
    return list({name_key(found.row.variant): found for found in in_order}.values())


def _lasting_holds(case: Case, row: Fact) -> Iterator[Reason]:
    """Yield what holds a row's arm back, and will not pass with more days alone."""
    return (why for why in case.holds[name_key(row.variant)] if why.code not in _PASS_WITH_TIME)


def _promise(prospect: _Prospect) -> tuple[bool, bool, float]:
    return not prospect.is_out, prospect.can_ship, -math.inf if prospect.z is None else prospect.z


def _forecast(
    standing: Standing,
    experiment: Experiment,
    case: Case,
    best: _Prospect,
    threshold: float,
    until: int,
    prior: day_shares.EffectPrior | None,
) -> None:
    """Give a standing its chance, and the effect that its next checkpoint will need."""
    plan, day, threshold = experiment.design.plan, int(standing.day or 0), threshold / case.count
    if not (plan and day and best.z is not None):
        return
    chance = day_shares.chance_to_ship(
        best.z, day, plan.days, plan.min_days, plan.extend, threshold, prior
    )
    # The chance is of the claim alone, so it misleads once a margin is what keeps it back.
    if not (_unclear_margin(case, best.row.variant) and (chance == 1 or day >= plan.days)):
        standing.chance_to_ship = chance
    found = estimate(best.row, relative=best.row.relative_effect is not None)
    if found:
        error_then = found.error * math.sqrt(min(day / until, 1))
        needed = day_shares.z_needed(threshold, plan.share(until)) * error_then
        standing.needed_effect = needed if best.row.higher_is_better else -needed


def _unclear_margin(case: Case, variant: str) -> Reason | None:
    holds = case.holds[name_key(variant)]
    return next((why for why in holds if why.code == Code.MARGIN_NOT_SHOWN), None)


def _need(standing: Standing, experiment: Experiment, case: Case) -> str:
    holds = case.holds[name_key(standing.variant)]
    if holds:
        return f", but {holds[0]}"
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
        if prospect.is_out:
            continue
        if prospect.z is None:
            return False
        traffic = look.users, look.new_users
        hopes.append(day_shares.hope(prospect.z, day, plan.checkpoints[-1], *traffic, plan.extend))
    return day_shares.is_futile(hopes, day, plan.days, plan.min_days, plan.extend)


def _is_paused(experiment: Experiment) -> bool:
    looks = experiment.looks
    return len(looks) > 1 and looks[-1].day == looks[-2].day


def _harms_to_stop(
    experiment: Experiment, case: Case, best: _Prospect
) -> list[tuple[Fact, Reason]]:
    """Return the alarms, but for those of arms that are off while another may still ship."""
    earlier = {
        series_of(row): row.treatment_users for look in experiment.looks[-2:-1] for row in look.rows
    }
    is_paused = _is_paused(experiment)
    growing = [
        row
        for row in case.look.rows
        if is_paused
        or not row.treatment_users
        or row.treatment_users != earlier.get(series_of(row))
    ]

    def is_on(row: Fact) -> bool:
        if row in case.look.apart:
            return any(name_key(row.variant) in (name_key(own.variant), "") for own in growing)
        return row in growing

    return [(row, reason) for row, reason in case.alarms() if best.is_out or is_on(row)]


def _change_elsewhere(look: Look) -> Reason | None:
    """Return a change to any arm, but for one that did harm, and so was meant to be stopped."""
    harmed = {alarm.series[0] for alarm in look.alarms}
    return next((change.reason for change in look.changes if change.arm not in harmed), None)


def _stop_text(harms: Sequence[tuple[Fact, Reason]], look: Look) -> str:
    """Name each harmed arm, the latest to ring first."""
    arms = {name_key(row.variant): (row, reason) for row, reason in reversed(harms)}
    sentences = []
    for row, reason in list(arms.values())[:_MOST_ARMS_NAMED]:
        is_still_worse = (score(row) or 0) < 0 and row in look.rows
        harm = f"{metric_name(row)} is {movement(row)} on day {look.day}"
        name = labelled("arm", row.variant) or "it"
        hint = " If a look was wrong, correct it or undo its run." if (score(row) or 0) >= 0 else ""
        sentences.append(f"Stop {name} now: {harm if is_still_worse else reason}.{hint}")
    if len(arms) > _MOST_ARMS_NAMED:
        sentences.append(f"{because(Code.MORE_ARMS, len(arms) - _MOST_ARMS_NAMED)}.")
    return " ".join(sentences)


def _problem(experiment: Experiment, case: Case, arm: str, as_of: datetime) -> Reason | None:
    """Return the first thing that a person should look into, given the arm that leads."""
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
    changed = (
        change.reason for change in look.changes if change.bias and change.arm in (arm, None)
    )
    found = (*changed, *look.problems, *doubted, *missing, *conflicts)
    if problem := next(filter(None, found), None):
        return problem
    gap = (look.at - experiment.looks[0].at) / max(len(experiment.looks) - 1, 1)
    if look.at + max(_SHORTEST_SILENCE, 2 * gap) + DAY < as_of:
        return because(Code.LOOKS_STOPPED, f"{look.at:%Y-%m-%d}")
    return None
