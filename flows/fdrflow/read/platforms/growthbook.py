"""GrowthBook's REST API."""

from collections.abc import Collection, Iterator, Mapping
from datetime import datetime
from functools import cached_property
from typing import Annotated, Any, Generic, Literal, TypeVar
from urllib.parse import quote

from pydantic import AliasChoices, AwareDatetime, BeforeValidator, Field

from fdrflow.model.actions import DECLINED, LAUNCHED
from fdrflow.model.errors import RefusedError, StorageError
from fdrflow.read.platforms.platform import (
    MOST_LISTINGS,
    PAGE,
    Changes,
    Found,
    Launch,
    Line,
    Platform,
    Reply,
    parsed,
    share,
)
from fdrstore.sources.http import Api, Query, Rate

_T = TypeVar("_T", bound=Reply)
_Time = Annotated[AwareDatetime | None, BeforeValidator(lambda text: text or None)]
_UNTESTED = {"multi-armed-bandit": "bandit"}
_LISTS = ("experiments", "experimentResults", "metrics", "factMetrics", "projects")


class Page(Reply, Generic[_T]):
    items: list[_T] = Field(validation_alias=AliasChoices(*_LISTS))
    total: int
    has_more: bool
    next_offset: int | None


class Variation(Reply):
    variation_id: str
    name: str


class Weight(Reply):
    variation_id: str
    weight: float


class Phase(Reply):
    date_started: _Time
    date_ended: _Time
    traffic_split: list[Weight]


class Named(Reply):
    metric_id: str


class Settings(Reply):
    sequential_testing_enabled: bool = False
    goals: list[Named]
    guardrails: list[Named]
    secondary_metrics: list[Named]


class Outcome(Reply):
    conclusions: str
    released_variation_id: str
    exclude_from_payload: bool


class Schedule(Reply):
    stop_at: _Time = None


class Experiment(Reply):
    id: str
    tracking_key: str
    date_updated: AwareDatetime
    type: str
    status: Literal["draft", "running", "stopped"]
    project: str
    description: str
    tags: list[str]
    owner: str
    owner_email: str = ""
    variations: list[Variation]
    phases: list[Phase]
    settings: Settings
    result_summary: Outcome | None = None
    status_update_schedule: Schedule | None = None

    @property
    def untested(self) -> str:
        if self.type != "standard":
            return _UNTESTED.get(self.type, self.type)
        return "draft" if self.status == "draft" or not self.phases else ""


class Analysis(Reply):
    engine: Literal["bayesian", "frequentist"]
    numerator: float
    mean: float
    stddev: float
    percent_change: float
    ci_low: float
    ci_high: float
    p_value: float = 0
    chance_to_beat_control: float | None = None


class Arm(Reply):
    variation_id: str
    users: float | None = None
    analyses: list[Analysis] = Field(min_length=1)


class Measured(Reply):
    metric_id: str
    variations: list[Arm]


class Dimension(Reply):
    metrics: list[Measured]


class Result(Reply):
    experiment_id: str
    date_updated: AwareDatetime
    phase: int
    results: list[Dimension]


class Whole(Reply):
    experiment: Experiment
    result: Result | None = None


class Behavior(Reply):
    goal: Literal["increase", "decrease"]


class Project(Reply):
    id: str
    name: str


class Metric(Project):
    behavior: Behavior


class FactMetric(Project):
    inverse: bool


class Group(Reply):
    id: str
    metrics: list[str]


class Groups(Reply):
    metric_groups: list[Group]


class GrowthBook(Platform):
    longest_note = 10_000

    def __init__(self, address: str, key: str, timeout: float) -> None:
        headers = {"Authorization": f"Bearer {key}"}
        self.api = Api("GrowthBook", address, headers, timeout, Rate(60, 60))

    def changes(
        self,
        cursor: Mapping[str, Any] | None,
        stamps: Mapping[str, str],
        unsettled: Collection[str],
    ) -> Changes:
        """A new snapshot moves an experiment's `dateUpdated` too."""
        since = datetime.fromisoformat(cursor["updated"]) if cursor else None
        listed = self._updated_since(since)
        due = {
            key: Whole(experiment=one)
            for key, one in listed.items()
            if stamps.get(key) != one.date_updated.isoformat() or key in unsettled
        }
        newest = max((one.date_updated for one in listed.values()), default=since)
        singly = {key for key, one in due.items() if not one.experiment.untested}
        if len(singly) > 2 + len(stamps) / PAGE:
            for result in self._all(Result, "/experiments/results"):
                if result.experiment_id in singly:
                    due[result.experiment_id].result = result
            # One that changed meanwhile may have been missed, or paired with other results.
            later = self._updated_since(newest)
            singly = {key for key, one in later.items() if one != listed.get(key)}
        for key in sorted({*singly, *(key for key in unsettled if key not in due)}):
            if whole := self._whole(key, listed.get(key)):
                due[key] = whole
        position = {"updated": newest.isoformat()} if newest else {}
        return Changes(list(map(self._found, due.values())), position)

    def description(self, experiment: str) -> str:
        """Its conclusions can be written but not always read, so notes go in the description."""
        return parsed(
            self.api, Whole, self.api.call("GET", _path(experiment))
        ).experiment.description

    def describe(self, experiment: str, text: str) -> None:
        self.api.call("POST", _path(experiment), body={"description": text})

    def _updated_since(self, since: datetime | None) -> dict[str, Experiment]:
        """An update moves an experiment to the front, where a second look finds it."""
        found: dict[str, Experiment] = {}
        query = {"sortBy": "dateUpdated", "sortOrder": "desc"}
        for _ in range(MOST_LISTINGS):
            pages = []
            for page in self._pages(Experiment, "/experiments", query):
                pages.append(page)
                found |= {
                    one.id: one
                    for one in page.items
                    if one.date_updated >= (since or one.date_updated)
                }
                if since and page.items and page.items[-1].date_updated < since:
                    break
            if len(pages) == 1:
                return found
            if len({page.total for page in pages}) == 1 and pages[0].items:
                since = pages[0].items[0].date_updated
                if all(one.date_updated == since for one in pages[0].items):
                    return found  # More than a page share one time, as after an import.
        raise _restless()

    def _all(self, kind: type[_T], path: str) -> list[_T]:
        """A deletion between two pages would hide an item."""
        for _ in range(MOST_LISTINGS):
            pages = list(self._pages(kind, path, {}))
            if len({page.total for page in pages}) == 1:
                return [item for page in pages for item in page.items]
        raise _restless()

    def _pages(self, kind: type[_T], path: str, query: Query) -> Iterator[Page[_T]]:
        offset = 0
        while True:
            content = self.api.call("GET", path, {**query, "limit": PAGE, "offset": offset})
            yield (page := parsed(self.api, Page[kind], content))  # type: ignore[valid-type]
            if not page.has_more:  # An empty page is not the end.
                return
            if (page.next_offset or 0) <= offset:
                raise StorageError(f"GrowthBook's {path} has more, but names no next page")
            offset = page.next_offset or 0

    def _whole(self, key: str, listed: Experiment | None) -> Whole | None:
        try:
            return parsed(self.api, Whole, self.api.call("GET", f"{_path(key)}/results"))
        except RefusedError as error:
            # It answers 400 to everything, so only its words tell these apart.
            if "No results found" in str(error):
                return Whole(experiment=listed) if listed else None
            if "Could not find experiment" in str(error):
                return None
            raise

    @cached_property
    def _metrics(self) -> dict[str, tuple[str, bool]]:
        """Each one's name, and whether higher is better."""
        older = self._all(Metric, "/metrics")
        return {one.id: (one.name, one.behavior.goal == "increase") for one in older} | {
            one.id: (one.name, not one.inverse) for one in self._all(FactMetric, "/fact-metrics")
        }

    @cached_property
    def _groups(self) -> dict[str, list[str]]:
        found = parsed(self.api, Groups, self.api.call("GET", "/metric-groups"))
        return {one.id: one.metrics for one in found.metric_groups}

    @cached_property
    def _projects(self) -> dict[str, str]:
        return {one.id: one.name for one in self._all(Project, "/projects")}

    def _found(self, whole: Whole) -> Found:
        one, result = whole.experiment, whole.result
        found = Found(one.id, one.tracking_key or one.id, one.untested)
        found.stamp = one.date_updated.isoformat()
        if found.untested:
            return found
        phase, schedule = one.phases[-1], one.status_update_schedule
        found.phase, found.team, found.tags = (
            len(one.phases),
            one.owner_email or one.owner,
            one.tags,
        )
        found.project = one.project and self._projects.get(one.project, one.project)
        found.started_at = phase.date_started
        found.planned_end = schedule.stop_at if schedule else None
        if one.status == "stopped":
            found.ended_at, found.launch = phase.date_ended or one.date_updated, _launch(one)
        if result and result.phase == len(one.phases) - 1 and len(result.results) == 1:
            found.measured_at = result.date_updated
            found.lines = list(self._lines(one, result.results[0]))
        return found

    def _lines(self, one: Experiment, result: Dimension) -> Iterator[Line]:
        settings, measured = one.settings, {m.metric_id: m.variations for m in result.metrics}
        weights = {arm.variation_id: arm.weight for arm in one.phases[-1].traffic_split}
        arms = [arm for arm in one.variations if weights.get(arm.variation_id)]
        named = {None: settings.secondary_metrics, "guardrail": settings.guardrails}
        roles = {
            key: role
            for role, theirs in (named | {"primary": settings.goals}).items()
            for metric in theirs
            for key in self._members(metric.metric_id)
        }
        for key, role in roles.items():
            name, higher = self._metrics.get(key, (key, None))
            figures = {arm.variation_id: arm for arm in measured.get(key, ())}
            for arm in arms:
                is_control, theirs = arm is one.variations[0], figures.get(arm.variation_id)
                cells: dict[str, object] = {"is_baseline": is_control}
                lack = "no result" if theirs is None else "no direction" * (higher is None)
                if theirs and not lack:
                    cells |= _cells(theirs, is_control, settings.sequential_testing_enabled)
                split = share(
                    weights[arm.variation_id], weights.get(one.variations[0].variation_id)
                )
                yield Line(
                    name, arm.name, role, higher, None if is_control or lack else split, cells, lack
                )

    def _members(self, key: str) -> list[str]:
        return [key] if key in self._metrics else self._groups.get(key, [key])


def _cells(arm: Arm, is_control: bool, is_sequential: bool) -> dict[str, object]:
    """It sends 0 for whatever is missing or infinite, and for a p-value under 1e-20."""
    found = arm.analyses[0]
    cells: dict[str, object] = {
        "users": arm.users,
        "totalValue": found.numerator,
        "perUserValue": found.mean,
        "perUserValueStdDev": found.stddev,
    }
    if is_control or not (found.ci_low and found.ci_high):
        return cells
    cells |= {
        "percentChange": found.percent_change,
        "percentChangeCILower": found.ci_low,
        "percentChangeCIUpper": found.ci_high,
    }
    if found.engine == "bayesian":
        return cells | {"chanceToBeatControl": found.chance_to_beat_control}
    column = "sequentialPValue" if is_sequential else "percentChangePValue"
    return cells | {column: found.p_value or None}


def _launch(one: Experiment) -> Launch | None:
    """Only a rollout counts. A winner that was declared may never have been launched."""
    outcome = one.result_summary
    for arm in one.variations if outcome and not outcome.exclude_from_payload else ():
        if outcome and arm.variation_id == outcome.released_variation_id:
            reason = outcome.conclusions or f"{arm.name} was rolled out"
            is_control = arm is one.variations[0]
            return (
                Launch(DECLINED, "", reason) if is_control else Launch(LAUNCHED, arm.name, reason)
            )
    return None


def _path(experiment: str) -> str:
    return f"/experiments/{quote(experiment, safe='')}"


def _restless() -> StorageError:
    return StorageError(
        "GrowthBook's lists kept changing as they were read. The next run asks again"
    )
