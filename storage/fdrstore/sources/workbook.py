"""Spreadsheets: xlsx and the other formats that calamine reads."""

import io
import re
import zipfile
import zlib
from collections import defaultdict
from contextlib import closing
from typing import Any
from xml.etree.ElementTree import ParseError

from python_calamine import CalamineError, CalamineSheet, CalamineWorkbook

from fdrflow.model.errors import SettingNeededError, StorageError
from fdrstore.sources.table import (
    HEADER_SEARCH_ROWS,
    FileOptions,
    RawRow,
    RawTable,
    TooManyRowsError,
    find_header,
    is_blank,
)

_Grid = list[list[Any]]

_SHEET = re.compile(r"xl/worksheets/[^/]*\.xml", re.IGNORECASE)
_FILLED_CELL = re.compile(rb"""<(?:\w+:)?c\b[^>]*?\sr=["']([A-Z]{1,3})(\d{1,8})["'][^>]*(?<!/)>""")
_FORMULA = re.compile(rb"<(?:\w+:)?f[\s>/]")
_ASKS_TO_CALCULATE = re.compile(rb"""fullCalcOnLoad=["'](1|true)""")
_CHUNK, _LONGEST_TAG = 2**22, 4096
_FEW_CELLS, _MOST_EMPTY_FOR_EACH = 3_000_000, 20
_BYTES_PER_CELL = 8
_DAMAGED = (CalamineError, zipfile.BadZipFile, zlib.error, ParseError, KeyError, ValueError)


def read_workbook(content: bytes, options: FileOptions) -> RawTable:
    """Return the table of the sheet that `options` names, or else of the one that has results."""
    try:
        has_formulas = content.startswith(b"PK") and _survey(content, options)
        book = CalamineWorkbook.from_filelike(io.BytesIO(content))
        name, grid = _sheet_with_results(book, options)
        filled = [(number, cells) for number, cells in enumerate(grid, 1) if not is_blank(cells)]
        header = find_header([cells for _, cells in filled[:HEADER_SEARCH_ROWS]], options)
        heads = [cells for _, cells in filled[header.start : header.end]]
        body = {number: cells for number, cells in filled[header.end :] if cells not in heads}
        if len(body) > options.max_rows:
            raise TooManyRowsError
        if has_formulas and header.known:
            known = [column if options.known_columns([column]) else "" for column in header.names]
            _refuse_uncalculated(content, name, known, body)
    except _DAMAGED as error:
        raise StorageError(f"the workbook cannot be opened ({error}); save it again") from None
    rows = [RawRow(f"{name} row {number}", cells) for number, cells in body.items()]
    titles = [RawRow(f"{name} row {number}", cells) for number, cells in filled[: header.start]]
    return RawTable(header.names, rows, titles=titles)


def _survey(content: bytes, options: FileOptions) -> bool:
    """Refuse an xlsx file that would take too much memory, and say whether it has any formula.

    calamine lays a sheet out as a full grid, from A1 to its last cell. The size that a sheet
    states may be missing or wrong, so its cells are looked through first.
    """
    spanned, filled, has_formulas = 0, 0, False
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        options.refuse_oversize(sum(part.file_size for part in archive.infolist()), "unpacks to")
        for part in filter(_SHEET.fullmatch, archive.namelist()):
            rows, columns, text = 0, 0, b""
            with archive.open(part) as sheet:
                while chunk := sheet.read(_CHUNK):
                    text = text[-_LONGEST_TAG:] + chunk
                    cells = _FILLED_CELL.findall(text)
                    rows = max([rows, *(int(row) for _, row in cells)])
                    columns = max([columns, *map(_column_number, {name for name, _ in cells})])
                    filled += len(cells)
                    has_formulas |= bool(_FORMULA.search(text))
            spanned += rows * columns
            if spanned > _FEW_CELLS + _MOST_EMPTY_FOR_EACH * filled:
                raise StorageError(
                    f"a sheet reaches row {rows:,} and column {columns:,}, but is nearly empty. "
                    "Delete the stray cell out there, or export the results as CSV"
                )
            options.refuse_oversize(spanned * _BYTES_PER_CELL, f"reaches row {rows:,}, which takes")
    return has_formulas


def _column_number(letters: bytes) -> int:
    """Return 1 for A, and 27 for AA."""
    return sum((letter - 64) * 26**place for place, letter in enumerate(letters[::-1]))


def _sheet_with_results(book: CalamineWorkbook, options: FileOptions) -> tuple[str, _Grid]:
    if options.sheet is not None and options.sheet not in book.sheet_names:
        raise SettingNeededError(
            f"there is no sheet {options.sheet!r}; set `sheet` to one of {book.sheet_names}"
        )
    names = [options.sheet] if options.sheet else book.sheet_names
    grids = {name: _grid(book.get_sheet_by_name(name), options) for name in names}
    known = {
        name: find_header(grid[:HEADER_SEARCH_ROWS], options).known for name, grid in grids.items()
    }
    candidates = [name for name in names if known[name] > 1]
    if len(candidates) > 1:
        raise SettingNeededError(f"the sheets {candidates} all hold results; name one with `sheet`")
    best = max(names, key=lambda name: (known[name], bool(grids[name])))
    return best, grids[best]


def _grid(sheet: CalamineSheet, options: FileOptions) -> _Grid:
    """Return a sheet's cells. One that is merged down several rows belongs to each of them."""
    rows, columns = (last + 1 for last in sheet.end or (0, 0))
    options.refuse_oversize(rows * columns * _BYTES_PER_CELL, f"reaches row {rows:,}, which takes")
    grid = sheet.to_python(skip_empty_area=False)
    for (top, column), (bottom, _) in sheet.merged_cell_ranges or ():
        for cells in grid[top + 1 : bottom + 1]:
            if column < len(cells):
                cells[column] = grid[top][column]
    return grid


def _refuse_uncalculated(
    content: bytes, name: str, known: list[str], body: dict[int, list[Any]]
) -> None:
    """Refuse a formula that holds a placeholder, which would be read as a p-value of 0.

    `known` has the name of each column that is read, and `body` the rows by their numbers. A
    placeholder counts if the workbook asks to be calculated, or its column's formulas all hold one.
    """
    places = [place for place, column in enumerate(known) if column]
    if not any(_may_be_placeholder(cells[place]) for cells in body.values() for place in places):
        return
    import openpyxl  # calamine shows no formulas.

    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        asks_to_calculate = _ASKS_TO_CALCULATE.search(archive.read("xl/workbook.xml"))
    formulas = defaultdict(list)
    with closing(openpyxl.load_workbook(io.BytesIO(content), read_only=True)) as book:
        for row in book[name].iter_rows(max_row=max(body), max_col=len(known)):
            for place in places:
                if row[place].data_type == "f" and row[place].row in body:
                    formulas[place].append(row[place].row)
    for place, numbers in formulas.items():
        suspects = [number for number in numbers if _may_be_placeholder(body[number][place])]
        if suspects and (asks_to_calculate or suspects == numbers):
            raise StorageError(
                f"{name} row {suspects[0]} has a formula for {known[place]!r} that seems never to "
                "have been calculated. Open the workbook, recalculate every formula and save it, "
                "or export the values as CSV"
            )


def _may_be_placeholder(cell: object) -> bool:
    """Say whether a cell holds what programs that cannot calculate store for a formula."""
    return cell in (0, "") and cell is not False
