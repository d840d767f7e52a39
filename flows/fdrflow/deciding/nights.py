"""A family's nights, as a pure function of its budget and its experiments.

Running, deciding a file, verifying, undoing and recovering all come down to `FamilyState.take`.
"""

import shlex
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import asdict, dataclass, field, replace
from datetime import datetime, timedelta
from operator import attrgetter, itemgetter

from fdrcore import REJECT_NOTHING
from fdrcore.day_shares import EffectPrior
from fdrcore.step_down import DAYS_TO_SETTLE, Start
from fdrflow.deciding import entries, timing
from fdrflow.deciding.budget import Budget, Test, Tested, in_days, usual_batch_size
from fdrflow.deciding.tally import Tally, last_looks_of
from fdrflow.deciding.verdict import UNTESTED, Judged, decision_on
from fdrflow.deciding.windows import Window, window_of
from fdrflow.model.case import Case
from fdrflow.model.experiment import Experiment
from fdrflow.model.facts import date_of
from fdrflow.model.looks import Look
from fdrflow.model.names import name_key
from fdrflow.model.records import NO_HARM, Batch, Decision, Entry, Epoch, Turn, TurnKind
from fdrflow.model.rules import Rules
from fdrflow.model.shares import past_plan

Batcher = Callable[[list[Experiment]], Iterable[tuple[Window, list[Experiment]]]]
"""Cuts complete results, given in order of completion, into batches in place of the calendar."""

_GRACE = timedelta(days=DAYS_TO_SETTLE)


@dataclass
class Outcome:
    """All that one turn adds to the ledger."""

    turn: Turn
    epoch: Epoch
    batches: list[Batch] = field(default_factory=list)
    decisions: dict[str, Decision] = field(default_factory=dict)
    entries: dict[str, Entry] = field(default_factory=dict)
    superseded: list[Decision] = field(default_factory=list)
    """The decisions of earlier turns on experiments that have resumed and been decided again."""
    is_empty: bool = True


class FamilyState:
    """A family's epoch and its undecided experiments, which `take` moves on.

    Attributes:
        delayed: The ids of those that the turn passed over, since a source could not be read.
    """

    def __init__(self, epoch: Epoch, rules: Rules, experiments: Sequence[Experiment]) -> None:
        self.epoch = replace(epoch, metrics=dict(epoch.metrics))
        self.rules, self.experiments = rules, experiments
        self.delayed: set[str] = set()
        self._settings, self._budget = rules.settings, Budget(rules.settings, epoch)
        self._has_spent = False
        if self._settings.register:
            self._hold_unregistered()

    @property
    def prior(self) -> EffectPrior | None:
        """Return the family's true effects as its history shows them, for stating chances."""
        return Tally(**self.epoch.tally).prior

    def threshold_of(self, experiment: Experiment) -> float | None:
        """Return the threshold at which an experiment may still ship on a later look, if any."""
        if experiment.aims_at_no_harm and experiment.is_watched:
            return None if experiment.decision else self._settings.alpha
        deposit = self._budget.deposits.get(experiment.decision_id)
        return deposit.threshold if deposit and deposit.is_open else None

    def take(self, turn: Turn, batcher: Batcher | None = None) -> Outcome:
        """Test every window that has closed, and fix what each newly seen experiment needs."""
        before = replace(self.epoch, metrics=dict(self.epoch.metrics))
        self._turn, self._outcome = turn, Outcome(turn, self.epoch)
        pending = [
            e for e in self.experiments if not e.decision or self.threshold_of(e) is not None
        ]
        pending = [e for e in pending if e.experiment_id and not e.current.is_shared]
        if turn.kind == TurnKind.NIGHT:
            self._take_nights(pending, batcher)
        if self._settings.register:
            self._register([e for e in pending if e.registered_at and not e.decision], turn.as_of)
        if self._has_spent:
            self._save_budget()
        self._outcome.is_empty = self.epoch == before and not self._outcome.entries
        return self._outcome

    def _take_nights(self, pending: list[Experiment], batcher: Batcher | None) -> None:
        queue = deque(sorted(self._arrivals(pending), key=itemgetter(0, 1)))
        if batcher:
            for window, batch in batcher([experiment for *_, experiment in queue]):
                self._night(window, batch, is_in_order=True)
            return
        followed: list[Experiment] = []
        previous: datetime | None = None
        while queue or followed or self._budget.deposits:
            through = self.epoch.decided_through
            if previous and (followed or self._budget.deposits):
                at = previous
            else:
                at = through if through and self._budget.deposits else queue[0][0]
            window = window_of(at, self._settings, through, self._turn.as_of)
            if window.end > self._turn.as_of and self._settings.batch != "run":
                break
            while queue and queue[0][0] < window.until:
                followed.append(queue.popleft()[-1])
            # An undo leaves registrations unanswered, which had their thresholds before the night.
            self._register([e for e in followed if timing.is_unanswered(e, window)], window.start)
            followed, previous = self._night(window, followed), window.end
            if self._settings.batch == "run":
                break

    def _arrivals(self, pending: list[Experiment]) -> Iterator[tuple[datetime, str, Experiment]]:
        """Yield each experiment that a night can take up, behind the date from which it can."""
        for experiment in pending:
            if experiment.is_watched and experiment.repeats:
                continue
            if seen := experiment.first_seen:
                yield seen, experiment.experiment_id, experiment
            elif gone := experiment.given_up_at:
                yield gone, experiment.experiment_id, experiment
            elif experiment.looks and self._is_testable(experiment, experiment.looks[-1]):
                look = experiment.looks[-1]
                yield timing.first_test(experiment, look), experiment.experiment_id, experiment

    def _night(
        self, window: Window, experiments: list[Experiment], *, is_in_order: bool = False
    ) -> list[Experiment]:
        """Pass one night, and return the experiments that later nights must still follow."""
        due: list[tuple[Experiment, Look | None]] = []
        starts: dict[str, Start] = {}
        watched, later = [], []
        for experiment in experiments:
            look = experiment.look_before(window.until)
            self._note_metrics(look)
            if experiment.first_seen is None:
                due.append((experiment, None if experiment.is_withdrawn else look))
                continue
            self._enter(experiment, window.until)
            if start := self._start_of(experiment, look, window):
                starts[experiment.decision_id] = start
            if start or self.threshold_of(experiment) is not None:
                watched.append((experiment, look))
            elif timing.is_given_up(experiment, window):
                due.append((experiment, None))
            elif self._is_due(experiment, look, window):
                due.append((experiment, timing.look_to_test(experiment, look, window)))
            else:
                later.append(experiment)

        if len(due) > 1 and not is_in_order:
            due.sort(
                key=lambda pair: (pair[1].at if pair[1] else window.end, pair[0].experiment_id)
            )
        deposits = dict(self._budget.deposits)
        if any(look and timing.is_signed(e, look) for e, look in watched):
            self._budget.sign()
        judged = self._test(due, window, starts)
        deposits |= self._budget.deposits
        for experiment, look in watched:
            if experiment.aims_at_no_harm:
                threshold = self._settings.alpha
            else:
                threshold = deposits[experiment.decision_id].threshold or REJECT_NOTHING
                self._tell_deposit(experiment, threshold)
            if found := self._follow(experiment, look, threshold, window):
                judged.append(found)
            is_over = found and experiment.aims_at_no_harm
            if self.threshold_of(experiment) is not None and not is_over:
                later.append(experiment)
        self._record(judged, window)
        if judged or deposits:
            self._has_spent, self.epoch.decided_through = (
                True,
                self._closed_by(window, judged, deposits),
            )
        return sorted(later, key=attrgetter("first_seen", "experiment_id"))  # As they arrived.

    def _closed_by(self, window: Window, judged: list[Judged], deposits: object) -> datetime:
        """Return the time up to which this window closes the family.

        A run's own window ends with its last result, so that the next run's are not late.
        """
        if self._settings.batch != "run" or deposits:
            return window.end
        return max(
            window.start, *(found.case.look.at if found.case else window.start for found in judged)
        )

    def _start_of(self, experiment: Experiment, look: Look | None, window: Window) -> Start | None:
        """Return its deposit's terms, if it is first seen running tonight."""
        plan, known_from = experiment.design.plan, experiment.planned_at
        if not (
            plan and known_from and known_from < window.until and self._wants_deposit(experiment)
        ):
            return None
        has_ended = (look and look.is_final) or timing.is_given_up(experiment, window)
        if has_ended or window.night >= plan.settles:
            return None
        return Start(in_days(plan.end), in_days(plan.settles), experiment.design.weight)

    def _wants_deposit(self, experiment: Experiment) -> bool:
        has_none = experiment.decision_id not in self._budget.deposits and not experiment.decision
        return self._settings.takes_deposits and has_none and not experiment.aims_at_no_harm

    def _is_due(self, experiment: Experiment, look: Look | None, window: Window) -> bool:
        """Say whether one that holds no deposit has its only test tonight."""
        plan = experiment.design.plan
        if timing.is_replaced(experiment, window) or (plan and window.night >= plan.settles):
            return True
        if look is None or timing.first_test(experiment, look) >= window.until:
            return False
        is_overdue = plan and plan.end + _GRACE <= window.night and not self._turn.has_unread
        has_ended = experiment.is_over(look) or is_overdue
        return bool(has_ended) and self._is_testable(experiment, look)

    def _is_testable(self, experiment: Experiment, look: Look) -> bool:
        if experiment.repeats or experiment.case(look).waits:
            return False
        if self._turn.has_unread and self._may_lack_guardrails(experiment, look):
            self.delayed.add(experiment.decision_id)
            return False
        return True

    def _may_lack_guardrails(self, experiment: Experiment, look: Look) -> bool:
        metrics = self.rules.metrics
        usual = {
            name_key(name) for name, is_guardrail in self.epoch.metrics.items() if is_guardrail
        }
        has_roles = any(row.said.row_role for row in look.rows)
        if not (metrics.guardrails or usual or has_roles or self.rules.has_guardrail_source):
            return False
        for arm in experiment.case(look).holds:
            guardrails = (row for row in look.rows if row.role == "guardrail")
            come = {row.metric for row in guardrails if name_key(row.variant) in (arm, "")}
            is_declared_missing = metrics.guardrails.keys() & metrics.unused(come)
            if not come or is_declared_missing or usual - set(map(name_key, come)):
                return True
        return False

    def _test(
        self, due: list[tuple[Experiment, Look | None]], window: Window, starts: dict[str, Start]
    ) -> list[Judged]:
        """Spend the budget on the experiments that hold no deposit, as one batch."""
        cases = [(e, e.case(look, self.epoch.metrics) if look else None) for e, look in due]
        paying = [(e, case) for e, case in cases if not e.aims_at_no_harm]
        if any(case and not case.is_bare for _, case in paying):
            self._budget.sign()
        tests = [_test_of(experiment, case, self.epoch) for experiment, case in paying]
        tested = iter(self._budget.test(tests, window.night, starts, window.overlaps))
        return [
            Judged(e, case, UNTESTED if e.aims_at_no_harm else next(tested)) for e, case in cases
        ]

    def _follow(
        self, experiment: Experiment, look: Look | None, threshold: float, window: Window
    ) -> Judged | None:
        """Test a watched experiment's latest look, and decide it if it passes or has ended."""
        plan, earlier = experiment.design.plan, experiment.decision
        assert plan is not None
        tested = UNTESTED if experiment.aims_at_no_harm else Tested(max(threshold, 0), threshold)
        is_given_up = timing.is_given_up(experiment, window)
        # A migrated deposit settles on its own date, which is before its plan's.
        has_settled = not (
            experiment.aims_at_no_harm or experiment.decision_id in self._budget.deposits
        )
        if has_settled or window.night >= plan.settles or is_given_up:
            self._close(experiment, None)
            if earlier:
                return None
            case = None if is_given_up else self._as_a_miss(experiment, look, threshold)
            return Judged(experiment, case, tested)

        # A checkpoint's look keeps its large share, even if it came with later ones.
        guarded = look and experiment.with_guardrails(look)
        for candidate in (look, guarded, experiment.checkpoint_before(window.until)):
            if not (candidate and experiment.is_untested(candidate)):
                continue
            if timing.may_pass(experiment, candidate, threshold) and self._is_testable(
                experiment, candidate
            ):
                case = experiment.case(candidate, self.epoch.metrics)
                if case.p_value <= threshold:
                    self._close(experiment, _test_of(experiment, case, self.epoch))
                    return Judged(experiment, case, tested)

        is_replaced = timing.is_replaced(experiment, window)
        is_new = look and experiment.is_untested(look)
        has_ended = (
            look
            and is_new
            and timing.has_ended(experiment, look)
            and self._is_testable(experiment, look)
        )
        if is_replaced or (look and has_ended and (look.day or 0) >= plan.checkpoints[-1]):
            self._close(experiment, None)
        if look and has_ended:
            return Judged(experiment, experiment.case(look, self.epoch.metrics), tested)
        if is_replaced and (is_new or not earlier):
            return Judged(experiment, self._as_a_miss(experiment, look, threshold), tested)
        return None

    def _as_a_miss(
        self, experiment: Experiment, look: Look | None, threshold: float
    ) -> Case | None:
        """Weigh the last look of one whose deposit is closed, so that it can no longer ship."""
        plan = experiment.design.plan
        case = experiment.case(look, self.epoch.metrics) if look else None
        if plan and case and case.p_value <= threshold:
            return experiment.case(case.look, self.epoch.metrics, past_plan(plan))
        return case

    def _close(self, experiment: Experiment, test: Test | None) -> None:
        if experiment.decision_id in self._budget.deposits:
            self._budget.close(experiment.decision_id, test)

    def _record(self, judged: list[Judged], window: Window) -> None:
        """Give tonight's decisions their batch and their places in the order."""
        if not judged:
            return
        epoch, outcome, turn = self.epoch, self._outcome, self._turn
        epoch.batches += 1
        tests, discoveries, rows = epoch.tests, epoch.discoveries, []
        last_looks: list[list[float]] = []
        for found in judged:
            decision, row = decision_on(found, turn, window)
            experiment, through = found.experiment, epoch.decided_through
            if earlier := experiment.decision:
                decision.sequence = earlier.sequence  # It counts as one test.
                if earlier.turn != turn.tick:
                    outcome.superseded.append(earlier)
            else:
                decision.sequence = epoch.tests = epoch.tests + 1
                rows += [row] if row else []
                last_looks += last_looks_of(experiment.design, found.case)
            decision.batch = epoch.batches
            decision.late = (
                bool(through and decision.completed_at < through) and not experiment.design.plan
            )
            epoch.discoveries += decision.discovery
            experiment.decision = outcome.decisions[decision.decision_id] = decision
            if experiment.entry:
                self._keep(experiment, entries.closed(experiment, decision, found.case))
        epoch.tally = Tally(**epoch.tally).after(rows, last_looks)._asdict()
        counts = epoch.tests - tests, epoch.discoveries - discoveries
        place = epoch.family, epoch.epoch, epoch.batches, turn.tick, window.start
        budget = self._budget.procedure.budget
        outcome.batches.append(
            Batch(*place, *counts, budget, None, turn.at, turn.run_id, turn.commit_id)
        )

    def _note_metrics(self, look: Look | None) -> None:
        known = self.epoch.metrics
        for row in look.rows if look else ():
            if not known.get(row.metric):
                known[row.metric] = row.role == "guardrail"

    def _enter(self, experiment: Experiment, until: datetime | None) -> None:
        """Freeze its design as far as it was known by then, and answer its registration."""
        entry = entries.entered(experiment, until)
        is_told = entry.threshold is not None and entry.epoch == self.epoch.epoch
        if entry.registered_at and not is_told and not experiment.decision:
            entry = replace(entry, epoch=self.epoch.epoch, is_news=True, level=None, place=None)
            if entry.aim == NO_HARM:
                entry.threshold = REJECT_NOTHING
            elif self._settings.fixes_thresholds:
                entry.fixed, self._has_spent = True, True
                entry.place, entry.level, entry.threshold = self._budget.start()
            else:
                size = usual_batch_size(self.epoch)
                entry.threshold = self._budget.next_threshold(size, entry.weight)
        self._keep(experiment, entry)

    def _tell_deposit(self, experiment: Experiment, threshold: float) -> None:
        entry = experiment.entry
        if entry and entry.registered_at and not entry.level and threshold > 0:
            self._keep(experiment, replace(entry, threshold=threshold, level=threshold))

    def _register(self, registered: list[Experiment], now: datetime) -> None:
        """Answer the registrations of the window that is still open."""
        registered.sort(key=timing.order_of_registration)
        for experiment in registered:
            self._enter(experiment, None)
            plan, fact = experiment.design.plan, experiment.registration
            if not (plan and fact and fact.planned_end and self._wants_deposit(experiment)):
                continue
            endings = [look.at for look in experiment.looks if look.is_final]
            endings += filter(None, [experiment.given_up_at])
            is_running = all(at > max(now, date_of(fact)) for at in endings)
            if is_running and plan.end >= max(now, self.epoch.decided_through or now):
                start = Start(in_days(plan.end), in_days(plan.settles), experiment.design.weight)
                self._budget.test([], None, {experiment.decision_id: start})
                self._tell_deposit(experiment, self.threshold_of(experiment) or 0)
                self._has_spent = True

    def _keep(self, experiment: Experiment, entry: Entry) -> None:
        """Make this turn's entry for it, if that says anything new."""
        turn, known = self._turn, experiment.entry
        if entry == known or not (entry.registered_at or entry.planned_end):
            return
        if known and known.turn != turn.tick and entry.epoch == known.epoch:
            entry.is_news = entry.is_news and known.threshold is None
        entry.turn, entry.run_id, entry.commit_id = turn.tick, turn.run_id, turn.commit_id
        experiment.entry = self._outcome.entries[entry.registration_id] = entry
        if entry.registered_at:
            since = self.epoch.registers_since or entry.registered_at
            self.epoch.registers_since = min(since, entry.registered_at)

    def _hold_unregistered(self) -> None:
        times = [self.epoch.registers_since, *(e.registered_at for e in self.experiments)]
        since = min(filter(None, times), default=None)
        for experiment in self.experiments:
            words = ["fdrflow", "register", experiment.family, experiment.experiment_id]
            experiment.hold_unless_registered(since, shlex.join(words))

    def _save_budget(self) -> None:
        epoch, procedure = self.epoch, self._budget.procedure
        epoch.settings, epoch.state = asdict(self._settings), procedure.to_dict()
        epoch.is_signed, epoch.budget = self._budget.is_signed, procedure.budget
        epoch.next_threshold = self._budget.next_threshold(usual_batch_size(epoch))
        epoch.stopped = procedure.stopped


def _test_of(experiment: Experiment, case: Case | None, epoch: Epoch) -> Test:
    entry, weight = experiment.entry, experiment.design.weight
    place = entry.place if entry and entry.epoch == epoch.epoch else None
    if case is None:
        return Test(1.0, 1, weight, place=place)
    return Test(case.p_value, case.count, weight, case.is_bare, place)
