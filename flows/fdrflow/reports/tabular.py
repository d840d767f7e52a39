"""Rows of text as a table that fits a width."""

from collections.abc import Iterator, Sequence
from itertools import zip_longest
from typing import NamedTuple

from rich.cells import cell_len
from rich.console import Console
from rich.text import Text

_GAP = "  "
_UNLIMITED_WIDTH = 100_000
_CONSOLE = Console()


class TableColumn(NamedTuple):
    heading: str
    cells: Sequence[str]
    is_numeric: bool = False
    wraps_to: int | None = None
    """How narrow prose may be wrapped. A number or a name that was cut would be misread."""


def table_text(columns: Sequence[TableColumn], width: int | None, *, rule: str = "-") -> str:
    """Lay columns out side by side, or as a record for each row if `width` has no room for that."""
    width = width or _UNLIMITED_WIDTH
    widths = widths_within(columns, width)
    lines = _side_by_side(columns, widths, rule) if widths else _as_records(columns, width)
    return "\n".join(map(str.rstrip, lines)).rstrip()


def widths_within(columns: Sequence[TableColumn], room: int) -> list[int] | None:
    """Give each column the least that it needs, and what is spare to the earlier ones.

    Return None if there is too little room.
    """
    widest, narrowest = [], []
    for column in columns:
        longest_cell = max(map(cell_len, column.cells), default=0)
        longest_word = max(map(cell_len, column.heading.split("_")))
        widest.append(max(longest_cell, cell_len(column.heading)))
        narrowest.append(max(min(longest_cell, column.wraps_to or longest_cell), longest_word))
    spare = room - sum(narrowest) - len(_GAP) * (len(columns) - 1)
    if spare < 0:
        return None
    widths = []
    for most, least in zip(widest, narrowest, strict=True):
        widths.append(min(most, least + spare))
        spare -= widths[-1] - least
    return widths


def _side_by_side(columns: Sequence[TableColumn], widths: list[int], rule: str) -> Iterator[str]:
    """Yield the lines. With rich's own table, 100,000 rows would take ten seconds."""

    def line(parts: Sequence[str]) -> str:
        padded = []
        for column, width, part in zip(columns, widths, parts, strict=True):
            space = " " * (width - cell_len(part))
            padded.append(space + part if column.is_numeric else part + space)
        return _GAP.join(padded)

    words = (
        [column.heading] if len(column.heading) <= width else column.heading.split("_")
        for column, width in zip(columns, widths, strict=True)
    )
    # Every heading ends on the line above the rule.
    yield from map(line, reversed(list(zip_longest(*map(reversed, words), fillvalue=""))))
    yield rule * len(line([""] * len(columns)))
    for cells in zip(*(column.cells for column in columns), strict=True):
        yield from map(line, zip_longest(*map(_wrapped, cells, widths), fillvalue=""))


def _as_records(columns: Sequence[TableColumn], width: int) -> Iterator[str]:
    for cells in zip(*(column.cells for column in columns), strict=True):
        for column, cell in zip(columns, cells, strict=True):
            if cell:
                yield from _wrapped(f"{column.heading}: {cell}", width)
        yield ""


def _wrapped(text: str, width: int) -> list[str]:
    if cell_len(text) <= width:
        return [text]
    return [line.plain.rstrip() for line in Text(text).wrap(_CONSOLE, width, overflow="fold")]
