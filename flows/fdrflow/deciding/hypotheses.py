"""From a family's waiting rows to its hypotheses, and the windows in which they are tested."""

from bisect import bisect_right
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from datetime import UTC, date, datetime, time, timedelta
from functools import lru_cache
from itertools import groupby, starmap
from operator import attrgetter
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np

from fdrcore.combining import COMBINATIONS, one_sided
from fdrflow.deciding.budget import Deposits, Overlaps
from fdrflow.model.claims import hypothesis_of, stand_in
from fdrflow.model.metrics import is_gain
from fdrflow.model.names import Direction, combined_id, derive_id, harm_id
from fdrflow.model.records import (
    ORDER_OF_TESTING,
    Copy,
    Hypothesis,
    Member,
    Quarantined,
)
from fdrflow.model.registration import UNREPORTED
from fdrflow.model.settings import Settings
from fdrflow.model.table import Table

SettingsOf = Mapping[str, Settings]
"""By family."""


def hypotheses_of(
    rows: Table[Copy], settings: SettingsOf, held: Iterable[Quarantined], claims: Sequence[Member]
) -> tuple[Table[Hypothesis], Table[Member]]:
    """Return each row as a hypothesis, or under `combine` each experiment, in order of testing.

    `claims` are the rows of the experiments that are their families' unit.
    """
    combined = rows.among("family", [name for name, one in settings.items() if one.combined])
    single = rows[~combined]
    members = Table.joined(Member, [_members(rows[combined], held), Table.of(Member, claims)])
    found = lone(single, single.column("hypothesis_id"), settings), combine(members, settings)
    return Table.joined(Hypothesis, found).sorted_by(*ORDER_OF_TESTING), members


def lone(results: Table[Any], ids: list[str], settings: SettingsOf) -> Table[Hypothesis]:
    return _sided(
        results.cast(Hypothesis, decision_id=ids, direction=None, members=0, claims=0), settings
    )


def _sided(found: Table[Hypothesis], settings: SettingsOf) -> Table[Hypothesis]:
    """Give each the budget that it spends. One with no sign goes with the better ones."""
    separate = found.among("family", [name for name, one in settings.items() if one.separate])
    if not (unsided := separate & ~found.flags("direction")).any():
        return found
    worse = (is_gain(*sign) is False for sign in found.each("effect", "higher_is_better"))
    sides = np.where(list(worse), Direction.WORSE.value, Direction.BETTER.value).astype(object)
    found = found.replace(direction=np.where(unsided, sides, found.column("direction")).tolist())
    # One that was never reported may have either sign, so it is two.
    twins = found[unsided & found.among("source", [UNREPORTED])]
    ids = [derive_id(key, Direction.WORSE.value) for key in twins.column("decision_id")]
    return Table.joined(Hypothesis, [found, twins.replace(decision_id=ids, direction="worse")])


def combine(members: Table[Member], settings: SettingsOf) -> Table[Hypothesis]:
    """Return each experiment's hypothesis, or with separate directions one for each.

    It is the row with the smallest p-value, with the whole experiment's p-value and time.
    """
    whole = members.among("family", [name for name, one in settings.items() if one.by_experiment])
    by_id = groupby(members[whole].sorted_by("decision_id"), attrgetter("family", "decision_id"))
    experiments = [hypothesis_of(list(theirs), settings[key[0]]) for key, theirs in by_id]
    members = members[~whole].sorted_by("quarantined", *ORDER_OF_TESTING)
    drivers: list[int] = []
    made = []
    for names, theirs in members.grouped("family", "experiment_id").items():
        rules, p_values = settings[names[0]], members.at("p_value", theirs)
        questions: list[tuple[str, str | None, Any]] = [(combined_id(*names), None, p_values)]
        if rules.separate and len(theirs) > 1:
            # Sending the experiment to the side of its smallest p-value would not be valid.
            gains = map(
                is_gain, members.at("effect", theirs), members.at("higher_is_better", theirs)
            )
            sided = one_sided(p_values, [{True: 1, False: -1, None: 0}[one] for one in gains])
            ids = combined_id(*names), harm_id(*names)
            questions = list(zip(ids, map(str, Direction), map(list, sided), strict=True))
        held, end = members.at("quarantined", theirs), max(members.at("completed_at", theirs))
        for key, side, asked in questions:
            drivers.append(min(zip(held, asked, theirs, strict=True))[-1])
            made.append((key, side, float(COMBINATIONS[rules.combine](asked)), end, len(theirs)))
    fields = "decision_id", "direction", "p_value", "completed_at", "members"
    columns = dict(zip(fields, map(list, zip(*made, strict=True)), strict=False))
    combined = _sided(members[drivers].cast(Hypothesis, **columns, claims=0), settings)
    return Table.joined(Hypothesis, [combined, Table.of(Hypothesis, experiments)])


def _members(valid: Table[Copy], held: Iterable[Quarantined]) -> Table[Member]:
    wholes = list(starmap(combined_id, valid.each("family", "experiment_id")))
    members = valid.cast(Member, decision_id=wholes, quarantined=False, cautions=(), share=None)
    missing = {one.hypothesis_id: one for one in reversed(list(held)) if one.role == "primary"}
    for key in missing.keys() & members.distinct("hypothesis_id"):
        del missing[key]
    concerned = members[members.among("experiment_id", [e.experiment_id for e in missing.values()])]
    models = {(one.family, one.experiment_id): one for one in concerned.firsts("decision_id")}
    stand_ins = [
        stand_in(model, entry)
        for entry in missing.values()
        if (model := models.get((entry.family, entry.experiment_id)))
    ]
    return Table.joined(Member, [members, Table.of(Member, stand_ins)])


@dataclass(slots=True)
class Window:
    start: datetime
    end: datetime
    positions: list[int]
    """Of its hypotheses, in their table."""
    overlaps: Overlaps | None = None
    night: Deposits | None = None


def closed_windows(
    hypotheses: Table[Hypothesis],
    positions: list[int],
    settings: Settings,
    decided_through: datetime | None,
    as_of: datetime,
) -> list[Window]:
    """Return the windows that end by `as_of` and hold one of these hypotheses, oldest first."""
    times = hypotheses.at("completed_at", positions)
    if settings.batch == "run":
        due, start = bisect_right(times, as_of), decided_through or (times or [as_of])[0]
        return [Window(start, max(start, times[due - 1]), positions[:due])] if due else []
    grouped = defaultdict(list)
    for position, completed_at in zip(positions, times, strict=True):
        grouped[window_of(completed_at, settings, decided_through)].append(position)
    return [Window(start, end, rows) for (start, end), rows in grouped.items() if end <= as_of]


def window_of(
    completed_at: datetime, settings: Settings, decided_through: datetime | None
) -> tuple[datetime, datetime]:
    """Return a row's day or week. A late row joins the one after the last that was decided."""
    zone = ZoneInfo(settings.timezone)
    if decided_through and completed_at < decided_through:
        completed_at = decided_through
    return _around(completed_at.astimezone(zone).date(), settings.batch, zone)


@lru_cache(maxsize=4096)
def _around(day: date, batch: str, zone: ZoneInfo) -> tuple[datetime, datetime]:
    if batch == "week":
        day -= timedelta(days=day.weekday())
    length = timedelta(days=7 if batch == "week" else 1)
    return _midnight(day, zone), _midnight(day + length, zone)


def _midnight(day: date, zone: ZoneInfo) -> datetime:
    return datetime.combine(day, time(), zone).astimezone(UTC)
