"""Where a source's rows wait between reading and recording: in memory, or if many in a file."""

import pickle
import tempfile
import weakref
import zlib
from collections import Counter, defaultdict
from collections.abc import Collection, Mapping
from typing import IO

import numpy as np
from numpy.typing import NDArray

from fdrflow.model.table import Table
from fdrflow.read.rows import Origin, Row

PORTION = 100_000
"""How many rows are read, checked or recorded at once."""

SHELVES = 128


def shelf_of(family: str) -> int:
    """Only the name's start counts, since the quarantine shortens one that is too long."""
    return zlib.crc32(family[:200].encode(errors="replace")) % SHELVES


class Part:
    """Some rows of one table, with their places in it. A spool may take the `rows` away."""

    def __init__(self, origin: Origin, places: NDArray[np.intp], rows: list[Row]) -> None:
        self.origin, self.places, self.rows = origin, places, rows
        self.ends = np.array([row.completed_at.timestamp() for row in rows if row.completed_at])
        self.running = {row.experiment_id for row in rows if row.running}


class Spool:
    """In its file, each family's rows lie on one shelf. A part that nobody owns is left out."""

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

    def take(self, shelves: Collection[int]) -> Table[Row]:
        """Return the rows that lie on these shelves, in the order of reading."""
        pieces = []
        for offset in (one for shelf in shelves for one in self._offsets.get(shelf, ())):
            assert self._file is not None
            self._file.seek(offset)
            pieces.append(pickle.load(self._file))
        if not pieces:
            return Table(Row)
        tables, part_numbers, their_places = zip(*pieces, strict=True)
        numbers, places = np.concatenate(part_numbers), np.concatenate(their_places)
        ranks = {
            origin: n for n, origin in enumerate(dict.fromkeys(p.origin for p in self._owners))
        }
        rank = np.array([ranks[p.origin] if p in self._owners else -1 for p in self._shelved])
        order = np.lexsort((places, rank[numbers]))
        order = order[rank[numbers[order]] >= 0]
        parts = [self._shelved[number] for number in numbers[order].tolist()]
        pairs = zip(parts, places[order].tolist(), strict=True)
        return Table.joined(Row, tables)[order].replace(
            origin=[part.origin for part in parts],
            raw=[part.origin.table.rows[place] for part, place in pairs],
            unit_id=[self._owners[part] for part in parts],
        )

    def _shelve(self) -> None:
        """If the disk is full, the spool stays as it was."""
        if not self._rows_held:
            return
        if self._file is None:
            self._file = tempfile.TemporaryFile()  # noqa: SIM115 - it lasts as long as the spool
            weakref.finalize(self, self._file.close)
        held, rows = self._held, [row for part in self._held for row in part.rows]
        table = Table.of(Row, rows).replace(origin=None, raw=None)
        numbers = np.repeat(np.arange(len(held)), [len(part.rows) for part in held])
        places = np.concatenate([part.places for part in held])
        of_family = {family: shelf_of(family) for family in table.distinct("family")}
        shelves, offsets = np.array([of_family[row.family] for row in rows]), {}
        for shelf in set(of_family.values()):
            theirs, offsets[shelf] = np.flatnonzero(shelves == shelf), self._file.seek(0, 2)
            piece = table[theirs], numbers[theirs] + len(self._shelved), places[theirs]
            pickle.dump(piece, self._file)
        self._file.flush()
        for shelf, offset in offsets.items():
            self._offsets[shelf].append(offset)
        self.sizes.update(shelves.tolist())
        for part in held:
            part.rows.clear()
        self._shelved += held
        self._held, self._rows_held = [], 0
