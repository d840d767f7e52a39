"""Registering an experiment before its result, and withdrawing one."""

from dataclasses import dataclass
from datetime import date, datetime

from fdrcore.planning import users_per_arm
from fdrflow.config.keys import Config
from fdrflow.config.settings import settings_for
from fdrflow.deciding.step import TurnTaker
from fdrflow.deliver.publish import publish_if_possible, refuse_lost_ledger
from fdrflow.job import Job, parse_as_of
from fdrflow.model.design import DAY, days_after
from fdrflow.model.errors import FamilyError, UsageError
from fdrflow.model.experiment import Experiment
from fdrflow.model.facts import date_of, series_id
from fdrflow.model.names import derive_id, experiment_key, stored_name
from fdrflow.model.records import AIMS, Epoch, Fact, FactKind, Progress, Reading, TurnKind
from fdrflow.model.rules import Settings
from fdrflow.model.thresholds import threshold_told
from fdrflow.model.wording import moment, quoted, storable, suggestion
from fdrflow.read.cells import parse_name
from fdrflow.reports.lookup import stored_experiment
from fdrstore.ledger import facts, families, turns
from fdrstore.ledger.database import Connection

_SOURCE = "fdrflow register"
_LONGEST_PLAN = 3_650
_LARGEST_WEIGHT = 20


@dataclass(frozen=True)
class Registered:
    """An experiment's registration.

    Attributes:
        threshold: The p-value that its result must reach; -1 if none would do.
        fixed: Whether the result is judged against exactly that. Otherwise it is an estimate,
            or with a plan the least that it will be.
        users_per_arm: What that threshold needs for 80% power, given a baseline and a lift.
        status: `running`, `withdrawn`, `reported` or `expired`.
        text: All this as the command line prints it.
    """

    threshold: float | None
    fixed: bool
    users_per_arm: int | None
    status: str
    text: str


@dataclass(frozen=True)
class Request:
    family: str
    experiment_id: str
    team: str | None = None
    as_of: str | date | None = None
    withdraw: bool = False
    baseline: float | None = None
    lift: float | None = None
    planned_days: float | None = None
    planned_end: str | date | None = None
    aim: str | None = None
    budget_weight: float | None = None


def register(config: Config, request: Request) -> Registered:
    if (request.baseline is None) != (request.lift is None):
        raise UsageError("give both the baseline and the lift, as in --baseline 10% --lift 5%")
    job = Job(config, parse_as_of(request.as_of, config))
    if job.as_of > job.latest_completion:
        raise UsageError(f"--as-of {moment(job.as_of)} is in the future. Give a past time, or none")
    with job.ledger.read() as connection:  # A mistake must not leave a new ledger behind.
        _users(request, _stated(job, connection, request)[1], threshold=0.05)
    refuse_lost_ledger(job)
    job.ledger.prepare()
    with job.ledger.write() as connection:
        job = Job(config, parse_as_of(request.as_of, config))  # Now is when the lock is held.
        fact, settings = _stated(job, connection, request)
        experiment = stored_experiment(connection, config, fact)
        is_new = _is_new(connection, fact, experiment)
        if experiment and not request.withdraw:
            _keep_design(fact, experiment)
        if is_new:
            _record(job, connection, fact)
            experiment = stored_experiment(connection, config, fact)
        epoch = families.epochs_with_state(connection, [fact.family]).get(fact.family)
    publish_if_possible(job)
    assert experiment is not None and experiment.entry is not None
    entry, text = experiment.entry, _described(experiment, epoch, is_new)
    users = _users(request, settings, entry.threshold) if entry.status == Progress.RUNNING else None
    if users:
        text += f" For 80% power, that takes {users:,} users in each arm, with one treatment."
    return Registered(entry.threshold, entry.fixed, users, entry.status, text)


def _stated(job: Job, connection: Connection, request: Request) -> tuple[Fact, Settings]:
    """Return the fact that a request states, and its family's settings, or raise UsageError."""
    config, given = job.config, (request.family, request.team, request.experiment_id)
    family, team, name = (parse_name(storable(str(word or ""))) for word in given)
    if not name or not family:
        raise UsageError("a registration needs a family and an experiment's id")
    if max(map(len, (family, team, name))) > config.limits.identifier_length:
        raise UsageError(f"a name is longer than {config.limits.identifier_length:,} characters")
    if request.aim not in (None, *AIMS):
        raise UsageError(f"there is no aim {request.aim!r}; say win or no_harm")
    if request.budget_weight is not None and not 0 < request.budget_weight <= _LARGEST_WEIGHT:
        raise UsageError(f"a budget weight must be above 0, and at most {_LARGEST_WEIGHT}")
    settings = _settings(config, connection, family := stored_name(family))
    if request.budget_weight not in (None, 1) and not settings.takes_deposits:
        raise UsageError(
            f"{family} uses {settings.procedure}; only step-down-investing takes a budget weight"
        )
    kind = FactKind.WITHDRAWN if request.withdraw else FactKind.REGISTERED
    fact = Fact(0, 0, kind.value, experiment_key(name), family, team, name, "", "", 0, content=1)
    fact.completed_at, fact.aim, fact.weight = job.as_of, request.aim, request.budget_weight
    fact.planned_end = _planned_end(job, request, family, settings)
    fact.started_at = job.as_of if fact.planned_end else None
    fact.series = series_id(fact)
    return fact, settings


def _settings(config: Config, connection: Connection, family: str) -> Settings:
    if config.families and not config.allow_new_families and family not in config.families:
        hint = suggestion(family, config.families)
        raise UsageError(f"the family {family!r} is not declared{hint}")
    epoch = families.epochs_with_state(connection, [family]).get(family)
    try:
        settings = settings_for(config, family, epoch.settings if epoch else None)
    except FamilyError as error:
        raise UsageError(f"{family}: {error}") from None
    if not settings.register:
        restart = ", and restart the family" if epoch and epoch.settings else ""
        raise UsageError(f"{family} takes no registrations. Set `register = true` for it{restart}")
    return settings


def _planned_end(job: Job, request: Request, family: str, settings: Settings) -> datetime | None:
    if request.planned_end is not None and request.planned_days is not None:
        raise UsageError("give the planned days or the planned end, and not both")
    end, days = None, request.planned_days
    if request.planned_end is not None:
        end = parse_as_of(request.planned_end, job.config, "--planned-end")
        days = (end - job.as_of) / DAY
    elif days is None and (days := job.config.family_setting(family, "planned_days")) is None:
        return None
    if not 0 < days <= _LONGEST_PLAN:
        raise UsageError(
            f"a plan must end after {moment(job.as_of)}, and within {_LONGEST_PLAN:,} days"
        )
    return end or days_after(job.as_of, days, settings.zone)


def _is_new(connection: Connection, fact: Fact, experiment: Experiment | None) -> bool:
    """Say whether a fact would change anything, or raise UsageError if it may not be stated."""
    name = quoted(fact.experiment_id)
    is_registered = experiment and experiment.entry and experiment.entry.registered_at
    if fact.kind == FactKind.WITHDRAWN:
        if not (experiment and experiment.registered_at):
            known = (
                e.experiment_id
                for e in turns.open_registrations(connection)
                if e.family == fact.family
            )
            hint = suggestion(fact.experiment_id, known)
            raise UsageError(f"{name} is not registered in {fact.family}{hint}")
        if experiment.is_withdrawn:
            return not is_registered  # An undo takes its entry away until the next turn.
        if experiment.decision or any(look.is_final for look in experiment.looks):
            raise UsageError(f"{name} has its result, or is decided, so it cannot be withdrawn")
        return True
    if experiment and experiment.decision:
        if not is_registered:
            raise UsageError(f"{name} is decided already. To run it again, give it a new id")
        return False
    if not (experiment and is_registered) or experiment.is_withdrawn:
        return True
    return bool(fact.planned_end and not experiment.design.plan)


def _keep_design(fact: Fact, experiment: Experiment) -> None:
    """Refuse another aim or weight once either is fixed, as it might follow from the results."""
    design, rows = experiment.design, (*experiment.current.rows, *experiment.current.unusable)
    now = date_of(fact)
    has_figures = any(row.p_value is not None and (row.completed_at or now) <= now for row in rows)
    if not (has_figures or experiment.registered_at):
        return
    if fact.aim not in (None, design.aim) or fact.weight not in (None, design.weight):
        why = "has figures" if has_figures else "is registered"
        raise UsageError(
            f"{quoted(fact.experiment_id)} {why} already, so its aim stays {design.aim} and its "
            f"budget weight {design.weight:g}. For another design, start it under a new id"
        )
    if first := experiment.registration:
        fact.aim, fact.weight = first.aim, first.weight


def _record(job: Job, connection: Connection, fact: Fact) -> None:
    last = turns.last_times(connection, [fact.family], job.latest_completion).get(fact.family)
    if last and job.as_of < last:
        raise UsageError(
            f"{moment(job.as_of)} is before {fact.family}'s last registration or decision, on "
            f"{moment(last)}. Give a later --as-of, or none"
        )
    stamp, fact.reading = job.stamp(), facts.next_tick(connection)
    reading = Reading(fact.reading, job.run_id, derive_id(_SOURCE), _SOURCE, None, stamp.at)
    facts.add(connection, [reading], [fact])
    facts.mark_stale(connection, {fact.family: [fact.experiment_key]})
    TurnTaker(job, connection, stamp, TurnKind.REGISTRATION).take_all([fact.family])


def _described(experiment: Experiment, epoch: Epoch | None, is_new: bool) -> str:
    entry, name = experiment.entry, quoted(experiment.experiment_id)
    assert entry is not None and entry.registered_at is not None
    if experiment.is_withdrawn:
        when = "It was" if experiment.decision else "Once its window has closed, it will be"
        return f"{name} is withdrawn. {when} decided at p = 1."
    if not is_new:
        state = "is decided" if experiment.decision else threshold_told(entry, epoch)
        return f"{name} was registered on {moment(entry.registered_at)}, and {state}."
    until = f", until {moment(entry.planned_end)}" if entry.planned_end else ""
    return f"Registered {name} in {entry.family}{until}: {threshold_told(entry, epoch)}."


def _users(request: Request, settings: Settings, threshold: float | None) -> int | None:
    if request.baseline is None or request.lift is None or not threshold or threshold < 0:
        return None
    if settings.takes_e_values:
        raise UsageError(
            "a z-test's sample size does not cover e-values; leave out the baseline and the lift"
        )
    try:
        return users_per_arm(
            baseline=request.baseline,
            lift=request.lift,
            threshold=settings.for_one_comparison(threshold),
            alternative=settings.alternative,
        )
    except ValueError as error:
        raise UsageError(str(error)) from None
