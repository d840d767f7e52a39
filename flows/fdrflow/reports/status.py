"""Where every family, destination and run stands."""

from collections import Counter, defaultdict
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta

from fdrflow.config.databases import open_ledger
from fdrflow.config.keys import Config
from fdrflow.config.settings import rules_for, setting, settings_for
from fdrflow.deciding.guarantee import trouble
from fdrflow.model.errors import FamilyError
from fdrflow.model.notices import Kind
from fdrflow.model.records import Epoch, part_of
from fdrflow.model.thresholds import p_needed
from fdrstore.ledger import families, measurements, notices, outbox, runs, standings, turns
from fdrstore.ledger.database import Connection
from fdrstore.records import OutboxEntry
from fdrstore.warehouse.listings import Spending, spending_by_team

_ENOUGH_TO_SHOW_A_HABIT = 20
_ON_TIME = timedelta(days=2)


@dataclass(frozen=True)
class FamilyStatus:
    family: str
    epoch: int
    procedure: str
    alpha: float | None
    tests: int
    discoveries: int
    waiting: int
    decided_through: datetime | None
    next_threshold: float | None
    budget: float | None
    state: str
    advice: str | None
    registered: int
    """Registered experiments that have no decision yet."""
    overdue: int
    p_needed: float | None
    """The p-value, as its platform shows it, at which one treatment meets `next_threshold`."""
    never_extends: bool
    """Whether it keeps budget for extensions, and yet its teams always stop as planned."""


@dataclass(frozen=True)
class Undelivered:
    destination: str
    since: datetime
    attempts: int
    last_error: str | None


@dataclass(frozen=True)
class StandingWarning:
    seen_at: datetime
    family: str
    kind: str
    text: str


@dataclass(frozen=True)
class LastRun:
    run_id: str
    started_at: datetime
    finished_at: datetime | None
    as_of: datetime
    status: str
    failures: list[str]


@dataclass(frozen=True)
class Status:
    families: list[FamilyStatus]
    quarantined: int
    running: int
    undelivered: list[Undelivered]
    warnings: list[StandingWarning]
    last_run: LastRun | None
    last_completed_at: datetime | None
    """When a run last ended with no failure."""
    teams: list[Spending]

    def completed_within(self, hours: float) -> bool:
        ended = self.last_completed_at
        return ended is not None and (datetime.now(UTC) - ended).total_seconds() <= hours * 3600


def status(config: Config) -> Status:
    with open_ledger(config).read() as connection:
        return _status(config, connection)


def _status(config: Config, connection: Connection) -> Status:
    epochs = families.current_epochs(connection)
    waiting = standings.count_pending(connection, "waiting")
    now, last = datetime.now(UTC), runs.last_run(connection)
    failures = last.summary.get("failures", []) if last else []
    completed = runs.last_run(connection, "completed")
    warnings, overruns = notices.warnings(connection), measurements.overruns(connection)
    registered = Counter(entry.family for entry in turns.open_registrations(connection))
    overdue = Counter(warning.family for warning in warnings if warning.kind == Kind.OVERDUE)
    return Status(
        families=[
            _family(
                config,
                epochs.get(name) or Epoch(name, 1, now),
                waiting.get(name, 0),
                registered[name],
                overdue[name],
                overruns.get(name, []),
            )
            for name in sorted({*epochs, *waiting, *registered, *config.families})
        ],
        quarantined=standings.count_quarantined(connection),
        running=sum(standings.count_pending(connection, "running").values()),
        undelivered=_undelivered(outbox.pending(connection)),
        warnings=[StandingWarning(**part_of(warning, StandingWarning)) for warning in warnings],
        last_run=LastRun(**part_of(last, LastRun), failures=failures) if last else None,
        last_completed_at=completed.finished_at if completed else None,
        teams=spending_by_team(connection),
    )


def never_extends(overruns: list[timedelta]) -> bool:
    """Say whether many experiments reached their planned ends, and none ran on."""
    reached = [overrun for overrun in overruns if overrun > -_ON_TIME]
    return len(reached) >= _ENOUGH_TO_SHOW_A_HABIT and max(reached) <= _ON_TIME


def _family(
    config: Config,
    epoch: Epoch,
    waiting: int,
    registered: int,
    overdue: int,
    overruns: list[timedelta],
) -> FamilyStatus:
    name, stored = epoch.family, epoch.settings
    state, advice, may_extend = "ok" if stored else "new", None, False
    alpha = stored["params"]["alpha"] if stored else None
    if found := trouble(epoch):
        state, advice = found.kind, found.text
    try:
        settings = settings_for(config, name, stored)
        alpha = settings.alpha
        may_extend = settings.takes_deposits and rules_for(config, name, settings).extend
    except FamilyError as error:
        state, advice = "blocked", str(error)
    return FamilyStatus(
        family=name,
        epoch=epoch.epoch,
        procedure=setting(config, name, "procedure", stored),
        alpha=alpha,
        tests=epoch.tests,
        discoveries=epoch.discoveries,
        waiting=waiting,
        decided_through=epoch.decided_through,
        next_threshold=epoch.next_threshold,
        budget=epoch.budget,
        state=state,
        advice=advice,
        registered=registered,
        overdue=overdue,
        p_needed=epoch.next_threshold and p_needed(epoch.next_threshold, epoch),
        never_extends=may_extend and never_extends(overruns),
    )


def _undelivered(entries: list[OutboxEntry]) -> list[Undelivered]:
    by_destination = defaultdict(list)
    for entry in entries:
        by_destination[entry.destination].append(entry)
    found = []
    for pending in by_destination.values():
        tried = max(pending, key=lambda entry: entry.attempts)
        found.append(
            Undelivered(pending[0].label, pending[0].created_at, tried.attempts, tried.last_error)
        )
    return found
