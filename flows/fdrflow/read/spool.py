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
from functools import cached_property, lru_cache
from operator import attrgetter
from typing import IO

import numpy as np

from fdrflow.model.records import field_names
from fdrflow.read.rows import Origin, Row

PORTION = 100_000
"""How many rows are read, checked or recorded at once."""

SHELVES = 128

_values = attrgetter(*(name for name in field_names(Row) if name not in ("origin", "original")))


@lru_cache(maxsize=10_000)
def shelf_of(family: str) -> int:
    """Return a family's shelf by the start of its name, as the quarantine shortens long names."""
    return zlib.crc32(family[:200].encode(errors="replace")) % SHELVES


class Part:
    """Some rows of one table. Once they are shelved, each family's lie together in a file."""

    def __init__(self, origin: Origin, rows: list[Row]) -> None:
        self.origin, self.rows, self.count = origin, rows, len(rows)
        self.ends = np.array([row.completed_at.timestamp() for row in rows if row.completed_at])
        self.running = {row.experiment_id for row in rows if row.running}
        self._shelves: dict[int, tuple[Spool, int]] = {}

    def take(self, shelves: range) -> list[Row]:
        """Return the rows of the families that belong on these shelves."""
        takes_all = len(shelves) == SHELVES
        found = [row for row in self.rows if takes_all or shelf_of(row.family) in shelves]
        originals = self.origin.table.rows
        for shelf in self._shelves.keys() & shelves:
            spool, offset = self._shelves[shelf]
            spool.file.seek(offset)
            for original, values in pickle.load(spool.file):
                original = originals[original] if isinstance(original, int) else original
                found.append(Row(*values, origin=self.origin, original=original))
        return found

    def shelve(self, spool: "Spool") -> None:
        """Move the rows from memory to the spool's file. If the disk is full, they stay."""
        by_shelf, offsets = defaultdict(list), {}
        for row in self.rows:
            # The table has each row's cells, but for those of a sum of segments.
            is_in_table = row.original is self.origin.table.rows[row.place]
            original = row.place if is_in_table else row.original
            by_shelf[shelf_of(row.family)].append((original, _values(row)))
        for shelf, rows in by_shelf.items():
            offsets[shelf] = spool, spool.file.seek(0, 2)
            pickle.dump(rows, spool.file)
        spool.file.flush()
        spool.sizes.update({shelf: len(rows) for shelf, rows in by_shelf.items()})
        self._shelves |= offsets
        self.rows.clear()


class Spool:
    """Shelves a source's parts in a temporary file, once they are too many for memory."""

    def __init__(self) -> None:
        self.sizes: Counter[int] = Counter()
        """How many rows each shelf has."""
        self._held: list[Part] = []
        self._count = 0

    @cached_property
    def file(self) -> IO[bytes]:
        file = tempfile.TemporaryFile()  # noqa: SIM115 - it lasts as long as the spool
        weakref.finalize(self, file.close)
        return file

    def hold(self, part: Part) -> None:
        """Take a part. A whole table stays in memory until the next comes, or `make_room`."""
        self._count += part.count
        self.make_room()
        if part.count < len(part.origin.table.rows):
            part.shelve(self)  # The next portion needs its memory.
        else:
            self._held.append(part)

    def make_room(self) -> None:
        while self._count > PORTION and self._held:
            self._held[-1].shelve(self)
            self._held.pop()
