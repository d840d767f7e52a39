"""What has come or changed since an experiment's decision, and speaks against its verdict."""

from collections.abc import Iterator, Sequence

from fdrflow.model.alarms import margin_for
from fdrflow.model.case import Case
from fdrflow.model.changes import OF_THE_SETTING, fails_its_split
from fdrflow.model.comparisons import Weighed, weigh_guardrail
from fdrflow.model.experiment import Experiment
from fdrflow.model.facts import figures_of, series_of
from fdrflow.model.looks import Look, is_final_row, without_timing
from fdrflow.model.metrics import is_better
from fdrflow.model.names import name_key, rounded
from fdrflow.model.reasons import Code, Reason, because
from fdrflow.model.records import NO_HARM, Decision, Fact, Verdict
from fdrflow.model.sentences import as_outcome, change, figures, metric_name
from fdrflow.model.shares import past_plan
from fdrflow.model.wording import quoted

_ASK_FOR_SETTINGS = {Code.GUARDRAIL_IN_DOUBT, Code.UNSTATED_DIRECTION}
# These were settled when it shipped, or are about a guardrail that has been declared since.
_NOT_ASKED_AGAIN = {
    Code.GUARDRAIL_AWAITED,
    Code.GUARDRAIL_RUNNING,
    Code.GUARDRAIL_RENAMED,
    Code.CLAIM_MISSING,
}


def against(experiment: Experiment, decision: Decision) -> tuple[Reason, ...]:
    """Return the reasons to reconsider a verdict. The decision itself never changes."""
    if decision.verdict == Verdict.SHIP:
        checks = _against_ship, _disagreeing_reruns, _failed_splits
        found = (why for check in checks for why in check(experiment, decision))
        return tuple(dict.fromkeys(found))
    if not experiment.looks or experiment.is_withdrawn:
        return ()
    look = experiment.looks[-1].updated()
    if decision.given_p is None or (experiment.is_watched and experiment.is_untested(look)):
        return tuple(_against_miss_by_later_look(experiment, decision, look))
    case = experiment.case(look)
    threshold = decision.alpha if experiment.aims_at_no_harm else decision.threshold
    verdict, _, cautions = case.ruling(threshold)
    if verdict == decision.verdict:
        # A review must not go on asking for a setting that has been given.
        settled = {why.code for why in decision.cautions} - {why.code for why in cautions}
        return cautions if verdict == Verdict.REVIEW and settled & _ASK_FOR_SETTINGS else ()
    if verdict == Verdict.ROLL_BACK:
        return *cautions, because(Code.NOW_OTHERWISE, "rolled back")
    if case.waits or _is_held_as_before(decision, case):
        return ()
    if (decision.verdict, verdict) == (Verdict.REVIEW, Verdict.SHIP):
        return (because(Code.CLEARED),)
    return (because(Code.NOW_OTHERWISE, as_outcome(verdict)),)


def _is_held_as_before(decision: Decision, case: Case) -> bool:
    """Say whether a review was for a cause that only its own night could see, and which stands."""
    come = {name_key(row.metric) for row in case.look.rows}
    return any(
        why.code == Code.PAST_PLAN
        or (why.code == Code.GUARDRAIL_MISSING and name_key(str(why.arguments[0])) not in come)
        for why in decision.cautions
    )


def _against_miss_by_later_look(
    experiment: Experiment, decision: Decision, look: Look
) -> Iterator[Reason]:
    """Yield what a later look says against a miss. It is not tested, so a person must weigh it."""
    case, plan = experiment.case(without_timing(look)), experiment.design.plan
    threshold = decision.alpha if experiment.aims_at_no_harm else decision.threshold
    verdict, _, cautions = case.ruling(threshold)
    if verdict == Verdict.ROLL_BACK != decision.verdict and (look.is_final or look.alarms):
        yield from (*cautions, because(Code.NOW_OTHERWISE, "rolled back"))
    elif verdict == Verdict.SHIP and decision.verdict == Verdict.INCONCLUSIVE:
        if plan and look.at > plan.end:
            yield past_plan(plan)
        else:
            yield because(Code.NOW_OTHERWISE, as_outcome(verdict))


def _against_ship(experiment: Experiment, decision: Decision) -> Iterator[Reason]:
    until = [look for look in experiment.looks if look.at <= decision.completed_at]
    then = until[-1] if until else next(iter(experiment.looks), None)
    case = experiment.case(without_timing(then)) if then else None
    claim = _claim_of(decision, case) if case else None
    if not (then and case and claim):
        rows = (
            r for r in experiment.current.rows if name_key(r.metric) == name_key(decision.metric)
        )
        if row := next(rows, None):
            role = "secondary" if row.role == "primary" else row.role
            yield because(Code.ROLE_CHANGED, quoted(decision.metric), role)
        return
    row, arm = claim.row, name_key(claim.row.variant)
    is_as_decided = _has_figures_of(row, decision)
    if is_as_decided and row.higher_is_better != decision.higher_is_better:
        yield because(Code.DIRECTION_CHANGED)
        return
    limit = decision.alpha if experiment.aims_at_no_harm else decision.threshold
    p_value = max(decision.claims, 1) * claim.comparison.better / then.share
    if not is_as_decided and p_value > limit and not row.doubt:
        outcome = "a loss" if is_better(row) is False else "not enough"
        yield because(Code.CORRECTED, figures(row), f", which is {outcome}")
        return
    yield from (why for why in case.holds[arm] if why.code not in _NOT_ASKED_AGAIN)
    later = [look for look in experiment.looks if look.at > then.at]
    if later or then.updates:
        doubts = (r.doubt for look in later for r in look.rows if name_key(r.variant) == arm)
        yield from [why for why in doubts if why and why.code == Code.SAMPLE_RATIO][:1]
        yield from _against_early_ship(experiment, decision, experiment.looks[-1].updated())


def _against_early_ship(experiment: Experiment, decision: Decision, look: Look) -> Iterator[Reason]:
    """Yield what a later look says against an early ship: only a loss, a harm or a spike counts."""
    arm = name_key(decision.variant)
    case = experiment.case(without_timing(look))
    claim, moved = _claim_of(decision, case), look.change_for(arm)
    if moved:
        # Rolling a winner out moves its split, and says nothing against it.
        own = [found.reason for found in look.changes if found.arm in (arm, None)]
        if all(why.code != Code.SPLIT_MOVED for why in own):
            yield from (why for why in own if why.code in (Code.ODD_SPLIT, *OF_THE_SETTING))
        if any(why.code == Code.COUNTS_FELL for why in own):
            yield from _harms_in_rerun(experiment, decision, look.rows)
    elif claim and not experiment.aims_at_no_harm:
        is_weak = decision.claims * claim.comparison.better > decision.threshold
        if (is_weak and look.has_jumped) or is_better(claim.row) is False:
            yield because(Code.GAIN_GONE, look.day or 0, change(claim.row))
    harms = [*case.alarms(), *(found for found in look.unsure if found[0].role == "guardrail")]
    for harm in (*case.harms(), *case.harms_apart()):
        is_told = any(series_of(row) == series_of(harm.row) for row, _ in harms)
        if (look.is_final or is_final_row(harm.row)) and not is_told and harm is not claim:
            harms.append((harm.row, harm.fault))
    # A guardrail whose variant matches none of the experiment's may be this arm's.
    others = case.holds.keys() - {arm, ""}
    yield from (why for row, why in harms if name_key(row.variant) not in others)


def _claim_of(decision: Decision, case: Case) -> Weighed | None:
    """Find the row that drove a ship, by its names or, if it was renamed, by its figures."""
    names = name_key(decision.variant), name_key(decision.metric)
    tested = [*case.claims, *(case.guardrails if decision.aim == NO_HARM else ())]
    named = (w for w in tested if (name_key(w.row.variant), name_key(w.row.metric)) == names)
    alike = (claim for claim in case.claims if _has_figures_of(claim.row, decision))
    return next(named, None) or next(alike, None)


def _has_figures_of(row: Fact, decision: Decision) -> bool:
    return figures_of(row) == (rounded(decision.given_p), rounded(decision.effect))


def _disagreeing_reruns(experiment: Experiment, decision: Decision) -> Iterator[Reason]:
    for seen, rerun in experiment.current.reruns:
        if _has_figures_of(seen, decision) and {is_better(seen), is_better(rerun)} == {True, False}:
            yield because(Code.RERUN_DISAGREES, figures(rerun))
    guardrails = [rerun for _, rerun in experiment.current.reruns if rerun.role == "guardrail"]
    yield from _harms_in_rerun(experiment, decision, guardrails)


def _harms_in_rerun(
    experiment: Experiment, decision: Decision, rows: Sequence[Fact]
) -> Iterator[Reason]:
    """Yield what the shipped arm clearly harmed, when it began again under its old id."""
    for row in rows:
        is_tested = row.role == "guardrail" or name_key(row.metric) == name_key(decision.metric)
        if is_tested and name_key(row.variant) in (name_key(decision.variant), ""):
            margin = margin_for(row, experiment.design, experiment.rules)
            harm = weigh_guardrail(row, None, metric_name(row), margin, decision.alpha, 1.0)
            if harm.comparison.worse <= decision.alpha / 2:
                yield because(Code.RERUN_DISAGREES, str(harm.fault))


def _failed_splits(experiment: Experiment, decision: Decision) -> Iterator[Reason]:
    """Yield the corrections of the shipped arm that are in quarantine for their sample ratio."""
    for row in experiment.current.unusable:
        if fails_its_split(row) and name_key(row.variant) == name_key(decision.variant):
            yield because(Code.QUARANTINED, (row.problem or "").rstrip("."))
