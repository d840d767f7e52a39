"""What to do about a decision, and what the rest of its experiment says against that."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import replace
from datetime import datetime
from functools import cached_property

from fdrflow.model.looks import Timeline
from fdrflow.model.metrics import OF_SIGN, Metrics, doubt_on, is_better, is_unstated
from fdrflow.model.names import name_key
from fdrflow.model.reasons import Code, Reason, because
from fdrflow.model.records import (
    Copy,
    CopyStatus,
    Decision,
    Experiment,
    Fault,
    Named,
    Quarantined,
    Result,
    Revision,
    Verdict,
)
from fdrflow.model.sentences import figures
from fdrflow.model.wording import hypothesis_name, quoted, row_name

_ENDS_AS: dict[str, str] = {"stop_harm": Verdict.ROLL_BACK}


def verdict_of(decision: Decision) -> Verdict:
    if not decision.discovery:
        return Verdict.INCONCLUSIVE
    better = is_better(decision)
    if better is None or decision.doubt or decision.p_value > decision.alpha:
        return Verdict.REVIEW
    if not better:
        return Verdict.ROLL_BACK
    return Verdict.REVIEW if decision.cautions else Verdict.SHIP


def same_arm(one: Named, other: Named) -> bool:
    """A row with no variant is about every arm of its experiment."""
    return not (one.variant and other.variant) or name_key(one.variant) == name_key(other.variant)


def latest_corrections(revisions: Iterable[Revision]) -> dict[str, list[Revision]]:
    """Return, by hypothesis, what the last run to correct it read and no source took back."""
    found: dict[str, list[Revision]] = {}
    for one in sorted(revisions, key=lambda one: (one.seen_at, one.revision_id)):
        if not (one.withdrawn or one.rerun):
            theirs = found.get(one.hypothesis_id, [])
            found[one.hypothesis_id] = [*(r for r in theirs if r.seen_at == one.seen_at), one]
    return found


class Evidence:
    """All the results under one experiment's name, as they stand and as [metrics] now reads them.

    A result under another spelling, or in another family, can hold a ship back but never make one.
    """

    def __init__(
        self, experiment: Experiment, metrics: Metrics, until: datetime | None = None
    ) -> None:
        """With `until`, it is the evidence as it stood just before that time."""
        self.metrics, self.members = metrics, experiment.members
        self._experiment, self._until = experiment, until
        self.lost = {one.decision_id: one for one in experiment.lost}
        self._revisions = [metrics.revisited(one) for one in experiment.revisions]
        self._corrections = latest_corrections(self._revisions)
        decided: dict[str, Result] = {one.hypothesis_id: one for one in experiment.members}
        decided |= {one.decision_id: one for one in experiment.decisions if not one.members}
        self._decided = decided
        self.held = [
            entry
            for entry in experiment.quarantine
            if entry.resolved_at is None and entry.hypothesis_id not in decided
        ]

    # Most experiments are inconclusive, and nothing asks for the next four.
    @cached_property
    def timeline(self) -> Timeline:
        looks = map(self.metrics.applied, self._experiment.looks)
        return Timeline(self._experiment.watches, looks, self._until)

    @cached_property
    def results(self) -> list[Result]:
        metrics, corrections = self.metrics, self._corrections
        found: list[Result] = [
            *(
                metrics.revisited(one)
                for key, one in self._decided.items()
                if self._stands(key, one)
            ),
            *(
                metrics.applied(copy)
                for copy in self._experiment.copies
                if copy.status != CopyStatus.SPARE and copy.hypothesis_id not in corrections
            ),
            *(one for theirs in corrections.values() for one in theirs),
            *(one for one in self._revisions if one.rerun and not one.withdrawn),
        ]
        if self._until:
            found = [one for one in found if one.completed_at < self._until]
        return self.timeline.among(found, decided=bool(self.members))

    @cached_property
    def awaited(self) -> list[Copy]:
        return list(map(self.metrics.applied, self._experiment.awaited))

    @cached_property
    def arms(self) -> dict[str, set[str]]:
        """By family, the arms that have a primary row."""
        found = defaultdict(set)
        rows: Iterable[Result | Quarantined] = (*self.results, *self.held)
        for row in rows:
            if self.role_of(row) == "primary":
                found[row.family].add(name_key(row.variant))
        return found

    def role_of(self, row: Result | Quarantined) -> str:
        """A row may have been too broken to get the role that [metrics] gives it."""
        broken = isinstance(row, Quarantined) and row.fault == Fault.MALFORMED
        return (broken and self.metrics.setting(row.metric, "role")) or row.role

    def against_shipping(self, decision: Decision) -> tuple[Reason, ...]:
        found = self.harms(decision, decision.alpha, self._bearing_on(decision))
        for entry in self.held:
            if self.role_of(entry) == "guardrail" and self._guards(entry, decision):
                found.add(because(Code.GUARDRAIL_QUARANTINED, guardrail_name(entry, decision)))
            elif entry.fault == Fault.MALFORMED and self._guards(entry, decision):
                found.add(because(Code.ROW_MALFORMED, f"{entry.source} {entry.position}"))
        found.update(self.unlike_before(decision.decision_id, Verdict.SHIP, decision.variant))
        return (*self.corrected_away(decision), *sorted(found, key=str))

    def unlike_before(self, decision_id: str, verdict: str, variant: str) -> Iterator[Reason]:
        """Say so if a ledger that has since been lost gave another verdict."""
        before = self.lost.get(decision_id)
        if (
            before is None
            or verdict == _ENDS_AS.get(before.verdict, before.verdict) != Verdict.SHIP
        ):
            return
        if (before.verdict, name_key(before.variant)) != (verdict, name_key(variant)):
            arm = f" {before.variant}" * (before.verdict == Verdict.SHIP)
            yield because(Code.RESTORED, f"{before.verdict.replace('_', ' ')}{arm}".strip())

    def harms(self, win: Result, alpha: float, results: Iterable[Result]) -> set[Reason]:
        """Return what these results, and those that an undo took away, say against a win."""
        lost = {because(Code.NOT_BACK, str(one)) for one in self._harms(win, alpha, self.awaited)}
        return lost | set(self._harms(win, alpha, results))

    def against_verdict(self, decision: Decision) -> tuple[Reason, ...]:
        """Return what has come or changed since a decision, and speaks against its verdict."""
        if not decision.discovery:
            passing = (one for one in self._own(decision) if one.p_value <= decision.threshold)
            return tuple(because(Code.CORRECTED, figures(one), "") for one in passing)
        now = self.metrics.revisited(decision)
        changed = tuple(self._read_otherwise(decision, now))
        if decision.verdict == Verdict.SHIP:
            return changed + self.against_shipping(now)
        only_cautions = verdict_of(replace(decision, cautions=())) is Verdict.SHIP
        if only_cautions and not changed and not self.against_shipping(now):
            return (because(Code.CLEARED),)
        return changed + tuple(self.corrected_away(now))

    def corrected_away(self, decision: Decision) -> Iterator[Reason]:
        """Yield each correction of a discovery's own result that would not have made it."""
        better = is_better(decision)
        for one in self._own(decision):
            turned = is_better(one) is not better and not is_unstated(decision.doubt)
            # Bonferroni's rule is the most that a combination can have made of this p-value.
            weaker = one.p_value * max(decision.members, 1) > min(
                decision.threshold, decision.alpha
            )
            if turned and one.announced:
                way = "has no direction" if is_better(one) is None else "points the other way"
                yield because(Code.CORRECTED, figures(one), f", which {way}")
            elif turned:
                yield because(Code.DIRECTION_CHANGED)
            elif weaker and one.p_value > (one.decided_p_value or 0):
                yield because(Code.CORRECTED, figures(one), ", which is no discovery")
            elif one.doubt and not decision.doubt:
                yield because(Code.CORRECTED, figures(one), f", and {one.doubt}")
        yield from self.reruns_against(decision)

    def reruns_against(self, decision: Decision) -> Iterator[Reason]:
        for one in self._revisions:
            opposite = {is_better(one), is_better(decision)} == {True, False}
            if one.rerun and not one.withdrawn and opposite and _is_own(one, decision):
                yield because(Code.RERUN_DISAGREES, figures(one))

    def _stands(self, key: str, result: Result) -> bool:
        """A harm that was a discovery keeps its verdict, and so its say, although corrected."""
        return key not in self._corrections or (isinstance(result, Decision) and result.discovery)

    def _bearing_on(self, win: Result) -> list[Result]:
        """Leave out the results that are plainly about other arms, as there may be thousands."""
        if not win.variant or win.family not in self.arms:
            return self.results
        return [*self._by_arm[name_key(win.variant)], *self._by_arm[None]]

    @cached_property
    def _by_arm(self) -> dict[str | None, list[Result]]:
        found = defaultdict(list)
        for one in self.results:
            arm = name_key(one.variant)
            fits = one.role == "primary" or all(arm in theirs for theirs in self.arms.values())
            found[arm if one.variant and fits else None].append(one)
        return found

    def _own(self, decision: Decision) -> list[Revision]:
        if not decision.members:
            return self._corrections.get(decision.decision_id, [])
        latest = (one for theirs in self._corrections.values() for one in theirs)
        return [one for one in latest if _is_own(one, decision)]

    def _read_otherwise(self, decision: Decision, now: Decision) -> Iterator[Reason]:
        if now.role != "primary" and decision.verdict == Verdict.SHIP:
            yield because(Code.ROLE_CHANGED, quoted(decision.metric), now.role)
        if is_unstated(decision.doubt):
            stated = [one for one in (*self._own(decision), now) if one.direction_stated]
            yield from (_pointing(decision, one) for one in stated[:1])
        elif is_better(now) is not is_better(decision):
            yield because(Code.DIRECTION_CHANGED)
        elif now.doubt and not decision.doubt:
            yield now.doubt

    def _harms(self, decision: Result, alpha: float, results: Iterable[Result]) -> Iterator[Reason]:
        """These are not corrected for multiplicity: missing a harm is the worse mistake."""
        for one in results:
            doubt = doubt_on(one)
            stands = not doubt or doubt.code in OF_SIGN
            if (one.p_value > alpha and stands) or (is_better(one) and not doubt):
                continue
            detail = str(one.doubt) if one.doubt else figures(one)
            if one.role == "guardrail" and self._guards(one, decision):
                code = Code.GUARDRAIL_IN_DOUBT if one.doubt else Code.GUARDRAIL_HARMED
                yield because(code, guardrail_name(one, decision), detail)
            elif one.role == "primary" and (one.effect or one.doubt) and _rivals(one, decision):
                other = one.experiment_id if one.experiment_id != decision.experiment_id else None
                name = hypothesis_name(other, one.variant, one.metric)
                yield because(
                    Code.METRIC_IN_DOUBT if one.doubt else Code.METRIC_WORSE, name, detail
                )

    def _guards(self, guardrail: Named, decision: Named) -> bool:
        """A guardrail that fits no experiment of its own family, or no arm, could mean this one."""
        stray = name_key(guardrail.variant) not in self.arms.get(decision.family, ())
        return self.concerns(guardrail, decision.family) and (
            stray or same_arm(guardrail, decision)
        )

    def concerns(self, guardrail: Named, family: str) -> bool:
        return guardrail.family == family or not self.arms.get(guardrail.family)


def _names(row: Named) -> tuple[str, ...]:
    return row.family, row.experiment_id, row.variant, row.metric


def _is_own(revision: Revision, decision: Decision) -> bool:
    if decision.members:
        return _names(revision) == _names(decision) and revision.role == "primary"
    return revision.hypothesis_id == decision.decision_id


def _rivals(result: Result, decision: Result) -> bool:
    own = _names(result) == _names(decision) or (
        isinstance(result, Revision)
        and isinstance(decision, Decision)
        and _is_own(result, decision)
    )
    return result.family == decision.family and same_arm(result, decision) and not own


def _pointing(decision: Decision, stated: Result) -> Reason:
    higher = stated.higher_is_better
    verdict = verdict_of(replace(decision, higher_is_better=higher, doubt=None))
    points = f"points to {verdict.replace('_', ' ')}"
    if verdict is Verdict.REVIEW:
        better = is_better(replace(decision, higher_is_better=higher))
        points = "is better, but still needs review" if better else "is worse"
    way, name = "higher" if higher else "lower", quoted(row_name(decision))
    return because(Code.DIRECTION_STATED, way, quoted(decision.metric), name, points)


def guardrail_name(guardrail: Named, row: Named) -> str:
    name = f"the guardrail {guardrail.metric}".strip()
    if _names(guardrail)[:2] != _names(row)[:2]:
        name += f" (given for {quoted(guardrail.experiment_id)} in {guardrail.family})"
    if same_arm(guardrail, row):
        return name
    return f"{name} (whose variant {quoted(guardrail.variant)} matches none of the experiment's)"
