"""Every experiment as the report lists it, with what it opens to."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from datetime import UTC, datetime
from typing import NamedTuple
from zoneinfo import ZoneInfo

from fdrcore.watching import z_needed
from fdrflow.config.keys import Config
from fdrflow.deciding.standings import Assessor
from fdrflow.model.actions import action_text, launches
from fdrflow.model.comparisons import score
from fdrflow.model.looks import Plan
from fdrflow.model.names import stored_name
from fdrflow.model.reasons import Code
from fdrflow.model.records import Experiment, Look, Retraction, Standing
from fdrflow.model.sentences import retraction_text
from fdrflow.model.settings import Settings
from fdrflow.model.standing import Assessment
from fdrflow.model.wording import hypothesis_name
from fdrflow.reports.arms import lines_of
from fdrstore.bulk import ROWS_HELD, pieces
from fdrstore.ledger import evidence, watches
from fdrstore.ledger.database import Connection

STATES = (
    *("stop_harm", "check_data", "stop_futile", "roll_back", "reconsider", "review", "ship"),
    *("running", "waiting", "quarantined", "retracted", "near_miss", "inconclusive"),
)
"""The most urgent first."""
DAY = 86_400
_MOST_POINTS, _MOST_PATHS, _MOST_LINES = 40, 6, 200

Clock = Callable[[datetime], int]


def clock_of(config: Config) -> Clock:
    """Return seconds that a browser, reading them as UTC, shows as the project's own time."""
    zone = ZoneInfo(config.timezone or "UTC")
    return lambda time: int(time.astimezone(zone).replace(tzinfo=UTC).timestamp())


def brief(number: float | None, digits: int = 3) -> float | None:
    """Drop the digits that the page has no use for, since they do not compress."""
    rounded = math.nan if number is None else float(f"{number:.{digits}g}")
    return rounded if math.isfinite(rounded) else None


class ExperimentRow(NamedTuple):
    """Families, teams and states are referred to by their numbers."""

    family: int
    team: int
    name: str
    date: int | None
    state: int
    reason: str
    open: int = 0
    launched: int = 0
    effect: float | None = None
    relative: float | None = None
    lines: Sequence[Sequence[object]] = ()
    """Each has the fields of a `Line`."""
    actions: Sequence[str] = ()
    paths: Sequence[object] = ()
    """Each is a name, days and z-scores. The last, if it has no name, is what a ship needs."""


class Listed:
    """All but `rows` is complete once that has been read to its end."""

    def __init__(self, connection: Connection, config: Config, families: Sequence[str]) -> None:
        self.families = {name: number for number, name in enumerate(families)}
        self.teams: list[str] = []
        self.doubted: set[str] = set()
        self.launched: list[Assessment] = []
        self._team_numbers: dict[str, int] = {}
        self._connection, self._clock = connection, clock_of(config)
        self._assessor, self._metrics = Assessor(connection, config), config.metric_rules()

    def rows(self) -> Iterator[ExperimentRow]:
        for keys in pieces(evidence.all_keys(self._connection), ROWS_HELD // 10):
            experiments, earlier = (
                evidence.experiments_of(self._connection, keys),
                defaultdict(list),
            )
            watched = [key for key, one in experiments.items() if one.watches]
            for look in watches.earlier_looks(self._connection, watched, None):
                earlier[look.experiment_key].append(look)
            for key, experiment in experiments.items():
                yield from self._of_experiment(experiment, earlier[key] + experiment.looks)

    def _of_experiment(self, experiment: Experiment, looks: list[Look]) -> Iterator[ExperimentRow]:
        in_order = sorted(experiment.retractions, key=lambda one: one.retracted_at)
        undone = {(one.family, one.experiment_id): one for one in in_order}
        for found in self._assessor.assess(experiment):
            standing = found.standing
            self.doubted |= {one.decision_id for one, _ in found.doubted if one.is_conclusive}
            if found.actions or any(one.verdict == "ship" for one in found.decisions):
                self.launched.append(found)
            earlier = undone.pop((standing.family, standing.experiment_id), None)
            settings = self._assessor.settings_at(standing.family, found.lead and found.lead.epoch)
            yield self._named(
                standing, standing.evidence_at, _state(standing), standing.reason
            )._replace(
                open=int(standing.is_open),
                launched=int(bool(list(launches(found)))),
                effect=brief(standing.effect),
                relative=brief(standing.relative_effect),
                lines=[
                    [brief(cell) if isinstance(cell, float) else cell for cell in line]
                    for line in lines_of(found, settings)[:_MOST_LINES]
                ],
                actions=[
                    *map(retraction_text, filter(None, [earlier])),
                    *map(action_text, found.actions),
                ],
                paths=list(self._paths(standing, looks, settings)) if settings else (),
            )
        for one in undone.values():
            yield self._named(one, one.completed_at, "retracted", retraction_text(one))

    def _named(
        self, one: Standing | Retraction, at: datetime | None, state: str, reason: str
    ) -> ExperimentRow:
        team = self._team_numbers.setdefault(stored_name(one.team), len(self.teams))
        self.teams += [one.team] * (team == len(self.teams))
        family = self.families.setdefault(one.family, len(self.families))
        date = self._clock(at) // DAY if at else None
        return ExperimentRow(family, team, one.experiment_id, date, STATES.index(state), reason)

    def _paths(self, standing: Standing, looks: list[Look], settings: Settings) -> Iterator[object]:
        if not (looks and standing.started_at):
            return
        plan, series = Plan(standing.started_at, standing.planned_end), defaultdict(list)
        for look in map(self._metrics.applied, sorted(looks, key=lambda one: one.completed_at)):
            names = look.family, look.experiment_id, look.role
            z = score(look, settings)
            if names == (standing.family, standing.experiment_id, "primary") and z is not None:
                series[look.variant, look.metric].append(
                    (brief(plan.day(look.completed_at)), brief(z))
                )
        for arm, points in sorted(series.items())[:_MOST_PATHS]:
            thinned = points[:: -math.ceil(len(points) / _MOST_POINTS)][::-1]
            yield hypothesis_name(None, *arm), *zip(*thinned, strict=True)
        if series and plan.end and (standing.threshold or 0) > 0:
            limit, days = (standing.threshold or 0) / len(series), plan.day(plan.end)
            shares = [step / 14 for step in range(1, 15)]
            yield "", [brief(t * days) for t in shares], [brief(z_needed(limit, t)) for t in shares]


def _state(standing: Standing) -> str:
    by_code: dict[str, str] = {Code.NEAR_MISS: "near_miss", Code.QUARANTINED: "quarantined"}
    if standing.reconsider:
        return "reconsider"
    return standing.advice or by_code.get(standing.reason_code, standing.verdict)
