"""The HTML report: Python gathers its content, and the page's own scripts draw it."""

import base64
import json
import zlib
from collections.abc import Iterable, Iterator, Sequence
from datetime import UTC, date, datetime, time, timedelta
from importlib import resources
from itertools import islice, product
from operator import attrgetter
from typing import Any, NamedTuple
from zoneinfo import ZoneInfo

import jinja2
from pydantic_core import to_json

from fdrflow.config.keys import Config
from fdrflow.deciding.history import FamilyHistory, LaunchedArm, histories
from fdrflow.model.notices import OF_STANDINGS
from fdrflow.model.records import Fact
from fdrflow.model.wording import counted, examples, row_name
from fdrflow.reports.arms import ArmLine, brief, interval
from fdrflow.reports.impact import Group, Impact, Period, Tally, impact_of
from fdrflow.reports.listed import ExperimentRow, Places, experiment_rows
from fdrstore.ledger import notices, runs, standings, units
from fdrstore.ledger.database import Connection
from fdrstore.records import Run

_ROWS_PER_PIECE = 10_000
_MOST_FAILURES, _MOST_QUARTERS = 5, 8
_SCRIPTS = ("content", "pictures", "panel", "page")
_DAY = timedelta(days=1)


class NamedPeriod(NamedTuple):
    name: str
    first: date
    last: date


class LaunchRow(NamedTuple):
    family: int
    team: int
    date: str | None
    is_advised: bool


class ImpactRow(NamedTuple):
    """The impact of one period and team (None is all), as an interval is no sum of its parts."""

    family: int
    team: int | None
    period: int | None
    metric: str
    launches: int
    no_harm: int
    note: str | None
    is_relative: bool
    effect: float | None
    low: float | None
    high: float | None
    steps: list[tuple[str, float | None]]
    """Each launch's date and lift, in order. They add up to `effect`."""
    holdout: dict[str, object] | None


class NoteRow(NamedTuple):
    family: int
    team: int
    date: str | None
    name: str
    text: str


def gather(
    config: Config, connection: Connection, failures: Sequence[str] | None
) -> dict[str, Any]:
    """Return all that the page shows. `failures` stand in for those of the last run."""
    places = Places(ZoneInfo(config.timezone or "UTC"))
    last = runs.last_run(connection)
    now = (last.as_of if last else datetime.now(UTC)).astimezone(places.zone)
    found = [history for history in histories(connection, config) if history.launches]
    launches = [launch for history in found for launch in history.launches]
    launched = {(launch.standing.family, launch.standing.experiment_id) for launch in launches}
    tables = {
        "experiments": _pack(ExperimentRow, experiment_rows(connection, config, places, launched)),
        "launches": _pack(LaunchRow, _launch_rows(launches, places)),
    }
    dates = sorted(places.dates)
    periods = _periods(now.date(), dates)
    impacts = _impact_rows(Tally(connection), found, periods, places)
    tables["impacts"] = _pack(ImpactRow, sorted(impacts, key=lambda row: -row.launches))
    tables["fixes"] = _pack(NoteRow, _fixes(connection, places))
    tables["warnings"] = _pack(NoteRow, _warnings(connection, places))
    return {
        "as_of": f"As of {now.day} {now:%b %Y, %H:%M %Z}",
        "timezone": places.zone.key,
        "alerts": list(_alerts(config, connection, last, failures)),
        "families": list(places.families),
        "teams": places.teams,
        "dates": dates[:1] + dates[-1:],
        "periods": [period._asdict() for period in periods],
        "line_fields": ArmLine._fields,
        "tables": tables,
    }


def render(content: dict[str, Any]) -> str:
    def asset(name: str) -> str:
        return (resources.files("fdrflow.reports") / name).read_text("utf-8")

    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined)
    data = json.dumps(content, separators=(",", ":"), default=date.isoformat)
    return environment.from_string(asset("report.html")).render(
        content,
        # With no "<" left in it, no name can close the script element that holds the data.
        data=data.replace("<", r"\u003c"),
        style=asset("report.css"),
        scripts=[asset(f"{name}.js") for name in _SCRIPTS],
    )


def _pack(kind: Any, rows: Iterable[tuple[object, ...]]) -> tuple[Sequence[str], list[str]]:
    """Return a table's fields and pieces. A piece is JSON columns, deflated and in base 64."""
    rest, pieces = iter(rows), []
    while some := list(islice(rest, _ROWS_PER_PIECE)):
        columns = to_json(list(zip(*some, strict=True)))
        pieces.append(base64.b64encode(zlib.compress(columns, level=4)).decode())
    return kind._fields, pieces


def _periods(today: date, dates: Sequence[str]) -> list[NamedPeriod]:
    """Return the recent days, and the latest quarters that have any of these dates."""
    periods = [NamedPeriod(f"Last {days} days", today - days * _DAY, today) for days in (30, 90)]
    quarters = {(day.year, (day.month + 2) // 3) for day in map(date.fromisoformat, dates)}
    for year, quarter in sorted(quarters, reverse=True)[:_MOST_QUARTERS]:
        following = date(year + quarter // 4, 3 * quarter % 12 + 1, 1)
        periods.append(
            NamedPeriod(f"Q{quarter} {year}", date(year, 3 * quarter - 2, 1), following - _DAY)
        )
    return periods


def _launch_rows(launches: Sequence[LaunchedArm], places: Places) -> Iterator[LaunchRow]:
    for launch in launches:
        place = places.of(launch.standing.family, launch.team, launch.completed_at)
        yield LaunchRow(*place, not launch.is_against_advice)


def _impact_rows(
    tally: Tally, found: Sequence[FamilyHistory], periods: Sequence[NamedPeriod], places: Places
) -> Iterator[ImpactRow]:
    spans: dict[int | None, Period] = {None: Period()}
    for number, (_, first, last) in enumerate(periods):
        midnights = (datetime.combine(day, time(), places.zone) for day in (first, last + _DAY))
        spans[number] = Period(*midnights)
    for (period, span), by_team, history in product(spans.items(), (False, True), found):
        for group in tally.groups(history, span, by_team=by_team, only_launches=True):
            if (impact := impact_of(history, group)).shipped:
                yield _impact_row(impact, group, period, places)


def _impact_row(impact: Impact, group: Group, period: int | None, places: Places) -> ImpactRow:
    is_relative = impact.relative_sum is not None
    total, low, high = map(brief, impact.figures)
    steps = []
    for launch in sorted(group.launches, key=attrgetter("completed_at")):
        if launch.history:
            lift = launch.result.relative_effect if is_relative else launch.result.effect
            if low is not None:
                lift = launch.history.adjusted(launch.place, relative=is_relative)
            steps.append((places.date(launch.completed_at), brief(lift)))
    return ImpactRow(
        places.family(impact.family),
        None if group.team is None else places.team(group.team),
        period,
        impact.metric,
        impact.shipped,
        impact.no_harm,
        impact.note,
        is_relative,
        total,
        low,
        high,
        steps,
        _holdout(group.holdout, is_relative=is_relative) if group.holdout else None,
    )


def _holdout(row: Fact, *, is_relative: bool) -> dict[str, object] | None:
    effect, low, high = interval(row, is_relative=is_relative)
    if effect is None:
        return None
    return {"name": row.experiment_id, "effect": effect, "low": low, "high": high}


def _fixes(connection: Connection, places: Places) -> Iterator[NoteRow]:
    for entry in standings.quarantined(connection):
        text = f"{entry.source} {entry.position}: {entry.reason}"
        yield NoteRow(*places.of(entry.family, entry.team, entry.seen_at), row_name(entry), text)


def _warnings(connection: Connection, places: Places) -> Iterator[NoteRow]:
    for warning in notices.warnings(connection):
        if warning.kind not in OF_STANDINGS:
            place = places.of(warning.family, warning.team, warning.seen_at)
            yield NoteRow(*place, "", warning.text)


def _alerts(
    config: Config, connection: Connection, last: Run | None, failures: Sequence[str] | None
) -> Iterator[str]:
    """Say what went wrong in the last run, or else why there is no verdict to show."""
    if last is None:
        if not standings.all_keys(connection):
            yield "No run has happened yet. Start one with `fdrflow run`."
        return
    failures = last.summary.get("failures", []) if failures is None else failures
    yield from (f"Part of the last run failed: {failure}" for failure in failures[:_MOST_FAILURES])
    if failures or standings.has_usable(connection):
        return
    sources = examples([source.name for source in config.sources]) or "its sources"
    if unusable := standings.count_quarantined(connection):
        yield f"No result could be used. See the {counted(unusable, 'row')} to fix below."
    elif units.read_units(connection):
        yield f"There is no result in {sources}. `fdrflow check` shows how they are read."
    else:
        yield f"The last run found nothing: no file matches {sources}. Try `fdrflow check`."
