"""Formulas in an xlsx sheet that no spreadsheet program has calculated.

A library that writes a formula cannot calculate it. It leaves the result out, or stores 0 and asks
for a calculation on opening. That 0 would pass for the smallest of p-values.
"""

import io
import posixpath
import re
import zipfile
from collections.abc import Iterator
from typing import NamedTuple
from xml.etree import ElementTree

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
