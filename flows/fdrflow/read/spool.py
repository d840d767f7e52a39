"""Where a source's rows wait between reading and recording: in memory, or if many in a file.

A large table is read in portions of whole experiments. Whatever only the whole table can show, such
as that its p-values are one-sided, is tallied over all of them. Every row is recorded before any is
decided, since a later portion may hold its guardrail. Families are then decided a few at a time, so
memory holds only their facts.
"""

import pickle
import tempfile
import weakref
import zlib
from collections import Counter, defaultdict
from collections.abc import Collection, Mapping
from functools import lru_cache
from operator import attrgetter, itemgetter
from typing import IO

import numpy as np
from numpy.typing import NDArray

from fdrflow.model.records import field_names
from fdrflow.read.rows import Origin, Row

PORTION = 100_000
"""How many rows are read, checked or recorded at once."""

SHELVES = 128


# A row gets its first two fields back from its table.
_values = attrgetter(*field_names(Row)[2:])


@lru_cache(maxsize=10_000)
def shelf_of(family: str) -> int:
    """Return a family's shelf by the start of its name, as the quarantine shortens long names."""
    return zlib.crc32(family[:200].encode(errors="replace")) % SHELVES


class Part:
    """Some rows of one table, with their places in it. A spool may take the `rows` away."""

    def __init__(self, origin: Origin, places: NDArray[np.intp], rows: list[Row]) -> None:
        self.origin, self.places, self.rows = origin, places, rows
        self.ends = np.array([row.completed_at.timestamp() for row in rows if row.completed_at])
        self.running = {row.experiment_id for row in rows if row.running}


class Spool:
    """Keeps rows in a temporary file when they are too many for memory.

    In its file, each family's rows lie on one shelf. A part that nobody owns is left out.
    """

    def __init__(self) -> None:
        self.sizes: Counter[int] = Counter()
        """How many rows each shelf has."""
        self._held: list[Part] = []
        self._rows_held = 0
        self._shelved: list[Part] = []
        self._offsets: dict[int, list[int]] = defaultdict(list)
        self._owners: Mapping[Part, str] = {}
        self._file: IO[bytes] | None = None

    def hold(self, part: Part) -> None:
        if self._rows_held + len(part.rows) > PORTION:
            self._shelve()
        self._held.append(part)
        self._rows_held += len(part.rows)

    def close(self, owners: Mapping[Part, str]) -> None:
        """Take each part's unit, in the order of reading. Few rows stay with their parts."""
        if self._shelved:
            self._shelve()
        self._owners, self._held = owners, []

    def take(self, shelves: Collection[int]) -> list[Row]:
        """Return the rows that lie on these shelves, in the order of reading."""
        origins = dict.fromkeys(part.origin for part in self._owners)
        ranks, found = {origin: rank for rank, origin in enumerate(origins)}, []
        for offset in (offset for shelf in shelves for offset in self._offsets.get(shelf, ())):
            assert self._file is not None
            self._file.seek(offset)
            for number, place, values in pickle.load(self._file):
                if (part := self._shelved[number]) in self._owners:
                    row = Row(part.origin, part.origin.table.rows[place], *values)
                    row.unit_id = self._owners[part]
                    found.append(((ranks[part.origin], place), row))
        return [row for _, row in sorted(found, key=itemgetter(0))]

    def _shelve(self) -> None:
        """Move the rows in memory to the file. If the disk is full, the spool stays as it was."""
        if not self._rows_held:
            return
        if self._file is None:
            self._file = tempfile.TemporaryFile()  # noqa: SIM115 - it lasts as long as the spool
            weakref.finalize(self, self._file.close)
        shelves, offsets = defaultdict(list), {}
        for number, part in enumerate(self._held, len(self._shelved)):
            for place, row in zip(part.places.tolist(), part.rows, strict=True):
                shelves[shelf_of(row.family)].append((number, place, _values(row)))
        for shelf, rows in shelves.items():
            offsets[shelf] = self._file.seek(0, 2)
            pickle.dump(rows, self._file)
        self._file.flush()
        for shelf, offset in offsets.items():
            self._offsets[shelf].append(offset)
            self.sizes[shelf] += len(shelves[shelf])
        for part in self._held:
            part.rows.clear()
        self._shelved += self._held
        self._held, self._rows_held = [], 0
