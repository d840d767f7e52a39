"""The pull step: reading what is new in one source. Nothing is written here."""

import hashlib
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field, replace
from datetime import timedelta
from pathlib import Path
from typing import TYPE_CHECKING, Any

from fdrflow.config import secrets
from fdrflow.config.databases import database_url
from fdrflow.config.keys import Config, Source
from fdrflow.job import Job
from fdrflow.model.errors import StorageError
from fdrflow.model.names import derive_id
from fdrflow.model.records import Epoch
from fdrflow.model.summary import Findings
from fdrflow.model.wording import counted, storable
from fdrflow.read.headers import find_column
from fdrflow.read.reader import Reader, ReadRows
from fdrflow.read.rows import Row
from fdrstore.ledger import families, intake
from fdrstore.records import Marker, Unit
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

    @property
    def rows(self) -> list[Row]:
        return self.read.rows if self.read else []


@dataclass(eq=False)
class Pull(Findings):
    units: list[UnitRead] = field(default_factory=list)
    gone: dict[str, Marker] = field(default_factory=dict)


def rows_of(pulls: Sequence[Pull]) -> list[Row]:
    return [row for pulled in pulls for unit in pulled.units for row in unit.rows]


def pull(job: Job, source: Source) -> Pull:
    with job.ledger.read() as connection:
        stored = intake.read_units(connection, source.name)
        epochs = families.current_epochs(connection)
        watched = intake.open_experiments(connection, derive_id(source.name)) if source.url else ()
    frozen = {family: epoch.settings for family, epoch in epochs.items()}
    now = min(job.as_of, job.started_at)
    reader = Reader(job.config, source, frozen, standalone=job.one_file, now=now)
    puller = _Puller(job, source, reader, _rules_digest(job.config, source, epochs), stored)
    if source.url:
        return puller.from_sql(set(watched))
    if source.path:
        return puller.from_files(source.path)
    assert job.results is not None
    if isinstance(job.results, Path):
        return puller.from_files(str(job.results))
    return puller.from_frame(job.results)


@dataclass
class _Puller:
    job: Job
    source: Source
    reader: Reader
    rules: str
    stored: dict[str, Unit]

    def from_files(self, pattern: str) -> Pull:
        listing = files.list_files(self.job.config.folder, pattern)
        found = Pull(failures=list(map(storable, listing.failures)))
        if not listing.failures:
            found.gone = {unit_id: unit.marker for unit_id, unit in self.stored.items()}
        room = self.job.config.limits.rows
        for file in listing.files:
            label = storable(file.label)
            unit_id = derive_id(self.source.name, label)
            found.gone.pop(unit_id, None)
            try:
                unit = self._read_file(unit_id, file, label, room)
            except TooManyRowsError as error:
                # Taking only the files before it would make every later row late.
                raise StorageError(f"at {label}, {error}") from None
            except StorageError as error:
                found.failures.append(f"{label}: {error}")
                continue
            if unit:
                found.units.append(unit)
                room -= len(unit.rows)
        found.remarks += (f"{self.source.name}: {text}" for text in _remarks(listing, found))
        return found

    def _read_file(self, unit_id: str, file: SourceFile, label: str, room: int) -> UnitRead | None:
        previous, trusted = self._markers(unit_id)
        if trusted.stamp and trusted.stamp == file.stamp():
            return None
        content, stamp = file.load(self.reader.file_options(room))
        marker = Marker(stamp=stamp, content=hashlib.sha256(content).hexdigest())
        if trusted.content == marker.content:
            return UnitRead(unit_id, self.source.name, previous, replace(trusted, stamp=stamp))
        folders = file.folders
        if self.job.one_file:
            folders = replace(folders, only_if_needed=False)  # Nothing was decided before.
        read = self.reader.read_file(content, file.name, label, room, folders)
        # A file with no rows is read by every run, so that each can say so.
        marker = self._marked(marker if read.rows else Marker(), read)
        return UnitRead(unit_id, self.source.name, previous, marker, read)

    def from_frame(self, frame: "DataFrame") -> Pull:
        from fdrstore.sources.frames import read_frame

        name, unit_id = self.source.name, derive_id(self.source.name)
        table = read_frame(frame, self.reader.file_options(self.job.config.limits.rows))
        read = self.reader.read_table(table, name)
        unit = UnitRead(unit_id, name, self._markers(unit_id)[0], Marker(), read, passed=True)
        return Pull([unit], self._others(unit_id))

    def from_sql(self, watched: set[str]) -> Pull:
        source, config = self.source, self.job.config
        unit_id = derive_id(source.name)
        previous, trusted = self._markers(unit_id)
        # A running experiment may complete without its cursor moving.
        watched |= set(trusted.running)
        url = database_url(config, source.url or "", f"the url of {source.name}")
        query = secrets.expand(source.query) if source.query else None
        with open_relation(
            url, table=source.table, schema=source.database_schema, query=query
        ) as relation:
            increment = self._increment(relation.header, trusted.cursor, watched)
            found = relation.read(increment, config.limits.rows)
        content = hashlib.sha256()
        for text in sorted(repr(row.cells) for row in found.table.rows):
            content.update(text.encode(errors="replace"))
        if trusted.content == content.hexdigest():
            unit = UnitRead(unit_id, source.name, previous, replace(trusted, cursor=found.cursor))
        else:
            read = self.reader.read_table(found.table, source.name)
            running = sorted({row.experiment_id for row in read.rows if row.running})
            marker = Marker(
                cursor=found.cursor,
                content=content.hexdigest(),
                running=running[: MOST_WATCHED + 1],
            )
            marker = self._marked(marker, read)
            unit = UnitRead(unit_id, source.name, previous, marker, read, found.whole, watched)
        empty = found.whole and not found.table.rows
        remarks = [f"{source.name}: the database gives no row"] if empty else []
        return Pull([unit], self._others(unit_id), remarks=remarks)

    def _others(self, unit_id: str) -> dict[str, Marker]:
        return {key: old.marker for key, old in self.stored.items() if key != unit_id}

    def _increment(
        self, header: list[str], cursor: dict[str, Any] | None, watched: set[str]
    ) -> Increment | None:
        names = {name: header[index] for name, index in self.reader.finder.match(header).items()}
        declared = self.source.cursor
        column = header[find_column(header, declared)] if declared else names.get("completed_at")
        if column is None:
            return None
        return Increment(
            cursor_column=column,
            id_column=names.get("experiment_id"),
            completed_column=names.get("completed_at"),
            lookback=timedelta(days=self.source.lookback_days),
            previous=cursor,
            watched=watched,
        )

    def _markers(self, unit_id: str) -> tuple[Marker | None, Marker]:
        """Return a unit's stored marker, and the same again unless all must be read afresh."""
        previous = self.stored[unit_id].marker if unit_id in self.stored else None
        if previous is None or self.job.reconcile or previous.rules != self.rules:
            return previous, Marker()
        recheck_at = previous.recheck_at
        due = recheck_at is not None and recheck_at <= self.job.latest_completion.timestamp()
        return previous, Marker() if due else previous

    def _marked(self, marker: Marker, read: ReadRows) -> Marker:
        # A row that is quarantined for lying in the future becomes valid with no edit.
        latest = self.job.latest_completion
        ahead = [row.completed_at for row in read.rows if (row.completed_at or latest) > latest]
        recheck_at = min((time.timestamp() for time in ahead if time), default=None)
        return replace(marker, rules=self.rules, recheck_at=recheck_at)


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


def _rules_digest(config: Config, source: Source, epochs: dict[str, Epoch]) -> str:
    """Digest whatever could change how an unchanged row is read, checked or warned of."""
    sections = {"": config.defaults, **config.families}
    return derive_id(
        source.model_dump(exclude={"stale_after_days"}, exclude_defaults=True),
        {
            name: [own.procedure, own.alternative, own.expectations]
            for name, own in sections.items()
        },
        config.model_dump(include={"timezone", "allow_new_families", "metrics"}),
        [sorted(config.teams), config.limits.identifier_length],
        {family: epoch.epoch for family, epoch in epochs.items() if epoch.epoch > 1},
    )
