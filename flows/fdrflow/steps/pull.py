"""Reading what is new in one source. Nothing is written here."""

import hashlib
import os
from collections.abc import Collection
from dataclasses import dataclass, field
from datetime import timedelta
from pathlib import Path
from typing import Any

from fdrflow.config import secrets
from fdrflow.config.databases import database_url
from fdrflow.config.model import Config
from fdrflow.config.sources import Source
from fdrflow.domain.escaping import storable
from fdrflow.reading.columns import find_column
from fdrflow.reading.reader import Reader, ReadRows
from fdrflow.reading.rows import Row
from fdrflow.steps.job import Job
from fdrstore.bulk import Record
from fdrstore.errors import StorageError
from fdrstore.identifiers import derive_id
from fdrstore.ledger import families, intake
from fdrstore.sources import files
from fdrstore.sources.sql import MOST_WATCHED, Increment, open_relation
from fdrstore.sources.table import TooManyRowsError

Marker = dict[str, Any]
"""What a unit held when it was read, and under which rules."""


@dataclass(eq=False)
class UnitRead:
    """One file, table or query. `read` is None if only its marker changed."""

    unit_id: str
    source: str
    previous: Marker | None
    marker: Marker
    read: ReadRows | None = None
    whole: bool = True
    watched: Collection[str] = ()
    """The experiments whose every row was read, where the unit was not read whole."""

    @property
    def rows(self) -> list[Row]:
        return self.read.rows if self.read else []


@dataclass(eq=False)
class Pull:
    units: list[UnitRead] = field(default_factory=list)
    gone: dict[str, Marker] = field(default_factory=dict)
    failures: list[str] = field(default_factory=list)
    remarks: list[str] = field(default_factory=list)

    @property
    def rows(self) -> list[Row]:
        return [row for unit in self.units for row in unit.rows]


def pull(job: Job, source: Source) -> Pull:
    with job.ledger.read() as connection:
        stored = intake.read_units(connection, source.name)
        epochs = families.current_epochs(connection)
        watched = intake.open_experiments(connection, derive_id(source.name)) if source.url else ()
    rules = _rules_digest(job.config, source, epochs)
    puller = _Puller(
        job,
        source,
        Reader(job.config, source, {name: one["settings"] for name, one in epochs.items()}),
        rules,
        stored,
    )
    return puller.from_files(source.path) if source.path else puller.from_sql(set(watched))


@dataclass
class _Puller:
    job: Job
    source: Source
    reader: Reader
    rules: str
    stored: dict[str, Record]

    def from_files(self, pattern: str) -> Pull:
        folder = self.job.config.folder
        found = Pull(gone={unit_id: unit["marker"] for unit_id, unit in self.stored.items()})
        paths = files.find_files(folder, pattern)
        if not paths:
            found.remarks.append(f"{self.source.name}: no file matches")
        room = self.job.config.limits.rows
        for path in paths:
            label = storable(os.path.relpath(path, folder) if folder in path.parents else str(path))
            unit_id = derive_id(self.source.name, label)
            found.gone.pop(unit_id, None)
            try:
                unit = self._read_file(unit_id, path, label, room)
            except TooManyRowsError as error:
                # Taking only the files before it would make every later row late.
                raise StorageError(f"at {label}, {error}") from None
            except StorageError as error:
                found.failures.append(f"{label}: {error}")
                continue
            if unit:
                found.units.append(unit)
                room -= len(unit.rows)
        return found

    def _read_file(self, unit_id: str, path: Path, label: str, room: int) -> UnitRead | None:
        previous, trusted = self._markers(unit_id)
        stamp = files.stamp(path)
        if trusted.get("stamp") == stamp:
            return None
        content = files.load(path, self.reader.file_options(room))
        marker = {"stamp": stamp, "content": hashlib.sha256(content).hexdigest()}
        if trusted.get("content") == marker["content"]:
            return UnitRead(unit_id, self.source.name, previous, trusted | marker)
        read = self.reader.read_file(content, path, label, room)
        return UnitRead(unit_id, self.source.name, previous, self._marked(marker, read), read)

    def from_sql(self, watched: set[str]) -> Pull:
        source, config = self.source, self.job.config
        unit_id = derive_id(source.name)
        previous, trusted = self._markers(unit_id)
        # A running experiment may complete without its cursor moving.
        watched |= set(trusted.get("running", ()))
        url = database_url(config, source.url or "", f"the url of {source.name}")
        query = secrets.expand(source.query) if source.query else None
        with open_relation(
            url, table=source.table, schema=source.database_schema, query=query
        ) as relation:
            increment = self._increment(relation.header, trusted.get("cursor"), watched)
            found = relation.read(increment, config.limits.rows)
        content = hashlib.sha256()
        for text in sorted(repr(row.cells) for row in found.table.rows):
            content.update(text.encode(errors="replace"))
        marker: Marker = {"cursor": found.cursor, "content": content.hexdigest()}
        if trusted.get("content") == marker["content"]:
            unit = UnitRead(unit_id, source.name, previous, trusted | marker)
        else:
            read = self.reader.read_table(found.table, source.name)
            running = sorted({row.experiment_id for row in read.rows if row.running})
            marker = self._marked(marker, read) | {"running": running[: MOST_WATCHED + 1]}
            unit = UnitRead(unit_id, source.name, previous, marker, read, found.whole, watched)
        gone = {key: old["marker"] for key, old in self.stored.items() if key != unit_id}
        return Pull([unit], gone)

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
        previous: Marker | None = self.stored.get(unit_id, {}).get("marker")
        if previous is None or self.job.reconcile or previous.get("rules") != self.rules:
            return previous, {}
        recheck_at = previous["recheck_at"]
        due = recheck_at is not None and recheck_at <= self.job.latest_completion.timestamp()
        return previous, {} if due else previous

    def _marked(self, marker: Marker, read: ReadRows) -> Marker:
        # A row that is quarantined for lying in the future becomes valid with no edit.
        latest = self.job.latest_completion.timestamp()
        times = (row.completed_at.timestamp() for row in read.rows if row.completed_at)
        recheck_at = min((time for time in times if time > latest), default=None)
        return marker | {"rules": self.rules, "recheck_at": recheck_at}


def _rules_digest(config: Config, source: Source, epochs: dict[str, Record]) -> str:
    """Digest whatever could change how an unchanged row is read or checked."""
    sections = {"": config.defaults, **config.families}
    return derive_id(
        source.model_dump(exclude={"stale_after_days"}, exclude_defaults=True),
        {
            name: [own.procedure, own.alternative, own.expectations]
            for name, own in sections.items()
        },
        [config.timezone, config.allow_new_families, config.limits.identifier_length],
        {family: epoch["epoch"] for family, epoch in epochs.items() if epoch["epoch"] > 1},
    )
