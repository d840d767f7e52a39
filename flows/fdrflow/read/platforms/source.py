"""A platform as a source. Each experiment is a unit, which is followed through its life there."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, replace
from datetime import datetime, timedelta

from fdrflow.config import keys, secrets
from fdrflow.config.keys import Config
from fdrflow.model.errors import ReadingError, StorageError, UsageError
from fdrflow.model.names import derive_id, stored_name
from fdrflow.model.wording import counted, storable
from fdrflow.read.cells import parse_name
from fdrflow.read.platforms.comparisons import Comparisons
from fdrflow.read.platforms.growthbook import GrowthBook
from fdrflow.read.platforms.platform import Found, Listed, Platform, UnclearError
from fdrflow.read.platforms.statsig import Statsig
from fdrflow.read.reader import ReadRows
from fdrflow.read.units import Pull, SourceReader, UnitRead, Visit
from fdrstore.records import Marker, Remote
from fdrstore.sources.table import TooManyRowsError

_PLATFORMS: dict[str | None, type[Platform]] = {"growthbook": GrowthBook, "statsig": Statsig}
_LAG = timedelta(days=1)
"""Results from this close to an experiment's end are its last."""
_GRACE = timedelta(days=3)
"""How long after its end newer results are waited for."""
_LONGEST_WAIT = timedelta(days=30)
"""How long a missing or early result is asked for again."""
_TIMEOUT = 60
_BACKLOG_CALLS = 800
"""How many requests one run spends on ended experiments: under 15 minutes at either rate limit."""
_WHY_UNTESTED = {
    "ended experiment": " with no results",
    "uncontrolled experiment": " (choose a control group on the platform)",
}


def platform_of(given: keys.Source) -> Platform:
    key = secrets.expand(given.api_key or "", secret=True).strip()
    secrets.hide(key)
    if not (key.isascii() and key.isprintable() and key):
        raise UsageError(
            f"the `api_key` of {given.name} is empty, or has a character that no key has"
        )
    return _PLATFORMS[given.format](given.api or "", key, given.timeout_seconds or _TIMEOUT)


@dataclass
class FromPlatform(SourceReader):
    config: Config
    given: keys.Source
    unit_name = "experiment"

    def refuse_unusable(self) -> None:
        if not secrets.needs_prefect(self.given.api_key or ""):
            platform_of(self.given)

    def pull(self, visit: Visit) -> Pull:
        """Read each experiment that may have changed. What was read before a failure is kept."""
        name, platform = self.given.name, platform_of(self.given)
        listed, pulled = platform.listed(), Pull()
        known = {mark.remote.id: mark.remote for mark in visit.stored.values() if mark.remote}
        owners = {remote.name: remote.id for remote in known.values()}
        current, backlog = self._due(visit, listed, known)
        passed_over, line_count, calls_before_backlog = Counter[str](), 0, 0
        for number, key in enumerate([*current, *backlog]):
            if number <= len(current):
                calls_before_backlog = platform.api.calls
            if platform.api.calls - calls_before_backlog >= _BACKLOG_CALLS and not visit.reconcile:
                left = counted(len(current) + len(backlog) - number, "ended experiment")
                pulled.remarks.append(f"{name}: {left} will be read by later runs")
                break
            before = known.get(key)
            try:
                found = platform.read(key, before.remembered if before else {})
                if found is None:
                    if before is None:
                        continue
                    found = _deleted(before)
                pulled.units.append(unit := self._unit(visit, platform, found, owners))
            except (UnclearError, ReadingError) as error:
                pulled.failures.append(storable(f"{name}: {key}: {error}"))
                continue
            except StorageError as error:
                pulled.failures.append(storable(f"{name}: {error}"))
                break
            if unit.read and not found.lines and (found.untested or found.ended_at):
                passed_over[found.untested or "ended experiment"] += 1
            line_count += len(found.lines)
            if line_count > self.config.limits.rows:
                raise TooManyRowsError
        own_id, marker = derive_id(name), Marker(rules=visit.rules)
        pulled.units.append(UnitRead(own_id, name, visit.stored.get(own_id), marker, ReadRows()))
        if passed_over:
            kinds = (
                counted(count, kind) + _WHY_UNTESTED.get(kind, "")
                for kind, count in sorted(passed_over.items())
            )
            pulled.remarks.append(f"{name}: not tested: {', '.join(kinds)}")
        return pulled

    def _due(
        self, visit: Visit, listed: Mapping[str, Listed], known: Mapping[str, Remote]
    ) -> tuple[list[str], list[str]]:
        """Return the ids to read tonight, and those of ended experiments that can wait."""
        current = [key for key, remote in known.items() if remote.is_open and key not in listed]
        backlog = []
        for key, entry in listed.items():
            remote = visit.markers(derive_id(self.given.name, key))[1].remote
            is_unchanged = remote and remote.stamp == entry.stamp and entry.stamp_follows_results
            if remote and is_unchanged and not remote.is_unsettled:
                continue
            if entry.is_running or (key in known and known[key].stamp != entry.stamp):
                current.append(key)
            else:
                backlog.append(key)
        # Those that were never read come first, so that the ones that are asked for every night
        # cannot crowd them out.
        return current, sorted(backlog, key=known.__contains__)

    def _unit(
        self, visit: Visit, platform: Platform, found: Found, owners: dict[str, str]
    ) -> UnitRead:
        source, now = self.given.name, visit.reader.now
        unit_id, end = derive_id(source, found.id), _end(found, now)
        previous, trusted = visit.markers(unit_id)
        before = previous.remote if previous and previous.remote else None
        remote = self._remote(found, before if before and before.is_read else None, owners, now)
        metrics = self.config.metric_rules(remote.family)
        rows = Comparisons(platform.api.name, found, remote, end, metrics)
        content = rows.fingerprint()
        if content == trusted.content:
            return UnitRead(unit_id, source, previous, replace(trusted, remote=remote))
        read = rows.read(visit.reader, f"{source}/{remote.name}")
        marker = visit.marked(Marker(stamp="", content=content, remote=remote), read)
        return UnitRead(unit_id, source, previous, marker, read)

    def _remote(
        self, found: Found, before: Remote | None, owners: dict[str, str], now: datetime
    ) -> Remote:
        """Return what to remember. `owners` has the id that each name belongs to, and gains one."""
        # Under another name or family it would be tested a second time.
        name = before.name if before else parse_name(storable(found.name))
        if owners.setdefault(name, found.id) != found.id:
            name = f"{name} ({found.id})"
        family = (
            before.family if before and self._is_allowed(before.family) else self._family(found)
        )
        experiment_id = f"{name} ({found.run})" if found.run else name
        # One that is reported again is no longer abandoned, and so can be once more.
        revived = experiment_id if found.lines else None
        abandoned = [run for run in before.abandoned if run != revived] if before else []
        same_run = before if before and before.experiment_id == experiment_id else None
        is_given_up = found.is_abandoned and not found.lines
        if before and before.is_open and (is_given_up or not same_run):
            abandoned.append(before.experiment_id)
        end = _end(found, now)
        is_open = end is None
        if not found.lines:
            is_open = bool(same_run and same_run.is_open and not is_given_up)
        is_awaited = end != found.ended_at or any(not line.figures for line in found.lines)
        longest_wait = _LONGEST_WAIT if found.lines else _GRACE
        launch = None
        if found.launch:
            launch = [*map(storable, found.launch), (found.ended_at or now).isoformat()]
        return Remote(
            found.id,
            found.stamp,
            name,
            family,
            experiment_id,
            is_read=bool(found.lines or before),
            is_unsettled=bool(
                is_awaited and found.ended_at and now < found.ended_at + longest_wait
            ),
            launch=launch,
            is_open=is_open,
            was_seen_running=bool(same_run and same_run.was_seen_running)
            or bool(found.lines and not found.ended_at),
            abandoned=abandoned,
            remembered=found.remembered,
        )

    def _family(self, found: Found) -> str:
        named = (stored_name(storable(tag)) for tag in (*sorted(found.tags), found.project))
        declared = (name for name in named if name in self.config.families)
        return next(declared, stored_name(self.given.family or "default"))

    def _is_allowed(self, family: str) -> bool:
        config = self.config
        return family in config.families or config.allow_new_families or not config.families


def _deleted(remote: Remote) -> Found:
    """Return what is left of an experiment that its platform no longer has."""
    run = remote.experiment_id.removeprefix(remote.name).strip(" ()")
    found = Found(remote.id, remote.name, "", "deleted experiment", run, is_abandoned=True)
    return replace(found, remembered=remote.remembered)


def _end(found: Found, now: datetime) -> datetime | None:
    """Return when its results ended. Those that nobody refreshed end when they were made."""
    end, measured_at = found.ended_at, found.measured_at
    if end is None or measured_at is None:
        return None
    if measured_at >= end - _LAG:
        return end
    return measured_at if now >= end + _GRACE else None
