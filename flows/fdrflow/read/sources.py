"""The kinds of source. A new kind needs a class here, and its keys in `config/keys.py`."""

import hashlib
from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from datetime import timedelta
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from fdrflow.config import keys, secrets
from fdrflow.config.databases import database_of, database_url
from fdrflow.config.keys import Config
from fdrflow.model.errors import SettingNeededError, StorageError
from fdrflow.model.names import derive_id
from fdrflow.model.wording import counted, storable
from fdrflow.read.baselines import Offers, wanted
from fdrflow.read.headers import find_column
from fdrflow.read.interpreter import Interpreter
from fdrflow.read.reader import Reader
from fdrflow.read.units import Pull, SourceReader, UnitRead, Visit
from fdrstore.records import Marker
from fdrstore.sources import files
from fdrstore.sources.listing import Listing, Loaded, SourceFile
from fdrstore.sources.sql import MOST_WATCHED, Increment, SqlRead, open_relation
from fdrstore.sources.table import TooManyRowsError
from fdrstore.timeouts import with_timeout

if TYPE_CHECKING:
    from pandas import DataFrame


_TIMEOUT = 1800


def source_of(
    config: Config, given: keys.Source, results: "DataFrame | Path | None" = None
) -> SourceReader:
    """Return the source that `given` configures. One with no place of its own reads `results`."""
    if given.api:
        from fdrflow.read.platforms.source import FromPlatform

        return FromPlatform(config, given)
    if given.url or given.block:
        return Sql(config, given)
    if given.path or isinstance(results, Path):
        return Files(
            config, given.name, given.path or str(results), given.timeout_seconds or _TIMEOUT
        )
    assert results is not None
    return Frame(config, given.name, results)


@dataclass(eq=False)
class Opened:
    """A file whose rows are yet to be measured."""

    marker: Marker
    tables: list[Interpreter]

    @property
    def rows(self) -> int:
        return sum(len(table.origin.table.rows) for table in self.tables)


@dataclass
class Files(SourceReader):
    """The files at a path or URL. Each one that is new or has changed is read in full."""

    config: Config
    name: str
    pattern: str
    timeout: float
    unit_name = "file"

    def pull(self, visit: Visit) -> Pull:
        listing = with_timeout(
            self.timeout, "its folder", partial(files.list_files, self.config.folder, self.pattern)
        )
        found = Pull(failures=list(map(storable, listing.failures)))
        listed = {derive_id(self.name, storable(file.label)): file for file in listing.files}
        if not listing.failures:
            found.gone = {key: marker for key, marker in visit.stored.items() if key not in listed}
        opened: dict[str, Opened] = {}
        room = self.config.limits.rows

        def open_all(keys: Iterable[str], *, anyway: bool) -> None:
            nonlocal room
            for key in keys:
                with _noting_failure(found, listed[key]):
                    read = self._open(visit, key, listed[key], room, anyway=anyway)
                    if isinstance(read, Opened):
                        opened[key] = read
                        room -= read.rows
                    elif read:
                        found.units.append(read)

        open_all(listed, anyway=False)
        # An experiment's arms may lie in several files, and in one that has not changed.
        arms = Shards({key: marker.arms for key, marker in visit.stored.items() if key in listed})
        changed = [file.marker.arms for file in opened.values()]
        changed += [visit.stored[key].arms for key in opened if key in visit.stored]
        open_all(sorted(arms.wanting(changed) - opened.keys()), anyway=True)
        due = [key for key in listed if key in opened]
        found.units = [unit for unit in found.units if unit.unit_id not in opened]
        arms = Shards(arms.offers | {key: opened[key].marker.arms for key in due})
        company = {key: sorted(arms.wanted_by(key)) for key in due}
        open_all(sorted(set().union(*company.values()) - opened.keys()), anyway=True)
        for key in due:
            others = [
                table for other in company[key] if other in opened for table in opened[other].tables
            ]
            with _noting_failure(found, listed[key]):
                read = visit.reader.measure(opened[key].tables, others)
                # A file with no rows is read by every run, so that each can say so.
                marker = visit.marked(opened[key].marker if read.count else Marker(), read)
                found.units.append(UnitRead(key, self.name, visit.stored.get(key), marker, read))
        found.remarks += (f"{self.name}: {text}" for text in _remarks(listing, found))
        return found

    def _open(
        self, visit: Visit, unit_id: str, file: SourceFile, room: int, *, anyway: bool
    ) -> Opened | UnitRead | None:
        """Open a file, unless it is unchanged: return None then, or a UnitRead for a new stamp."""
        previous, trusted = visit.markers(unit_id)

        def load() -> Loaded | None:
            is_known = not anyway and trusted.stamp and trusted.stamp == file.stamp()
            return None if is_known else file.load(visit.reader.file_options(room))

        if (loaded := with_timeout(self.timeout, "the file", load)) is None:
            return None
        content, stamp = loaded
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
        for unit_id, experiments in offers.items():
            for key in experiments:
                self._holding[key].add(unit_id)

    def wanting(self, changed: Iterable[Offers]) -> set[str]:
        """Return the files whose arms may need a baseline from one of the changed files."""
        return {
            other
            for arms in changed
            for other in self._sharing(arms)
            if wanted(self.offers[other], arms)
        }

    def wanted_by(self, unit_id: str) -> set[str]:
        """Return the files that may hold a baseline for this file's arms."""
        own = self.offers[unit_id]
        others = self._sharing(own) - {unit_id}
        return {other for other in others if wanted(own, self.offers[other])}

    def _sharing(self, offers: Offers) -> set[str]:
        return {unit_id for key in offers for unit_id in self._holding.get(key, ())}


@contextmanager
def _noting_failure(found: Pull, file: SourceFile) -> Iterator[None]:
    """Record an error as the failure of one file, so that the others go on."""
    label = storable(file.label)
    try:
        yield
    except TooManyRowsError as error:
        # Taking only the files before it would make every later row late.
        raise SettingNeededError(f"at {label}, {error}") from None
    except StorageError as error:
        found.failures.append(f"{label}: {error}")
        found.refusals.append(error)
    except Exception as error:  # Even a fault of ours or of a library is only this file's.
        found.failures.append(f"{label}: {secrets.describe(error)}")


def _remarks(listing: Listing, found: Pull) -> Iterator[str]:
    """Say why a source may have given less than was expected of it."""
    if listing.unfinished:
        yield f"passed over as unfinished: {_first_few(listing.unfinished)}"
    elif not listing.files and not listing.failures:
        yield "no file matches"
    empty = sum(unit.read is not None and not unit.read.count for unit in found.units)
    if listing.files and empty == len(listing.files):
        yield f"no row was found in {_first_few([file.label for file in listing.files])}"


def _first_few(labels: list[str]) -> str:
    more = f" and {counted(len(labels) - 3, 'other file')}" if len(labels) > 3 else ""
    return storable(", ".join(labels[:3])) + more


@dataclass
class Frame(SourceReader):
    """A DataFrame that the caller passed."""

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
class Sql(SourceReader):
    """A table or query, read from where the last run stopped."""

    config: Config
    given: keys.Source
    reads_in_part = True

    def refuse_unusable(self) -> None:
        if not (self.given.block or secrets.needs_prefect(self.given.url or "")):
            database_url(self.config, self.given.url or "", f"the url of {self.given.name}")

    def pull(self, visit: Visit) -> Pull:
        given, unit_id = self.given, derive_id(self.given.name)
        previous, trusted = visit.markers(unit_id)
        # A running experiment may complete without its cursor moving.
        watched = visit.watched | set(trusted.running)
        query = secrets.expand(given.query) if given.query else None
        url, arguments = database_of(self.config, given, f"the url of {given.name}")

        def read_rows() -> SqlRead:
            with open_relation(
                url,
                table=given.table,
                schema=given.database_schema,
                query=query,
                connect_args=arguments,
            ) as relation:
                increment = self._increment(visit.reader, relation.header, trusted.cursor, watched)
                return relation.read(increment, self.config.limits.rows)

        found = with_timeout(given.timeout_seconds or _TIMEOUT, "the database", read_rows)
        content = hashlib.sha256()
        for text in sorted(repr(row.cells) for row in found.table.rows):
            content.update(text.encode(errors="replace"))
        if trusted.content == content.hexdigest():
            unit = UnitRead(unit_id, given.name, previous, replace(trusted, cursor=found.cursor))
        else:
            read = visit.reader.read_table(found.table, given.name)
            marker = Marker(
                cursor=found.cursor,
                content=content.hexdigest(),
                running=read.running[: MOST_WATCHED + 1],
            )
            marker = visit.marked(marker, read)
            unit = UnitRead(unit_id, given.name, previous, marker, read, found.whole, watched)
        empty = found.whole and not found.table.rows
        remarks = [f"{given.name}: the database gives no row"] if empty else []
        return Pull([unit], visit.others(unit_id), remarks=remarks)

    def _increment(
        self, reader: Reader, header: list[str], cursor: dict[str, Any] | None, watched: set[str]
    ) -> Increment | None:
        names = {name: header[index] for name, index in reader.finder.match(header).items()}
        declared = self.given.cursor
        column = header[find_column(header, declared)] if declared else names.get("completed_at")
        # A sum of segments would lack those that a partial read leaves out.
        if column is None or self.given.add_up:
            return None
        return Increment(
            cursor_column=column,
            id_column=names.get("experiment_id"),
            completed_column=names.get("completed_at"),
            lookback=timedelta(days=self.given.lookback_days),
            previous=cursor,
            watched=watched,
        )
