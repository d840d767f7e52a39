"""An experiment's standing: one answer, from its decision and all the evidence so far."""

from collections.abc import Collection
from datetime import datetime

from fdrcore.day_shares import EffectPrior
from fdrflow.model import advice
from fdrflow.model.changes import OF_THE_SETTING
from fdrflow.model.experiment import Experiment
from fdrflow.model.names import derive_id
from fdrflow.model.notices import Kind
from fdrflow.model.reasons import Code, Reason, because
from fdrflow.model.records import Decision, FactKind, Stage, Standing, Verdict
from fdrflow.model.second_thoughts import against
from fdrflow.model.sentences import code_of, second_thought, verdict_text
from fdrflow.model.wording import labelled


def standing_id(family: str, experiment_id: str) -> str:
    return derive_id("standing", family, experiment_id)


def standing_of(
    experiment: Experiment,
    threshold: float | None,
    as_of: datetime,
    *,
    is_just_decided: bool = False,
    delay: Reason | None = None,
    prior: EffectPrior | None = None,
    reported: Collection[str] = (),
) -> Standing | None:
    """Return an experiment's standing, or None if its facts make no experiment.

    `threshold` is the one at which it can still ship, if it can. `delay` is why tonight's turn
    passed over it, and `prior` is its family's own, if it has one. `reported` are the metrics that
    its family has ever had.
    """
    current, decision, looks = experiment.current, experiment.decision, experiment.looks
    facts = (*current.rows, *current.unusable, *current.commands)
    is_known = decision or experiment.entry or any(fact.role != "holdout" for fact in facts)
    if current.is_shared or not (experiment.experiment_id and is_known):
        return None
    standing = Standing(
        standing_id(experiment.family, experiment.experiment_id),
        experiment.key,
        experiment.family,
        experiment.experiment_id,
        experiment.team,
        Stage.RUNNING.value,
        "",
        Code.RUNNING.value,
        aim=experiment.design.aim,
        is_pending=decision is None or threshold is not None,
    )
    if plan := experiment.design.plan:
        standing.started_at, standing.planned_end = plan.start, plan.end
    elif current.rows:
        standing.started_at = current.rows[0].started_at
    has_resumed = threshold and decision and looks and experiment.is_untested(looks[-1])
    if decision and not has_resumed:
        is_settled = (
            is_just_decided and len(looks) == 1 and not (current.reruns or looks[0].updates)
        )
        _decided(
            standing, experiment, decision, () if is_settled else against(experiment, decision)
        )
    elif looks and not (
        experiment.is_over(looks[-1]) or experiment.is_withdrawn or experiment.repeats
    ):
        advice.describe(standing, experiment, threshold, as_of, prior, reported)
    else:
        _undecided(standing, experiment, threshold, as_of, delay)
    return standing


def _decided(
    standing: Standing, experiment: Experiment, decision: Decision, doubts: tuple[Reason, ...]
) -> None:
    standing.verdict, standing.aim = str(decision.verdict), decision.aim
    standing.variant, standing.metric = decision.variant, decision.metric
    standing.p_value, standing.threshold = decision.p_value, decision.threshold
    standing.effect, standing.relative_effect = decision.effect, decision.relative_effect
    standing.needed_effect, standing.more_users = decision.needed_effect, decision.more_users
    standing.evidence_at = decision.completed_at
    if plan := experiment.design.plan:
        look = next((look for look in experiment.looks if look.at == decision.completed_at), None)
        standing.day = look.day if look else plan.day(decision.completed_at)
    if not doubts:
        standing.reason, standing.reason_code = verdict_text(decision), code_of(decision).value
        return
    standing.reason_code = doubts[0].code.value
    if doubts[0].code == Code.PAST_PLAN:
        standing.verdict = Verdict.REVIEW.value
        standing.reason = f"Review: it would now pass, but {doubts[0]}."
        return
    arm = labelled("arm", decision.variant) if decision.is_conclusive else ""
    standing.reconsider = True
    standing.reason = f"{f'Reconsider {arm}'.strip()}: {second_thought(decision, doubts)}."
    for _, row in experiment.current.corrections:
        if (row.variant, row.metric) == (decision.variant, decision.metric):
            standing.effect, standing.relative_effect = row.effect, row.relative_effect


def _undecided(
    standing: Standing,
    experiment: Experiment,
    threshold: float | None,
    as_of: datetime,
    delay: Reason | None,
) -> None:
    reason = experiment.waits() or delay or because(Code.UNDECIDED)
    plan = experiment.design.plan
    if experiment.is_withdrawn:
        reason = because(Code.GIVEN_UP)
    elif reason.code == Code.UNDECIDED and plan and not threshold and plan.end > as_of:
        reason = because(Code.ENDED_EARLY, f"{plan.end.astimezone(plan.zone):%Y-%m-%d}")
    rows = [*experiment.current.rows, *experiment.current.unusable]
    dates = [row.completed_at for row in rows if row.completed_at and row.p_value is not None]
    standing.evidence_at = experiment.looks[-1].at if experiment.looks else max(dates, default=None)
    standing.threshold, standing.reason_code = threshold, reason.code.value
    has_ended = experiment.looks or any(row.kind == FactKind.RESULT for row in rows)
    if reason.code in OF_THE_SETTING:
        standing.verdict, standing.advice = Stage.WAITING.value, Kind.CHECK_DATA.value
        standing.reason = f"Check its data: {reason}."
        return
    if reason.code == Code.REPEATS:
        standing.verdict, standing.is_pending = Verdict.REVIEW.value, False
    elif has_ended or experiment.is_withdrawn:
        standing.verdict = Stage.WAITING.value
    elif reason.code in (Code.QUARANTINED, Code.LOOK_UNUSABLE):
        standing.advice, standing.reason = Kind.CHECK_DATA.value, f"Check its data: {reason}."
        return
    standing.reason = f"{standing.verdict.capitalize()}: {reason}."
