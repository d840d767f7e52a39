"""Spreadsheets: xlsx and the other formats that calamine reads."""

import io
import re
import zipfile
import zlib
from typing import Any
from xml.etree.ElementTree import ParseError

from python_calamine import CalamineError, CalamineSheet, CalamineWorkbook

from fdrstore.errors import StorageError
from fdrstore.sources.formulas import Formula, column_number, uncalculated_formulas
from fdrstore.sources.headers import HEADER_SEARCH_ROWS, find_header
from fdrstore.sources.table import FileOptions, RawRow, RawTable, TooManyRowsError, is_blank

_LAST_CELL = re.compile(rb'<dimension ref="[A-Z]+\d+:([A-Z]+)(\d+)"')
# The reader lays a sheet out as a full grid, at about this many bytes for each cell.
_BYTES_PER_CELL = 8
_DAMAGED = (CalamineError, zipfile.BadZipFile, zlib.error, ParseError, KeyError, ValueError)


def read_workbook(content: bytes, options: FileOptions) -> RawTable:
    try:
        if content.startswith(b"PK"):
            _refuse_oversize(content, options)
        book = CalamineWorkbook.from_filelike(io.BytesIO(content))
        name, grid = _sheet_with_results(book, options)
        formulas = []
        if content.startswith(b"PK"):
            with zipfile.ZipFile(io.BytesIO(content)) as archive:
                formulas = uncalculated_formulas(archive, name)
    except _DAMAGED as error:
        raise StorageError(f"the workbook cannot be opened ({error}); save it again") from None
    filled = [(number, cells) for number, cells in enumerate(grid, 1) if not is_blank(cells)]
    if not filled:
        return RawTable([], [])
    header = find_header([cells for _, cells in filled[:HEADER_SEARCH_ROWS]], options)
    if len(filled) - header.end > options.max_rows:
        raise TooManyRowsError
    used = {place: one for place, one in enumerate(header.names) if options.known_columns([one])}
    for formula in formulas:
        if formula.row >= filled[header.end - 1][0]:
            _set_aside(formula, grid, name, used.get(formula.column))
    heads = [cells for _, cells in filled[header.start : header.end]]
    body = filled[header.end :]
    rows = [RawRow(f"{name} row {n}", cells) for n, cells in body if cells not in heads]
    titles = [RawRow(f"{name} row {n}", cells) for n, cells in filled[: header.start]]
    return RawTable(header.names, rows, titles=titles)


def _set_aside(formula: Formula, grid: list[list[Any]], sheet: str, column: str | None) -> None:
    """Empty an uncalculated cell that no result depends on, and refuse any other."""
    if column and not formula.is_total:
        raise StorageError(
            f"{sheet} row {formula.row + 1} has a formula for {column!r} that seems never to have "
            "been calculated. Open the workbook, recalculate every formula and save it, "
            "or export the values as CSV"
        )
    if formula.row < len(grid) and formula.column < len(grid[formula.row]):
        grid[formula.row][formula.column] = ""


def _refuse_oversize(content: bytes, options: FileOptions) -> None:
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        options.refuse_oversize(sum(part.file_size for part in archive.infolist()), "unpacks to")
        for part in archive.namelist():
            if part.startswith("xl/worksheets/") and part.endswith(".xml"):
                with archive.open(part) as sheet:
                    last = _LAST_CELL.search(sheet.read(4096))
                if last:
                    columns = column_number(last[1].decode())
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
        name: find_header(grid[:HEADER_SEARCH_ROWS], options).known for name, grid in grids.items()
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
