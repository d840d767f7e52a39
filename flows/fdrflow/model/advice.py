"""What to tell a team while its experiment runs. None of it spends budget, and none binds."""

import math
from collections.abc import Sequence
from datetime import UTC, datetime
from typing import NamedTuple

from fdrcore import watching
from fdrflow.model.comparisons import Weighed, score
from fdrflow.model.looks import Plan, Timeline
from fdrflow.model.metrics import Margin
from fdrflow.model.notices import Kind
from fdrflow.model.reasons import Code, Reason, because
from fdrflow.model.records import Result, Standing, Watch
from fdrflow.model.sentences import change
from fdrflow.model.settings import Settings
from fdrflow.model.wording import hypothesis_name, labelled, threshold_text

_OPENINGS = {
    Kind.STOP_HARM: "Stop{}, as it does harm",
    Kind.CHECK_DATA: "Check its data",
    Kind.STOP_FUTILE: "Stop it, as it is unlikely to win",
}


class Course(NamedTuple):
    """How one claim or guardrail has gone so far."""

    weighed: Weighed
    z: float | None
    has_ended: bool
    jump: Reason | None = None
    """Set while a jump keeps its experiment from shipping."""
    alarm: Reason | None = None
    """Set once it is known to be harmed, with no jump to put that in doubt."""
    alarmed_at: datetime | None = None


class Advice(NamedTuple):
    kind: Kind
    reason: Reason
    row: Result
    at: datetime


def course_of(
    weighed: Weighed,
    row: Result,
    margin: Margin | None,
    timeline: Timeline,
    settings: Settings,
    rows: int,
) -> Course:
    """`rows` counts the experiment's claims and guardrails, which share the chance of an alarm."""
    found, plan = (
        Course(weighed, score(row, settings), timeline.has_ended(row)),
        timeline.plan_of(row),
    )
    if plan is None:
        return found
    jumped, alarms = timeline.path_of(row, margin, settings)
    rang = (at for at, size in alarms or () if size >= math.log(rows / settings.alpha))
    alarmed_at = next((datetime.fromtimestamp(at, UTC) for at in rang), None)
    name = labelled("metric", row.metric) or "its result"
    if jumped and not (plan.is_over(row.completed_at) if plan.end else found.has_ended):
        jump = because(Code.JUMPED, hypothesis_name(None, labelled("arm", row.variant), name))
        if alarmed_at:
            jump = because(Code.JUMPED_TO_HARM, *jump.arguments, change(row))
        return found._replace(jump=jump, alarmed_at=alarmed_at)
    if alarmed_at and not (jumped or weighed.comparison.doubted):
        alarm = because(Code.HARM_ALARM, name, plan.day(alarmed_at), change(row))
        return found._replace(alarm=alarm, alarmed_at=alarmed_at)
    return found


def advice_on(courses: Sequence[Course], watch: Watch) -> Advice | None:
    """Return the most urgent."""
    plan = Plan.of(watch)
    found = []
    for one in courses:
        row = one.weighed.row
        is_suspect = (
            one.weighed.comparison.doubted and row.doubt and row.doubt.code != Code.LOOK_UNUSABLE
        )
        if one.alarm and one.alarmed_at:
            found.append((0, Advice(Kind.STOP_HARM, one.alarm, row, one.alarmed_at)))
        elif one.jump:
            at = one.alarmed_at or row.completed_at
            found.append((1 if one.alarmed_at else 3, Advice(Kind.CHECK_DATA, one.jump, row, at)))
        elif is_suspect and row.doubt:
            found.append((2, Advice(Kind.CHECK_DATA, row.doubt, row, row.completed_at)))
    if found:
        return min(found, key=lambda pair: (pair[0], pair[1].at))[1]
    if not (claims := _claims(courses)):
        return None
    latest = max((one.weighed.row for one in claims), key=lambda row: row.completed_at)
    if plan.end and all(
        one.z is not None
        and not one.weighed.row.doubt
        and watching.is_futile(one.z, plan.share(one.weighed.row.completed_at))
        for one in claims
    ):
        return Advice(Kind.STOP_FUTILE, because(Code.FUTILE), latest, latest.completed_at)
    if watch.is_silent and not all(one.has_ended for one in claims):
        stopped = because(Code.LOOKS_STOPPED, f"{latest.completed_at:%Y-%m-%d}")
        return Advice(Kind.CHECK_DATA, stopped, latest, latest.completed_at)
    return None


def describe(
    standing: Standing, courses: Sequence[Course], watch: Watch, waits: Reason | None
) -> None:
    """Fill in a running experiment's standing."""
    plan, claims = Plan.of(watch), _claims(courses)
    standing.started_at, standing.planned_end = plan
    standing.threshold, parts = watch.threshold, []
    if claims:
        best = max(claims, key=lambda one: (not one.alarm, -math.inf if one.z is None else one.z))
        row = best.weighed.row
        standing.day, standing.evidence_at = plan.day(row.completed_at), row.completed_at
        standing.effect, standing.relative_effect = row.effect, row.relative_effect
        standing.chance_to_ship = _chance(courses, plan, watch.threshold)
        length = f" of {plan.day(plan.end):.3g}" if plan.end else ", with no plan"
        arm = f" in {labelled('arm', row.variant)}" * (len(claims) > 1 and bool(row.variant))
        name = labelled("metric", row.metric) or ("its result" if row.effect is None else "effect")
        so_far = f"{name} {change(row)}{arm} so far"
        parts.append(f"day {standing.day:.3g}{length}; {so_far}")
    if watch.threshold:
        parts.append(f"it is sure of a threshold of {threshold_text(watch.threshold)}")
    if standing.chance_to_ship is not None:
        parts.append(f"its chance of shipping by the end is about {standing.chance_to_ship:.0%}")
    if waits:
        parts.append(str(waits))
    standing.reason = f"Running: {'; '.join(parts)}."
    if waits and waits.code == Code.PRIMARY_UNSTATED:
        standing.reason_code = waits.code.value
    if advice := advice_on(courses, watch):
        standing.advice, standing.reason_code = advice.kind.value, advice.reason.code.value
        standing.variant = advice.row.variant if advice.kind == Kind.STOP_HARM else ""
        opening = _OPENINGS[advice.kind].format(f" {labelled('arm', standing.variant) or 'it'}")
        standing.reason = f"{opening}: {advice.reason}. {standing.reason}"
        standing.evidence_at = advice.at


def _claims(courses: Sequence[Course]) -> list[Course]:
    return [one for one in courses if one.weighed.comparison.kind == "claim"]


def _chance(courses: Sequence[Course], plan: Plan, threshold: float | None) -> float | None:
    """It is that of its best arm, at today's threshold and if its guardrails are cleared."""
    if not (plan.end and threshold):
        return None
    claims, harmed = _claims(courses), {one.weighed.comparison.arm for one in courses if one.alarm}
    needed = watching.z_needed(threshold / len(claims))
    chances = [
        watching.chance_to_pass(one.z, share, needed)
        * harmed.isdisjoint((None, one.weighed.comparison.arm))
        for one in claims
        if one.z is not None and (share := plan.share(one.weighed.row.completed_at))
    ]
    return max(chances, default=None)
