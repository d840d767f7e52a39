"""Spreadsheets: xlsx and the other formats that calamine reads."""

import io
import re
import zipfile
from typing import Any

from python_calamine import CalamineError, CalamineSheet, CalamineWorkbook

from fdrstore.errors import StorageError
from fdrstore.sources.table import (
    HEADER_SEARCH_ROWS,
    FileOptions,
    RawRow,
    RawTable,
    TooManyRowsError,
    find_header,
    is_blank,
)

_LAST_CELL = re.compile(rb'<dimension ref="[A-Z]+\d+:([A-Z]+)(\d+)"')
# The reader lays a sheet out as a full grid, at about this many bytes for each cell.
_BYTES_PER_CELL = 8


def read_workbook(content: bytes, options: FileOptions) -> RawTable:
    try:
        if content.startswith(b"PK"):
            _refuse_oversize(content, options)
        book = CalamineWorkbook.from_filelike(io.BytesIO(content))
        name, grid = _sheet_with_results(book, options)
    except (CalamineError, zipfile.BadZipFile) as error:
        raise StorageError(f"the workbook cannot be opened ({error}); save it again") from None
    filled = [(number, cells) for number, cells in enumerate(grid, 1) if not is_blank(cells)]
    if not filled:
        return RawTable([], [])
    _, start = find_header((cells for _, cells in filled[:HEADER_SEARCH_ROWS]), options)
    if len(filled) - start - 1 > options.max_rows:
        raise TooManyRowsError
    header = filled[start][1]
    rows = [RawRow(f"{name} row {n}", cells) for n, cells in filled[start + 1 :] if cells != header]
    titles = [RawRow(f"{name} row {n}", cells) for n, cells in filled[:start]]
    return RawTable([str(cell).strip() for cell in header], rows, titles=titles)


def _refuse_oversize(content: bytes, options: FileOptions) -> None:
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        options.refuse_oversize(sum(part.file_size for part in archive.infolist()), "unpacks to")
        for part in archive.namelist():
            if part.startswith("xl/worksheets/") and part.endswith(".xml"):
                with archive.open(part) as sheet:
                    last = _LAST_CELL.search(sheet.read(4096))
                if last:
                    columns = sum(
                        (letter - 64) * 26**place for place, letter in enumerate(last[1][::-1])
                    )
                    spans = f"reaches cell {last[1].decode()}{int(last[2])}, which takes"
                    options.refuse_oversize(columns * int(last[2]) * _BYTES_PER_CELL, spans)


def _sheet_with_results(
    book: CalamineWorkbook, options: FileOptions
) -> tuple[str, list[list[Any]]]:
    if options.sheet is not None and options.sheet not in book.sheet_names:
        raise StorageError(
            f"there is no sheet {options.sheet!r}; set `sheet` to one of {book.sheet_names}"
        )
    names = [options.sheet] if options.sheet else book.sheet_names
    grids = {name: _grid(book.get_sheet_by_name(name)) for name in names}
    known = {
        name: find_header(grid[:HEADER_SEARCH_ROWS], options)[0] for name, grid in grids.items()
    }
    candidates = [name for name in names if known[name] > 1]
    if len(candidates) > 1:
        raise StorageError(f"the sheets {candidates} all hold results; name one with `sheet`")
    best = max(names, key=lambda name: (known[name], bool(grids[name])))
    return best, grids[best]


def _grid(sheet: CalamineSheet) -> list[list[Any]]:
    """Return the cells. One that is merged down several rows belongs to each of them."""
    grid = sheet.to_python(skip_empty_area=False)
    for (top, column), (bottom, _) in sheet.merged_cell_ranges or ():
        for cells in grid[top + 1 : bottom + 1]:
            if column < len(cells):
                cells[column] = grid[top][column]
    return grid
