"""Verdicts in words for a product manager: what to do, in lifts and days."""

from fdrflow.model.metrics import is_better
from fdrflow.model.reasons import Code, Reason, because, joined
from fdrflow.model.records import (
    NO_HARM,
    Decision,
    Fact,
    Retraction,
    Revision,
    Verdict,
)
from fdrflow.model.wording import labelled, moment, quoted

_OF_GUARDRAILS = (Code.GUARDRAIL_SAFE, Code.GUARDRAIL_IMPRECISE, Code.GUARDRAIL_ABSENT)
_MOST_CAUTIONS = 2


def metric_name(row: Fact | Decision) -> str:
    return labelled("metric", row.metric) or "its result"


def lift(size: float, *, is_relative: bool) -> str:
    """Spell a change with its sign, as +8.8% or -0.012."""
    if not is_relative:
        return f"{size:+,.0f}" if 999 < abs(size) < 1e12 else f"{size:+.3g}"
    percent = 100 * size
    return f"{percent:+.2g}%" if 0 < abs(percent) < 1 else f"{percent:+,.1f}%".replace(".0%", "%")


def change(row: Fact | Decision) -> str:
    """Spell a row's effect, as a share of the control's mean where that is known."""
    if row.relative_effect is not None:
        return lift(row.relative_effect, is_relative=True)
    if row.effect is not None:
        return lift(row.effect, is_relative=False)
    p_value = row.given_p if isinstance(row, Decision) else row.p_value
    return f"p {'<' if row.p_is_bound else '='} {p_value or 0:.2g}"


def movement(row: Fact) -> str:
    """Spell a row's effect as in "down 11.6%"."""
    size = change(row)
    return {"+": "up ", "-": "down "}[size[0]] + size[1:] if size[0] in "+-" else f"at {size}"


def figures(row: Fact) -> str:
    """Spell a row's lift with its p-value, since a correction may change either."""
    p_value = f"p {'<' if row.p_is_bound else '='} {row.p_value or 0:.3g}"
    return p_value if row.effect is None else f"{change(row)} at {p_value}"


def is_near_miss(decision: Decision) -> bool:
    """Say whether it is inconclusive, and yet would have passed with no correction."""
    if decision.is_conclusive or decision.aim == NO_HARM:
        return False
    is_alone = decision.given_p is not None and decision.given_p <= decision.alpha
    return decision.is_significant or (is_alone and bool(is_better(decision)))


def code_of(decision: Decision) -> Code:
    """Return the one word that says why it got its verdict."""
    if decision.verdict == Verdict.SHIP:
        return Code.WITHIN_MARGINS if decision.aim == NO_HARM else Code.IMPROVED
    first = decision.cautions[0].code if decision.cautions else None
    if decision.verdict == Verdict.ROLL_BACK:
        return Code.HARMED if first in (None, Code.METRIC_WORSE) else first
    if decision.verdict == Verdict.REVIEW:
        return first or Code.NO_SIGN
    if first in (Code.NEVER_REPORTED, Code.GIVEN_UP):
        return first
    return Code.NEAR_MISS if is_near_miss(decision) else Code.WEAK_EVIDENCE


def verdict_text(decision: Decision) -> str:
    """Say what to do about a decided experiment, and why."""
    opening, code = decision.verdict.replace("_", " ").capitalize(), code_of(decision)
    if decision.is_conclusive and decision.variant:
        opening += f" {labelled('arm', decision.variant)}"
    if code == Code.NEAR_MISS and decision.effect is not None:
        opening = "Promising"
    return f"{opening}: {grounds(decision)}"


def grounds(decision: Decision) -> str:
    """Say why an experiment got its verdict, as whole sentences but for the first capital."""
    if not decision.notes:
        return f"{_main_clause(decision)}."
    guardrails = tuple(note for note in decision.notes if note.code in _OF_GUARDRAILS)
    first = _main_clause(decision) + (f", and {_on_guardrails(guardrails)}" if guardrails else "")
    others = (str(note) for note in decision.notes if note.code not in _OF_GUARDRAILS)
    return ". ".join([first, *others]) + "."


def _on_guardrails(notes: tuple[Reason, ...]) -> str:
    if len(notes) > 2 and all(note.code != Code.GUARDRAIL_ABSENT for note in notes):
        are_safe = all(note.code == Code.GUARDRAIL_SAFE for note in notes)
        return f"its {len(notes)} guardrails {'are safe' if are_safe else 'show no harm'}"
    return joined(notes)


def _main_clause(decision: Decision) -> str:
    code, against = code_of(decision), joined(decision.cautions[:_MOST_CAUTIONS])
    if decision.verdict == Verdict.ROLL_BACK and against:
        return against
    if code in (Code.NEVER_REPORTED, Code.GIVEN_UP):
        return str(because(code))
    found = change(decision)
    if decision.effect is not None:
        found = f"{labelled('metric', decision.metric) or 'effect'} {found}"
    if code == Code.WITHIN_MARGINS:
        return f"it does no harm, as {found} is within its margin"
    if decision.verdict == Verdict.REVIEW:
        is_gain = is_better(decision) is not False or decision.aim == NO_HARM
        return f"{found}, but {against or because(Code.NO_SIGN)}" if is_gain else against or found
    if decision.is_conclusive:
        return found
    if decision.variant and decision.claims > 1:
        found += f" in {labelled('arm', decision.variant)}"
    if decision.aim == NO_HARM:
        return f"do not ship it yet, as {against or f'{found} may be past its margin'}"
    return _shortfall(decision, found, against)


def _shortfall(decision: Decision, found: str, against: str) -> str:
    if decision.threshold < 0:
        return f"{found}, but its family had no budget left to test it"
    if not is_near_miss(decision):
        return f"{found}, which is not significant" + (f". Also, {against}" if against else "")
    text = f"{found}, which is not enough among so many tests"
    if decision.needed_effect is not None:
        is_relative = decision.relative_effect is not None
        needed = lift(decision.needed_effect, is_relative=is_relative)
        text = f"{found}, and it needed {'a little more' if needed == change(decision) else needed}"
    if against:
        return f"{text}. Also, {against}"
    if decision.more_users:
        text += f". A follow-up needs about {decision.more_users:,.0f} users in each arm"
    return text


def as_outcome(verdict: str) -> str:
    """Spell a verdict so that it can follow "it would be"."""
    return {"ship": "a ship", "roll_back": "rolled back", "review": "held for review"}.get(
        verdict, verdict
    )


def second_thought(decision: Decision, reasons: tuple[Reason, ...]) -> str:
    verdict = decision.verdict.replace("_", " ")
    return f"it was decided as {verdict}, but {joined(reasons[:_MOST_CAUTIONS])}"


def retraction_text(retraction: Retraction) -> str:
    cause = f", when run {retraction.undone_run_id} was undone" if retraction.undone_run_id else ""
    return (
        f"It was decided as {retraction.verdict.replace('_', ' ')}. That was taken back on "
        f"{moment(retraction.retracted_at)}{cause}: {retraction.reason}"
    )


def revision_news(revision: Revision, then: str, now: str) -> str:
    """Say what changed after a decision, given its lifts `then` and `now`, which may be empty."""
    with_lift = f", at {now}" if now else ""
    if revision.decided_p_value is None:
        return f"it came after its experiment was decided{with_lift}."
    if revision.rerun:
        return f"it looks like a new experiment{with_lift}. {_to_test_a_rerun(revision)}."
    if not now or now == then:
        return f"its result was corrected{f', and stays at {now}' if now else ''}."
    return f"its result was corrected{f' from {then}' if then else ''} to {now}."


def _to_test_a_rerun(revision: Revision) -> str:
    new_id = quoted(revision.experiment_id + "-2")
    return f"To have it tested, give it its `started_at`, or an id such as {new_id}"


def revision_text(revision: Revision) -> str:
    def spelled(p_value: float, effect: float | None) -> str:
        return f"p = {p_value:.6g}" + ("" if effect is None else f", effect {effect:+.3g}")

    now = spelled(revision.p_value, revision.effect)
    if not revision.higher_is_better:
        now += ", where lower is better"
    if revision.decided_p_value is None:
        return f"came after its experiment was decided, with {now}"
    then = spelled(revision.decided_p_value, revision.decided_effect)
    if revision.rerun:
        rerun = f"a rerun, with {now}, under the id that was decided at {then}"
        return f"{rerun}. {_to_test_a_rerun(revision)}"
    return f"decided at {then}; the source now has {now}"
