"""An experiment as one hypothesis: its claims, which of its arms are clear, and its verdict."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from operator import itemgetter
from typing import Any

from fdrcore.experiments import Experiment
from fdrflow.model import comparisons
from fdrflow.model.advice import Course, course_of
from fdrflow.model.comparisons import Weighed
from fdrflow.model.looks import past_plan, series_of
from fdrflow.model.metrics import Margin, as_key, is_better
from fdrflow.model.names import combined_id, hypothesis_id, name_key
from fdrflow.model.notices import Kind, notice
from fdrflow.model.reasons import Code, Reason, because
from fdrflow.model.records import (
    Copy,
    CopyStatus,
    Decision,
    Fault,
    Hypothesis,
    Member,
    Named,
    Notice,
    Quarantined,
    Result,
    Revision,
    Said,
    Verdict,
    part_of,
)
from fdrflow.model.sentences import change, figures
from fdrflow.model.settings import Settings
from fdrflow.model.verdicts import Evidence, guardrail_name
from fdrflow.model.wording import examples, labelled, quoted

_MOST_ARMS_NAMED = 4
_MAY_HIDE_A_RESULT = (Code.P_TOO_LARGE, Code.MAY_BE_ONE_SIDED, Code.MAY_BE_CONFIDENCE)
_ASK_FOR_SETTINGS = {Code.GUARDRAIL_IN_DOUBT, Code.UNSTATED_DIRECTION}
_NO_EVIDENCE: dict[str, Any] = {
    **dict.fromkeys(("test", "effect", "relative_effect", "std_error", "relative_error")),
    **{"doubt": None, "version": None, "p_value": 1.0, "p_is_bound": False, "quarantined": True},
    **{"said": Said(True, row_role="primary"), "higher_is_better": True, "role": "primary"},
    **{"is_look": False, "share": None},
}
_OF_THE_DRIVER = (
    "variant metric role effect relative_effect relative_error control_share said higher_is_better "
    "direction_stated doubt test source position"
)


def stand_in(model: Member, entry: Quarantined) -> Member:
    """An arm may be unreadable because it was not significant, so it must still be paid for."""
    return replace(
        model, **part_of(entry, Named), hypothesis_id=entry.hypothesis_id, **_NO_EVIDENCE
    )


def weighed_claims(
    members: Sequence[Member], settings: Settings
) -> tuple[Experiment, list[Weighed]]:
    """Return all that follows from an experiment's stored members, with no guardrail to hand."""
    rows = sorted((one for one in members if one.role == "primary"), key=_order)
    claims = [comparisons.claim(one, name_key(one.variant), settings) for one in rows]
    held = {name_key(one.variant) for one in rows if one.cautions}
    return Experiment([one.comparison for one in claims], alpha=settings.alpha, held=held), claims


def hypothesis_of(members: Sequence[Member], settings: Settings) -> Hypothesis:
    whole, claims = weighed_claims(members, settings)
    best = whole.ruling(threshold=1).comparison
    row = next(one.row for one in claims if one.comparison is best)
    made = Hypothesis(
        **part_of(row, Result),
        decision_id=members[0].decision_id,
        direction=None,
        members=len(members),
        claims=whole.claims,
    )
    made.completed_at, made.p_value = max(one.row.completed_at for one in claims), whole.p_value
    made.is_look = any(one.row.is_look for one in claims)
    made.team = row.team or min((one.team for one in members if one.team), default="")
    if settings.takes_e_values:
        made.e_value = 1 / whole.p_value if whole.p_value else math.inf
        made.p_value = 1 / made.e_value
    return made


class Claims:
    """One family's experiment, on the evidence so far and as [metrics] now reads it."""

    def __init__(
        self,
        evidence: Evidence,
        of: Named,
        settings: Settings,
        min_days: float,
        hold: Reason | None = None,
    ) -> None:
        """`hold` keeps every arm back, for a reason that its rows do not show."""
        self._timeline, self._min_days, self._hold = evidence.timeline, min_days, hold
        self._evidence, self._settings, self._metrics = evidence, settings, evidence.metrics
        self._names = of.family, of.experiment_id
        own, self._foreign, guardrails = list[Result](), list[Result](), list[Result]()
        for row in sorted(evidence.results, key=_order):
            if isinstance(row, Decision) or (isinstance(row, Revision) and row.rerun):
                self._foreign.append(row)
            elif isinstance(row, Copy) and row.status == CopyStatus.CONFLICT:
                continue  # It is in quarantine too.
            elif row.role == "guardrail" and evidence.concerns(row, of.family):
                guardrails.append(row)
            elif row.role == "primary":
                (own if self._is_ours(row) else self._foreign).append(row)
        held = [e for e in evidence.held if self._is_ours(e) and evidence.role_of(e) == "primary"]
        self._unstated, primary = self._roles(own, held)
        self._secondary = [row for row in own if name_key(row.metric) not in primary]
        self._rows = [self._member(row) for row in own if name_key(row.metric) in primary]
        read = {one.hypothesis_id for one in self._rows}
        unread = {e.hypothesis_id: e for e in held if name_key(e.metric) in primary}
        self._unread = [entry for key, entry in sorted(unread.items()) if key not in read]
        self._rows += [stand_in(self._rows[0], entry) for entry in self._unread if self._rows]
        self._arms = {name_key(row.variant): row for row in reversed(self._rows)}
        self._claims = [comparisons.claim(r, name_key(r.variant), settings) for r in self._rows]
        self._guarding: dict[str | None, list[Result]] = defaultdict(list)
        """By arm, the guardrails that have come for it. Those under None are for every arm."""
        self._weighed = [*self._claims, *(map(self._weigh, guardrails) if self._rows else ())]
        self._declared = self._metrics.guardrails()
        self._sources = {series_of(row): row for row in own}
        self.courses = (
            [self._course(one) for one in self._weighed] if self._timeline.watches else []
        )

    @cached_property
    def waits(self) -> Reason | None:
        """Why it cannot be tested yet. That never depends on its results."""
        if not self._rows and self._unread:
            return because(Code.QUARANTINED, self._unread[0].reason.rstrip("."))
        if not self._rows and (names := sorted(self._unstated.values())):
            return because(Code.PRIMARY_UNSTATED, examples(names), as_key(names[0]))
        if not self._rows:
            return because(Code.NO_PRIMARY if self._evidence.results else Code.RUNNING)
        for name in sorted(name for name, required in self._declared.items() if required):
            if lacking := [
                row.variant for arm, row in self._arms.items() if name in self._absent(arm)
            ]:
                some = f" for {examples(sorted(lacking))}" * (len(lacking) < len(self._arms))
                return self._in_quarantine or because(Code.GUARDRAIL_AWAITED, name, some)
        return self._in_quarantine

    @property
    def p_value(self) -> float:
        return self._whole.p_value if self._rows else 1.0

    @property
    def has_ended(self) -> bool:
        """Whether every claim and guardrail has its final result, or its last planned look."""
        ended = (one.has_ended for one in self.courses)
        return bool(self._rows) and all(ended)

    def members(self) -> list[Member]:
        """Return the rows that its decision settles, each claim with what holds its arm back."""
        claims = [replace(row, cautions=self._held[name_key(row.variant)]) for row in self._rows]
        return claims + [replace(self._member(row), role="secondary") for row in self._secondary]

    def judged(self, decision: Decision) -> Decision:
        """Give a decision its verdict, and the names and figures of the row that drove that."""
        verdict, driver, cautions = self._ruling(decision.threshold)
        row, settings = driver.row, self._settings
        notes = list(self._notes(driver)) if verdict == Verdict.SHIP else []
        others = {one.arm for one in self._whole.harms if not one.doubted} - {driver.comparison.arm}
        if harmed := sorted(one.variant for arm, one in self._arms.items() if arm in others):
            notes.append(because(Code.ARMS_HARMED, examples(harmed)))
        return replace(
            decision,
            **{name: getattr(row, name) for name in _OF_THE_DRIVER.split()},
            std_error=comparisons.implied_error(row, settings) or row.std_error,
            verdict=verdict,
            cautions=cautions,
            notes=tuple(notes),
        )

    def notices(self) -> Iterator[Notice]:
        family = self._names[0]
        for metric in sorted({row.metric for row in self._secondary}):
            text = (
                f"Nobody has given {quoted(metric)} a role, so it is secondary and holds no ship "
                f'back. Add a section `[metrics.{as_key(metric)}]` with `role = "guardrail"` or '
                '`role = "secondary"`.'
            )
            yield notice(Kind.UNSTATED_ROLE, metric, text, family=family)
        for row in (row for theirs in self._guarding.values() for row in theirs):
            margin = self._margin(row)
            is_whole = (self._timeline.share_of(row) or 1) == 1
            if margin and is_whole and comparisons.is_too_tight(row, margin, self._settings):
                text = (
                    f"The margin of {margin.spelled(margin.size)} on {quoted(row.metric)} is so "
                    f"tight for the size of {quoted(row.experiment_id)} that an arm which did no "
                    "harm would usually fail it, and be held for review. Widen it, or test longer."
                )
                yield notice(Kind.TIGHT_MARGIN, [row.metric, *margin], text, family=family)

    def against(self, decision: Decision) -> tuple[Reason, ...]:
        """Return what has come or changed since its decision, and speaks against the verdict."""
        if decision.verdict == Verdict.SHIP:
            return (*self._against_ship(decision), *self._evidence.reruns_against(decision))
        if not self._rows:
            return ()
        verdict, driver, cautions = self._ruling(decision.threshold)
        if verdict == decision.verdict:
            # A review must not go on asking for a setting that has been given.
            settled = {one.code for one in decision.cautions} - {one.code for one in cautions}
            return cautions if verdict == Verdict.REVIEW and settled & _ASK_FOR_SETTINGS else ()
        if verdict == Verdict.ROLL_BACK:
            return *cautions, because(Code.NOW_OTHERWISE, "rolled back")
        if late := [
            one for one in self._held[name_key(driver.row.variant)] if one.code == Code.PAST_PLAN
        ]:
            is_news = (decision.verdict, verdict) == (Verdict.INCONCLUSIVE, Verdict.REVIEW)
            return (late[0],) if is_news else ()
        if (
            verdict == Verdict.SHIP
            and decision.is_look
            and self.courses
            and any(not one.row.is_look for one in self._claims)
        ):
            plan = self._timeline.plan_of(driver.row)
            return (past_plan(plan),) if plan and plan.end else ()
        if verdict == Verdict.SHIP and self.waits:
            return ()
        if (decision.verdict, verdict) == (Verdict.REVIEW, Verdict.SHIP):
            return (because(Code.CLEARED),)
        return (because(Code.NOW_OTHERWISE, verdict),)

    def _against_ship(self, decision: Decision) -> Iterator[Reason]:
        names = decision.variant, decision.metric
        now = next(
            (one for one in self._claims if (one.row.variant, one.row.metric) == names), None
        )
        if now is None:
            role = self._metrics.setting(decision.metric, "role") or "secondary"
            yield because(Code.ROLE_CHANGED, quoted(decision.metric), role)
        elif decision.is_look and now.row.completed_at > decision.completed_at:
            yield from self._against_early_ship(decision, now)
        elif decision.claims * now.comparison.better <= max(decision.threshold, decision.p_value):
            # A guardrail that has been declared since was never asked of it.
            yield from self._holds(absences=False)[name_key(decision.variant)]
        elif (
            now.row.said == decision.said and now.row.higher_is_better != decision.higher_is_better
        ):
            yield because(Code.DIRECTION_CHANGED)
        else:
            yield because(Code.CORRECTED, figures(now.row), ", which is no discovery")

    def _against_early_ship(self, decision: Decision, now: Weighed) -> Iterator[Reason]:
        """It is not tested again, so later looks count against it only for a loss or a spike."""
        arm, plan = now.comparison.arm, self._timeline.plan_of(now.row)
        source = self._sources.get(series_of(now.row), now.row)
        is_weak = decision.claims * now.comparison.better > decision.threshold
        was_spike = is_weak and self._timeline.path_of(source, None, self._settings).jumped
        if plan and (was_spike or is_better(now.row) is False):
            yield because(Code.GAIN_GONE, plan.day(now.row.completed_at), change(now.row))
        for one in self.courses:
            if one.weighed.comparison.arm in (arm, None) and one.weighed is not now:
                harmed = one.weighed.comparison in self._whole.harms and one.has_ended
                yield from filter(None, [one.alarm or (one.weighed.fault if harmed else None)])

    def _ruling(self, threshold: float) -> tuple[str, Weighed, tuple[Reason, ...]]:
        verdict, found, _ = self._whole.ruling(threshold)
        alarms = [(one.alarmed_at, one.weighed, one.alarm) for one in self.courses if one.alarm]
        if alarms and verdict != "ship":
            _, harmed, alarm = min(alarms, key=itemgetter(0))
            return Verdict.ROLL_BACK.value, harmed, (alarm,)
        for one in self._claims if verdict == "inconclusive" else ():
            if one.row.doubt and one.row.doubt.code in _MAY_HIDE_A_RESULT:
                return Verdict.REVIEW.value, one, (one.row.doubt,)
        driver = next(one for one in self._weighed if one.comparison is found)
        if verdict == "roll_back" or found.kind != "claim":
            return verdict, driver, (driver.fault,)
        return verdict, driver, self._held[name_key(driver.row.variant)]

    @cached_property
    def _held(self) -> dict[str, tuple[Reason, ...]]:
        return self._holds(absences=True)

    @cached_property
    def _whole(self) -> Experiment:
        held = [arm for arm, reasons in self._held.items() if reasons]
        weighed = [one.comparison for one in self._weighed]
        return Experiment(weighed, alpha=self._settings.alpha, held=held)

    def _holds(self, *, absences: bool) -> dict[str, tuple[Reason, ...]]:
        """Return, by arm, all that keeps it from being clear."""
        alpha, faults = self._settings.alpha, defaultdict(list)
        for one in self._weighed:
            if not one.comparison.clears(alpha):
                faults[one.comparison.arm].append(one.fault)
        faults[None] += filter(None, [self._in_quarantine, self._hold])
        for course in self.courses:
            faults[course.weighed.comparison.arm][:0] = filter(None, [course.alarm])
            faults[None] += filter(None, [course.jump])
        for claim in self._claims:
            source = self._sources.get(series_of(claim.row), claim.row)
            faults[claim.comparison.arm] += self._timeline.holds(source, self._min_days)
        holds, stronger = {}, self._stronger_than_lost()
        for arm, row in self._arms.items():
            found = [*faults[arm], *faults[None]]
            found += sorted(self._evidence.harms(row, alpha, self._foreign), key=str)
            if arm in stronger and not found:
                found += self._evidence.unlike_before(row.decision_id, Verdict.SHIP, row.variant)
            if absences and self._suspects and (absent := self._absent(arm)):
                found.append(because(Code.GUARDRAIL_RENAMED, absent[0], quoted(self._suspects[0])))
            holds[arm] = tuple(dict.fromkeys(found))
        return holds

    def _stronger_than_lost(self) -> set[object]:
        """Return the arms that do better than a lost ledger found, which others cannot check."""
        lost = self._evidence.lost.get(combined_id(*self._names))
        tested = (one.comparison for one in self._claims)
        least = lost.p_value * (1 - 1e-9) / max(len(self._claims), 1) if lost else 0
        return {one.arm for one in tested if one.better < least}

    def _notes(self, shipped: Weighed) -> Iterator[Reason]:
        row, arm, holds = shipped.row, name_key(shipped.row.variant), self._held
        same_metric = (
            one for one in self._claims if name_key(one.row.metric) == name_key(row.metric)
        )
        others = sorted(
            (o for o in same_metric if o is not shipped), key=lambda o: o.comparison.better
        )
        for one in (one.row for one in others[:_MOST_ARMS_NAMED]):
            said = (
                labelled("arm", one.variant),
                change(one),
                comparisons.relation(one, row, len(others), self._settings),
            )
            held = holds[name_key(one.variant)]
            yield (
                because(Code.OTHER_ARM_HELD, *said, str(held[0]))
                if held
                else because(Code.OTHER_ARM, *said)
            )
        if len(others) > _MOST_ARMS_NAMED:
            yield because(Code.MORE_ARMS, len(others) - _MOST_ARMS_NAMED)
        for guard in (*self._guarding[arm], *self._guarding[None]):
            yield comparisons.ruled_out(
                guard, self._margin(guard), self._settings, self._timeline.share_of(guard)
            )
        yield from (because(Code.GUARDRAIL_ABSENT, name) for name in self._absent(arm))

    def _roles(self, own: list[Result], held: list[Quarantined]) -> tuple[dict[str, str], set[str]]:
        """Return the metrics that nobody gave a role, by key, and the keys of the primary ones."""
        stated = {name_key(row.metric) for row in own if self._metrics.states_role(row)}
        # Where rows give roles, one in quarantine may have given its own.
        by_rows = any(row.said.row_role or row.said.source_role for row in own)
        stated |= {
            name_key(e.metric) for e in held if by_rows or self._metrics.setting(e.metric, "role")
        }
        rows: list[Named] = [*own, *held]
        unstated = {
            name_key(row.metric): row.metric for row in rows if name_key(row.metric) not in stated
        }
        tested = {
            name_key(m.metric)
            for m in self._evidence.members
            if self._is_ours(m) and m.role == "primary"
        }
        return unstated, stated | tested or set(unstated if len(unstated) == 1 else ())

    def _weigh(self, row: Result) -> Weighed:
        """One that may belong to another arm or experiment can hold a ship, but not clear it."""
        key, model = name_key(row.variant), self._rows[0]
        arm = key if key in self._arms and key else None
        rival = any(
            one.role == "primary" and one.experiment_id == row.experiment_id != model.experiment_id
            for one in self._foreign
        )
        fits = not rival and (arm is not None or not key or "" in self._arms)
        name = guardrail_name(row, self._arms.get(key, model))
        found = comparisons.guardrail(
            row, arm, name, self._margin(row), self._settings, self._timeline.share_of(row)
        )
        if fits:
            self._guarding[arm].append(row)
        elif not found.comparison.clears(self._settings.alpha):
            return found._replace(comparison=replace(found.comparison, doubted=True))
        return found

    def _course(self, one: Weighed) -> Course:
        is_claim = one.comparison.kind == "claim"
        row = self._sources.get(series_of(one.row), one.row) if is_claim else one.row
        margin = None if is_claim else self._margin(row)
        return course_of(one, row, margin, self._timeline, self._settings, len(self._weighed))

    def _absent(self, arm: str) -> list[str]:
        come = (*self._guarding.get(arm, ()), *self._guarding.get(None, ()))
        sections = {name for row in come for name in self._metrics.sections_of(row.metric)}
        return sorted(self._declared.keys() - sections)

    @cached_property
    def _suspects(self) -> list[str]:
        """The metrics that may be a guardrail under a new name, but for a lone primary."""
        if not (self._secondary or self._metrics.names_a_primary):
            return []
        return sorted(filter(None, self._unstated.values()))

    @cached_property
    def _in_quarantine(self) -> Reason | None:
        evidence = self._evidence
        for entry in sorted(evidence.held, key=_order):
            if evidence.concerns(entry, self._names[0]) and self._rows:
                if evidence.role_of(entry) == "guardrail":
                    name = guardrail_name(
                        entry, self._arms.get(name_key(entry.variant), self._rows[0])
                    )
                    return because(Code.GUARDRAIL_UNREAD, name, entry.reason.rstrip("."))
                if entry.fault == Fault.MALFORMED:
                    return because(Code.ROW_MALFORMED, f"{entry.source} {entry.position}")
        return None

    def _margin(self, row: Result) -> Margin | None:
        margin: Margin | None = self._metrics.setting(row.metric, "margin")
        return margin

    def _is_ours(self, row: Named) -> bool:
        return (row.family, row.experiment_id) == self._names

    def _member(self, row: Result) -> Member:
        return Member(
            **part_of(row, Result),
            hypothesis_id=hypothesis_id(*self._names, row.variant, row.metric, "primary"),
            decision_id=combined_id(*self._names),
            quarantined=isinstance(row, Member) and row.quarantined,
            cautions=(),
            share=self._timeline.share_of(row),
        )


def _order(row: Named) -> tuple[str, ...]:
    return row.variant, row.metric, row.experiment_id, row.family
