"""Statsig's Console API, version 20240601."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from datetime import UTC, date, datetime, time, timedelta
from typing import Any, Generic, Literal, TypeVar

from pydantic import Field

from fdrflow.model.actions import DECLINED, LAUNCHED
from fdrflow.model.comparisons import both
from fdrflow.model.errors import RefusedError, StorageError
from fdrflow.model.reasons import Code, because
from fdrflow.model.wording import quoted
from fdrflow.read.baselines import Sureness, sureness_of
from fdrflow.read.platform_figures import Figures, from_standard_errors, sides_of
from fdrflow.read.platforms.platform import (
    PAGE,
    Found,
    Label,
    Launch,
    Line,
    Listed,
    Platform,
    Reply,
    UnclearError,
    path_of,
    share,
    within,
)
from fdrflow.read.sides import two_sided, z_of
from fdrstore.sources.http import Api, Rate

_T = TypeVar("_T", bound=Reply)
_ALPHA = 0.05
_UNCORRECTED = {
    "confidence": "95",
    "applyBonferroniPerVariant": "false",
    "applyBonferroniPerMetric": "false",
    "applyBenjaminiHochbergPerVariant": "false",
    "applyBenjaminiHochbergPerMetric": "false",
}
_RUN_IT_AS_FREQUENTIST = "In Statsig, run it again with the analytics type Frequentist"


class Group(Reply):
    name: str
    id: str | None = None
    size: float
    disabled: bool = False


class ChosenMetric(Reply):
    name: str
    type: str


class Experiment(Reply):
    id: str
    description: str
    status: Literal[
        "setup",
        "active",
        "assignment_stopped",
        "experiment_stopped",
        "decision_made",
        "abandoned",
        "archived",
    ]
    last_modified_time: float | None
    tags: list[str]
    team: str | None = None
    owner: str = within("owner", "ownerName", default="")
    groups: list[Group]
    control: str | None = Field(None, alias="controlGroupID")
    launched: str | None = Field(None, alias="launchedGroupID")
    primary_metrics: list[ChosenMetric]
    secondary_metrics: list[ChosenMetric]
    duration: float | None = None
    analytics_type: str | None = None
    sequential_testing: bool = False
    decision_reason: str | None
    start_time: float | None
    end_time: float | None
    decision_time: float | None

    @property
    def stamp(self) -> str:
        return f"{self.last_modified_time} {self.status} {self.launched}"

    @property
    def is_running(self) -> bool:
        """Say whether results still change. A rollout freezes them, whatever the status then is."""
        return self.status in ("active", "assignment_stopped") and not self.launched

    @property
    def analysis(self) -> str:
        return (self.analytics_type or "frequentist").lower()


class Page(Reply):
    data: list[Experiment]
    next_page: str | None = within("pagination", "nextPage")
    total: int | None = within("pagination", "totalItems", default=None)


class Single(Reply, Generic[_T]):
    data: _T


class MetricResult(Reply):
    """One metric's result. `test_std` and `control_std` are the means' standard errors."""

    key: str = Field(alias="metricID")
    metric_name: str
    directionality: Literal["increase", "decrease"]
    absolute_change: float | None = None
    confidence_interval_delta: float | None = None
    sequential_testing_confidence_interval_delta: float | None = None
    test_mean: float | None = None
    control_mean: float | None = None
    test_std: float | None = None
    control_std: float | None = None
    test_units: float | None = None
    control_units: float | None = None
    p_value: float | None = None


class Pulse(Reply):
    ds: date
    primary_metrics: list[MetricResult]
    secondary_metrics: list[MetricResult]
    other_metrics: list[MetricResult] = Field(default_factory=list)


class Statsig(Platform):
    longest_note = 1_000

    def __init__(self, address: str, key: str, timeout: float) -> None:
        headers = {"STATSIG-API-KEY": key, "STATSIG-API-VERSION": "20240601"}
        self.api = Api("Statsig", address, headers, timeout, [Rate(100, 10), Rate(900, 900)])
        self._experiments: dict[str, Experiment] = {}

    def listed(self) -> dict[str, Listed]:
        """Return every experiment by its id. New results change nothing in the list."""
        pages = self.unchanging(self._pages, "/experiments")
        self._experiments = {
            experiment.id: experiment for page in pages for experiment in page.data
        }
        return {
            key: Listed(experiment.stamp, experiment.is_running, not experiment.is_running)
            for key, experiment in self._experiments.items()
        }

    def read(self, key: str, remembered: Mapping[str, Any]) -> Found | None:
        try:
            experiment = self._experiments.get(key) or self._experiment(key)
        except RefusedError:
            return None
        found = Found(key, key, experiment.stamp, tags=experiment.tags)
        found.team = experiment.team or experiment.owner
        found.remembered = _this_run(experiment, remembered)
        if found.remembered["run"] > 1:
            found.run = f"run {found.remembered['run']}"
        if experiment.status == "setup" or not experiment.start_time:
            found.untested, found.is_abandoned = "draft", True  # If it has run, it was reset.
        elif (control := _control(experiment)) is None:
            found.untested = "uncontrolled experiment"
        else:
            self._add_results(found, experiment, control)
        return found

    def description(self, key: str) -> str:
        return self._experiment(key).description

    def describe(self, key: str, text: str) -> None:
        self.api.call("PATCH", path_of(key), body={"description": text})

    def _experiment(self, key: str) -> Experiment:
        return self.get(Single[Experiment], path_of(key)).data

    def _pages(self) -> list[Page]:
        """Ask for pages by number, so that no reply can send the key to another address."""
        pages: list[Page] = []
        while not pages or pages[-1].next_page:
            pages.append(self.get(Page, "/experiments", {"limit": PAGE, "page": len(pages) + 1}))
            if len(pages) > 2 and pages[-1].data == pages[-2].data == pages[-3].data:
                raise StorageError("Statsig's list of experiments never ends")
        return pages

    def _add_results(self, found: Found, experiment: Experiment, control: Group) -> None:
        found.control, found.launch = control.name, _launch(experiment, control)
        found.needs_a_plan = experiment.analysis == "sprt"
        found.started_at = started_at = _time(experiment.start_time or 0)
        if experiment.duration:
            found.planned_end = started_at + timedelta(days=experiment.duration)
        if not experiment.is_running:
            end = experiment.end_time or experiment.decision_time or experiment.last_modified_time
            found.ended_at = _time(end) if end else None
        for arm, pulse in self._pulses(experiment, control):
            measured_at = datetime.combine(pulse.ds + timedelta(days=1), time(), UTC)
            if measured_at > started_at:  # Earlier ones are from before a reset.
                found.measured_at = measured_at
                found.lines += _lines(experiment, found.remembered, control, arm, pulse)

    def _pulses(self, experiment: Experiment, control: Group) -> list[tuple[Group, Pulse]]:
        """Return each arm that ran with its results. A rollout may have resized it to 0."""
        arms = [group for group in experiment.groups if group is not control]
        for _ in range(2):  # Results may be loaded between two requests.
            pulses = [(arm, self._pulse(experiment, control, arm)) for arm in arms]
            ran = [(arm, pulse) for arm, pulse in pulses if arm.size or _has_users(pulse)]
            if len({pulse.ds if pulse else None for _, pulse in ran}) <= 1:
                return [(arm, pulse) for arm, pulse in ran if pulse]
        raise UnclearError("its arms' results are not of one day. Reload them in Statsig")

    def _pulse(self, experiment: Experiment, control: Group, arm: Group) -> Pulse | None:
        query = {"control": control.id or "", "test": arm.id or "", **_UNCORRECTED}
        if experiment.analysis != "frequentist":
            query["cuped"] = "false"  # Its change may hold a prior, so the raw means must do.
        try:
            return self.get(Single[Pulse], f"{path_of(experiment.id)}/pulse_results", query).data
        except RefusedError:
            return None  # It has none yet.


def _this_run(experiment: Experiment, remembered: Mapping[str, Any]) -> dict[str, Any]:
    """Return the run's number, its start, its split, and the groups that were ever disabled.

    A reset keeps the id and starts afresh. A rollout overwrites the split.
    """
    start = None if experiment.status == "setup" else experiment.start_time
    run = dict(remembered) or {"run": 1, "start": None}
    if run["start"] and (start is None or start > run["start"]):
        run = {"run": run["run"] + 1}
    run["start"] = start
    if start and not experiment.launched:
        run.setdefault("sizes", {group.id or "": group.size for group in experiment.groups})
    disabled = {group.name for group in experiment.groups if start and group.disabled}
    run["disabled"] = sorted(disabled.union(run.get("disabled", ())))
    return run


def _control(experiment: Experiment) -> Group | None:
    """Return the group that is chosen as the control, or else the only one that is so named."""
    groups = experiment.groups
    chosen = [group for group in groups if experiment.control and group.id == experiment.control]
    found = chosen or [group for group in groups if sureness_of(group.name) >= Sureness.LABELLED]
    return found[0] if len(found) == 1 else None


def _has_users(pulse: Pulse | None) -> bool:
    return pulse is not None and any(result.test_units for result in pulse.primary_metrics)


def _lines(
    experiment: Experiment, run: Mapping[str, Any], control: Group, arm: Group, pulse: Pulse
) -> Iterator[Line]:
    results = [*pulse.primary_metrics, *pulse.secondary_metrics, *pulse.other_metrics]
    by_key = {result.key: result for result in results}
    primary = _expected(experiment.primary_metrics, pulse.primary_metrics)
    names = primary | _expected(experiment.secondary_metrics, pulse.secondary_metrics)
    names |= {result.key: result.metric_name for result in pulse.other_metrics}
    sizes = run.get("sizes", {})
    exposed = max(map(_units, results), default=0)
    disabled = [group.name for group in (arm, control) if group.name in run["disabled"]]
    doubt = because(Code.ARM_DISABLED, quoted(disabled[0])) if disabled else None
    if _is_of_holdback(experiment, pulse):
        doubt, sizes = because(Code.AFTER_LAUNCH), {}
    for key, name in names.items():
        result, figures, split = by_key.get(key), None, None
        if result:
            figures = _figures(experiment, result)
        if figures and doubt:
            figures = figures._replace(doubt=doubt)
        # A metric of only some users, such as buyers, need not follow the split.
        if result and figures and figures.users and _units(result) == exposed:
            split = share(sizes.get(arm.id), sizes.get(control.id))
        yield Line(
            Label(name, key.removeprefix(f"{name}::")),
            Label(arm.name, arm.id or ""),
            "primary" if key in primary else None,
            result.directionality == "increase" if result else None,
            split,
            figures,
        )


def _is_of_holdback(experiment: Experiment, pulse: Pulse) -> bool:
    """Say whether these results are of a holdback, for which they begin again after a launch."""
    launched_at = experiment.decision_time or experiment.end_time
    if not (experiment.launched and launched_at):
        return False
    # A project's own calendar may be a day ahead of UTC.
    return pulse.ds > _time(launched_at).date() + timedelta(days=1)


def _expected(chosen: Sequence[ChosenMetric], results: Sequence[MetricResult]) -> dict[str, str]:
    """Return the metrics' names by their keys, with those that were chosen and have no result."""
    names = {result.key: result.metric_name for result in results}
    lacking = Counter(metric.name for metric in chosen) - Counter(names.values())
    return names | {
        f"{metric.name}::{metric.type}": metric.name for metric in chosen if metric.name in lacking
    }


def _units(result: MetricResult) -> float:
    return (result.control_units or 0) + (result.test_units or 0)


def _figures(experiment: Experiment, result: MetricResult) -> Figures | None:
    """Work from the difference and its error, since Statsig's p-value may be one-sided."""
    users = both(result.control_units or None, result.test_units or None)
    means = both(result.control_mean, result.test_mean)
    errors = both(result.control_std, result.test_std)
    difference, reach = result.absolute_change, result.confidence_interval_delta or 0
    is_frequentist = experiment.analysis == "frequentist"
    if users and means and errors:
        figures = from_standard_errors(users, means, errors)
        if figures.means and is_frequentist and difference is not None:
            # Under CUPED the errors go with this difference, whether or not the means do.
            figures = figures._replace(means=(means[0], means[0] + difference))
        error = (errors[0] ** 2 + errors[1] ** 2) ** 0.5
    elif difference is not None and reach > 0:
        # Taking an interval for one-sided can only widen the error.
        sides = sides_of(result.p_value or 0, difference, reach) or 1
        error = reach / z_of(_ALPHA / sides)
        doubt = None if is_frequentist else because(Code.MAY_HOLD_A_PRIOR, _RUN_IT_AS_FREQUENTIST)
        figures = Figures(users, means=means, difference=difference, std_error=error, doubt=doubt)
    else:
        return None
    # After the target date Statsig no longer widens its interval, and no more is needed.
    widened = result.sequential_testing_confidence_interval_delta or 0
    if experiment.sequential_testing and difference and error and widened > reach > 0:
        return figures._replace(sequential_p_value=two_sided(difference / error * reach / widened))
    return figures


def _launch(experiment: Experiment, control: Group) -> Launch | None:
    if experiment.status == "abandoned":
        return Launch(DECLINED, "", experiment.decision_reason or "It was abandoned")
    for arm in experiment.groups:
        if experiment.launched and arm.id == experiment.launched:
            reason = experiment.decision_reason or f"{arm.name} was launched"
            if arm is control:
                return Launch(DECLINED, "", reason)
            return Launch(LAUNCHED, arm.name, reason)
    return None


def _time(milliseconds: float) -> datetime:
    return datetime.fromtimestamp(milliseconds / 1000, UTC)
