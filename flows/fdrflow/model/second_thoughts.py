"""Notices that put an earlier verdict in doubt. The decision itself always stands."""

from collections.abc import Iterator
from dataclasses import replace

from fdrflow.model.metrics import Signed, is_better, is_unstated_direction
from fdrflow.model.notices import Kind, notice, notice_id
from fdrflow.model.records import Copy, Decision, Notice
from fdrflow.model.verdicts import Siblings, Verdict, is_worse, same_variant, verdict_of
from fdrflow.model.wording import hypothesis_name, quoted, row_name


def after_decision(decision: Decision, siblings: Siblings) -> Iterator[Notice]:
    """Yield what a discovery asks of people, beyond its own verdict."""
    if is_unstated_direction(decision.doubt):
        text = f"Discoveries need review, because {decision.doubt}."
        yield notice(Kind.UNSTATED_DIRECTION, decision.metric, text, family=decision.family)
    if not is_worse(decision, decision.alpha) or not decision.announced:
        return
    for earlier in siblings.decided:
        if earlier.verdict == Verdict.SHIP and same_variant(decision, earlier):
            metric = f"its metric {quoted(decision.metric)}"
            yield _since_proved_worse(earlier, decision.decision_id, metric, decision.p_value)


def late_guardrail(shipped: Decision, guardrail: Copy) -> Notice:
    what = f"its guardrail {quoted(guardrail.metric)}"
    return _since_proved_worse(shipped, guardrail.hypothesis_id, what, guardrail.p_value)


def reversal(decision: Decision, subject: str) -> Notice:
    text = f"{_decided_as(decision)}, and its revised result points the other way."
    return _about(decision, Kind.REVERSAL, subject, text)


def pointing(decision: Decision, now: Signed) -> Notice | None:
    """Say which way a discovery points, where `now` reads its unchanged result another way."""
    better = is_better(now)
    if better is None or not decision.discovery:
        return None
    if is_unstated_direction(decision.doubt):
        settled = replace(
            decision, effect=now.effect, higher_is_better=now.higher_is_better, doubt=None
        )
        verdict = verdict_of(settled)
        way = "higher" if now.higher_is_better else "lower"
        points = "is better, but still needs review" if better else "is worse"
        text = (
            f"Now that {way} is better for {quoted(decision.metric)}, {quoted(row_name(decision))} "
            f"{points if verdict is Verdict.REVIEW else 'points to ' + _spelled(verdict)}. "
            "Its verdict stays review, and nothing is tested again."
        )
    elif is_better(decision) is (not better):
        text = f"{_decided_as(decision)}, and as it is read now it points the other way."
    else:
        return None
    return _about(decision, Kind.POINTING, [decision.decision_id, better], text)


def pointing_ids(decision: Decision) -> list[str]:
    subjects = ([decision.decision_id, better] for better in (True, False))
    return [notice_id(Kind.POINTING, decision.family, subject) for subject in subjects]


def _since_proved_worse(shipped: Decision, harmed_id: str, what: str, p_value: float) -> Notice:
    name = quoted(hypothesis_name(shipped.experiment_id, shipped.variant, None))
    text = (
        f"Review {name}: it was decided as ship, and {what} has since proved worse "
        f"(p = {p_value:.3g})."
    )
    return _about(shipped, Kind.LATE_GUARDRAIL, [harmed_id, shipped.variant], text)


def _about(decision: Decision, kind: Kind, subject: object, text: str) -> Notice:
    found = notice(kind, subject, text, family=decision.family, team=decision.team)
    return replace(found, subject=decision.decision_id)


def _decided_as(decision: Decision) -> str:
    return f"Review {quoted(row_name(decision))}: it was decided as {_spelled(decision.verdict)}"


def _spelled(verdict: str) -> str:
    return verdict.replace("_", " ")
