"""Registering an experiment before its result, and withdrawing one."""

from dataclasses import dataclass, replace
from datetime import date, datetime

import fdrcore
from fdrcore.planning import users_per_arm
from fdrflow.config.keys import Config
from fdrflow.config.settings import settings_for
from fdrflow.deciding.advance import Occasion, advance
from fdrflow.deciding.budget import Budget, Deposits, in_days
from fdrflow.deciding.hypotheses import Window
from fdrflow.deciding.step import Planned, apply
from fdrflow.deliver.publish import publish_if_possible, refuse_lost_ledger
from fdrflow.job import Job, parse_as_of
from fdrflow.model.errors import FamilyError, UsageError
from fdrflow.model.looks import DAY
from fdrflow.model.names import combined_id, experiment_key, stored_name
from fdrflow.model.records import Epoch, Hypothesis, Named, Progress, Registration, Watch, part_of
from fdrflow.model.registration import covers, new_registration, threshold_told
from fdrflow.model.settings import Settings
from fdrflow.model.table import Table
from fdrflow.model.wording import moment, quoted, row_name, storable, suggestion, threshold_text
from fdrflow.read.cells import parse_name
from fdrstore.ledger import families, intake, registrations, watches
from fdrstore.ledger.database import Connection

_LONGEST_PLAN = 3_650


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
    variant: str | None = None
    metric: str | None = None
    team: str | None = None
    as_of: str | date | None = None
    withdraw: bool = False
    baseline: float | None = None
    lift: float | None = None
    planned_days: float | None = None
    planned_end: str | date | None = None

    @property
    def has_plan(self) -> bool:
        return self.planned_days is not None or self.planned_end is not None


def register(config: Config, request: Request) -> Registered:
    named = _named(config, request)
    if (request.baseline is None) != (request.lift is None):
        raise UsageError("give both the baseline and the lift, as in --baseline 10% --lift 5%")
    job = Job(config, parse_as_of(request.as_of, config))
    if job.as_of > job.latest_completion:
        raise UsageError(f"--as-of {moment(job.as_of)} is in the future. Give a past time, or none")
    ledger = job.ledger
    with ledger.read() as connection:  # A mistake must not leave a new ledger behind.
        settings = _settings(config, connection, request, named.family)[1]
        _users(request, settings, threshold=0.05)
        _planned_end(config, request, settings, named.family, parse_as_of(request.as_of, config))
    refuse_lost_ledger(job)
    ledger.prepare()
    with ledger.write() as connection:
        job = Job(config, parse_as_of(request.as_of, config))  # Now is when the lock is held.
        epoch, settings = _settings(config, connection, request, named.family)
        occasion = Occasion(epoch, settings, job.stamp())
        wanted = new_registration(named, settings, job.as_of, None, occasion.stamp)
        end = _planned_end(config, request, settings, named.family, job.as_of)
        change = _withdraw if request.withdraw else _add
        one, said = change(connection, job, occasion, wanted)
        if end and one.decision_id is None and not request.withdraw:
            one, said = _deposit(connection, job, one, end)
    publish_if_possible(job)
    users = _users(request, settings, one.threshold) if one.status == Progress.RUNNING else None
    if users:
        said += f" For 80% power, that takes {users:,} users in each arm"
        said += ", with one treatment." if settings.by_experiment else "."
    return Registered(one.threshold, one.fixed, users, str(one.status), said)


def _add(
    connection: Connection, job: Job, occasion: Occasion, wanted: Registration
) -> tuple[Registration, str]:
    name, known = quoted(row_name(wanted)), _stored(connection, wanted)
    if known and known.decision_id is None and known.registered_at > job.latest_completion:
        known = replace(known, registered_at=job.as_of)  # An earlier release took such a slip.
        registrations.save(connection, [known], occasion.stamp.at)
    if known and known.decision_id is None and known.withdrawn_at:
        known = replace(known, status=Progress.RUNNING, withdrawn_at=None)
        registrations.save(connection, [known], occasion.stamp.at)
        return known, f"{name} is registered again, and {threshold_told(known)}."
    if known and known.decision_id:
        return known, f"{name} was registered on {moment(known.registered_at)}, and is decided."
    if known:
        return (
            known,
            f"{name} was registered on {moment(known.registered_at)}, and {threshold_told(known)}.",
        )
    decided = intake.decisions_of_experiments(connection, [wanted.experiment_key])
    if any(covers(wanted, decision, occasion.settings) for decision in decided):
        raise UsageError(f"{name} is decided already. To run it again, give it a new id")
    _refuse_going_back(connection, job, wanted.family)
    pending = registrations.undecided(connection, [wanted.family])
    made = advance(occasion, Table(Hypothesis), [], [*pending, wanted])
    apply(job, connection, Planned([made]), occasion.stamp)
    # A result that was held back for want of this must be read again.
    intake.read_again(connection, occasion.stamp, holding=wanted.experiment_key)
    return wanted, f"Registered {name} in {wanted.family}: {threshold_told(wanted)}."


def _planned_end(
    config: Config, request: Request, settings: Settings, family: str, now: datetime
) -> datetime | None:
    if request.planned_end is not None and request.planned_days is not None:
        raise UsageError("give the planned days or the planned end, and not both")
    if request.planned_end is not None:
        days = (parse_as_of(request.planned_end, config, "--planned-end") - now) / DAY
    elif request.planned_days is not None:
        days = request.planned_days
    elif not (settings.by_experiment and (days := config.family_setting(family, "planned_days"))):
        return None
    if not 0 < days <= _LONGEST_PLAN:
        raise UsageError(f"a plan must end after {moment(now)}, and within {_LONGEST_PLAN:,} days")
    return now + days * DAY


def _deposit(
    connection: Connection, job: Job, one: Registration, end: datetime
) -> tuple[Registration, str]:
    """Follow it from now on. The plan of one that is followed already stays as it is."""
    key, stamp = combined_id(one.family, one.experiment_id), job.stamp()
    watch = watches.of_experiments(connection, [one.experiment_key]).get(key) or Watch(
        **part_of(one, Named),
        watch_id=key,
        started_at=job.as_of,
        planned_end=end,
        first_seen_at=job.as_of,
        read_by="",
    )
    watch.planned_end = watch.planned_end or end
    epoch = families.epochs_with_state(connection, [one.family]).get(one.family) or Epoch(
        one.family, 1, stamp.at
    )
    occasion = Occasion(epoch, settings_for(job.config, one.family, epoch.settings), stamp)
    budget = Budget.of(epoch, occasion.settings)
    is_ahead = watch.planned_end >= max(job.as_of, epoch.decided_through or job.as_of)
    if (
        isinstance(budget.gains, fdrcore.StepDownInvesting)
        and key not in budget.deposits
        and is_ahead
    ):
        window = Window(
            job.as_of, job.as_of, [], night=Deposits(None, {key: in_days(watch.planned_end)})
        )
        made = advance(occasion, Table(Hypothesis), [window])
        apply(job, connection, Planned([made]), stamp)
        watch.threshold = made.thresholds[key]
    watches.save(connection, [watch])
    if watch.threshold:
        one = replace(one, threshold=watch.threshold)
        registrations.save(connection, [one], stamp.at)
    told = (
        f"it is sure of a threshold of {threshold_text(watch.threshold)}"
        if watch.threshold
        else threshold_told(one)
    )
    until = moment(watch.planned_end)
    return one, f"Registered {quoted(one.experiment_id)} in {one.family}, until {until}: {told}."


def _withdraw(
    connection: Connection, job: Job, occasion: Occasion, wanted: Registration
) -> tuple[Registration, str]:
    name, known = quoted(row_name(wanted)), _stored(connection, wanted)
    if known is None:
        open_names = [row_name(one) for one in registrations.undecided(connection, [wanted.family])]
        raise UsageError(
            f"{name} is not registered in {wanted.family}{suggestion(row_name(wanted), open_names)}"
        )
    if known.withdrawn_at is None or known.withdrawn_at > job.latest_completion:
        seen = intake.sightings(connection, [known.experiment_key])
        if any(covers(known, row, occasion.settings) for row in seen):
            raise UsageError(f"{name} has its result, or is decided, so it cannot be withdrawn")
        _refuse_going_back(connection, job, wanted.family)
        known = replace(known, status=Progress.WITHDRAWN, withdrawn_at=job.as_of)
        registrations.save(connection, [known], occasion.stamp.at)
    when = "It was" if known.decision_id else "Once its window has closed, it will be"
    return known, f"{name} is withdrawn. {when} decided at p = 1."


def _named(config: Config, request: Request) -> Named:
    given = request.family, request.team, request.experiment_id, request.variant, request.metric
    family, team, name, variant, metric = (parse_name(storable(str(one or ""))) for one in given)
    if not name or not family:
        raise UsageError("a registration needs a family and an experiment's id")
    if max(map(len, (family, team, name, variant, metric))) > config.limits.identifier_length:
        raise UsageError(f"a name is longer than {config.limits.identifier_length:,} characters")
    return Named(
        stored_name(family),
        team,
        name,
        variant,
        metric,
        experiment_key(name),
        "fdrflow register",
        "",
    )


def _settings(
    config: Config, connection: Connection, request: Request, family: str
) -> tuple[Epoch, Settings]:
    if config.families and not config.allow_new_families and family not in config.families:
        raise UsageError(
            f"the family {family!r} is not declared{suggestion(family, config.families)}"
        )
    epoch = families.epochs_with_state(connection, [family]).get(family)
    try:
        settings = settings_for(config, family, epoch.settings if epoch else None)
    except FamilyError as error:
        raise UsageError(f"{family}: {error}") from None
    if request.has_plan and not settings.by_experiment:
        raise UsageError(f'a plan needs `unit = "experiment"`, and {family} tests rows')
    if not settings.register:
        restart = ", and restart the family" if epoch and epoch.settings else ""
        raise UsageError(f"{family} takes no registrations. Set `register = true` for it{restart}")
    return epoch or Epoch(family, 1, parse_as_of(None, config)), settings


def _stored(connection: Connection, wanted: Registration) -> Registration | None:
    theirs = registrations.of_experiments(connection, [wanted.experiment_key])
    return next((one for one in theirs if one.registration_id == wanted.registration_id), None)


def _refuse_going_back(connection: Connection, job: Job, family: str) -> None:
    if (
        last := registrations.last_time(connection, family, job.latest_completion)
    ) and job.as_of < last:
        raise UsageError(
            f"{moment(job.as_of)} is before {family}'s last registration or decision, on "
            f"{moment(last)}. Give a later --as-of, or none"
        )


def _users(request: Request, settings: Settings, threshold: float | None) -> int | None:
    if request.baseline is None or request.lift is None or not threshold or threshold < 0:
        return None
    if fdrcore.lookup(settings.procedure).takes_e_values:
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
