"""Statsig's Console API, version 20240601."""

from collections.abc import Collection, Iterator, Mapping
from contextlib import suppress
from datetime import UTC, date, datetime, time, timedelta
from typing import Any, Generic, Literal, TypeVar
from urllib.parse import quote

from pydantic import Field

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
_RUNNING = ("active", "assignment_stopped")
_UNDECIDED = ("setup", *_RUNNING, "experiment_stopped")
_CORRECTIONS = ("Bonferroni", "BenjaminiHochberg")
_PLAIN = {"confidence": "95"} | {
    f"apply{kind}Per{part}": "false" for kind in _CORRECTIONS for part in ("Variant", "Metric")
}


class Group(Reply):
    name: str
    id: str | None = None
    size: float


class Named(Reply):
    name: str


class Owner(Reply):
    owner_name: str = ""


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
    owner: Owner | None = None
    groups: list[Group]
    control: str | None = Field(None, alias="controlGroupID")
    launched: str | None = Field(None, alias="launchedGroupID")
    primary_metrics: list[Named]
    secondary_metrics: list[Named]
    duration: float | None = None
    sequential_testing: bool = False
    decision_reason: str | None
    start_time: float | None
    end_time: float | None
    decision_time: float | None

    @property
    def stamp(self) -> str:
        return f"{self.last_modified_time} {self.status} {self.launched}"


class Pagination(Reply):
    next_page: str | None
    total_items: int | None = None


class Page(Reply):
    data: list[Experiment]
    pagination: Pagination


class One(Reply, Generic[_T]):
    data: _T


class Measured(Reply):
    metric_name: str
    directionality: Literal["increase", "decrease"]
    absolute_change: float | None = None
    confidence_interval_delta: float | None = None
    sequential_testing_confidence_interval_delta: float | None = None
    test_mean: float | None = None
    control_mean: float | None = None
    test_units: float | None = None
    control_units: float | None = None
    p_value: float | None = None


class Pulse(Reply):
    ds: date
    primary_metrics: list[Measured]
    secondary_metrics: list[Measured]
    other_metrics: list[Measured] = Field(default_factory=list)


class Statsig(Platform):
    longest_note = 1_000

    def __init__(self, address: str, key: str, timeout: float) -> None:
        headers = {"STATSIG-API-KEY": key, "STATSIG-API-VERSION": "20240601"}
        # Only changes are limited: to 100 in 10 seconds, and to 900 in 15 minutes.
        self.api = Api("Statsig", address, headers, timeout, Rate(10, 10), free_reads=True)

    def changes(
        self,
        cursor: Mapping[str, Any] | None,
        stamps: Mapping[str, str],
        unsettled: Collection[str],
    ) -> Changes:
        """It cannot list by change, so this takes the undecided, the new and the just decided."""
        day = (datetime.now(UTC) - timedelta(days=2)).date()
        if cursor:
            listed = self._listed({"status": list(_UNDECIDED)})
            listed |= self._listed({"createdStartDate": cursor["day"]})
        else:
            listed = self._listed({})
        for key in sorted({*(cursor["open"] if cursor else ()), *unsettled} - listed.keys()):
            with suppress(RefusedError):  # It was deleted.
                listed[key] = self._experiment(key)
        changes, still_open = Changes([], {}), []
        for key, one in listed.items():
            is_open = one.status in _UNDECIDED
            if stamps.get(key) != one.stamp or one.status in _RUNNING or key in unsettled:
                try:
                    changes.found.append(self._found(one))
                except _UnclearError as error:
                    changes.failures.append(f"{key}: {error}")
                    is_open = True
            still_open += [key] * is_open
        changes.cursor = {"day": day.isoformat(), "open": sorted(still_open)}
        return changes

    def description(self, experiment: str) -> str:
        return self._experiment(experiment).description

    def describe(self, experiment: str, text: str) -> None:
        self.api.call("PATCH", _path(experiment), body={"description": text})

    def _experiment(self, key: str) -> Experiment:
        return parsed(self.api, One[Experiment], self.api.call("GET", _path(key))).data

    def _listed(self, query: Query) -> dict[str, Experiment]:
        """Pages are asked for by number, so that no reply can send the key to another address."""
        for _ in range(MOST_LISTINGS):
            pages: list[Page] = []
            while not pages or pages[-1].pagination.next_page:
                paging = {"limit": PAGE, "page": len(pages) + 1}
                content = self.api.call("GET", "/experiments", {**query, **paging})
                pages.append(parsed(self.api, Page, content))
                if len(pages) > 2 and pages[-1].data == pages[-2].data == pages[-3].data:
                    raise StorageError("Statsig's list of experiments never ends")
            if len({page.pagination.total_items for page in pages}) == 1:
                return {one.id: one for page in pages for one in page.data}
        raise StorageError("Statsig's list kept changing as it was read. The next run asks again")

    def _found(self, one: Experiment) -> Found:
        is_draft = one.status == "setup" or not one.start_time
        found = Found(one.id, one.id, "draft" * is_draft, stamp=one.stamp, tags=one.tags)
        if is_draft:
            return found
        found.team = one.team or (one.owner.owner_name if one.owner else "")
        found.started_at = _time(one.start_time)
        if found.started_at and one.duration:
            found.planned_end = found.started_at + timedelta(days=one.duration)
        if one.status not in _RUNNING:
            found.ended_at = _time(one.end_time or one.decision_time or one.last_modified_time)
        control = next((group for group in one.groups if group.id == one.control), None)
        if control is None or one.control is None:
            raise _UnclearError("it names no control group. Choose one in Statsig")
        found.launch = _launch(one)
        arms = [group for group in one.groups if group is not control and group.size]
        pulses = [self._pulse(one, control, arm) for arm in arms]
        if len({pulse and pulse.ds for pulse in pulses}) > 1:  # They were loaded meanwhile.
            pulses = [self._pulse(one, control, arm) for arm in arms]
        if len({pulse and pulse.ds for pulse in pulses}) > 1:
            raise _UnclearError("its arms' results are not of one day. Reload them in Statsig")
        for arm, pulse in zip(arms, pulses, strict=True):
            if pulse:
                found.measured_at = datetime.combine(pulse.ds + timedelta(days=1), time(), UTC)
                found.lines += _lines(one, control, arm, pulse)
        return found

    def _pulse(self, one: Experiment, control: Group, arm: Group) -> Pulse | None:
        query = {"control": control.id or "", "test": arm.id or "", **_PLAIN}
        try:
            content = self.api.call("GET", f"{_path(one.id)}/pulse_results", query)
        except RefusedError:
            return None  # It has none yet.
        return parsed(self.api, One[Pulse], content).data


class _UnclearError(StorageError):
    """It concerns one experiment, and the others go on."""


def _lines(one: Experiment, control: Group, arm: Group, pulse: Pulse) -> Iterator[Line]:
    given = {
        m.metric_name: m
        for m in (*pulse.other_metrics, *pulse.secondary_metrics, *pulse.primary_metrics)
    }
    primary = {m.metric_name for m in pulse.primary_metrics} | {m.name for m in one.primary_metrics}
    for name in dict.fromkeys((*given, *sorted(primary), *(m.name for m in one.secondary_metrics))):
        role, measured = "primary" if name in primary else None, given.get(name)
        cells: dict[str, object] = {"controlGroupName": control.name}
        if measured is None or measured.absolute_change is None:
            yield Line(name, arm.name, role, None, None, cells, "no result")
            continue
        cells |= _cells(measured, measured.absolute_change, one.sequential_testing)
        higher = measured.directionality == "increase"
        yield Line(name, arm.name, role, higher, share(arm.size, control.size), cells)


def _cells(one: Measured, effect: float, is_sequential: bool) -> dict[str, object]:
    """Its `testStd` and `controlStd` are standard errors, and are left out."""
    cells: dict[str, object] = {
        "absoluteDelta": effect,
        "absoluteDeltaPValue": one.p_value,
        "useSequential": is_sequential,
        "controlUnits": one.control_units,
        "testUnits": one.test_units,
        "control_mean": one.control_mean,
        "treatment_mean": one.test_mean,
    }
    reach = one.confidence_interval_delta or 0
    if is_sequential and (watched := one.sequential_testing_confidence_interval_delta or 0) > reach:
        # It gives no sequential p-value, so the interval is tested.
        reach, cells["absoluteDeltaPValue"] = watched, None
        cells |= {"sequentialLower": effect - reach, "sequentialUpper": effect + reach}
    return cells | ({"ci_lower": effect - reach, "ci_upper": effect + reach} if reach > 0 else {})


def _launch(one: Experiment) -> Launch | None:
    arm = next((group for group in one.groups if one.launched and group.id == one.launched), None)
    if one.status == "abandoned":
        return Launch(DECLINED, "", one.decision_reason or "It was abandoned")
    if arm is None:
        return None
    reason = one.decision_reason or f"{arm.name} was launched"
    return (
        Launch(DECLINED, "", reason)
        if arm.id == one.control
        else Launch(LAUNCHED, arm.name, reason)
    )


def _time(milliseconds: float | None) -> datetime | None:
    return datetime.fromtimestamp(milliseconds / 1000, UTC) if milliseconds else None


def _path(experiment: str) -> str:
    return f"/experiments/{quote(experiment, safe='')}"
