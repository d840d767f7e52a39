"""The kinds of source. A new kind needs a class here, and its keys in `config/keys.py`."""

import hashlib
from collections.abc import Collection, Iterator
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
from fdrflow.read.headers import find_column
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
    needs_setting: bool = False
    """Whether a setting can mend one of its failures."""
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


@dataclass
class Files(Source):
    config: Config
    name: str
    pattern: str
    unit_name = "file"

    def pull(self, visit: Visit) -> Pull:
        listing = files.list_files(self.config.folder, self.pattern)
        found = Pull(failures=list(map(storable, listing.failures)))
        if not listing.failures:
            found.gone = dict(visit.stored)
        room = self.config.limits.rows
        for file in listing.files:
            label = storable(file.label)
            unit_id = derive_id(self.name, label)
            found.gone.pop(unit_id, None)
            try:
                unit = self._read(visit, unit_id, file, room)
            except TooManyRowsError as error:
                # Taking only the files before it would make every later row late.
                raise SettingNeededError(f"at {label}, {error}") from None
            except StorageError as error:
                found.failures.append(f"{label}: {error}")
                found.needs_setting |= isinstance(error, SettingNeededError)
                continue
            if unit:
                found.units.append(unit)
                room -= len(unit.rows)
        found.remarks += (f"{self.name}: {text}" for text in _remarks(listing, found))
        return found

    def _read(self, visit: Visit, unit_id: str, file: SourceFile, room: int) -> UnitRead | None:
        previous, trusted = visit.markers(unit_id)
        if trusted.stamp and trusted.stamp == file.stamp():
            return None
        content, stamp = file.load(visit.reader.file_options(room))
        marker = Marker(stamp=stamp, content=hashlib.sha256(content).hexdigest())
        if trusted.content == marker.content:
            return UnitRead(unit_id, self.name, previous, replace(trusted, stamp=stamp))
        folders = file.folders
        if visit.one_file:
            folders = replace(folders, only_if_needed=False)  # Nothing was decided before.
        read = visit.reader.read_file(content, file.name, storable(file.label), room, folders)
        # A file with no rows is read by every run, so that each can say so.
        marker = visit.marked(marker if read.rows else Marker(), read)
        return UnitRead(unit_id, self.name, previous, marker, read)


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
