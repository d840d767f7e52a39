"""The columns that a partitioned export keeps in its folders' names."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import combinations
from pathlib import PurePath
from typing import Self
from urllib.parse import unquote

from fdrstore.sources.table import FileOptions, RawRow, RawTable

_PARTITION = re.compile(r"([^\W_][\w .%-]*)=(.*)")
_HIVE_NULL = "__HIVE_DEFAULT_PARTITION__"
_MOST_CLASHES = 2


def is_partition(name: str) -> bool:
    return bool(_PARTITION.fullmatch(name))


@dataclass(frozen=True)
class Folders:
    """The key and value of each key=value folder between a source's path and one file."""

    values: Mapping[str, str]
    only_if_needed: bool = False
    """For a file that release 0.1.0 found too: a new family or variant would be decided again."""

    @classmethod
    def above(cls, path: PurePath, *, only_if_needed: bool = False) -> Self:
        pairs = filter(None, map(_PARTITION.fullmatch, path.parts[:-1]))
        values = {unquote(one[1]): "" if one[2] == _HIVE_NULL else unquote(one[2]) for one in pairs}
        return cls(values, only_if_needed)

    def within(self, member: PurePath | None) -> Self:
        """Add the folders inside a zip file."""
        return type(self)({**self.values, **self.above(member).values}) if member else self

    def added_to(self, table: RawTable, options: FileOptions) -> RawTable:
        keys = self._keys(table, options)
        if not keys or self._unneeded(table, options):
            return table
        values = [self.values[key] for key in keys]
        rows = [_extended(row, len(table.header), values) for row in table.rows]
        return replace(table, header=[*table.header, *keys], rows=rows)

    def left_out(self, table: RawTable, options: FileOptions) -> str | None:
        """Return a warning if a folder names a known column that is not added."""
        known = [key for key in self._keys(table, options) if options.known_columns([key])]
        if not known or not self._unneeded(table, options):
            return None
        return (
            f"its {known[0]}= folder is not read as a column, since `path` is a pattern. "
            "For that, let `path` name the folder above it, with no wildcard"
        )

    def _unneeded(self, table: RawTable, options: FileOptions) -> bool:
        return self.only_if_needed and options.readable(table.header)

    def _keys(self, table: RawTable, options: FileOptions) -> list[str]:
        """A column that the file has itself, under whatever name, stays the file's."""
        own = {name.casefold() for name in table.header}
        keys = [key for key in self.values if key.casefold() not in own]
        if not keys or not table.header:
            return []
        choices = (
            [key for key in keys if key not in clashing]
            for count in range(_MOST_CLASHES + 1)
            for clashing in combinations(keys, count)
        )
        return next((some for some in choices if options.readable([*table.header, *some])), keys)


NO_FOLDERS = Folders({})


def _extended(row: RawRow, width: int, values: list[str]) -> RawRow:
    count, defect = len(row.cells), row.defect
    if count != width:
        defect = defect or f"the row has {count} cells and the header has {width}"
    cells = [*row.cells[:width], *[""] * (width - count), *values]
    return RawRow(row.position, cells, row.text, defect)
