"""What a family writes down about an experiment before its result."""

from dataclasses import replace
from datetime import datetime

from fdrflow.model.case import Case
from fdrflow.model.design import design_of
from fdrflow.model.experiment import Experiment
from fdrflow.model.facts import date_of, series_of
from fdrflow.model.names import derive_id
from fdrflow.model.records import Decision, Entry, Progress, Verdict


def entered(experiment: Experiment, until: datetime | None) -> Entry:
    """Return its entry, with all of its design and registration that is dated before a time.

    With no time, that is only what its registration itself says.
    """
    names = experiment.family, experiment.experiment_id
    entry = replace(experiment.entry) if experiment.entry else None
    if entry is None:
        key = derive_id("registration", *names, "", "")
        entry = Entry(key, 0, experiment.key, experiment.family, experiment.team, names[1])
    design, registration = experiment.design, experiment.registration

    def is_known(at: datetime | None) -> bool:
        return at is not None and until is not None and at < until

    has_own_plan = registration is not None and registration.planned_end is not None
    is_planned = has_own_plan or is_known(experiment.planned_at)
    if (plan := design.plan) and is_planned and not entry.planned_end:
        entry.started_at, entry.planned_end = plan.start, plan.end
        entry.extend, entry.min_days = plan.extend, plan.least_days
        entry.aim, entry.weight = design.aim, design.weight
    has_look = experiment.looks or experiment.setting.unstated
    if design.claims and entry.claims is None and entry.planned_end and has_look:
        first = next(
            row for row in experiment.current.rows if row.p_value is not None or row.is_daily
        )
        if is_known(first.completed_at):
            entry.claims = [list(series) for series in design.claims]
    if plan and experiment.is_watched:
        spent = (look.at for look in experiment.looks if look.checkpoint and is_known(look.at))
        entry.spent_on = sorted({*(entry.spent_on or ()), *map(plan.day, spent)}) or None
    if experiment.registered_at and (until is None or is_known(experiment.registered_at)):
        if not entry.registered_at:
            _register(entry, experiment, experiment.registered_at)
        if entry.decision_id is None:
            entry.withdrawn_at = experiment.given_up_at if experiment.is_withdrawn else None
            entry.status = (Progress.WITHDRAWN if entry.withdrawn_at else Progress.RUNNING).value
    return entry


def _register(entry: Entry, experiment: Experiment, at: datetime) -> None:
    """Note a registration. Rows that came after it have no say, even in a catch-up."""
    entry.registered_at = at
    if not entry.planned_end:
        rows = [row for row in experiment.current.rows if date_of(row) <= at]
        design = design_of(rows, experiment.registration, None, experiment.rules, is_watched=False)
        entry.aim, entry.weight = design.aim, design.weight
        entry.started_at = next((row.started_at for row in rows if row.started_at), None)


def closed(experiment: Experiment, decision: Decision, case: Case | None) -> Entry:
    """Return its entry as its decision leaves it."""
    entry = experiment.entry
    assert entry is not None
    may_resume = entry.planned_end and decision.claims and decision.verdict != Verdict.SHIP
    if case and may_resume and entry.claims is None:
        # Its result was its first look, so it cannot come back with other claims.
        entry = replace(entry, claims=[list(series_of(claim.row)) for claim in case.claims])
    if not entry.registered_at:
        return entry
    status = Progress.REPORTED
    if decision.given_p is None:
        status = Progress.WITHDRAWN if experiment.is_withdrawn else Progress.EXPIRED
    return replace(entry, status=status.value, decision_id=decision.decision_id)
