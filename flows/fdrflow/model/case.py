"""An experiment at one look, as one hypothesis: its p-value, its clear arms and its verdict."""

import math
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from fdrcore.experiments import Comparison
from fdrcore.experiments import Experiment as Hypothesis
from fdrflow.model.changes import OF_THE_SETTING
from fdrflow.model.comparisons import Weighed, allowing_for, tails, weigh_claim, weigh_guardrail
from fdrflow.model.design import Design
from fdrflow.model.facts import Series, series_of
from fdrflow.model.guardrails import missing_from
from fdrflow.model.looks import Look
from fdrflow.model.metrics import as_key, is_better
from fdrflow.model.names import name_key
from fdrflow.model.reasons import Code, Reason, because
from fdrflow.model.records import NO_HARM, Fact, Fault, Verdict
from fdrflow.model.rules import Rules
from fdrflow.model.sentences import change, metric_name, movement
from fdrflow.model.wording import examples, hypothesis_name, labelled, quoted

_MAY_HIDE_A_RESULT = (Code.P_TOO_LARGE, Code.MAY_BE_ONE_SIDED, Code.MAY_BE_CONFIDENCE)
_MOST_NOTED = 3


@dataclass(slots=True)
class Setting:
    """All about an experiment that is the same at each of its looks."""

    rules: Rules
    design: Design
    primary: set[str]
    """The keys of its primary metrics."""
    unstated: list[str]
    """The metrics that nobody gave a role."""
    unusable: Sequence[Fact] = ()
    """Its results that are in quarantine."""
    foreign: Sequence[Fact] = ()
    """Results under another spelling of its id, which can hold a ship back but never make one."""


class Ruling(NamedTuple):
    verdict: str
    row: Fact
    """The one that drove the verdict."""
    cautions: tuple[Reason, ...]


class Case:
    """Weighs one look.

    Attributes:
        claims: Each primary row with its test. Under the aim of no harm, that is of its margin.
        guardrails: Likewise.
        holds: By the key of each arm, all that keeps it from being clear.
        waits: Why it cannot be tested yet, if it cannot. That never depends on its results.
        count: The number of claims that the budget is charged for.
        p_value: What is tested against the threshold.
        is_bare: Whether it has only p-values, with no direction. Those are tested as given.
    """

    def __init__(
        self,
        look: Look,
        setting: Setting,
        reported: Collection[str] = (),
        hold: Reason | None = None,
    ) -> None:
        """`reported` are the metrics that its family has ever had. `hold` keeps every arm back."""
        self.look, self._setting = look, setting
        self._metrics, self._alpha = setting.rules.metrics, setting.rules.settings.alpha
        self.claims: list[Weighed] = []
        self.guardrails: list[Weighed] = []
        self.waits: Reason | None = None
        self.holds: dict[str, list[Reason]] = {}
        self._secondary: list[Fact] = []
        self._stand_ins: list[Comparison] = []
        self._guarding: dict[str | None, list[Fact]] = {}
        self._unchecked: dict[str, list[str]] = {}

        guardrail_rows = self._weigh_claims()
        if setting.design.claims or setting.unusable:
            self._count_missing_claims()
        for row in guardrail_rows:
            self._weigh_guardrail(row, is_own=True)
        for row in setting.foreign:
            self._weigh_guardrail(row, is_own=False)
        if self._metrics.guardrails or look.guarded:
            self._look_for_missing_guardrails(reported)
        self._as_given: Case | None = None
        if look.changes:
            self._allow_for_changes(reported, hold)
        self._gather_holds(hold)

        self._whole = self._as_hypothesis()
        self.count = self._whole.claims
        self.p_value = self._whole.p_value
        is_plain = setting.design.aim != NO_HARM and not (setting.design.claims or look.untimely)
        self.is_bare = is_plain and all(claim.row.effect is None for claim in self.claims)
        if self.is_bare:
            self.p_value = min(self.count * _given_p(self._smallest_p()) / look.share, 1.0)

    def ruling(self, threshold: float) -> Ruling:
        """Return the verdict at a threshold. One that a change may have made is a review."""
        ruling = self._ruling(threshold)
        if self._as_given is None or ruling.verdict in (Verdict.SHIP, Verdict.ROLL_BACK):
            return ruling
        given = self._as_given.ruling(threshold)
        if ruling.verdict == Verdict.INCONCLUSIVE != given.verdict:
            ruling = Ruling(Verdict.REVIEW, given.row, ())
        arm = name_key(ruling.row.variant)
        own = [change for change in self.look.changes if not arm or change.arm in (arm, None)]
        if any(change.arm is None for change in own):
            ruling = ruling._replace(verdict=Verdict.REVIEW)
        # The first change is enough to act on, and the others often follow from it.
        reasons = [change.reason for change in own if change.bias]
        others = [why for why in ruling.cautions if why not in reasons]
        return ruling._replace(cautions=tuple(reasons[:1] + others))

    def _ruling(self, threshold: float) -> Ruling:
        if self.is_bare and self.p_value <= threshold:
            return Ruling(Verdict.REVIEW, self._smallest_p().row, (because(Code.NO_SIGN),))
        verdict, comparison, _ = self._whole.ruling(threshold)
        if verdict != "ship" and (alarms := self.alarms()):
            row, reason = alarms[0]
            return Ruling(Verdict.ROLL_BACK, row, (reason,))
        if self.is_bare and not self.guardrails:
            return Ruling(Verdict.INCONCLUSIVE, self._smallest_p().row, ())
        if verdict == "inconclusive":
            for claim in self.claims:
                if claim.row.doubt and claim.row.doubt.code in _MAY_HIDE_A_RESULT:
                    return Ruling(Verdict.REVIEW, claim.row, (claim.row.doubt,))
        driver = self._behind(comparison)
        if verdict == "roll_back" or comparison.kind != "claim":
            return Ruling(verdict, driver.row, (driver.fault,))
        return Ruling(verdict, driver.row, self._cautions(driver))

    @property
    def is_spoilt(self) -> bool:
        """Whether every claim is late or biased by a change, so that more days will not help."""
        return all(
            is_late(claim) or self.look.change_for(name_key(claim.row.variant))
            for claim in self.claims
        )

    def alarms(self) -> list[tuple[Fact, Reason]]:
        """Return each harm that has rung its alarm, oldest first, with its row as it now stands."""
        found = []
        for alarm in self.look.alarms:
            rows = (*self.look.apart, *self.look.rows)
            row = next((row for row in rows if series_of(row) == alarm.series), alarm.row)
            found.append((row, because(Code.HARM_ALARM, metric_name(row), alarm.day, change(row))))
        return found

    def notes(self, ruling: Ruling) -> tuple[Reason, ...]:
        """Return what a verdict says of the other arms, and a ship of its other metrics."""
        if len(self.look.rows) == 1 and not self._unchecked:
            return ()
        arm, notes = name_key(ruling.row.variant), list[Reason]()
        if ruling.verdict == Verdict.SHIP:
            notes += self._on_guardrails(arm)
            harmed = (row for row in self._secondary if self._is_clearly_worse(row, arm))
            notes += [because(Code.SECONDARY_WORSE, metric_name(r), movement(r)) for r in harmed]
        harms = [self._behind(harm) for harm in self._whole.harms if not harm.doubted]
        others = {
            name_key(row.variant): because(Code.ARM_HARMED, labelled("arm", row.variant), str(why))
            for row, why in [*self.alarms(), *((harm.row, harm.fault) for harm in harms)]
            if row.variant and name_key(row.variant) != arm
        }
        notes += list(others.values())[:_MOST_NOTED]
        if len(others) > _MOST_NOTED:
            notes.append(because(Code.MORE_ARMS, len(others) - _MOST_NOTED))
        return tuple(notes)

    def harms(self) -> list[Weighed]:
        """Return the rows that are clearly worse than the control, or than their margins."""
        return [self._behind(harm) for harm in self._whole.harms]

    def harms_apart(self) -> Iterator[Weighed]:
        """Yield the guardrails that are significantly worse in a latest row of another date."""
        for row in self.look.apart:
            name, margin = metric_name(row), self._metrics.margin_of(row)
            weighed = weigh_guardrail(row, name_key(row.variant), name, margin, self._alpha, 1.0)
            if weighed.comparison.worse <= self._alpha / 2:
                yield weighed

    def _weigh_claims(self) -> list[Fact]:
        """Weigh the primary rows, and return the guardrails' for later."""
        setting, share, guardrails = self._setting, self.look.share, []
        declared = setting.design.claims
        rows = self.look.rows
        for row in sorted(rows, key=series_of) if len(rows) > 1 else rows:
            if row.role == "guardrail":
                guardrails.append(row)
            elif row.role == "primary" and name_key(row.metric) in setting.primary:
                arm = name_key(row.variant)
                self.holds.setdefault(arm, [])
                if self.look.guarded and series_of(row) in self.look.guarded:
                    guardrails.append(replace(row, role="guardrail"))  # It keeps its margin.
                if setting.design.aim == NO_HARM:
                    self.claims.append(self._weigh_margin(row, arm))
                    if declared is not None and all(arm != known for known, _ in declared):
                        self.holds[arm].append(_late(row))
                elif declared is None or series_of(row) in declared:
                    self.claims.append(weigh_claim(row, arm, self._alpha, share))
                else:
                    # It stands apart from its arm, whose declared claims may still ship.
                    self.claims.append(weigh_claim(row, _Late(arm), self._alpha, share))
            elif row.role != "holdout":
                self._secondary.append(row)
        return guardrails

    def _weigh_margin(self, row: Fact, arm: str) -> Weighed:
        if (margin := self._metrics.margin_of(row)) is None:
            self.waits = because(Code.MARGIN_UNSTATED, metric_name(row), as_key(row.metric or "*"))
        return weigh_guardrail(row, arm, metric_name(row), margin, self._alpha, self.look.share)

    def _count_missing_claims(self) -> None:
        """Count the claims that are unreadable or dropped, as they may have been losing."""
        setting = self._setting
        come = {series_of(row): row for row in self.look.rows}
        tested = {series_of(claim.row) for claim in self.claims}
        missing: dict[Series, Reason | None] = {}
        for series in setting.design.claims or ():
            name = hypothesis_name(None, *series)
            missing[series] = None if series in come else because(Code.CLAIM_MISSING, name)
        for row in setting.unusable:
            if row.role == "primary" and name_key(row.metric) in setting.primary:
                name = hypothesis_name(None, row.variant, row.metric)
                missing[series_of(row)] = because(Code.CLAIM_QUARANTINED, name)
        for series, reason in sorted(missing.items()):
            if series not in tested:
                self._stand_ins.append(Comparison(series[0], 1.0, 1.0))
                self.holds.setdefault(series[0], []).extend([reason] if reason else [])

    def _weigh_guardrail(self, row: Fact, *, is_own: bool) -> None:
        """Weigh a row as a guardrail.

        One that may belong to another arm or experiment can hold a ship, but not clear it.
        """
        key = name_key(row.variant)
        arm = key if key and key in self.holds else None
        fits = arm is not None or not key or "" in self.holds
        if not (is_own or fits or row.role == "guardrail"):
            return
        name = self._guardrail_name(row, fits)
        margin = self._metrics.margin_of(row) if row.role == "guardrail" else None
        weighed = weigh_guardrail(row, arm, name, margin, self._alpha, self.look.share)
        if fits and is_own:
            self._guarding.setdefault(arm, []).append(row)
        elif weighed.comparison.clears(self._alpha):
            return
        else:
            weighed = weighed._replace(comparison=replace(weighed.comparison, doubted=True))
        self.guardrails.append(weighed)

    def _guardrail_name(self, row: Fact, fits: bool) -> str:
        name, own = row.metric or "its guardrail", self.claims[0].row
        if (row.family, row.experiment_id) != (own.family, own.experiment_id):
            name += f" (given for {quoted(row.experiment_id)} in {row.family})"
        if not fits:
            name += f" (whose variant {quoted(row.variant)} matches none of the experiment's)"
        return name

    def _look_for_missing_guardrails(self, reported: Collection[str]) -> None:
        """Note the guardrails that this look lacks, as it ships only on those of its own date."""
        others = (*self._secondary, *(claim.row for claim in self.claims))
        awaited: dict[str, list[str]] = {}
        for arm in sorted({name_key(claim.row.variant) for claim in self.claims}):
            rows = [*self._guarding.get(arm, ()), *self._guarding.get(None, ())]
            # A metric that came in another role has come.
            rows += [row for row in others if name_key(row.variant) in (arm, "")]
            earlier = [metric for its_arm, metric in self.look.guarded if its_arm in (arm, "")]
            missing = missing_from(rows, self._metrics, reported, earlier, self._new_name())
            self.holds[arm] += missing.holds
            if missing.unchecked:
                self._unchecked[arm] = missing.unchecked
            for name in missing.awaited:
                awaited.setdefault(name, []).append(arm)
        for name, arms in sorted(awaited.items())[:1]:
            some = f" for {examples(arms)}" if len(arms) < len(self.holds) else ""
            self.waits = self.waits or because(Code.GUARDRAIL_AWAITED, name, some)

    def _new_name(self) -> str | None:
        """Return a metric that may be a guardrail under a new name, but for a lone primary."""
        is_lone = len(self._setting.unstated) == 1 and not self._secondary
        if is_lone and not self._metrics.names_a_primary:
            return None
        return next((quoted(name) for name in self._setting.unstated if name), None)

    def _allow_for_changes(self, reported: Collection[str], hold: Reason | None) -> None:
        look = self.look

        def allowed(weighed: Weighed) -> Weighed:
            if change := look.change_for(name_key(weighed.row.variant)):
                return allowing_for(weighed, change.bias, change.reason, self._alpha, look.share)
            return weighed

        self._as_given = Case(replace(look, changes=()), self._setting, reported, hold)
        self.claims = list(map(allowed, self.claims))
        self.guardrails = list(map(allowed, self.guardrails))
        for arm, reason, bias in look.changes:
            if bias == math.inf:
                self._hold(arm, [reason])
            if reason.code in OF_THE_SETTING:
                self.waits = reason

    def _gather_holds(self, hold: Reason | None) -> None:
        look = self.look
        for row in self._setting.unusable:
            if row.role == "guardrail" and series_of(row) not in map(series_of, look.rows):
                name, problem = row.metric or "its guardrail", (row.problem or "").rstrip(".")
                self.waits = because(Code.GUARDRAIL_UNREAD, name, problem)
            elif row.fault == Fault.MALFORMED:
                self.waits = because(Code.ROW_MALFORMED, f"{row.source} {row.position}")
        for row in look.unfinished:
            if self._metrics.setting(row.metric, "required") is not False:
                self.waits = because(Code.GUARDRAIL_RUNNING, metric_name(row))
        if look.alarms:
            for row, reason in self.alarms():
                self._hold(name_key(row.variant), [reason])
        for harm in self.harms_apart() if look.apart else ():
            self._hold(harm.comparison.arm, [harm.fault])
        for weighed in (*self.claims, *self.guardrails):
            if not weighed.comparison.clears(self._alpha):
                if self._setting.design.aim == NO_HARM and _only_needs_users(weighed, self._alpha):
                    continue  # Its arm's p-value says so.
                self._hold(weighed.comparison.arm, [weighed.fault])
        if self.waits or hold or look.untimely or look.problems:
            self._hold(None, filter(None, (self.waits, *look.problems, hold, look.untimely)))

    def _hold(self, arm: object, reasons: Iterable[Reason]) -> None:
        """Hold one arm back, or all of them if it is none of theirs."""
        arm, reasons = arm.arm if isinstance(arm, _Late) else arm, list(reasons)
        for key in [arm] if isinstance(arm, str) and arm in self.holds else self.holds:
            self.holds[key] += [why for why in reasons if not _only_repeats(why, self.holds[key])]

    def _as_hypothesis(self) -> Hypothesis:
        held: list[object] = [arm for arm, reasons in self.holds.items() if reasons]
        comparisons = [weighed.comparison for weighed in (*self.claims, *self.guardrails)]
        if self._setting.design.aim == NO_HARM:
            comparisons += map(self._claim_of_no_harm, self.holds)
        else:
            held += (test.arm for test in comparisons if isinstance(test.arm, _Late))
            comparisons += self._stand_ins
        return Hypothesis(comparisons, alpha=self._alpha, held=held)

    def _claim_of_no_harm(self, arm: str) -> Comparison:
        """Return the claim that an arm does no harm, which is that it is within all its margins."""
        return Comparison(arm, max((w.comparison.better for w in self._margins(arm)), default=1), 1)

    def _margins(self, arm: object) -> list[Weighed]:
        return [
            weighed
            for weighed in (*self.claims, *self.guardrails)
            if weighed.comparison.kind == "margin" and weighed.comparison.arm in (arm, None)
        ]

    def _behind(self, comparison: Comparison) -> Weighed:
        """Return the row that a comparison stands for, or else the nearest."""
        for weighed in (*self.claims, *self.guardrails):
            if weighed.comparison is comparison:
                return weighed
        if self._setting.design.aim == NO_HARM and (margins := self._margins(comparison.arm)):
            return max(margins, key=lambda weighed: weighed.comparison.better)
        return min(self.claims, key=lambda claim: claim.comparison.better)

    def _cautions(self, driver: Weighed) -> tuple[Reason, ...]:
        row = driver.row
        reasons = self.holds.get(name_key(row.variant), [])
        if is_late(driver):
            reasons = [_late(row), *reasons]
        elif driver.comparison.kind == "margin" and self.p_value > self._alpha:
            reasons = reasons or [driver.fault]
        return tuple(dict.fromkeys(reasons))

    def _smallest_p(self) -> Weighed:
        return min(self.claims, key=_given_p)

    def _on_guardrails(self, arm: str) -> Iterator[Reason]:
        for row in (*self._guarding.get(arm, ()), *self._guarding.get(None, ())):
            code = Code.GUARDRAIL_SAFE if self._metrics.margin_of(row) else Code.GUARDRAIL_IMPRECISE
            yield because(code, row.metric or "its guardrail")
        yield from (because(Code.GUARDRAIL_ABSENT, name) for name in self._unchecked.get(arm, ()))

    def _is_clearly_worse(self, row: Fact, arm: str) -> bool:
        is_loss = is_better(row) is False and not row.doubt
        return name_key(row.variant) in (arm, "") and is_loss and tails(row)[1] <= self._alpha / 2


class _Late(NamedTuple):
    """Stands for the arm of a claim that was not declared by the first look."""

    arm: str


def is_late(claim: Weighed) -> bool:
    return isinstance(claim.comparison.arm, _Late)


def _late(row: Fact) -> Reason:
    return because(Code.LATE_CLAIM, hypothesis_name(None, labelled("arm", row.variant), row.metric))


def _only_repeats(why: Reason, said: Sequence[Reason]) -> bool:
    """Say whether it gives, for a guardrail, the doubt that has been given for its whole arm."""
    return why.code == Code.GUARDRAIL_IN_DOUBT and str(why.arguments[1]) in map(str, said)


def _given_p(weighed: Weighed) -> float:
    return 1.0 if weighed.row.p_value is None else weighed.row.p_value


def _only_needs_users(weighed: Weighed, alpha: float) -> bool:
    comparison = weighed.comparison
    return comparison.kind == "margin" and not comparison.doubted and comparison.worse > alpha
