"""An experiment, as a pure function of its facts, its family's rules and what was decided."""

from bisect import bisect_left, insort
from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from datetime import datetime, timedelta
from operator import attrgetter

from fdrcore.two_sample import sample_ratio_p_value
from fdrflow.model.alarms import LONGEST_LAG
from fdrflow.model.case import Case, Setting
from fdrflow.model.changes import is_planned_ramp
from fdrflow.model.daily import retested
from fdrflow.model.design import DAY, Design, design_of, primary_metrics
from fdrflow.model.facts import Current, current_facts, date_of, runs_of, series_of, watching_looks
from fdrflow.model.looks import Look
from fdrflow.model.metrics import as_key
from fdrflow.model.names import decision_id, name_key, run_name
from fdrflow.model.reasons import Code, Reason, because
from fdrflow.model.records import (
    NO_HARM,
    Decision,
    Dossier,
    Entry,
    Fact,
    FactKind,
    Fault,
    Named,
    Verdict,
)
from fdrflow.model.rules import Rules, metrics_in
from fdrflow.model.spellings import join_respelt
from fdrflow.model.timeline import looks_of, only_look, outdated_guardrails
from fdrflow.model.wording import examples, quoted

UNREGISTERED = "its family needs every experiment registered, and nobody registered this one"
_SECOND = timedelta(seconds=1)
_LEADING = (Verdict.SHIP, Verdict.REVIEW, Verdict.ROLL_BACK, Verdict.INCONCLUSIVE)


class Experiment:
    """One run of one experiment in one family.

    Attributes:
        current: Its facts that count.
        entry: What its family has fixed for it, if anything. A turn may replace it.
        decision: Its latest, if any. A turn may replace it.
        looks: In order of date. Each has a claim.
        is_watched: Whether it was seen while it ran, with figures.
        registered_at: When a person, or a running row with a start, made it known.
        replaced_at: When a later run began under its id.
    """

    def __init__(
        self,
        names: tuple[str, str],
        key: int,
        current: Current,
        rules: Rules,
        entry: Entry | None = None,
        decision: Decision | None = None,
        foreign: Sequence[Fact] = (),
        first_rules: str | None = None,
    ) -> None:
        self.family, self.experiment_id = names
        self.key, self.decision_id = key, decision_id(*names)
        self.current, self.rules, self.entry, self.decision = current, rules, entry, decision
        self.replaced_at: datetime | None = None
        self._foreign, self._cases = foreign, dict[datetime, Case]()
        self._first_metrics = metrics_in(first_rules) if first_rules else rules.metrics
        rows = current.rows
        if len(rows) > 1:
            rows.sort(key=attrgetter("completed_at", "variant", "metric"))
        self.team = self._team()
        watching = watching_looks(rows, decision.turn if decision else None)
        self.is_watched = any(row.p_value is not None or row.is_daily for row in watching)
        registrations = list(self._commands(FactKind.REGISTERED)) if current.commands else []
        # A later registration may add the plan that the first lacked.
        self.registration = min(registrations, key=lambda fact: not fact.planned_end, default=None)
        self.registered_at = self._registered_at() if rules.settings.register else None
        self.design = self._design()
        if self.design.aim == NO_HARM and self._promote_guardrails():
            self.design = self._design()
        if decision:
            self.design.aim = decision.aim  # A miss cannot fall back on having done no harm.
        if self.is_watched and current.unusable:
            self._release_planned_ramps()
        self._derive_looks()

    @property
    def first_seen(self) -> datetime | None:
        """The date from which its family follows it. None if it was only seen once it had ended."""
        if not (self.is_watched or self.design.plan or self.registered_at):
            return None
        rows = self.current.rows
        seen = [date_of(row) for row in rows[:1] if self.is_watched or row.kind == FactKind.LOOK]
        seen += [self.registered_at] if self.registered_at else []
        if self.entry and self.entry.started_at and not seen:
            seen = [self.entry.started_at]
        return min(seen, default=None)

    @property
    def planned_at(self) -> datetime | None:
        """The date from which its plan was known."""
        if self.design.plan is None:
            return None
        if self.registration and self.registration.planned_end:
            return self.first_seen
        rows = self.current.rows
        telling = (r for r in rows if r.p_value is not None or r.planned_end or r.planned_days)
        is_frozen = self.entry and self.entry.planned_end
        return next(map(date_of, telling), self.first_seen if is_frozen else None)

    @property
    def given_up_at(self) -> datetime | None:
        """When it was withdrawn or abandoned, or its registration expires with no result."""
        commands = self.current.commands
        if abandoned := next(self._commands(FactKind.ABANDONED), None):
            # It is dated by the run that noticed, and no look that is still untested may ship.
            return min(map(date_of, [abandoned, *self.current.rows[:1]]))
        if commands and commands[-1].kind == FactKind.WITHDRAWN:
            return date_of(commands[-1])
        if self.registered_at and not (self.design.plan or self.looks):
            # A window that ends just as the time runs out is the one that it belongs to.
            return self.registered_at + 2 * self.rules.overdue_days * DAY - _SECOND
        return None

    @property
    def is_withdrawn(self) -> bool:
        commands = self.current.commands
        is_abandoned = any(self._commands(FactKind.ABANDONED))
        return is_abandoned or bool(commands and commands[-1].kind == FactKind.WITHDRAWN)

    @property
    def aims_at_no_harm(self) -> bool:
        return self.design.aim == NO_HARM

    @property
    def repeats(self) -> str | None:
        """The decided experiment whose date and counts all its claims have, if there is one."""
        rows = self.current.rows
        if (self.is_watched and self.entry) or not any(row.repeats for row in rows):
            return None
        twins = {row.repeats for row in rows if row.role == "primary"}
        if self.is_watched:
            twins.discard(None)  # It may have run on under its new id.
        return twins.pop() if len(twins) == 1 else None

    def look_before(self, until: datetime) -> Look | None:
        """Return the latest look that is dated before a time."""
        index = bisect_left(self.looks, until, key=attrgetter("at"))
        return self.looks[index - 1].updated(until) if index else None

    def with_guardrails(self, latest: Look) -> Look:
        """Return a look, or a recent one in its place if its guardrails only come a little late."""
        if latest.has_guardrails or latest.is_final or latest.alarms or latest.problems:
            return latest
        recent = (old for old in self.looks[::-1] if latest.at - LONGEST_LAG < old.at < latest.at)
        since = (*latest.apart, *(row for row in latest.rows if row.role == "guardrail"))
        return next((replace(old, apart=since) for old in recent if old.has_guardrails), latest)

    def checkpoint_before(self, until: datetime) -> Look | None:
        passed = (look for look in reversed(self.looks) if look.checkpoint and look.at < until)
        return next((look.updated(until) for look in passed), None)

    def is_untested(self, look: Look) -> bool:
        """Say whether a look is of a later day than any decision's, since a day has one share."""
        if self.decision is None:
            return True
        zone = self.rules.settings.zone
        return look.at.astimezone(zone).date() > self.decision.completed_at.astimezone(zone).date()

    def is_over(self, look: Look) -> bool:
        """Say whether a look is its last: it has ended, or has had its last share."""
        plan = self.design.plan
        return look.is_final or (plan is not None and (look.day or 0) >= plan.checkpoints[-1])

    def case(self, look: Look, reported: Collection[str] = (), hold: Reason | None = None) -> Case:
        """Weigh a look, as `Case` does."""
        if hold or (reported and self.rules.metrics.guardrails):
            return Case(look, self.setting, reported, hold)
        if (known := self._cases.get(look.at)) is None or known.look is not look:
            known = self._cases[look.at] = Case(look, self.setting)
        return known

    def waits(self) -> Reason | None:
        """Say why its latest look cannot be tested. That never depends on its results."""
        if self.looks:
            twin = self.repeats
            return because(Code.REPEATS, quoted(twin)) if twin else self.case(self.looks[-1]).waits
        setting, current = self.setting, self.current
        for row in current.unusable:
            if row.role == "primary" and name_key(row.metric) in setting.primary:
                return because(Code.QUARANTINED, (row.problem or "").rstrip("."))
        if setting.unstated and not setting.primary:
            names = setting.unstated
            return because(Code.PRIMARY_UNSTATED, examples(names), as_key(names[0]))
        if self.rules.settings.takes_e_values and any(r.role == "primary" for r in current.rows):
            return because(Code.RUNNING, ", as its family needs an e_value and no row has one")
        if current.unusable or any(row.p_value is not None for row in current.rows):
            return because(Code.NO_PRIMARY)
        for row in reversed(current.rows):
            if row.doubt and row.doubt.code == Code.LOOK_UNUSABLE:
                return row.doubt
        return because(Code.RUNNING, "")

    def hold_unless_registered(self, since: datetime | None, command: str) -> None:
        """Quarantine its results if it ended after `since`, the family's first registration."""
        is_known = self.registered_at or self.decision
        if is_known or not (since and self.looks and self.looks[-1].at >= since):
            return
        problem = (
            f"{UNREGISTERED}. Correct its id, or if it would have been reported whatever its "
            f"result, run `{command}`"
        )
        current = self.current
        claims = [row for row in current.rows if row.role == "primary" and row.p_value is not None]
        if self.is_watched:
            claims = list({series_of(row): row for row in claims}.values())
        current.unusable += (
            replace(row, kind=FactKind.RESULT, problem=problem, fault=Fault.OTHER) for row in claims
        )
        current.rows = [row for row in current.rows if row.role != "primary"]
        self.is_watched, self.design.plan = False, None
        self._derive_looks()

    def _design(self) -> Design:
        """Return its design, in which rows that came after a withdrawal have no say."""
        rows, commands = self.current.rows, self.current.commands
        if self.registration and commands[-1].kind == FactKind.WITHDRAWN:
            rows = [row for row in rows if date_of(row) <= date_of(commands[-1])]
        return design_of(
            rows, self.registration, self.entry, self.rules, is_watched=self.is_watched
        )

    def _promote_guardrails(self) -> bool:
        """Let the guardrails with margins decide a migration that has no primary metric."""
        current, metrics = self.current, self.rules.metrics
        roles = {row.role for row in (*current.rows, *current.unusable) if row.metric}
        if metrics.names_a_primary or "primary" in roles:
            return False
        current.rows = [
            replace(row, role="primary", said=row.said._replace(row_role="primary"))
            if row.role == "guardrail" and metrics.margin_of(row)
            else row
            for row in current.rows
        ]
        return True

    def _release_planned_ramps(self) -> None:
        """Take a ramp's last look out of quarantine, to be held to all of its planned splits."""
        current = self.current
        for row in [row for row in current.unusable if is_planned_ramp(row, current.rows)]:
            users = row.control_users or 0, row.treatment_users or 0
            doubt = because(Code.SAMPLE_RATIO, sample_ratio_p_value(users, row.planned_split or 0))
            released = retested(replace(row, problem=None, fault=None, doubt=row.doubt or doubt))
            if released.p_value is not None:
                current.unusable.remove(row)
                insort(current.rows, released, key=date_of)

    def _derive_looks(self) -> None:
        rows, unusable, design = self.current.rows, self.current.unusable, self.design
        measured = [row for row in rows if row.p_value is not None or row.is_daily]
        unread = [row for row in unusable if row.kind == FactKind.RESULT] if unusable else []
        lone = {metric for _, metric in design.claims or ()}
        if self.decision and not design.claims:
            lone = {name_key(self.decision.metric)}
        primary, unstated = primary_metrics(
            measured + unusable, self.rules.metrics, lone if len(lone) == 1 else ()
        )
        self.setting = Setting(self.rules, design, primary, unstated, unread, self._foreign)
        self._cases.clear()
        self.looks: list[Look] = []
        if self.is_watched:
            self.looks = looks_of(rows, primary, design, self.rules, self._first_metrics)
        elif any(row.role == "primary" and name_key(row.metric) in primary for row in measured):
            self.looks = [only_look(measured, design.plan)]
        if len(measured) > 1 and self.looks and self.looks[-1].is_final:
            end = self.looks[-1]
            for look in (end, *(update for _, update in end.updates)):
                look.problems += outdated_guardrails(end, self.current.facts)

    def _commands(self, kind: FactKind) -> Iterator[Fact]:
        return (fact for fact in self.current.commands if fact.kind == kind)

    def _registered_at(self) -> datetime | None:
        if self.entry and self.entry.registered_at:
            return self.entry.registered_at
        running = (r for r in self.current.rows if r.kind == FactKind.LOOK and r.started_at)
        known = (self.registration, next(running, None))
        return min((date_of(fact) for fact in known if fact), default=None)

    def _team(self) -> str:
        """Return the team that its latest row names."""
        current = self.current
        for facts in (current.rows, current.unusable, current.commands):
            if teams := [(fact.completed_at, fact.team) for fact in facts if fact.team]:
                return min(team for at, team in teams if at == teams[-1][0])
        return next((known.team for known in (self.decision, self.entry) if known), "")


def experiments_in(dossier: Dossier, family: str, rules: Rules) -> list[Experiment]:
    """Return a family's experiments under one name: one for each spelling, and for each run."""
    groups: dict[tuple[str, str], list[Fact]] = defaultdict(list)
    side = rules.settings.alternative
    for fact in dossier.facts:
        if side != "two-sided" and not fact.content and fact.role == "primary":
            # A migration cannot know the side of a family that has yet to freeze its settings.
            fact = replace(fact, sides=fact.sides or side) if fact.family == family else fact
        groups[fact.family, fact.experiment_id].append(rules.metrics.applied(fact))
    decisions = _leading_decisions(dossier.decisions) if dossier.decisions else {}
    entries = {(entry.family, entry.experiment_id): entry for entry in dossier.entries}
    if len(groups) > 1:
        join_respelt(groups, decisions.keys() | entries.keys())
    of_runs: dict[tuple[str, str], list[Fact]] = {}
    successors: dict[tuple[str, str], tuple[str, str]] = {}
    for (its_family, experiment_id), facts in groups.items():
        runs = runs_of(facts, decisions.get((its_family, experiment_id)))
        for number, run in enumerate(runs, 1):
            names = its_family, run_name(experiment_id, number)
            if names in of_runs:  # A command or a source has called a later run by its own name.
                run = sorted(of_runs[names] + run, key=attrgetter("reading", "number"))
            of_runs[names] = run
            if number < len(runs):
                successors[names] = its_family, run_name(experiment_id, number + 1)
    settled: dict[tuple[str, str], Current] = {}
    for names, run in of_runs.items():
        decided = decisions.get(names)
        settled[names] = current_facts(run, decided.turn if decided else None)
    for names in (*decisions, *entries):
        settled.setdefault(names, Current())
    for names, later_names in successors.items():
        _drop_used_up_plan(settled[names], settled[later_names], rules.min_days)
        _pass_on_registration(settled[names], settled[later_names])
    foreign = _share_guardrails(settled, family, decisions.keys()) if len(groups) > 1 else {}

    records: Sequence[Named] = dossier.facts or dossier.decisions or dossier.entries
    key = records[0].experiment_key
    found = {
        names: Experiment(
            names,
            key,
            current,
            rules,
            entries.get(names),
            decisions.get(names),
            foreign.get(names, ()),
            dossier.first_rules.get(names),
        )
        for names, current in settled.items()
        if names[0] == family
    }
    for names, later_names in successors.items():
        if (earlier := found.get(names)) and (later := found.get(later_names)):
            earlier.replaced_at = next(map(date_of, later.current.rows), None)
            if earlier.registered_at and not later.registered_at:
                later.registered_at = earlier.replaced_at
    return list(found.values())


def _drop_used_up_plan(earlier: Current, later: Current, min_days: float) -> None:
    """An end that is left over from the earlier run must not let the later one ship too soon."""
    ends = {row.planned_end for row in earlier.rows if row.planned_end}
    for index, row in enumerate(later.rows):
        start, end = row.started_at, row.planned_end
        if start and end and end in ends and end < start + min_days * DAY:
            later.rows[index] = replace(row, planned_end=None)


def _pass_on_registration(earlier: Current, later: Current) -> None:
    """Give a later run the aim, the weight and the length with which its id was registered."""
    for fact in earlier.commands[::-1] if later.rows else ():
        if fact.kind == FactKind.REGISTERED:
            start, end, at = fact.started_at, fact.planned_end, min(map(date_of, later.rows))
            days = round((end - start) / DAY) if start and end else fact.planned_days
            again = replace(fact, completed_at=at, started_at=None, planned_end=None)
            # No reading, since nobody gave this command.
            later.commands.insert(0, replace(again, planned_days=days, reading=0))


def _leading_decisions(decisions: Sequence[Decision]) -> dict[tuple[str, str], Decision]:
    """Choose one decision for each experiment, since a migrated one may have one for each row."""
    harmed = {(d.family, d.experiment_id, d.variant) for d in decisions if d.verdict == "roll_back"}

    def rank(decision: Decision) -> tuple[bool, int, float]:
        arm = decision.family, decision.experiment_id, decision.variant
        is_overruled = arm in harmed and decision.verdict != Verdict.ROLL_BACK
        return is_overruled, _LEADING.index(Verdict(decision.verdict)), decision.p_value

    return {(d.family, d.experiment_id): d for d in sorted(decisions, key=rank, reverse=True)}


def _share_guardrails(
    settled: dict[tuple[str, str], Current], family: str, decided: Collection[tuple[str, str]]
) -> dict[tuple[str, str], list[Fact]]:
    """Give each experiment the guardrails that were filed under another spelling or family.

    Return, for each, the results of the family's other experiments that are spelt alike.
    """

    def has_claims(names: tuple[str, str]) -> bool:
        current = settled[names]
        roles = (row.role for row in (*current.rows, *current.unusable))
        return names in decided or "primary" in roles

    owners = [names for names in settled if has_claims(names)]
    strays = [current for names, current in settled.items() if names not in owners]
    own_rows = {names: list(settled[names].rows) for names in owners}
    foreign: dict[tuple[str, str], list[Fact]] = {}
    for names in (names for names in owners if names[0] == family):
        current = settled[names]
        come = {(series_of(row), row.kind) for row in current.rows}
        rivals = foreign[names] = []
        for stray in strays:
            for row in (row for row in stray.rows if row.role == "guardrail"):
                (rivals if (series_of(row), row.kind) in come else current.rows).append(row)
            current.unusable += (row for row in stray.unusable if row.role == "guardrail")
        for other in owners:
            if other != names and other[0] == family and name_key(other[1]) == name_key(names[1]):
                tested = ("primary", "guardrail")
                rivals += (r for r in own_rows[other] if r.kind == "result" and r.role in tested)
    for stray in strays if owners else ():
        stray.is_shared = not stray.commands  # A registration makes it an experiment of its own.
    return foreign
