"""A source's files, wherever they lie, and reading one whole although it may be changing."""

import re
import time
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from itertools import combinations
from pathlib import PurePath
from typing import NamedTuple, Self
from urllib.parse import unquote

from fdrflow.model.errors import UnavailableError
from fdrstore.sources.table import FileOptions, RawRow, RawTable

_URL = re.compile(r"(\w+::)*[a-zA-Z][\w+.-]+://")
# An @ may belong to the password. Azure's container@account has no colon, and is no credential.
_USER_AND_PASSWORD = re.compile(r"(?<=://)[^/:@\s]*:(?!\d+/)[^\s]*@|(?<=https://)[^/@\s]+@")
# A ? with no key after it is a wildcard.
_QUERY = re.compile(r"\?[\w%.-]+=[^\s'\"]*")

# Hidden files, Excel's locks, what Spark and Hadoop leave beside their output, and thumbnails.
_NEVER_DATA = re.compile(
    r"(\.|~\$).*|_(SUCCESS|DONE|(common_)?metadata|(committed|started)_\w+)|.*(\.crc|_\$folder\$)"
    r"|Thumbs\.db|desktop\.ini",
    re.IGNORECASE | re.DOTALL,
)
_UNFINISHED = re.compile(
    r"(\.(filepart|part|partial|crdownload|opdownload|download|uploading|inprogress|incomplete"
    r"|te?mp|gstmp|sw[op]|lock|_COPYING_)|~|^#.*#"
    # The AWS command line downloads a.csv as a.csv.6eC0b2F1; a.csv.20240301 is a rotated file.
    r"|\.[a-z]+\.(?-i:(?=\w*[A-F]))[\da-f]{8})$",
    re.IGNORECASE,
)

_PARTITION = re.compile(r"([^\W_][\w .%-]*)=(.*)")
_HIVE_NULL = "__HIVE_DEFAULT_PARTITION__"
_MOST_CLASHES = 2

_PAUSES = (0, 0.2, 0.5, 1)


def is_url(path: str) -> bool:
    return bool(_URL.match(path))


def without_credentials(text: str) -> str:
    """Remove the user, password and query from every URL in a text."""
    return _QUERY.sub("", _USER_AND_PASSWORD.sub("", text))


def is_never_data(name: str) -> bool:
    return bool(_NEVER_DATA.fullmatch(name))


def is_unfinished(path: PurePath) -> bool:
    """Say whether a transfer, an editor or a job keeps its work in progress under this path."""
    return bool(_UNFINISHED.search(path.name)) or "_temporary" in path.parts[:-1]


def is_partition(name: str) -> bool:
    return bool(_PARTITION.fullmatch(name))


@dataclass(frozen=True)
class Folders:
    """The key and value of each key=value folder between a source's path and one file."""

    values: Mapping[str, str]
    only_if_needed: bool = False
    """Set under a wildcard pattern, whose folders are columns only for a file that needs them."""

    @classmethod
    def above(cls, path: PurePath, *, only_if_needed: bool = False) -> Self:
        pairs = (match.groups() for match in map(_PARTITION.fullmatch, path.parts[:-1]) if match)
        values = {unquote(key): "" if text == _HIVE_NULL else unquote(text) for key, text in pairs}
        return cls(values, only_if_needed)

    def within(self, member: PurePath | None) -> Self:
        """Add the folders inside a zip file."""
        return type(self)({**self.values, **self.above(member).values}) if member else self

    def added_to(self, table: RawTable, options: FileOptions) -> RawTable:
        """Return the table with a column for each folder."""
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
        """Return the folders to add as columns, less those that the file has under any name."""
        own = {name.casefold() for name in table.header}
        keys = [key for key in self.values if key.casefold() not in own]
        if not keys or not table.header:
            return []
        choices = (
            [key for key in keys if key not in clashing]
            for count in range(_MOST_CLASHES + 1)
            for clashing in combinations(keys, count)
        )
        return next((kept for kept in choices if options.readable([*table.header, *kept])), keys)


NO_FOLDERS = Folders({})


def _extended(row: RawRow, width: int, values: list[str]) -> RawRow:
    count, defect = len(row.cells), row.defect
    if count != width:
        defect = defect or f"the row has {count} cells and the header has {width}"
    cells = [*row.cells[:width], *[""] * (width - count), *values]
    return RawRow(row.position, cells, row.text, defect)


class Loaded(NamedTuple):
    content: bytes
    stamp: str


class StillWrittenError(UnavailableError):
    def __init__(self) -> None:
        super().__init__(
            "the file is still being written. Run again when it is finished; to avoid this, "
            "write it under a name that ends in .tmp and then rename it"
        )


@dataclass
class SourceFile(ABC):
    """One file of a source, on this machine or in an object store."""

    label: str
    """Names the file in messages and in the ledger."""
    name: PurePath
    folders: Folders

    @abstractmethod
    def stamp(self) -> str:
        """Return text that changes whenever the file does, or "" if there is none."""

    def load(self, options: FileOptions) -> Loaded:
        """Return the whole content, trying again for a moment while the file is being written."""
        for pause in _PAUSES:
            time.sleep(pause)
            if loaded := self._load_if_still(options):
                return loaded
        raise StillWrittenError

    @abstractmethod
    def _load_if_still(self, options: FileOptions) -> Loaded | None:
        """Return the content and its stamp, or None if the file is being written."""


@dataclass
class Listing:
    """What a source's `path` was found to name."""

    files: list[SourceFile] = field(default_factory=list)
    unfinished: list[str] = field(default_factory=list)
    """The labels of files that were passed over."""
    failures: list[str] = field(default_factory=list)
    """What could not be looked into. While there is any, no file can be called removed."""

    def add(self, file: SourceFile, pattern: str) -> None:
        """Take a file that a folder or pattern gave. A pattern such as *.tmp means what it says."""
        if is_never_data(file.name.name):
            return
        if is_unfinished(file.name) and not is_unfinished(PurePath(PurePath(pattern).name)):
            self.unfinished.append(file.label)
        else:
            self.files.append(file)
