"""Decoding text, and reading CSV and its relatives."""

import csv
import math
import re
from collections.abc import Iterator, Sequence
from functools import lru_cache
from itertools import chain, islice

from charset_normalizer import from_bytes

from fdrflow.model.errors import SettingNeededError, StorageError
from fdrstore.sources.table import (
    HEADER_SEARCH_ROWS,
    EncodingDoubt,
    FileOptions,
    Header,
    RawRow,
    RawTable,
    TooManyRowsError,
    find_header,
    is_blank,
)

_WESTERN = "àáâãäåæçèéêëíîïñòóôõöøùúûüßœÀÁÂÄÅÆÇÈÉÊÍÎÑÓÔÖØÚÜ"
_SIGNS = "€£–—‘’“”…°µ×±·«»®©™\xa0"
# Other encodings, read as Windows-1252, give letters that the West lacks or runs that it never has.
_NOT_WESTERN = re.compile(
    rf"[^\x00-\x7f{_WESTERN}{_SIGNS}]|[{_WESTERN}]{{3}}|[ÂÄÅâ][œ{_SIGNS}]|£[^\W\d]|[^\W\d]£"
)
# A NUL in the first line, or UTF-8's byte-order mark in a file that is not UTF-8.
_NOT_TEXT = re.compile(r"[^\n]{0,200}\0|ï»¿")

_LINE = re.compile(r"[^\r\n]*+(?:\r\n?|\n)|[^\r\n]+")
# The first wins a tie, so a lone column is not split at its decimal commas.
_SEPARATORS = "\t,;|"
_STARTS_LIKE_A_NUMBER = re.compile(r'\s*"?<?\s*\.?\d')
_R_ROW_NAME = re.compile(r'"\d+"([,;\t| ])')
_ALL_QUOTED = re.compile(r'"[^"]*"(?:[,;\t| ]"[^"]*")*')
_NAMES_A_P_VALUE = re.compile(r"^$|^p\b|p.?val|^sig|^prob", re.IGNORECASE)
_ZERO = re.compile(r"0|0?[.,]0*")
# Follows the last line. If it does not come back as a row of its own, a quote was left open.
_END = "\x03"


def decode(content: bytes, encoding: str | None) -> tuple[str, EncodingDoubt | None]:
    """Return a file's text: as Unicode if it is that, or else in `encoding` or Windows-1252."""
    # With any lower threshold, a small file of valid UTF-8 can be thought too odd to be that.
    unicode = from_bytes(content, cp_isolation=["utf_8", "utf_16", "utf_32"], threshold=math.inf)
    doubt = None
    if unicode and not (encoding and content.isascii()):
        text = str(unicode[0])
    elif encoding:
        try:
            text = content.decode(encoding)
        except UnicodeError as error:
            raise SettingNeededError(
                f"{error}. Save the file as UTF-8, or set `encoding`"
            ) from None
    else:
        text = content.decode("cp1252", "replace")
        looks_western = not _NOT_WESTERN.search(text)
        guess = None if looks_western else from_bytes(content[:1_000_000]).best()
        doubt = EncodingDoubt(looks_western, guess.encoding if guess else "cp1252")
    if _NOT_TEXT.match(text):
        raise StorageError(
            "this is not text in a known encoding, a workbook or Parquet. "
            "Export it as CSV in UTF-8, or set `encoding`"
        )
    # Joined files carry a byte-order mark at the start of each part.
    return text.replace("\ufeff", ""), doubt


class _Line(RawRow):
    """A row that keeps only its text, since its cells would take several times the memory."""

    __slots__ = ("_number", "_separator")
    text: str

    def __init__(self, number: int, text: str, separator: str) -> None:
        self._number, self._separator = number, separator
        self.text, self.defect = text, None

    @property
    def position(self) -> str:  # type: ignore[override]
        return f"line {self._number}"

    @property
    def cells(self) -> Sequence[object]:  # type: ignore[override]
        return _cells(self.text, self._separator)


@lru_cache(maxsize=8)
def _cells(line: str, separator: str) -> list[str]:
    if '"' in line or line.startswith(" ") or f"{separator} " in line:
        return next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    return line.split(separator)


def read_delimited(text: str, options: FileOptions) -> RawTable:
    """Return the rows below the header. One whose cells cannot be trusted has a defect."""
    text = text.rstrip("\x1a")
    csv.field_size_limit(2**31 - 1)  # A note of any length is a valid cell.
    lines = _LINE.findall(text)
    first = next((place for place, line in enumerate(lines) if line.strip()), None)
    if first is None:
        return RawTable([], [])
    header, separator = _locate_header(lines, first, options)
    records = _records(lines, header.start, separator)
    heads = [cells for _, cells in islice(records, header.end - header.start)]
    quotes_all_text = _ALL_QUOTED.fullmatch(lines[header.start].strip())
    names = [name.strip() for name in heads[0]] if len(heads) == 1 else header.names
    width = max((place for place, name in enumerate(names, 1) if name), default=1)
    rows: list[RawRow] = []
    for row, cells in records:
        if cells in heads:
            continue  # Files that were joined repeat their header.
        if len(rows) == options.max_rows:
            raise TooManyRowsError
        if len(cells) > width or "\n" in row.text:
            row.defect = _misalignment(cells, width, separator)
        # R quotes all text, so its bare NA is a missing value and never a name.
        if quotes_all_text and "NA" in cells and '"' in row.text and '"NA"' not in row.text:
            emptied = ["" if cell == "NA" else cell for cell in cells]
            rows.append(RawRow(row.position, emptied, row.text, row.defect))
        else:
            rows.append(row)
    if _has_unnamed_row_numbers(names, rows, separator):
        names = ["", *names]
        for numbered in rows:
            numbered.defect = _misalignment(numbered.cells, width + 1, separator)
    if rows and not text.endswith(("\n", "\r")):
        rows[-1].defect = _cut_short(names, rows) or rows[-1].defect
    above = enumerate(lines[: header.start], 1)
    titles: list[RawRow] = [_Line(number, line.rstrip("\r\n"), separator) for number, line in above]
    return RawTable(names, rows, titles=titles)


def _locate_header(lines: list[str], first: int, options: FileOptions) -> tuple[Header, str]:
    """Return the header with the most known columns, and the separator that gives it."""
    top = lines[:HEADER_SEARCH_ROWS]
    numbered_by_r = _R_ROW_NAME.match(top[-1])
    separators = options.separator or (numbered_by_r[1] if numbered_by_r else "") + _SEPARATORS
    # Line by line, so that a stray quote in a title hides nothing.
    found = [(find_header([_cells(line, sep) for line in top], options), sep) for sep in separators]
    header, separator = max(found, key=lambda pair: (pair[0].known, pair[1] in top[pair[0].start]))
    if header.known:
        return header, separator
    if lines[first].strip() == "0":
        raise StorageError(
            f"the 0 on line {first + 1} could be a p-value, or pandas' name for an unnamed column. "
            "Put the header p_value above it, or in its place"
        )
    if _STARTS_LIKE_A_NUMBER.match(lines[first]):
        return Header(0, first, first, [""]), _END  # One column of values, with no header.
    return Header(0, first, first + 1, []), max(separators, key=lines[first].count)


def _records(lines: list[str], start: int, separator: str) -> Iterator[tuple[_Line, list[str]]]:
    """Yield each row from the index `start` on that is not blank, with its cells."""
    body = chain(islice(lines, start, None), [_END])
    reader = csv.reader(body, delimiter=separator, skipinitialspace=True)
    end = start
    for cells in reader:
        begin, end = end, start + reader.line_num
        if begin < len(lines) < end:
            raise StorageError(f'line {begin + 1} opens a quote (") that is never closed')
        text = "".join(lines[begin:end]).rstrip("\r\n")
        # pandas writes a lone column's missing value as "".
        if (text and "".join(cells).strip()) or text == '""':
            yield _Line(begin + 1, text, separator), cells


def _misalignment(cells: Sequence[object], width: int, separator: str) -> str | None:
    """Say why a row's cells do not line up with a header of `width` names, if they do not."""
    if not is_blank(cells[width:]):
        return (
            f"the row has {len(cells)} cells and the header has {width}; "
            f"put quotes around a value that contains {separator!r}"
        )
    for cell in map(str, cells):
        if "\n" in cell and cell.count(separator) == cell.count("\n") * (width - 1):
            return 'a stray quote (") has joined several lines into this row'
    return None


def _has_unnamed_row_numbers(names: list[str], rows: list[RawRow], separator: str) -> bool:
    """Recognise R's write.table, whose header has no cell for the row names."""
    return all(
        len(row.cells) == len(names) + 1
        and str(row.cells[0]).isdigit()
        # Among commas, an extra cell is likelier to come from a decimal comma.
        and (separator != "," or _R_ROW_NAME.match(row.text or ""))
        for row in rows
    ) and any(row.cells[-1] != "" for row in rows)


def _cut_short(names: list[str], rows: list[RawRow]) -> str | None:
    """Say why the last row of a file with no closing line end seems unfinished, if it does."""
    *others, last = rows
    is_short = len(last.cells) < len(names)
    if is_short and others and all(len(row.cells) >= len(names) for row in others):
        return "the file ends in the middle of this row, so it may be cut short"
    # 0.04 cut short is 0.0, the most significant result there is.
    ending = str(last.cells[-1]).strip()
    if last.defect or not (_NAMES_A_P_VALUE.search(names[-1]) and _ZERO.fullmatch(ending)):
        return None
    lengths = {len(str(row.cells[-1]).strip()) for row in others} - {0}
    if ending[-1].isdigit() and len(ending) >= min(lengths, default=0):
        return None
    return (
        f"the file ends at {ending} with no line end, so the number may be cut short. "
        "If it is whole, add a line end after it"
    )
