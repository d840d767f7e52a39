"""A source's content as a header and rows of cells."""

import json
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from fdrstore.errors import StorageError


class TooManyRowsError(StorageError):
    def __init__(self) -> None:
        super().__init__(
            "there are more rows than one pull may read. Bring them in over several runs, "
            "oldest first, or raise `rows` under [limits] (a million need 1.5 GB of memory)"
        )


@dataclass(slots=True)
class RawRow:
    position: str
    cells: Sequence[object]
    text: str | None = None
    """The row as the file spells it, where the format is text."""
    defect: str | None = None
    """Why the cells cannot be trusted to line up with the header."""


class EncodingDoubt(NamedTuple):
    """The file is not Unicode. That matters only if a cell in use has more than ASCII."""

    looks_western: bool
    likeliest: str


@dataclass
class RawTable:
    header: list[str]
    rows: list[RawRow]
    encoding_doubt: EncodingDoubt | None = None
    titles: list[RawRow] = field(default_factory=list)
    """The rows above the header."""

    def text_of(self, row: RawRow) -> str:
        if row.text is not None:
            return row.text
        return json.dumps(
            dict(zip(self.header, row.cells, strict=False)), default=str, ensure_ascii=False
        )


@dataclass(frozen=True)
class FileOptions:
    known_columns: Callable[[Sequence[str]], int]
    """Counts the column names that it recognises, to tell the header from titles above it."""
    max_bytes: int
    max_rows: int
    encoding: str | None = None
    separator: str | None = None
    sheet: str | None = None
    json_path: str | None = None
    readable: Callable[[Sequence[str]], bool] = bool
    """Says whether a header has every column that is needed, and none twice."""

    def refuse_oversize(self, size: int, verb: str) -> None:
        if size > self.max_bytes:
            raise StorageError(
                f"the file {verb} {size:,} bytes, over the limit of {self.max_bytes:,}. "
                "Split it, or raise `file_bytes` under [limits]"
            )


def is_blank(cells: Sequence[object]) -> bool:
    return all(isinstance(cell, str) and not cell.strip() for cell in cells)
