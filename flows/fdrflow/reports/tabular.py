"""Rows of text as a table that fits a width."""

import io
from collections.abc import Sequence
from typing import NamedTuple

from rich import box
from rich.cells import cell_len
from rich.console import Console
from rich.table import Table
from rich.text import Text

_GAP = 2
_UNLIMITED_WIDTH = 100_000
_ASCII_RULE = box.Box(str(box.SIMPLE_HEAD).replace("─", "-"), ascii=True)


class TableColumn(NamedTuple):
    heading: str
    cells: Sequence[str]
    is_numeric: bool = False
    wraps_to: int | None = None
    """How narrow prose may be wrapped. A number or a name that was cut would be misread."""


def table_text(
    columns: Sequence[TableColumn], width: int | None, *, ascii_only: bool = False
) -> str:
    """Lay columns out side by side, or as a record for each row if `width` has no room for that."""
    width = width or _UNLIMITED_WIDTH
    widths = _widths(columns, width)
    table = _side_by_side(columns, widths, ascii_only) if widths else _as_records(columns)
    text = io.StringIO()
    Console(file=text, width=width, color_system=None, force_jupyter=False).print(table)
    return "\n".join(map(str.rstrip, text.getvalue().splitlines())).rstrip()


def _widths(columns: Sequence[TableColumn], room: int) -> list[int] | None:
    """Give each column the least that it needs, and what is spare to the earlier ones."""
    widest, narrowest = [], []
    for column in columns:
        longest_cell = max(map(cell_len, column.cells), default=0)
        longest_word = max(map(cell_len, column.heading.split("_")))
        widest.append(max(longest_cell, cell_len(column.heading)))
        narrowest.append(max(min(longest_cell, column.wraps_to or longest_cell), longest_word))
    spare = room - sum(narrowest) - _GAP * (len(columns) - 1)
    if spare < 0:
        return None
    widths = []
    for most, least in zip(widest, narrowest, strict=True):
        widths.append(min(most, least + spare))
        spare -= widths[-1] - least
    return widths


def _side_by_side(columns: Sequence[TableColumn], widths: Sequence[int], ascii_only: bool) -> Table:
    rule = _ASCII_RULE if ascii_only else box.SIMPLE_HEAD
    table = Table(box=rule, show_edge=False, padding=(0, _GAP - 1, 0, 0), pad_edge=False)
    for column, width in zip(columns, widths, strict=True):
        fits = cell_len(column.heading) <= width
        table.add_column(
            Text(column.heading if fits else column.heading.replace("_", "\n")),
            justify="right" if column.is_numeric else "left",
            width=width,
            overflow="fold",
        )
    for cells in zip(*(column.cells for column in columns), strict=True):
        table.add_row(*map(Text, cells))
    return table


def _as_records(columns: Sequence[TableColumn]) -> Text:
    records = []
    for cells in zip(*(column.cells for column in columns), strict=True):
        named = zip(columns, cells, strict=True)
        records.append("\n".join(f"{column.heading}: {cell}" for column, cell in named if cell))
    return Text("\n\n".join(records), overflow="fold")
