"""Every experiment as the report lists it, with all that its panel shows."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from functools import cache
from typing import NamedTuple, TypeVar
from zoneinfo import ZoneInfo

from fdrflow.config.keys import Config
from fdrflow.config.settings import rules_in_force
from fdrflow.model import sentences
from fdrflow.model.actions import LAUNCHED, action_text
from fdrflow.model.experiment import Experiment
from fdrflow.model.names import name_key, stored_name
from fdrflow.model.notices import Kind
from fdrflow.model.reasons import Code
from fdrflow.model.records import WIN, Action, Dossier, Fact, Retraction, Stage, Standing, Verdict
from fdrflow.model.rules import Rules
from fdrflow.model.thresholds import threshold_told
from fdrflow.model.wording import hypothesis_name
from fdrflow.reports.arms import ArmLine, line_of, lines_of
from fdrflow.reports.drawn import Path, path_of, with_needed
from fdrflow.reports.lookup import experiment_in
from fdrstore.bulk import pieces
from fdrstore.ledger import facts, families, measurements, retractions, standings
from fdrstore.ledger.database import Connection

_Record = TypeVar("_Record", Action, Retraction)
_DOSSIERS_HELD = 2_000
_STAGES = tuple(Stage)
_MOST_LINES, _MOST_NOTES = 200, 10
_STATES_OF_CODES: dict[str, str] = {Code.NEAR_MISS: "near_miss", Code.QUARANTINED: "quarantined"}

Names = tuple[str, str]
"""A family and an experiment's id."""


@dataclass
class Places:
    """Gives each row of the page what its filters choose by: a family, a team and a date."""

    zone: ZoneInfo
    families: dict[str, int] = field(default_factory=dict)
    teams: list[str] = field(default_factory=list)
    """The first spelling of each."""
    dates: set[str] = field(default_factory=set)
    _team_numbers: dict[str, int] = field(default_factory=dict)

    def family(self, name: str) -> int:
        return self.families.setdefault(name, len(self.families))

    def team(self, name: str) -> int:
        number = self._team_numbers.setdefault(stored_name(name), len(self.teams))
        if number == len(self.teams):
            self.teams.append(name)
        return number

    def date(self, at: datetime) -> str:
        self.dates.add(date := at.astimezone(self.zone).date().isoformat())
        return date

    def of(self, family: str, team: str, at: datetime | None) -> tuple[int, int, str | None]:
        return self.family(family), self.team(team), self.date(at) if at else None


class ExperimentRow(NamedTuple):
    family: int
    team: int
    date: str | None
    name: str
    state: str
    reason: str
    is_unbacked: bool
    """Whether it was launched on a ship that has since been taken back."""
    notes: Sequence[str]
    verdict: str | None = None
    is_open: bool = False
    is_launched: bool = False
    action: str | None = None
    days_saved: int = 0
    lines: Sequence[ArmLine] = ()
    driver: int = 0
    """The place among the lines of the one that its verdict rests on."""
    primary: int | None = None
    """That of the same arm's primary metric."""
    path: Path | None = None


class _Panel(NamedTuple):
    """What an experiment's facts add to its standing."""

    lines: Sequence[ArmLine] = ()
    notes: Sequence[str] = ()
    path: Path | None = None


def experiment_rows(
    connection: Connection, config: Config, places: Places, launched: set[Names]
) -> Iterator[ExperimentRow]:
    """Yield a row for each standing, and for each verdict that was taken back and left none."""
    taken_back = _by_names(retractions.conclusive(connection))
    done = _by_names(standings.all_actions(connection))
    for standing, (lines, notes, path) in _with_panels(connection, config):
        names = standing.family, standing.experiment_id
        undone, actions = taken_back.pop(names, []), done.get(names, [])
        yield ExperimentRow(
            *places.of(standing.family, standing.team, standing.evidence_at or standing.started_at),
            standing.experiment_id,
            _state(standing),
            standing.reason,
            standing.verdict != Verdict.SHIP and _is_unbacked(actions, undone),
            [*notes, *map(sentences.retraction_text, undone), *map(action_text, actions)],
            standing.verdict,
            standing.is_open,
            names in launched,
            None if standing.is_open else standing.action,
            _days_saved(standing, places.zone),
            lines,
            *_leading_lines(lines, standing),
            path,
        )
    for names, undone in taken_back.items():
        latest = undone[0]
        yield ExperimentRow(
            *places.of(latest.family, latest.team, latest.completed_at),
            latest.experiment_id,
            "retracted",
            sentences.retraction_text(latest),
            _is_unbacked(done[names], undone),
            list(map(action_text, done[names])),
        )


def _with_panels(connection: Connection, config: Config) -> Iterator[tuple[Standing, _Panel]]:
    epochs = families.current_epochs(connection)

    @cache
    def rules(family: str) -> Rules:
        return rules_in_force(config, family, epochs.get(family))

    for keys in pieces(standings.all_keys(connection), _DOSSIERS_HELD):
        stored = standings.of_keys(connection, keys)
        lone = measurements.lone_results(connection, keys)
        plain = [_plain_panel(s, lone.get(s.experiment_key), rules(s.family)) for s in stored]
        others = {s.experiment_key for s, panel in zip(stored, plain, strict=True) if not panel}
        dossiers = facts.dossiers(connection, others)
        for standing, panel in zip(stored, plain, strict=True):
            dossier = dossiers.get(standing.experiment_key)
            yield standing, panel or _derived_panel(standing, dossier, rules(standing.family))


def _plain_panel(standing: Standing, result: Fact | None, rules: Rules) -> _Panel | None:
    """Return the panel of an experiment that was decided on its only fact, or else None.

    It has no margin, no note and no path, so nothing need be derived.
    """
    if result is None or standing.verdict in _STAGES or standing.aim != WIN:
        return None
    row = rules.metrics.applied(result)
    tested = standing.family, standing.experiment_id, standing.evidence_at, "primary"
    # A result with no `content` was migrated, and may be one-sided without saying so.
    if (row.family, row.experiment_id, row.completed_at, row.role) != tested or not row.content:
        return None
    return _Panel([with_needed(line_of(row, None, rules.settings.alpha, 1), standing, None)])


def _derived_panel(standing: Standing, dossier: Dossier | None, rules: Rules) -> _Panel:
    if (experiment := experiment_in(dossier, standing, rules)) is None:
        return _Panel()
    lines = lines_of(experiment, standing)[:_MOST_LINES]
    lines = [with_needed(line, standing, experiment.design.plan) for line in lines]
    driver, _ = _leading_lines(lines, standing)
    path = path_of(experiment, standing, lines[driver]) if lines else None
    return _Panel(lines, list(_notes(experiment)), path)


def _by_names(records: Iterable[_Record]) -> dict[Names, list[_Record]]:
    found = defaultdict(list)
    for record in records:
        found[record.family, record.experiment_id].append(record)
    return found


def _state(standing: Standing) -> str:
    if standing.reconsider:
        return "reconsider"
    return standing.advice or _STATES_OF_CODES.get(standing.reason_code, standing.verdict)


def _leading_lines(lines: Sequence[ArmLine], standing: Standing) -> tuple[int, int | None]:
    """Return the places of the line that drove the verdict and of the primary line to show.

    The lines begin with the standing's own arm, and with each arm's primary metrics.
    """
    metric = name_key(standing.metric)
    driver = next((n for n, line in enumerate(lines) if name_key(line.metric) == metric), 0)
    primaries = [n for n, line in enumerate(lines) if line.role == "primary"]
    return driver, driver if driver in primaries else next(iter(primaries), None)


def _is_unbacked(actions: Sequence[Action], undone: Sequence[Retraction]) -> bool:
    if not actions or actions[-1].action != LAUNCHED:
        return False
    ships = (retraction for retraction in undone if retraction.verdict == Verdict.SHIP)
    return any(ship.retracted_at > actions[-1].action_at for ship in ships)


def _days_saved(standing: Standing, zone: ZoneInfo) -> int:
    """Count the planned days that were left when it was told to ship, roll back or stop."""
    is_called = standing.verdict in (Verdict.SHIP, Verdict.ROLL_BACK) and not standing.reconsider
    is_stopped = standing.advice in (Kind.STOP_HARM, Kind.STOP_FUTILE)
    end, at = standing.planned_end, standing.evidence_at
    if not (end and at and (is_called or is_stopped)):
        return 0
    return max((end.astimezone(zone).date() - at.astimezone(zone).date()).days, 0)


def _notes(experiment: Experiment) -> Iterator[str]:
    """Say what its sentence does not: its registration, its rows to fix and its corrections."""
    current, entry, decision = experiment.current, experiment.entry, experiment.decision
    if entry and entry.registered_at and not decision:
        yield f"It is registered, and {threshold_told(entry)}."
    then = "It will be weighed once it is corrected."
    if decision:
        then = (
            "A corrected row is not tested again, but if it speaks against the verdict, the "
            "experiment is marked to reconsider."
        )
    for row in current.unusable[:_MOST_NOTES]:
        name = hypothesis_name(None, row.variant, row.metric) if row.variant else "A row"
        yield f"{name} is in quarantine: {(row.problem or '').rstrip('.')}. {then}"
    for before, row in current.corrections[:_MOST_NOTES]:
        name = hypothesis_name(None, row.variant, sentences.metric_name(row))
        was = f"was corrected from {sentences.change(before)} to" if before else "came in at"
        yield f"After the decision, {name} {was} {sentences.change(row)}."
    for _, row in current.reruns[:_MOST_NOTES]:
        yield f"A rerun under the same id gave {sentences.change(row)}, and was not tested."
