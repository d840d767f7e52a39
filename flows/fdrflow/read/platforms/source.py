"""A platform as a source. Each experiment is a unit, and is read as that platform's export."""

from collections import Counter
from dataclasses import dataclass, replace
from datetime import datetime, timedelta

from fdrflow.config import keys, secrets
from fdrflow.config.keys import Config
from fdrflow.model.errors import ReadingError, UsageError
from fdrflow.model.names import derive_id, stored_name
from fdrflow.model.wording import counted, storable
from fdrflow.read.cells import parse_name
from fdrflow.read.platforms.growthbook import GrowthBook
from fdrflow.read.platforms.platform import Found, Platform
from fdrflow.read.platforms.statsig import Statsig
from fdrflow.read.presets import PRESETS
from fdrflow.read.reader import ReadRows
from fdrflow.read.units import Pull, Source, UnitRead, Visit
from fdrstore.records import Marker, Remote
from fdrstore.sources.table import RawRow, RawTable, TooManyRowsError

_PLATFORMS: dict[str | None, type[Platform]] = {"growthbook": GrowthBook, "statsig": Statsig}
_LAG = timedelta(days=1)
"""Results from this close to an experiment's end are its last."""
_GRACE = timedelta(days=3)
"""How long after its end newer results are waited for."""
_LONGEST_WAIT = timedelta(days=30)
"""How long a missing or early result is asked for again."""
_TIMEOUT = 60


def platform_of(given: keys.Source) -> Platform:
    key = secrets.expand(given.api_key or "", secret=True).strip()
    secrets.hide(key)
    if not (key.isascii() and key.isprintable() and key):
        raise UsageError(
            f"the `api_key` of {given.name} is empty, or has a character that no key has"
        )
    return _PLATFORMS[given.format](given.api or "", key, given.timeout_seconds or _TIMEOUT)


@dataclass
class FromPlatform(Source):
    config: Config
    given: keys.Source
    unit_name = "experiment"

    def refuse_unusable(self) -> None:
        if not secrets.needs_prefect(self.given.api_key or ""):
            platform_of(self.given)

    def pull(self, visit: Visit) -> Pull:
        name, platform = self.given.name, platform_of(self.given)
        trusted = {key: visit.markers(key)[1] for key in visit.stored}
        own_id, known = derive_id(name), [one.remote for one in trusted.values() if one.remote]
        # Whatever has to be read afresh is found by listing everything.
        is_sound = own_id in trusted and all(one.rules for one in trusted.values())
        changes = platform.changes(
            trusted[own_id].cursor if is_sound else None,
            {one.id: one.stamp for one in known},
            {one.id for one in known if one.is_unsettled},
        )
        if sum(len(one.lines) for one in changes.found) > self.config.limits.rows:
            raise TooManyRowsError
        pulled = Pull(failures=[storable(f"{name}: {text}") for text in changes.failures])
        taken = {one.remote.name: one.remote.id for one in visit.stored.values() if one.remote}
        cursor, passed_over = changes.cursor, Counter[str]()
        for found in sorted(changes.found, key=lambda one: one.id):
            try:
                pulled.units.append(unit := self._unit(visit, found, taken))
            except ReadingError as error:
                pulled.failures.append(storable(f"{name}: {found.name}: {error}"))
                cursor = {}
                continue
            if unit.read and not found.lines and (found.untested or found.ended_at):
                passed_over[found.untested or "ended experiment"] += 1
        marker = Marker(rules=visit.rules, cursor=cursor or None)
        pulled.units.append(UnitRead(own_id, name, visit.stored.get(own_id), marker, ReadRows()))
        if passed_over:
            kinds = (
                counted(count, kind) + " with no results" * kind.startswith("ended")
                for kind, count in sorted(passed_over.items())
            )
            pulled.remarks.append(f"{name}: not tested: {', '.join(kinds)}")
        return pulled

    def _unit(self, visit: Visit, found: Found, taken: dict[str, str]) -> UnitRead:
        unit_id, now = derive_id(self.given.name, found.id), visit.reader.now
        previous, trusted = visit.markers(unit_id)
        before = (
            previous.remote if previous and previous.remote and previous.remote.is_read else None
        )
        # Under another name or family it would be tested a second time.
        name = before.name if before else parse_name(storable(found.name))
        if taken.setdefault(name, found.id) != found.id:
            name = f"{name} ({found.id})"
        family = (
            before.family if before and self._is_allowed(before.family) else self._family(found)
        )
        end = _end(found, now)
        is_awaited = end != found.ended_at or any(line.lack for line in found.lines)
        patience = _LONGEST_WAIT if found.lines else _GRACE
        remote = Remote(
            found.id,
            found.stamp,
            name,
            family,
            # A new phase starts its data afresh, so it is another experiment.
            name + f" (phase {found.phase})" * (found.phase > 1),
            is_read=bool(found.lines or before),
            is_unsettled=bool(is_awaited and found.ended_at and now < found.ended_at + patience),
            launch=[*map(storable, found.launch), (found.ended_at or now).isoformat()]
            if found.launch
            else None,
        )
        table = self._table(found, remote, end, now)
        content = derive_id(found.untested, bool(end), repr([row.cells for row in table.rows]))
        if content == trusted.content:
            return UnitRead(unit_id, self.given.name, previous, replace(trusted, remote=remote))
        read = visit.reader.read_table(table, f"{self.given.name}/{name}")
        marker = visit.marked(Marker(stamp="", content=content, remote=remote), read)
        return UnitRead(unit_id, self.given.name, previous, marker, read)

    def _family(self, found: Found) -> str:
        named = (stored_name(storable(one)) for one in (*sorted(found.tags), found.project))
        declared = (one for one in named if one in self.config.families)
        return next(declared, stored_name(self.given.family or "default"))

    def _is_allowed(self, family: str) -> bool:
        config = self.config
        return family in config.families or config.allow_new_families or not config.families

    def _table(self, found: Found, remote: Remote, end: datetime | None, now: datetime) -> RawTable:
        assert self.given.format
        theirs, metrics = PRESETS[self.given.format].columns, self.config.metric_rules()
        measured_at = min(found.measured_at or now, now)
        # A plan that is first seen after it was overrun says nothing of when anybody looked.
        is_overrun = end and found.planned_end and end > found.planned_end
        common = {
            "experiment_id": remote.experiment_id,
            "family": remote.family,
            "team": found.team,
            "project": found.project,
            "started_at": found.started_at,
            "planned_end": None if is_overrun else found.planned_end,
            "completed_at": end,
            "ds": max(measured_at, end or measured_at),
        }
        records, places = [], []
        for line in found.lines:
            role = line.role or metrics.setting(line.metric, "role") or "secondary"
            if role != "secondary" or not line.lack:
                own = line._asdict()
                cells, lack = own.pop("cells"), own.pop("lack")
                records.append({theirs.get(k, k): v for k, v in (common | own).items()} | cells)
                places.append(f"{line.metric}, {line.variant}" + f" (it has {lack})" * bool(lack))
        columns = (theirs[name] for name in ("effect", "p_value"))
        header = list(dict.fromkeys((*(name for one in records for name in one), *columns)))
        rows = [
            RawRow(storable(place), [one.get(name) for name in header])
            for place, one in zip(places, records, strict=True)
        ]
        return RawTable(header if rows else [], rows)


def _end(found: Found, now: datetime) -> datetime | None:
    """Return when its results ended. Those that nobody refreshed end when they were made."""
    end, measured_at = found.ended_at, found.measured_at
    if end is None or measured_at is None:
        return None
    if measured_at >= end - _LAG:
        return end
    return measured_at if now >= end + _GRACE else None
