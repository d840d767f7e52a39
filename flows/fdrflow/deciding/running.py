"""Taking a family's running experiments through its nights, to find when each is decided."""

from collections.abc import Iterator, Sequence
from datetime import datetime, timedelta
from typing import NamedTuple

import fdrcore
from fdrcore.experiments import spend
from fdrcore.step_down import DAYS_TO_SETTLE
from fdrflow.deciding.advance import Occasion
from fdrflow.deciding.budget import Budget, Deposits, in_days
from fdrflow.deciding.hypotheses import Window, window_of
from fdrflow.job import Job
from fdrflow.model.claims import Claims, hypothesis_of
from fdrflow.model.looks import Plan, past_plan
from fdrflow.model.metrics import is_better
from fdrflow.model.names import derive_id, rounded
from fdrflow.model.reasons import Reason
from fdrflow.model.records import (
    Copy,
    CopyStatus,
    Experiment,
    Hypothesis,
    Member,
    Result,
    Revision,
    Watch,
    part_of,
)
from fdrflow.model.registration import no_result
from fdrflow.model.table import Table
from fdrflow.model.verdicts import Evidence

_GRACE = timedelta(days=DAYS_TO_SETTLE)
_INSTANT = timedelta(microseconds=1)


class Due(NamedTuple):
    """A followed experiment, on the night that decides it."""

    window: Window
    hypothesis: Hypothesis
    members: list[Member]
    claims: Claims
    later: list[Revision]
    """The final results that it was decided without, which only a catch-up has to hand."""


class Followed:
    """One undecided experiment. Its claims are worked out again only when it has news."""

    def __init__(self, job: Job, occasion: Occasion, watch: Watch, experiment: Experiment) -> None:
        self.watch, self.plan = watch, Plan.of(watch)
        self._job, self._occasion, self._experiment = job, occasion, experiment
        self._metrics = job.config.metric_rules()
        rows: list[Result] = [*experiment.looks, *experiment.copies]
        self._times = sorted({row.completed_at for row in rows})
        self._known: tuple[int, Claims] | None = None
        self._p_values = [(row.completed_at, row.p_value) for row in rows]
        finals = [row.completed_at for row in self._own_copies()]
        finals += [look.completed_at for look in experiment.looks if look.is_last]
        ends = [*finals, *filter(None, [watch.planned_end])]
        self._first_end = min(ends, default=None)

    def claims(self, until: datetime, hold: Reason | None = None) -> Claims:
        seen = sum(at < until for at in self._times)
        if hold or self._known is None or self._known[0] != seen:
            evidence = Evidence(self._experiment, self._metrics, until)
            least = self._job.config.min_days(self.watch.family)
            self._known = seen, Claims(evidence, self.watch, self._occasion.settings, least, hold)
        return self._known[1]

    def may_be_tested(self, until: datetime) -> bool:
        names = self.watch.family, self.watch.experiment_id
        return not self.claims(until).waits and names not in self._job.incomplete

    def passes(self, threshold: float, until: datetime) -> bool:
        # Weighing is costly, and no experiment's p-value is under half of a row's.
        is_near = any(at < until and p <= 2 * threshold for at, p in self._p_values)
        return is_near and self.may_be_tested(until) and self.claims(until).p_value <= threshold

    def has_ended(self, night: datetime, until: datetime) -> bool:
        if self._first_end is None or until <= self._first_end:
            return False
        # Then it stops waiting for the final results of its other arms and its guardrails.
        is_overdue = self._first_end + _GRACE <= night
        return self.may_be_tested(until) and (is_overdue or self.claims(until).has_ended)

    def due(self, window: Window, until: datetime, *, too_late: bool = False) -> Due:
        claims = self.claims(until, past_plan(self.plan) if too_late else None)
        stamp, key = self._occasion.stamp, self.watch.watch_id
        members = claims.members()
        if not any(one.role == "primary" for one in members):
            nothing = no_result(self.watch, self.watch.planned_end or window.start, stamp)
            members = [
                Member(
                    **part_of(nothing, Result),
                    hypothesis_id=nothing.hypothesis_id,
                    decision_id=key,
                    quarantined=False,
                    cautions=(),
                    share=None,
                )
            ]
        hypothesis = hypothesis_of(members, self._occasion.settings)
        hypothesis.started_at, hypothesis.planned_end = self.plan
        used = {one.hypothesis_id: one for one in members}
        later = [
            _as_revision(copy, used.get(copy.hypothesis_id), key, self._occasion)
            for copy in self._own_copies()
            if copy.hypothesis_id not in used or used[copy.hypothesis_id].is_look
        ]
        return Due(window, hypothesis, members, claims, later)

    def _own_copies(self) -> list[Copy]:
        names = self.watch.family, self.watch.experiment_id, CopyStatus.WAITING
        return [
            c for c in self._experiment.copies if (c.family, c.experiment_id, c.status) == names
        ]


def follow(
    job: Job,
    occasion: Occasion,
    hypotheses: Table[Hypothesis],
    complete: Sequence[Window],
    followed: Sequence[Followed],
) -> tuple[list[Window], list[Due]]:
    """Return every night that has something to do, and the experiments that each decides.

    `complete` are the windows of results that were never seen running. The budget is only tried.
    """
    budget = Budget.of(occasion.epoch, occasion.settings)
    takes_deposits = isinstance(budget.gains, fdrcore.StepDownInvesting)
    undecided = {one.watch.watch_id: one for one in followed}
    windows, decided = [], []
    for window, night, until in _nights(job, occasion, complete, followed, bool(budget.deposits)):
        seen = {key: one for key, one in undecided.items() if one.watch.first_seen_at < until}
        opened = {
            key: in_days(one.plan.end)
            for key, one in seen.items()
            if takes_deposits
            and key not in budget.deposits
            and one.plan.end
            and one.plan.end >= night
        }
        holders = [key for key in seen if key in budget.deposits or key in opened]
        plain = (
            one for key, one in seen.items() if key not in budget.deposits and key not in opened
        )
        tonight = [one.due(window, until) for one in plain if one.has_ended(night, until)]
        p_values = hypotheses.at("p_value", window.positions) + [
            one.hypothesis.p_value for one in tonight
        ]
        claims = hypotheses.at("claims", window.positions) + [
            one.hypothesis.claims for one in tonight
        ]
        if budget.deposits or opened:
            window.night = Deposits(night, opened)
            budget.pass_night(window.night, p_values, claims)
        elif takes_deposits and p_values:
            spend(budget.gains, p_values, claims)
        for key in holders:
            one = seen[key]
            if key not in budget.deposits:
                tonight.append(one.due(window, until, too_late=True))
                continue
            threshold = budget.deposits[key].threshold
            if (threshold and one.passes(threshold, until)) or one.has_ended(night, until):
                tonight.append(found := one.due(window, until))
                budget.close(key, found.hypothesis.p_value, found.hypothesis.claims)
        for found in tonight:
            del undecided[found.hypothesis.decision_id]
        decided += tonight
        if window.night or window.positions or tonight:
            windows.append(window)
    return windows, decided


def _nights(
    job: Job,
    occasion: Occasion,
    complete: Sequence[Window],
    followed: Sequence[Followed],
    has_deposits: bool,
) -> Iterator[tuple[Window, datetime, datetime]]:
    """Yield each window that has closed, the time of its night, and the end of its evidence."""
    settings, through = occasion.settings, occasion.epoch.decided_through
    firsts = [one.watch.first_seen_at for one in followed] + [one.start for one in complete]
    if through and has_deposits:
        firsts.append(through)
    if not firsts:
        return
    if settings.batch == "run":
        end = max(job.as_of, through or job.as_of)
        positions = [position for one in complete for position in one.positions]
        yield Window(through or min(*firsts, end), end, positions), end, end + _INSTANT
        return
    # A file has no today, so its last date stands for it.
    last = window_of(job.as_of, settings, None)[1] if job.one_file else job.as_of
    by_start = {one.start: one for one in complete}
    start, end = window_of(min(firsts), settings, through)
    while end <= last:
        yield by_start.get(start) or Window(start, end, []), start, end
        start, end = window_of(end, settings, None)


def _as_revision(copy: Copy, used: Member | None, decision_id: str, occasion: Occasion) -> Revision:
    return Revision(
        **part_of(copy, Result),
        revision_id=derive_id(
            copy.hypothesis_id, rounded(copy.p_value), rounded(copy.effect), is_better(copy)
        ),
        hypothesis_id=copy.hypothesis_id,
        decision_id=decision_id,
        decided_p_value=used.p_value if used else None,
        decided_effect=used.effect if used else None,
        rerun=False,
        withdrawn=False,
        announced=False,
        seen_at=occasion.stamp.at,
        run_id=copy.read_by,
        commit_id=occasion.stamp.commit_id,
    )
