"""An experiment's standing: one answer, derived from its tests and all the evidence so far."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from enum import StrEnum
from itertools import chain

from fdrflow.model.advice import describe
from fdrflow.model.claims import Claims
from fdrflow.model.looks import past_plan
from fdrflow.model.metrics import Metrics
from fdrflow.model.names import derive_id, name_key
from fdrflow.model.reasons import Code, Reason, because, joined
from fdrflow.model.records import Action, CopyStatus, Decision, Experiment, Named, Standing, Verdict
from fdrflow.model.registration import UNREPORTED
from fdrflow.model.sentences import is_near_miss, reasons_to_review, summary_of
from fdrflow.model.verdicts import Evidence, same_arm
from fdrflow.model.wording import hypothesis_name, labelled

_MOST_NAMED = 3


ClaimsOf = Callable[[Evidence, Named, int | None], Claims | None]
"""Gives an experiment's claims if it is its family's unit: in that epoch, or with None today."""


class Stage(StrEnum):
    """The standings that come before a verdict."""

    RUNNING = "running"
    WAITING = "waiting"


@dataclass(slots=True)
class Assessment:
    standing: Standing
    doubted: list[tuple[Decision, tuple[Reason, ...]]] = field(default_factory=list)
    """Each decision that something now speaks against, with what does."""
    decisions: Sequence[Decision] = ()
    lead: Decision | None = None
    headline: str = ""
    """Its reason, without what that says of other arms and of guardrails."""
    actions: list[Action] = field(default_factory=list)
    """Oldest first."""
    evidence: Evidence | None = None


def assess(experiment: Experiment, metrics: Metrics, claims_of: ClaimsOf) -> Iterator[Assessment]:
    """Yield a standing for each family and spelling that has a primary row, or may yet have one."""
    evidence = Evidence(experiment, metrics)
    in_order = sorted(experiment.actions, key=lambda one: (one.action_at, one.action_id))
    for found in _assessments(experiment, evidence, claims_of):
        standing = found.standing
        names = standing.family, standing.experiment_id
        found.evidence, found.headline = evidence, found.headline or standing.reason
        found.actions = [one for one in in_order if (one.family, one.experiment_id) == names]
        standing.is_open = bool(standing.question)
        for last in found.actions[-1:]:
            standing.action, standing.action_by = last.action, last.action_by
            standing.action_at = last.action_at
            standing.is_open &= last.question != standing.question
        yield found


def _assessments(
    experiment: Experiment, evidence: Evidence, claims_of: ClaimsOf
) -> Iterator[Assessment]:
    decided = defaultdict(list)
    for decision in experiment.decisions:
        decided[decision.family, decision.experiment_id].append(decision)
    pending: dict[tuple[str, str], Standing] = {}
    for row, stage, reason in _pending(experiment, evidence):
        if row.experiment_id and (names := (row.family, row.experiment_id)) not in pending:
            watch = evidence.timeline.watches.get(names) if stage == Stage.RUNNING else None
            is_weighed = (watch or reason.code == Code.UNDECIDED) and names not in decided
            claims = claims_of(evidence, row, None) if is_weighed else None
            if claims and (not watch or claims.has_ended):
                stage, reason = Stage.WAITING, claims.waits or because(Code.UNDECIDED)
            pending[names] = _standing(row, stage, reason.code, f"{stage.title()}: {reason}.")
            if claims and watch and stage == Stage.RUNNING:
                describe(pending[names], claims.courses, watch, claims.waits)
    for names, theirs in decided.items():
        found = _assessed(theirs, evidence, claims_of)
        waiting = pending.pop(names, None)
        # Another arm or metric may still be a discovery.
        goes_on = waiting and waiting.reason_code == Code.UNDECIDED
        open_ended = found.standing.verdict == Verdict.INCONCLUSIVE and goes_on
        yield Assessment(waiting) if waiting and open_ended else found
    yield from map(Assessment, pending.values())


def leading(decisions: Sequence[Decision], doubted: Mapping[str, object]) -> Decision:
    """Choose the decision that answers for one experiment's.

    An arm that is rolled back is neither shipped nor reviewed, whatever its other metrics say.
    """
    if len(decisions) == 1:
        return decisions[0]
    harmed = {name_key(one.variant) for one in decisions if one.verdict == Verdict.ROLL_BACK}

    def rank(one: Decision) -> tuple[object, ...]:
        hopeful = one.is_conclusive and not (
            harmed & {name_key(one.variant), ""} if one.variant else harmed
        )
        order = (one.verdict != Verdict.SHIP) if hopeful else 2 + (one.verdict != Verdict.ROLL_BACK)
        return order, one.decision_id in doubted, one.p_value, one.variant, one.metric

    return min(decisions, key=rank)


def beside(lead: Decision, decisions: Sequence[Decision]) -> str:
    """Return a clause on the discoveries that are about other arms, or nothing."""
    arms = defaultdict(list)
    for one in decisions:
        if one.discovery and not same_arm(one, lead):
            arms[one.variant].append(one)
    others = sorted((leading(theirs, {}) for theirs in arms.values()), key=_harms_first)
    said = {"ship": "is a win too", "roll_back": "is to be rolled back", "review": "needs review"}
    named = [f"{one.variant} {said[one.verdict]}" for one in others[:_MOST_NAMED]]
    if len(others) > _MOST_NAMED:
        named.append(f"{len(others) - _MOST_NAMED:,} more have verdicts")
    return f"; of the other arms, {', '.join(named)}" if named else ""


def second_thought(decision: Decision, reasons: tuple[Reason, ...]) -> str:
    return f"it was decided as {decision.verdict.replace('_', ' ')}, but {joined(reasons)}"


def _harms_first(decision: Decision) -> tuple[bool, str]:
    return decision.verdict != Verdict.ROLL_BACK, decision.variant


def _assessed(decisions: list[Decision], evidence: Evidence, claims_of: ClaimsOf) -> Assessment:
    def reasons_against(one: Decision) -> tuple[Reason, ...]:
        claims = claims_of(evidence, one, one.epoch) if one.claims else None
        found = claims.against(one) if claims else evidence.against_verdict(one)
        unlike = evidence.unlike_before(one.decision_id, one.verdict, one.variant)
        return tuple(dict.fromkeys((*found, *(r for r in unlike if r not in one.cautions))))

    against = {one.decision_id: why for one in decisions if (why := reasons_against(one))}
    doubted = [(one, against[one.decision_id]) for one in decisions if one.decision_id in against]
    lead = leading(decisions, against)
    action = lead.verdict.replace("_", " ").capitalize()
    grounds = because(Code.NEVER_REPORTED) if lead.source == UNREPORTED else summary_of(lead)
    opening = f"{_about(action, lead)}: "
    code, text = _code(lead), f"{opening}{grounds}{beside(lead, decisions)}."
    # A correction of a row that was no discovery says nothing against another row's verdict.
    telling = [pair for pair in doubted if pair[0].is_conclusive or not lead.is_conclusive]
    if telling:
        decision, reasons = min(
            telling, key=lambda pair: (pair[0] is not lead, pair[0].variant, pair[0].metric)
        )
        thought = f"{_about('Reconsider', decision)}: {second_thought(decision, reasons)}."
        code, text = reasons[0].code, thought if decision is lead else f"{text} {thought}"
    standing = _standing(lead, lead.verdict, code, text)
    standing.team = lead.team or min((one.team for one in decisions if one.team), default="")
    standing.variant = lead.variant if lead.is_conclusive else ""
    standing.reconsider = bool(telling)
    plan = evidence.timeline.plan_of(lead) if lead.claims else None
    if plan:
        standing.started_at, standing.planned_end = plan
        standing.day = plan.day(lead.completed_at)
    if plan and plan.end and not lead.is_conclusive and code == Code.PAST_PLAN:
        # It was never tested on this result, which only a person can weigh.
        standing.verdict, standing.reconsider = Verdict.REVIEW.value, False
        standing.reason = f"Review: it would now pass, but {past_plan(plan)}."
    standing.p_value, standing.threshold = lead.p_value, lead.threshold
    standing.effect, standing.relative_effect = lead.effect, lead.relative_effect
    found = Assessment(standing, doubted, decisions, lead)
    if lead.notes and not telling:
        harms = tuple(one for one in lead.notes if one.code == Code.ARMS_HARMED)
        found.headline = f"{opening}{summary_of(replace(lead, notes=harms))}."
    return found


def _about(action: str, decision: Decision) -> str:
    variant = labelled("arm", decision.variant)
    arm = f" {variant}" if decision.variant and decision.is_conclusive else ""
    if decision.claims:
        is_best = decision.claims > 1 and decision.variant and not arm
        return action + arm + (f", with {variant} as its best arm" if is_best else "")
    subject = hypothesis_name(None, None if arm else decision.variant, decision.metric)
    return action + arm + (f" on {subject}" if decision.metric else "")


def _code(decision: Decision) -> Code:
    if decision.verdict == Verdict.REVIEW:
        return reasons_to_review(decision)[0].code
    if (
        decision.claims
        and decision.verdict == Verdict.ROLL_BACK
        and decision.cautions[0].code != Code.METRIC_WORSE
    ):
        return decision.cautions[0].code
    if decision.is_conclusive:
        return Code.IMPROVED if decision.verdict == Verdict.SHIP else Code.HARMED
    if decision.source == UNREPORTED:
        return Code.NEVER_REPORTED
    return Code.NEAR_MISS if is_near_miss(decision) else Code.WEAK_EVIDENCE


def _pending(experiment: Experiment, evidence: Evidence) -> Iterator[tuple[Named, Stage, Reason]]:
    """Yield the rows that have no decision, those that say most about their experiment first."""

    def in_order(row: Named) -> tuple[str, ...]:
        return row.variant, row.metric, row.source, row.position

    copies = sorted(experiment.copies, key=in_order)
    held = sorted(evidence.held, key=in_order)
    for copy in copies:
        if copy.status == CopyStatus.WAITING:
            yield copy, Stage.WAITING, because(Code.UNDECIDED)
    for entry in held:
        if evidence.role_of(entry) == "primary":
            yield entry, Stage.WAITING, because(Code.QUARANTINED, entry.reason.rstrip("."))
    registered = (one for one in experiment.registrations if one.decision_id is None)
    running = sorted(chain[Named](experiment.watches, registered, experiment.running), key=in_order)
    yield from ((row, Stage.RUNNING, because(Code.RUNNING)) for row in running)
    if not (experiment.decisions or running or evidence.arms):
        for row in chain[Named]((one for one in copies if one.role != "holdout"), held):
            yield row, Stage.WAITING, because(Code.NO_PRIMARY)


def _standing(row: Named, verdict: str, code: Code, reason: str) -> Standing:
    return Standing(
        standing_id=derive_id("standing", row.family, row.experiment_id),
        experiment_key=row.experiment_key,
        family=row.family,
        experiment_id=row.experiment_id,
        team=row.team,
        verdict=str(verdict),
        reason=reason,
        reason_code=code.value,
        started_at=getattr(row, "started_at", None),
        evidence_at=getattr(row, "completed_at", None),
    )
