"""Text in any encoding, and CSV and its relatives."""

import codecs
import importlib.util
import io
import re
from collections.abc import Iterator, Sequence
from functools import lru_cache
from itertools import chain, islice
from operator import itemgetter
from types import ModuleType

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

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_WESTERN = "àáâãäåæçèéêëíîïñòóôõöøùúûüßœÀÁÂÄÅÆÇÈÉÊÍÎÑÓÔÖØÚÜ"
# Other code pages, read as Windows-1252, give runs of accents or letters that the West lacks.
_NOT_WESTERN = re.compile(
    rf"[^\x00-\x7f{_WESTERN}€£–—‘’“”…°µ×±·«»®©™\xa0]|[{_WESTERN}]{{3}}|£[^\W\d]|[^\W\d]£"
)
_UTF8_PAIR = re.compile(rb"[\xc2-\xc5][\x80-\xbf]|\xe2\x80[\x80-\xbf]")

_SEPARATORS = (",", ";", "\t", "|")
_LINE = re.compile(r"[^\r\n]*+(?:\r\n?|\n)|[^\r\n]+")
_EXCEL_HINT = re.compile(r'"?sep=(.)"?\W*$', re.IGNORECASE)
_STARTS_LIKE_A_NUMBER = re.compile(r'\s*"?<?\s*\.?\d')
_R_ROW_NAME = re.compile(r'"\d+"([,;\t| ])')
_ALL_QUOTED = re.compile(r'"[^"]*"(?:[,;\t| ]"[^"]*")*')
_NAMES_A_P_VALUE = re.compile(r"^$|^p\b|p.?val|^sig|^prob", re.IGNORECASE)
_ZERO = re.compile(r"0|0?[.,]0*")
# Follows the last line. If it does not come back as a row of its own, a quote was left open.
_END = "\x03"


def decode(content: bytes, encoding: str | None) -> tuple[str, EncodingDoubt | None]:
    marked = _marked(content)
    if encoding and not marked and _is_utf8_among_code_page_files(content, encoding):
        encoding = None
    known = marked or encoding or _unmarked_utf16(content)
    try:
        text = content.decode(known or "utf-8")
    except UnicodeDecodeError as error:
        if known:
            line = content[: error.start].decode(known, "replace").count("\n") + 1
            raise SettingNeededError(
                f"line {line} is not valid {known}. Save the file as UTF-8, or set `encoding`"
            ) from None
        text = content.decode("cp1252", "replace")
        _refuse_binary(text)
        western = not _NOT_WESTERN.search(text) and not _UTF8_PAIR.search(content)
        return text, EncodingDoubt(western, "cp1252" if western else _likeliest(content))
    _refuse_binary(text)
    # Joined files carry a mark at the start of each part.
    return text.replace("\ufeff", ""), None


def rough_lines(content: bytes, encoding: str | None) -> Iterator[str]:
    """Decode a line at a time and forgive errors, which is enough for counting rows."""
    known = _marked(content) or encoding or _unmarked_utf16(content) or "utf-8"
    named = "utf-8-sig" if known == "utf-8" else known
    return io.TextIOWrapper(io.BytesIO(content), named, errors="replace", newline="")


def _marked(content: bytes) -> str | None:
    return next((name for mark, name in _MARKS if content.startswith(mark)), None)


def _is_utf8_among_code_page_files(content: bytes, encoding: str) -> bool:
    """A one-byte code page decodes anything, but its accents do not form UTF-8 by chance."""
    if content.isascii():
        return False
    try:
        content.decode("utf-8")
    except UnicodeDecodeError:
        return False
    return len(content.decode(encoding, "replace")) == len(content)


def _unmarked_utf16(content: bytes) -> str | None:
    start = content[:200]
    for name, high, low in (
        ("utf-16-le", start[1::2], start[::2]),
        ("utf-16-be", start[::2], start[1::2]),
    ):
        if high.count(0) > len(high) / 2 and low.count(0) < len(low) / 10:
            return name
    return None


def _refuse_binary(text: str) -> None:
    if "\0" in text.partition("\n")[0][:200]:
        raise StorageError(
            "this is not text, a workbook or Parquet. Unpack it, or export it as CSV"
        )


def _likeliest(content: bytes) -> str:
    from charset_normalizer import from_bytes

    guess = from_bytes(content[:1_000_000]).best()
    return guess.encoding if guess else "cp1252"


def _csv_without_field_limit() -> ModuleType:
    """Load a copy of the csv parser. Raising the shared one's limit would change it for all."""
    spec = importlib.util.find_spec("_csv")
    assert spec is not None and spec.loader is not None
    parser = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(parser)
    parser.field_size_limit(2**31 - 1)
    return parser


csv = _csv_without_field_limit()


class _Line(RawRow):
    """Keeps only its text, since its cells would take several times the memory."""

    __slots__ = ("_corrected", "_number", "_separator")
    text: str

    def __init__(self, number: int, text: str, separator: str) -> None:
        self._number, self.text, self._separator = number, text, separator
        self._corrected: Sequence[object] | None = None
        self.defect = None

    @property
    def position(self) -> str:  # type: ignore[override]
        return f"line {self._number}"

    @property
    def cells(self) -> Sequence[object]:
        return self._corrected or _split(self.text, self._separator)

    @cells.setter
    def cells(self, corrected: Sequence[object]) -> None:
        self._corrected = corrected


@lru_cache(maxsize=8)
def _split(text: str, separator: str) -> list[str]:
    if '"' in text or text[0] == " " or f"{separator} " in text:
        return _cells(text, separator)
    return text.split(separator)


def read_delimited(text: str, options: FileOptions) -> RawTable:
    text = text.rstrip("\x1a")
    if not text:
        return RawTable([], [])
    found, separator = _locate_header(list(islice(_lines(text), HEADER_SEARCH_ROWS)), options)
    start, height = found.start, found.end - found.start
    lines = list(_lines(text))
    filled_lines = (index for index, line in enumerate(lines) if line.strip())
    first = next((index for index in filled_lines if not _EXCEL_HINT.match(lines[index])), None)
    if first is None:
        return RawTable([], [])
    if not found.known:
        if _STARTS_LIKE_A_NUMBER.match(lines[first]):
            table = _bare_column(lines, first, options)
            if not lines[-1].endswith(("\n", "\r")):
                _mark_unfinished_end(table)
            return table
        start = first
        separator = options.separator or max(_SEPARATORS, key=lines[first].count)
    if separator not in lines[start] and (
        named := _R_ROW_NAME.match("".join(lines[start + 1 : start + 2]))
    ):
        separator = named[1]  # R's write.table of one column shows it only below the header.
    rows = _rows(lines, start, separator)
    heads = [[cell.strip() for cell in cells] for _, cells in islice(rows, height)]
    header = list(heads[0]) if len(heads) == 1 else found.names
    table = RawTable(header, [row for row, cells in rows if cells not in heads])
    table.titles = [
        RawRow(f"line {number}", _cells(line, separator))
        for number, line in enumerate(lines[:start], 1)
    ]
    if _has_unnamed_row_numbers(table, separator):
        header.insert(0, "")
    elif len(header) == 1 and separator == ",":
        for row in table.rows:  # A lone column has no separators, so these are decimal commas.
            row.cells = [",".join(map(str, row.cells))]
    if _ALL_QUOTED.fullmatch(lines[start].strip()):
        _empty_missing_values_of_r(table)
    _mark_defects(table, separator)
    if not lines[-1].endswith(("\n", "\r")):
        _mark_unfinished_end(table)
    return table


def skim_delimited(lines: Iterator[str], options: FileOptions) -> Iterator[object]:
    """Yield something for each row, and keep none."""
    top = list(islice(lines, HEADER_SEARCH_ROWS))
    found, separator = _locate_header(top, options)
    return filter(any, csv.reader(chain(top[found.end :], lines), delimiter=separator))


def _lines(text: str) -> Iterator[str]:
    """Split at any line end, without StringIO's copy of four bytes for each character."""
    return map(itemgetter(0), _LINE.finditer(text))


def _locate_header(top: list[str], options: FileOptions) -> tuple[Header, str]:
    """Return the header and the separator."""
    hint = _EXCEL_HINT.match(top[0].strip("\r\n"))
    stated = options.separator or (hint[1] if hint else None)

    def attempt(separator: str) -> tuple[Header, str]:
        # Line by line, so that a stray quote in a title hides nothing.
        return find_header([_cells(line, separator) for line in top], options), separator

    if stated:
        return attempt(stated)
    best = max(
        map(attempt, _SEPARATORS), key=lambda one: (one[0].known, one[1] in top[one[0].start])
    )
    if best[0].known:
        return best
    # Spaces come last: a title's words would pass for column names.
    spaced = attempt(" ")
    return spaced if spaced[0].known >= 2 else best


def _cells(line: str, separator: str) -> list[str]:
    return next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])


def _rows(lines: list[str], start: int, separator: str) -> Iterator[tuple[RawRow, list[str]]]:
    body = lines[start:]
    reader = csv.reader([*body, _END], delimiter=separator, skipinitialspace=True)
    done = 0
    for cells in reader:
        first, done = done, reader.line_num
        if done > len(body):
            if first < len(body):
                raise StorageError(
                    f'line {start + first + 1} opens a quote (") that is never closed'
                )
        # pandas writes a lone column's missing value as "".
        elif "".join(cells).strip() or (cells == [""] and body[first].startswith('""')):
            text = body[first] if done == first + 1 else "".join(body[first:done])
            yield _Line(start + first + 1, text.rstrip("\r\n"), separator), cells


def _bare_column(lines: list[str], first: int, options: FileOptions) -> RawTable:
    """Read a file of values with no header, as one unnamed column."""
    if lines[first].strip() == "0":
        raise StorageError(
            f"the 0 on line {first + 1} could be a p-value, or pandas' name for an unnamed column. "
            "Put the header p_value above it, or in its place"
        )
    if len(lines) > options.max_rows and sum(not s.isspace() for s in lines) > options.max_rows:
        raise TooManyRowsError
    numbered = enumerate(map(str.strip, lines[first:]), first + 1)
    return RawTable(
        [""], [RawRow(f"line {n}", [text.strip('"')], text) for n, text in numbered if text]
    )


def _has_unnamed_row_numbers(table: RawTable, separator: str) -> bool:
    """Recognise R's write.table, whose header has no cell for the row names."""
    width = len(table.header) + 1
    return all(
        len(row.cells) == width
        and str(row.cells[0]).isdigit()
        # Among commas, an extra cell is likelier to come from a decimal comma.
        and (separator != "," or _R_ROW_NAME.match(row.text or ""))
        for row in table.rows
    ) and any(row.cells[-1] != "" for row in table.rows)


def _empty_missing_values_of_r(table: RawTable) -> None:
    """R quotes all text, so its bare NA is a missing value and never a name."""
    for row in table.rows:
        text = row.text or ""
        if "NA" in text and '"' in text and '"NA"' not in text and "NA" in row.cells:
            row.cells = ["" if cell == "NA" else cell for cell in row.cells]


def _mark_defects(table: RawTable, separator: str) -> None:
    width = len(table.header)
    while width > 1 and not table.header[width - 1]:
        width -= 1
    for row in table.rows:
        if row.text and row.text.count(separator) < width and "\n" not in row.text:
            continue
        if len(row.cells) > width and not is_blank(row.cells[width:]):
            row.defect = (
                f"the row has {len(row.cells)} cells and the header has {width}; "
                f"put quotes around a value that contains {separator!r}"
            )
        elif (
            row.text
            and "\n" in row.text
            and any(_holds_rows(str(c), separator, width) for c in row.cells)
        ):
            row.defect = 'a stray quote (") has joined several lines into this row'


def _mark_unfinished_end(table: RawTable) -> None:
    """A file that is still being written can end in the middle of a number."""
    short = [row for row in table.rows if len(row.cells) < len(table.header)]
    if len(table.rows) > 1 and len(short) == 1 and short[0] is table.rows[-1]:
        short[0].defect = "the file ends in the middle of this row, so it may be cut short"
    elif table.rows and not table.rows[-1].defect and _ends_in_cut_p_value(table):
        table.rows[-1].defect = (
            f"the file ends at {table.rows[-1].cells[-1]} with no line end, so the number may be "
            "cut short. If it is whole, add a line end after it"
        )


def _ends_in_cut_p_value(table: RawTable) -> bool:
    """0.04 cut short is 0.0, the most significant result there is."""
    last = str(table.rows[-1].cells[-1]).strip()
    if not (_NAMES_A_P_VALUE.search(table.header[-1]) and _ZERO.fullmatch(last)):
        return False
    others = {str(row.cells[-1]).strip() for row in table.rows[:-1]} - {""}
    return not last[-1].isdigit() or len(last) < min(map(len, others), default=0)


def _holds_rows(cell: str, separator: str, width: int) -> bool:
    return "\n" in cell and cell.count(separator) == cell.count("\n") * (width - 1)
