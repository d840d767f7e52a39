"""Spreadsheets: xlsx and the other formats that calamine reads."""

import io
import posixpath
import re
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice, takewhile
from typing import IO, Any, NamedTuple
from xml.etree import ElementTree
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

_SHEET = re.compile(r"xl/worksheets/[^/]*\.xml", re.IGNORECASE)
_FILLED_CELL = re.compile(rb"""<(?:\w+:)?c\b[^>]*?\sr=["']([A-Z]{1,3})(\d{1,8})["'][^>]*(?<!/)>""")
_CHUNK = 2**22
_FEW_CELLS, _MOST_EMPTY_FOR_EACH = 3_000_000, 20
_BYTES_PER_CELL = 8
_DAMAGED = (CalamineError, zipfile.BadZipFile, zlib.error, ParseError, KeyError, ValueError)

_ANY_FORMULA = re.compile(rb"<(?:\w+:)?f[\s>/]")
_SUMS_A_COLUMN = re.compile(
    r"(SUM|AVERAGE|COUNTA?|SUBTOTAL)\((\d+,)?\$?([A-Z]+)\$?\d*:\$?\3\$?\d*\)"
)
# A program that opens and saves without calculating keeps the zeros and drops the request.
_TOO_MANY_ZEROS = 3


class Formula(NamedTuple):
    row: int
    column: int
    """Both count from 0."""
    text: str
    result: str | None

    @property
    def is_total(self) -> bool:
        return bool(_SUMS_A_COLUMN.fullmatch(self.text))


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
    """A sheet's own word for its size may be missing or wrong, so its cells are looked through."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        options.refuse_oversize(sum(part.file_size for part in archive.infolist()), "unpacks to")
        parts = [one for one in archive.namelist() if _SHEET.fullmatch(one)]
        if parts and options.sheet:
            with suppress(KeyError):
                book = ElementTree.fromstring(archive.read("xl/workbook.xml"))
                parts = [_part_of(options.sheet, book, archive)]
        spanned = filled = 0
        for part in parts:
            rows = columns = 0
            with archive.open(part) as sheet:
                while text := sheet.read(_CHUNK):
                    cells = _FILLED_CELL.findall(text + _rest_of_tag(sheet))
                    rows = max([rows, *(int(row) for _, row in cells)])
                    columns = max(
                        [columns, *map(column_number, {one.decode() for one, _ in cells})]
                    )
                    filled += len(cells)
            spanned += rows * columns
            _refuse_sparse(spanned, filled, rows, columns, options)


def _rest_of_tag(sheet: IO[bytes]) -> bytes:
    return b"".join(islice(takewhile(b">".__ne__, iter(lambda: sheet.read(1), b"")), 4096)) + b">"


def _refuse_sparse(
    spanned: int, filled: int, rows: int, columns: int, options: FileOptions
) -> None:
    """The reader lays a sheet out as a full grid, from A1 to its last cell."""
    if spanned > _FEW_CELLS + _MOST_EMPTY_FOR_EACH * filled:
        raise StorageError(
            f"a sheet reaches row {rows:,} and column {columns:,}, but is nearly empty. Delete the "
            "stray cell out there, or export the results as CSV"
        )
    options.refuse_oversize(spanned * _BYTES_PER_CELL, f"reaches row {rows:,}, which takes")


def _sheet_with_results(
    book: CalamineWorkbook, options: FileOptions
) -> tuple[str, list[list[Any]]]:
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


def _grid(sheet: CalamineSheet, options: FileOptions) -> list[list[Any]]:
    """Return the cells. One that is merged down several rows belongs to each of them."""
    rows, columns = (one + 1 for one in sheet.end or (0, 0))
    options.refuse_oversize(rows * columns * _BYTES_PER_CELL, f"reaches row {rows:,}, which takes")
    grid = sheet.to_python(skip_empty_area=False)
    for (top, column), (bottom, _) in sheet.merged_cell_ranges or ():
        for cells in grid[top + 1 : bottom + 1]:
            if column < len(cells):
                cells[column] = grid[top][column]
    return grid


def uncalculated_formulas(archive: zipfile.ZipFile, sheet: str) -> list[Formula]:
    if "xl/workbook.xml" not in archive.namelist():
        return []
    book = ElementTree.fromstring(archive.read("xl/workbook.xml"))
    content = archive.read(_part_of(sheet, book, archive))
    if not _ANY_FORMULA.search(content):
        return []
    formulas = list(_formulas(content))
    zeros = [formula for formula in formulas if formula.result == "0"]
    requested = any(one.get("fullCalcOnLoad") in ("1", "true") for one in book.findall("{*}calcPr"))
    placeholders = zeros if requested or len(formulas) == len(zeros) >= _TOO_MANY_ZEROS else []
    return placeholders + [formula for formula in formulas if formula.result is None]


def column_number(letters: str) -> int:
    """Return 1 for A, and 27 for AA."""
    return sum((ord(letter) - 64) * 26**place for place, letter in enumerate(letters[::-1]))


def _part_of(sheet: str, book: ElementTree.Element, archive: zipfile.ZipFile) -> str:
    links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    targets = {link.get("Id"): link.attrib["Target"] for link in links}
    entry = {one.get("name"): one for one in book.findall("{*}sheets/{*}sheet")}[sheet]
    link = {key.rpartition("}")[2]: value for key, value in entry.items()}["id"]
    part = posixpath.normpath(posixpath.join("xl", targets[link])).lstrip("/")
    return {name.lower(): name for name in archive.namelist()}[part.lower()]


def _formulas(content: bytes) -> Iterator[Formula]:
    row = 0
    for _, element in ElementTree.iterparse(io.BytesIO(content)):
        if element.tag.rpartition("}")[2] != "row":
            continue
        # A row or cell with no address follows the one before it.
        row, column = int(element.get("r") or row + 1), 0
        for cell in element:
            column = column_number(cell.get("r", "").rstrip("0123456789")) or column + 1
            if (text := cell.findtext("{*}f")) is not None:
                result = cell.findtext("{*}v")
                is_text = cell.get("t") in ("str", "inlineStr")
                yield Formula(row - 1, column - 1, text, result or ("" if is_text else None))
        element.clear()
