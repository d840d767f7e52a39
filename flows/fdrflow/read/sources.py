"""The kinds of source. A new kind needs a class here, and its keys in `config/keys.py`."""

import hashlib
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from datetime import datetime, timedelta
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, Protocol

from fdrflow.config import keys, secrets
from fdrflow.config.databases import database_url
from fdrflow.config.keys import Config
from fdrflow.model.errors import SettingNeededError, StorageError
from fdrflow.model.names import derive_id
from fdrflow.model.summary import Findings
from fdrflow.model.table import Table
from fdrflow.model.wording import counted, storable
from fdrflow.read.baselines import Offers, wanted
from fdrflow.read.headers import find_column
from fdrflow.read.interpreter import Interpreter
from fdrflow.read.reader import Reader, ReadRows
from fdrflow.read.rows import Row
from fdrstore.engines import Url
from fdrstore.records import Marker
from fdrstore.sources import files
from fdrstore.sources.listing import Listing, SourceFile
from fdrstore.sources.sql import MOST_WATCHED, Increment, open_relation
from fdrstore.sources.table import TooManyRowsError

if TYPE_CHECKING:
    from pandas import DataFrame


@dataclass(eq=False)
class UnitRead:
    """One file, table, query or frame. `read` is None if only its marker changed."""

    unit_id: str
    source: str
    previous: Marker | None
    marker: Marker
    read: ReadRows | None = None
    whole: bool = True
    watched: Collection[str] = ()
    """The experiments whose every row was read, where the unit was not read whole."""
    passed: bool = False
    """A caller's frame, which no other run can have read, and none can read again."""
    label: str = ""

    @property
    def rows(self) -> list[Row]:
        """Only until they have joined their pull's table."""
        return self.read.rows if self.read else []


@dataclass(eq=False)
class Pull(Findings):
    units: list[UnitRead] = field(default_factory=list)
    gone: dict[str, Marker] = field(default_factory=dict)
    refusals: list[StorageError] = field(default_factory=list)
    """The causes of those failures that are of one file."""
    table: Table[Row] = field(default_factory=lambda: Table(Row))


@dataclass(frozen=True)
class Visit:
    """What a run knows as it comes to a source."""

    reader: Reader
    rules: str
    stored: dict[str, Marker]
    """By the id of each unit that an earlier run read."""
    watched: set[str]
    """The experiments that are waiting or quarantined, if the source `reads_in_part`."""
    latest_completion: datetime
    reconcile: bool
    one_file: bool

    def markers(self, unit_id: str) -> tuple[Marker | None, Marker]:
        """Return a unit's stored marker, and the same again unless all must be read afresh."""
        previous = self.stored.get(unit_id)
        if previous is None or self.reconcile or previous.rules != self.rules:
            return previous, Marker()
        recheck_at = previous.recheck_at
        due = recheck_at is not None and recheck_at <= self.latest_completion.timestamp()
        return previous, Marker() if due else previous

    def marked(self, marker: Marker, read: ReadRows) -> Marker:
        # A row that is quarantined for lying in the future becomes valid with no edit.
        latest = self.latest_completion
        ahead = [row.completed_at for row in read.rows if (row.completed_at or latest) > latest]
        recheck_at = min((time.timestamp() for time in ahead if time), default=None)
        return replace(marker, rules=self.rules, recheck_at=recheck_at)

    def others(self, unit_id: str) -> dict[str, Marker]:
        return {key: marker for key, marker in self.stored.items() if key != unit_id}


class Source(Protocol):
    unit_name: ClassVar[str | None] = None
    """What its units are called, if it may have several."""
    reads_in_part: ClassVar[bool] = False

    def pull(self, visit: Visit) -> Pull:
        """Read what is new, and write nothing."""

    def refuse_unusable(self) -> None:
        """Raise UsageError for a mistake that shows without connecting."""
        return


def source_of(
    config: Config, given: keys.Source, results: "DataFrame | Path | None" = None
) -> Source:
    """`results` is what the caller passed, for the source that has no place of its own."""
    if given.url:
        return Sql(config, given)
    if given.path or isinstance(results, Path):
        return Files(config, given.name, given.path or str(results))
    assert results is not None
    return Frame(config, given.name, results)


@dataclass(eq=False)
class Opened:
    """A file whose rows are named, and yet to be measured."""

    marker: Marker
    tables: list[Interpreter]


@dataclass
class Files(Source):
    config: Config
    name: str
    pattern: str
    unit_name = "file"

    def pull(self, visit: Visit) -> Pull:
        listing = files.list_files(self.config.folder, self.pattern)
        found = Pull(failures=list(map(storable, listing.failures)))
        listed = {derive_id(self.name, storable(file.label)): file for file in listing.files}
        if not listing.failures:
            found.gone = {key: one for key, one in visit.stored.items() if key not in listed}
        opened: dict[str, Opened] = {}
        room = self.config.limits.rows

        def open_all(keys: Iterable[str], *, anyway: bool) -> None:
            nonlocal room
            for key in keys:
                with _noting_failure(found, listed[key]):
                    read = self._open(visit, key, listed[key], room, anyway=anyway)
                    if isinstance(read, Opened):
                        opened[key] = read
                        room -= sum(len(table.rows) for table in read.tables)
                    elif read:
                        found.units.append(read)

        open_all(listed, anyway=False)
        # An experiment's arms may lie in several files, and in one that has not changed.
        arms = Shards({key: one.arms for key, one in visit.stored.items() if key in listed})
        changed = [one.marker.arms for one in opened.values()]
        changed += [visit.stored[key].arms for key in opened if key in visit.stored]
        open_all(sorted(arms.wanting(changed) - opened.keys()), anyway=True)
        due = [key for key in listed if key in opened]
        found.units = [unit for unit in found.units if unit.unit_id not in opened]
        arms = Shards(arms.offers | {key: opened[key].marker.arms for key in due})
        company = {key: sorted(arms.wanted_by(key)) for key in due}
        open_all(sorted(set().union(*company.values()) - opened.keys()), anyway=True)
        for key in due:
            others = [t for other in company[key] if other in opened for t in opened[other].tables]
            with _noting_failure(found, listed[key]):
                read = visit.reader.measure(opened[key].tables, others)
                # A file with no rows is read by every run, so that each can say so.
                marker = visit.marked(opened[key].marker if read.rows else Marker(), read)
                found.units.append(UnitRead(key, self.name, visit.stored.get(key), marker, read))
        found.remarks += (f"{self.name}: {text}" for text in _remarks(listing, found))
        return found

    def _open(
        self, visit: Visit, unit_id: str, file: SourceFile, room: int, *, anyway: bool
    ) -> Opened | UnitRead | None:
        """Return None if it is unchanged, and a UnitRead if only its stamp has changed."""
        previous, trusted = visit.markers(unit_id)
        if not anyway and trusted.stamp and trusted.stamp == file.stamp():
            return None
        content, stamp = file.load(visit.reader.file_options(room))
        digest = hashlib.sha256(content).hexdigest()
        if not anyway and trusted.content == digest:
            return UnitRead(unit_id, self.name, previous, replace(trusted, stamp=stamp))
        folders = file.folders
        if visit.one_file:
            folders = replace(folders, only_if_needed=False)  # Nothing was decided before.
        tables = visit.reader.open_file(content, file.name, storable(file.label), room, folders)
        arms = {key: sureness for table in tables for key, sureness in table.offers.items()}
        return Opened(Marker(stamp=stamp, content=digest, arms=arms), tables)


class Shards:
    """Which files have arms of the same experiments."""

    def __init__(self, offers: dict[str, Offers]) -> None:
        self.offers = offers
        self._holding = defaultdict(set)
        for unit_id, theirs in offers.items():
            for key in theirs:
                self._holding[key].add(unit_id)

    def wanting(self, changed: Iterable[Offers]) -> set[str]:
        return {u for one in changed for u in self._sharing(one) if wanted(self.offers[u], one)}

    def wanted_by(self, unit_id: str) -> set[str]:
        own = self.offers[unit_id]
        return {u for u in self._sharing(own) - {unit_id} if wanted(own, self.offers[u])}

    def _sharing(self, offers: Offers) -> set[str]:
        return {unit_id for key in offers for unit_id in self._holding.get(key, ())}


@contextmanager
def _noting_failure(found: Pull, file: SourceFile) -> Iterator[None]:
    label = storable(file.label)
    try:
        yield
    except TooManyRowsError as error:
        # Taking only the files before it would make every later row late.
        raise SettingNeededError(f"at {label}, {error}") from None
    except StorageError as error:
        found.failures.append(f"{label}: {error}")
        found.refusals.append(error)


def _remarks(listing: Listing, found: Pull) -> Iterator[str]:
    """Say why a source may have given less than was expected of it."""
    if listing.unfinished:
        yield f"passed over as unfinished: {_some(listing.unfinished)}"
    elif not listing.files and not listing.failures:
        yield "no file matches"
    empty = sum(unit.read is not None and not unit.rows for unit in found.units)
    if listing.files and empty == len(listing.files):
        yield f"no row was found in {_some([file.label for file in listing.files])}"


def _some(labels: list[str]) -> str:
    more = f" and {counted(len(labels) - 3, 'other file')}" if len(labels) > 3 else ""
    return storable(", ".join(labels[:3])) + more


@dataclass
class Frame(Source):
    config: Config
    name: str
    frame: "DataFrame"

    def pull(self, visit: Visit) -> Pull:
        from fdrstore.sources.frames import read_frame

        unit_id = derive_id(self.name)
        table = read_frame(self.frame, visit.reader.file_options(self.config.limits.rows))
        read = visit.reader.read_table(table, self.name)
        unit = UnitRead(unit_id, self.name, visit.stored.get(unit_id), Marker(), read, passed=True)
        return Pull([unit], visit.others(unit_id))


@dataclass
class Sql(Source):
    config: Config
    given: keys.Source
    reads_in_part = True

    def refuse_unusable(self) -> None:
        if not secrets.needs_prefect(self.given.url or ""):
            self._url()

    def pull(self, visit: Visit) -> Pull:
        given, unit_id = self.given, derive_id(self.given.name)
        previous, trusted = visit.markers(unit_id)
        # A running experiment may complete without its cursor moving.
        watched = visit.watched | set(trusted.running)
        query = secrets.expand(given.query) if given.query else None
        with open_relation(
            self._url(), table=given.table, schema=given.database_schema, query=query
        ) as relation:
            increment = self._increment(visit.reader, relation.header, trusted.cursor, watched)
            found = relation.read(increment, self.config.limits.rows)
        content = hashlib.sha256()
        for text in sorted(repr(row.cells) for row in found.table.rows):
            content.update(text.encode(errors="replace"))
        if trusted.content == content.hexdigest():
            unit = UnitRead(unit_id, given.name, previous, replace(trusted, cursor=found.cursor))
        else:
            read = visit.reader.read_table(found.table, given.name)
            running = sorted({row.experiment_id for row in read.rows if row.running})
            marker = Marker(
                cursor=found.cursor,
                content=content.hexdigest(),
                running=running[: MOST_WATCHED + 1],
            )
            marker = visit.marked(marker, read)
            unit = UnitRead(unit_id, given.name, previous, marker, read, found.whole, watched)
        empty = found.whole and not found.table.rows
        remarks = [f"{given.name}: the database gives no row"] if empty else []
        return Pull([unit], visit.others(unit_id), remarks=remarks)

    def _url(self) -> Url:
        return database_url(self.config, self.given.url or "", f"the url of {self.given.name}")

    def _increment(
        self, reader: Reader, header: list[str], cursor: dict[str, Any] | None, watched: set[str]
    ) -> Increment | None:
        names = {name: header[index] for name, index in reader.finder.match(header).items()}
        declared = self.given.cursor
        column = header[find_column(header, declared)] if declared else names.get("completed_at")
        if column is None:
            return None
        return Increment(
            cursor_column=column,
            id_column=names.get("experiment_id"),
            completed_column=names.get("completed_at"),
            lookback=timedelta(days=self.given.lookback_days),
            previous=cursor,
            watched=watched,
        )
