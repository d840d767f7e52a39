"""Decisions, revisions and retractions, put into words."""

from datetime import timedelta

from fdrflow.model.metrics import is_better
from fdrflow.model.reasons import OF_ARMS, Code, Reason, because, joined
from fdrflow.model.records import Decision, Result, Retraction, Revision
from fdrflow.model.wording import labelled, moment, quoted

WHY_NOT_A_WIN = (
    "Among many experiments, some reach a small p-value by luck alone, so the threshold is set "
    "by the error budget that the whole family shares. Inconclusive does not mean no effect: "
    "a larger follow-up experiment can settle it."
)
NEVER_REPORTED = str(because(Code.NEVER_REPORTED))


def is_near_miss(decision: Decision) -> bool:
    return decision.is_significant and not decision.is_conclusive


def distinct(p: float, bound: float) -> tuple[str, str]:
    """Spell two numbers briefly, but with enough digits to show that they differ."""
    for digits in range(3, 18):
        if p == bound or f"{p:.{digits}g}" != f"{bound:.{digits}g}":
            break
    return f"{p:.{digits}g}", f"{bound:.{digits}g}"


def comparison(decision: Decision) -> str:
    p, threshold = distinct(decision.p_value, decision.threshold)
    stated = f"p {'<' if decision.p_is_bound else '='} {p}"
    if decision.discovery:
        return f"{stated}, within the threshold of {threshold}"
    if decision.threshold < 0:
        return f"{stated}, but the family had no budget left to test it"
    if decision.p_is_bound:
        return f"{stated}, which does not show that it is within the threshold of {threshold}"
    return f"{stated}, above the threshold of {threshold}"


def reasons_to_review(decision: Decision) -> tuple[Reason, ...]:
    if decision.claims:
        return decision.cautions
    if decision.p_value > decision.alpha:
        return (because(Code.ABOVE_ALPHA, decision.alpha),)
    if is_better(decision) is None:
        return (because(Code.NO_SIGN),)
    return (decision.doubt,) if decision.doubt else decision.cautions


def why_review(decision: Decision) -> str:
    return joined(reasons_to_review(decision))


def figures(result: Result) -> str:
    effect = "" if result.effect is None else f", effect {result.effect:+.3g}"
    return f"p {'<' if result.p_is_bound else '='} {result.p_value:.3g}{effect}"


def change(result: Result) -> str:
    if result.relative_effect is not None:
        return f"{100 * result.relative_effect:+.3g}%"
    return "with no effect given" if result.effect is None else f"{result.effect:+.3g}"


def summary_of(decision: Decision) -> str:
    if decision.claims:
        return _of_experiment(decision)
    if decision.effect is None:
        return grounds(decision)
    return f"effect {decision.effect:+.3g}{interval_text(decision)}; {grounds(decision)}"


def interval_text(decision: Decision) -> str:
    """Return the interval at the decision's threshold in brackets, or nothing."""
    low, high = decision.effect_low, decision.effect_high
    if low is not None and high is not None:
        return f" ({low:+.3g} to {high:+.3g})"
    if low is not None:
        return f" (at least {low:+.3g})"
    return "" if high is None else f" (at most {high:+.3g})"


def _of_experiment(decision: Decision) -> str:
    gain, against = (
        f"{labelled('metric', decision.metric) or 'effect'} {change(decision)}",
        "; ".join(map(str, decision.cautions)),
    )
    start, end, at = decision.started_at, decision.planned_end, decision.completed_at
    if decision.discovery and start and end and at < end:
        day, days = ((one - start) / timedelta(days=1) for one in (at, end))
        gain += f" already on day {day:.3g} of {days:.3g}"
    if decision.verdict == "review" and decision.role == "primary" and is_better(decision):
        text = f"{gain}, but {against}"
    elif against:
        weak = f"{gain}, which is too weak to ship; besides, "
        text = against if decision.is_conclusive else weak + against
    else:
        text = f"{gain} ({comparison(decision)})"
    for heading, of_arms in (("Other arms", True), ("Guardrails", False)):
        if notes := [str(one) for one in decision.notes if (one.code in OF_ARMS) == of_arms]:
            text += f". {heading}: {'; '.join(notes)}"
    return text


def grounds(decision: Decision) -> str:
    if decision.claims:
        return _of_experiment(decision)
    doubt = f"; {why_review(decision)}" if decision.verdict == "review" else ""
    return comparison(decision) + doubt


def retraction_text(one: Retraction) -> str:
    return (
        f"It was decided as {one.verdict.replace('_', ' ')} ({summary_of(one)}). That was taken "
        f"back on {moment(one.retracted_at)}, when run {one.undone_run_id} was undone: {one.reason}"
    )


def revision_text(revision: Revision) -> str:
    def effect(size: float | None) -> str:
        return "" if size is None else f", effect {size:+.3g}"

    sense = "" if revision.higher_is_better else ", where lower is better"
    if revision.decided_p_value is None:
        result = f"p = {revision.p_value:.3g}{effect(revision.effect)}{sense}"
        return f"came after its experiment was decided, with {result}"
    now, then = distinct(revision.p_value, revision.decided_p_value)
    if revision.rerun:
        return (
            f"a rerun, with p = {now}{effect(revision.effect)}{sense}, under the id that was "
            f"decided at p = {then}{effect(revision.decided_effect)}. To have it tested, give it "
            f"an id of its own, such as {quoted(revision.experiment_id + '-2')}"
        )
    return (
        f"decided at p = {then}{effect(revision.decided_effect)}; "
        f"the source now has p = {now}{effect(revision.effect)}{sense}"
    )
