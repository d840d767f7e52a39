"""A source's content as a header and rows of cells, and finding that header."""

import json
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple
from uuid import UUID

from fdrflow.model.errors import SettingNeededError

HEADER_SEARCH_ROWS = 100
_LONGEST_CELL = 1_000
_NUMBER_OR_TIME = re.compile(r"[-+<(]?\.?\d[-+\d.,:/ eETZ%)]*")


class TooManyRowsError(SettingNeededError):
    def __init__(self) -> None:
        super().__init__(
            "there are more rows than one pull may read. Bring them in over several runs, "
            "oldest first, or raise `rows` under [limits]"
        )


@dataclass(slots=True)
class RawRow:
    """A row's cells as its source gave them, and where it stands there."""

    position: str
    cells: Sequence[object]
    text: str | None = None
    """The row as the file spells it, where the format is text."""
    defect: str | None = None
    """Why the cells cannot be trusted to line up with the header."""

    def cell(self, index: int | None) -> object:
        """Return the cell in a column, or None if there is no such column or the row is short."""
        cells = self.cells
        return cells[index] if index is not None and index < len(cells) else None


class EncodingDoubt(NamedTuple):
    """Says that a file's encoding was guessed, which matters if a name has more than ASCII."""

    looks_western: bool
    likeliest: str


@dataclass
class RawTable:
    """A source's column names and rows, before any cell is interpreted."""

    header: list[str]
    rows: Sequence[RawRow]
    encoding_doubt: EncodingDoubt | None = None
    titles: list[RawRow] = field(default_factory=list)
    """The rows above the header."""

    def cells(self, *indexes: int) -> Iterator[object]:
        """Yield these columns' cells, leaving out the rows that have a defect."""
        return (row.cell(index) for row in self.rows if not row.defect for index in indexes)

    def text_of(self, row: RawRow) -> str:
        """Return a row as its file spells it, or else as JSON."""
        if row.text is not None:
            return row.text
        cells = (
            cell[:_LONGEST_CELL] if isinstance(cell, str | bytes) else cell for cell in row.cells
        )
        return json.dumps(
            dict(zip(self.header, cells, strict=False)), default=str, ensure_ascii=False
        )


@dataclass(frozen=True)
class FileOptions:
    """A source's settings and limits for reading a file."""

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
            raise SettingNeededError(
                f"the file {verb} {size:,} bytes, over the limit of {self.max_bytes:,}. "
                "Split it, or raise `file_bytes` under [limits]"
            )


def is_blank(cells: Sequence[object]) -> bool:
    return all(isinstance(cell, str) and not cell.strip() for cell in cells)


def spell_uuids(column: Sequence[object]) -> Sequence[object]:
    """Return a column of 16-byte values as UUID text, and any other column as it is."""
    filled = False
    for cell in column:
        if cell is not None:
            if not isinstance(cell, bytes | bytearray | memoryview) or len(cell) != 16:
                return column
            filled = True
    return [_spelled(cell) for cell in column] if filled else column


def _spelled(cell: object) -> object:
    if not isinstance(cell, bytes | bytearray | memoryview):
        return cell
    # Text is stored as bytes too, and a name may well have 16 letters.
    is_text = bytes(cell).decode("utf-8", "surrogateescape").isprintable()
    return bytes(cell) if is_text else str(UUID(bytes=bytes(cell)))


class Header(NamedTuple):
    known: int
    """How many of the names are known columns."""
    start: int
    end: int
    """The index of the first row below the header."""
    names: list[str]


def find_header(rows: Sequence[Sequence[object]], options: FileOptions) -> Header:
    """Return the header with the most known columns; one of a single row wins a tie."""
    texts = [[str(cell).strip() for cell in row] for row in rows]
    single = (Header(options.known_columns(row), n, n + 1, row) for n, row in enumerate(texts))
    candidates = [*single, *_stacked_headers(texts, options)]
    return max(candidates, key=lambda header: header.known, default=Header(0, 0, 0, []))


def _stacked_headers(rows: list[list[str]], options: FileOptions) -> Iterator[Header]:
    """Yield each pair of rows that could be a header, with groups above their columns' names."""
    for start in range(len(rows) - 1):
        upper, lower = rows[start : start + 2]
        if is_blank(upper) or is_blank(lower) or any(map(_NUMBER_OR_TIME.fullmatch, lower)):
            continue
        names = _joined(upper, lower, options)
        gained = [name for name in names if name not in lower and options.known_columns([name])]
        # A lone word of a title, over a column with no name, does not name that column.
        if len(gained) < 2 and all(name in upper for name in gained):
            continue
        index_names = _index_names(rows[start + 2], options) if start + 2 < len(rows) else []
        names[: len(index_names)] = index_names
        end = start + (3 if index_names else 2)
        yield Header(options.known_columns(names), start, end, names)


def _joined(upper: list[str], lower: list[str], options: FileOptions) -> list[str]:
    """Name each column by its group and its own cell. A group extends over the blanks after it."""
    names, group = [], ""
    for place in range(max(len(upper), len(lower))):
        above, own = (row[place] if place < len(row) else "" for row in (upper, lower))
        group = above or group
        both = f"{group} {own}".strip()
        if not own or own == above:
            names.append(above)
            group = ""
        elif options.known_columns([both]):
            names.append(both)
        else:
            names.append(own if options.known_columns([own]) and lower.count(own) == 1 else both)
    return names


def _index_names(row: list[str], options: FileOptions) -> list[str]:
    """Return the names of a pandas index, which get a third header row that is otherwise empty."""
    names = row[: row.index("")] if "" in row else []
    return names if is_blank(row[len(names) :]) and options.known_columns(names) else []
