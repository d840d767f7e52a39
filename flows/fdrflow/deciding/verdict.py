"""Making the record of a decision from an experiment's test."""

import math
from typing import NamedTuple

from fdrcore import REJECT_NOTHING, day_shares
from fdrflow.deciding.budget import Tested
from fdrflow.deciding.windows import Window
from fdrflow.model.case import Case
from fdrflow.model.comparisons import implied_error, score, z_of
from fdrflow.model.experiment import Experiment
from fdrflow.model.reasons import Code, because
from fdrflow.model.records import Decision, Fact, Turn, Verdict
from fdrflow.model.sentences import is_near_miss

UNTESTED = Tested(0.0, REJECT_NOTHING)
"""What is recorded of an experiment that spends no budget."""


class Judged(NamedTuple):
    """An experiment on the night that decides it. It has no case if it was given up."""

    experiment: Experiment
    case: Case | None
    tested: Tested


def decision_on(judged: Judged, turn: Turn, window: Window) -> tuple[Decision, Fact | None]:
    """Return a decision that has yet to get its place in the order, and the row that drove it."""
    experiment, case, (level, threshold) = judged
    at = case.look.at if case else min(experiment.given_up_at or window.start, window.end)
    decision = Decision(
        experiment.decision_id,
        turn.tick,
        experiment.key,
        experiment.family,
        experiment.team,
        experiment.experiment_id,
        variant="",
        metric="",
        epoch=turn.epoch,
        sequence=0,
        batch=0,
        window_start=window.start,
        late=False,
        completed_at=at,
        claims=1,
        p_value=1.0,
        level=level,
        threshold=threshold,
        discovery=threshold >= 1,
        verdict=Verdict.INCONCLUSIVE.value,
        announced=turn.announce_from is None or at >= turn.announce_from,
        aim=experiment.design.aim,
        procedure=experiment.rules.settings.procedure,
        alpha=experiment.rules.settings.alpha,
        decided_at=turn.at,
        run_id=turn.run_id,
        commit_id=turn.commit_id,
    )
    if case is None:
        why = Code.GIVEN_UP if experiment.is_withdrawn else Code.NEVER_REPORTED
        decision.cautions = (because(why),)
        last = experiment.look_before(window.until)
        for harmed, alarm in experiment.case(last).alarms()[:1] if last else ():
            decision.verdict, decision.cautions = Verdict.ROLL_BACK.value, (alarm,)
            decision.variant, decision.metric = harmed.variant, harmed.metric
        return decision, None
    ruling = case.ruling(decision.alpha if experiment.aims_at_no_harm else threshold)
    row = ruling.row
    decision.p_value, decision.claims = case.p_value, 0 if case.is_bare else case.count
    decision.discovery = case.p_value <= threshold
    decision.verdict, decision.cautions = str(ruling.verdict), ruling.cautions
    decision.notes = case.notes(ruling)
    decision.variant, decision.metric = row.variant, row.metric
    decision.given_p, decision.p_is_bound = row.p_value, row.p_is_bound
    decision.effect, decision.relative_effect = row.effect, row.relative_effect
    decision.higher_is_better = row.higher_is_better
    if threshold > 0 and not row.p_is_bound:
        share = 1.0 if row.is_sequential else case.look.share
        _add_bounds(decision, row, threshold * share / case.count)
    if not experiment.is_watched and row.treatment_users and is_near_miss(decision):
        users = day_shares.follow_up_users(
            score(row) or 0, row.treatment_users, threshold / case.count
        )
        decision.more_users = float(f"{users:.2g}") if math.isfinite(users) else None
    plan, look = experiment.design.plan, case.look
    is_off_plan = look.is_final and look.share < 1 and not (look.checkpoint or row.is_sequential)
    if plan and is_off_plan and is_near_miss(decision):
        decision.notes += (because(Code.OFF_PLAN, look.day or 0, plan.days),)
    return decision, row


def _add_bounds(decision: Decision, row: Fact, tail: float) -> None:
    """Add the interval of the effects that its test would not have rejected, and what it needed."""
    error = (implied_error(row) if row.p_value else None) or row.std_error
    if row.effect is None or not error or tail >= 0.5:
        return
    reach = z_of(tail) * error
    decision.effect_low, decision.effect_high = row.effect - reach, row.effect + reach
    if row.role != "primary":
        return
    if row.relative_effect is not None:
        if row.effect:
            reach *= abs(row.relative_effect / row.effect)
        elif row.relative_error:
            reach = z_of(tail) * row.relative_error
        else:
            return
    decision.needed_effect = reach if row.higher_is_better else -reach
