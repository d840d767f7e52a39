"""Finding the header among a table's first rows, where it may take two or three of them."""

import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from fdrstore.sources.table import FileOptions, is_blank

HEADER_SEARCH_ROWS = 100
_NUMBER_OR_TIME = re.compile(r"[-+<(]?\.?\d[-+\d.,:/ eETZ%)]*")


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
    """pandas gives the names of its index a third row, which is otherwise empty."""
    names = row[: row.index("")] if "" in row else []
    return names if is_blank(row[len(names) :]) and options.known_columns(names) else []
