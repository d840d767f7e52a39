"""Text in any encoding, and CSV and its relatives."""

import codecs
import io
import re
from collections.abc import Iterator
from itertools import chain, islice

from fdrflow.model.errors import SettingNeededError, StorageError
from fdrstore.sources.lines import Lines, cells_of, csv, lines_of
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
_EXCEL_HINT = re.compile(r'"?sep=(.)"?\W*$', re.IGNORECASE)
_STARTS_LIKE_A_NUMBER = re.compile(r'\s*"?<?\s*\.?\d')
_R_ROW_NAME = re.compile(r'"\d+"([,;\t| ])')
_ALL_QUOTED = re.compile(r'"[^"]*"(?:[,;\t| ]"[^"]*")*')
_NAMES_A_P_VALUE = re.compile(r"^$|^p\b|p.?val|^sig|^prob", re.IGNORECASE)
_ZERO = re.compile(r"0|0?[.,]0*")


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
    if "\0" in text[:200].partition("\n")[0]:
        raise StorageError(
            "this is not text, a workbook or Parquet. Unpack it, or export it as CSV"
        )


def _likeliest(content: bytes) -> str:
    from charset_normalizer import from_bytes

    guess = from_bytes(content[:1_000_000]).best()
    return guess.encoding if guess else "cp1252"


def read_delimited(text: str, options: FileOptions) -> RawTable:
    text = text.rstrip("\x1a")
    filled = ((index, line) for index, line in enumerate(lines_of(text)) if line.strip())
    first = next((index for index, line in filled if not _EXCEL_HINT.match(line)), None)
    if first is None:
        return RawTable([], [])
    top = list(islice(lines_of(text), first + HEADER_SEARCH_ROWS + 1))
    found, separator = _locate_header(top[:HEADER_SEARCH_ROWS], options)
    start, is_finished = found.start, text.endswith(("\n", "\r"))
    if not found.known:
        if _STARTS_LIKE_A_NUMBER.match(top[first]):
            table = _bare_column(list(lines_of(text)), first, options)
            table.rows[-1].defect = None if is_finished else _unfinished_end(table)
            return table
        start = first
        separator = options.separator or max(_SEPARATORS, key=top[first].count)
    if separator not in top[start] and (
        named := _R_ROW_NAME.match("".join(top[start + 1 : start + 2]))
    ):
        separator = named[1]  # R's write.table of one column shows it only below the header.
    rows = Lines(text, top[:start], separator, found.end - found.start)
    header = list(rows.heads[0]) if len(rows.heads) == 1 else found.names
    titles = [RawRow(f"line {n}", cells_of(one, separator)) for n, one in enumerate(top[:start], 1)]
    table = RawTable(header, rows, titles=titles)
    if _has_unnamed_row_numbers(table, separator):
        header.insert(0, "")
    elif len(header) == 1 and separator == ",":
        for index in rows.irregular:  # A lone column has no separators: these are decimal commas.
            rows.amend(index, [",".join(map(str, rows[index].cells))])
    if _ALL_QUOTED.fullmatch(top[start].strip()):
        _empty_missing_values_of_r(rows)
    _mark_defects(header, rows, separator)
    if rows and not is_finished:
        rows.amend(-1, defect=_unfinished_end(table))
    return table


def skim_delimited(lines: Iterator[str], options: FileOptions) -> Iterator[object]:
    """Yield something for each row, and keep none."""
    top = list(islice(lines, HEADER_SEARCH_ROWS))
    found, separator = _locate_header(top, options)
    return filter(any, csv.reader(chain(top[found.end :], lines), delimiter=separator))


def _locate_header(top: list[str], options: FileOptions) -> tuple[Header, str]:
    """Return the header and the separator."""
    hint = _EXCEL_HINT.match(top[0].strip("\r\n"))
    stated = options.separator or (hint[1] if hint else None)

    def attempt(separator: str) -> tuple[Header, str]:
        # Line by line, so that a stray quote in a title hides nothing.
        return find_header([cells_of(line, separator) for line in top], options), separator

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


def _empty_missing_values_of_r(rows: Lines) -> None:
    """R quotes all text, so its bare NA is a missing value and never a name."""
    for index, row in enumerate(rows):
        text = row.text or ""
        if "NA" in text and '"' in text and '"NA"' not in text and "NA" in row.cells:
            rows.amend(index, ["" if cell == "NA" else cell for cell in row.cells])


def _mark_defects(header: list[str], rows: Lines, separator: str) -> None:
    width = len(header)
    while width > 1 and not header[width - 1]:
        width -= 1
    for index in rows.irregular:
        cells = rows[index].cells
        if len(cells) > width and not is_blank(cells[width:]):
            defect = (
                f"the row has {len(cells)} cells and the header has {width}; "
                f"put quotes around a value that contains {separator!r}"
            )
            rows.amend(index, defect=defect)
        elif any(_holds_rows(str(cell), separator, width) for cell in cells):
            rows.amend(index, defect='a stray quote (") has joined several lines into this row')


def _unfinished_end(table: RawTable) -> str | None:
    """Return the last row's defect. A file that is being written can end in mid-number."""
    rows, width = table.rows, len(table.header)
    last, is_short = rows[-1], len(rows[-1].cells) < width
    if is_short and len(rows) > 1 and sum(len(row.cells) < width for row in rows) == 1:
        return "the file ends in the middle of this row, so it may be cut short"
    if not last.defect and _ends_in_cut_p_value(table):
        return (
            f"the file ends at {last.cells[-1]} with no line end, so the number may be "
            "cut short. If it is whole, add a line end after it"
        )
    return None


def _ends_in_cut_p_value(table: RawTable) -> bool:
    """0.04 cut short is 0.0, the most significant result there is."""
    last = str(table.rows[-1].cells[-1]).strip()
    if not (_NAMES_A_P_VALUE.search(table.header[-1]) and _ZERO.fullmatch(last)):
        return False
    others = {str(row.cells[-1]).strip() for row in islice(table.rows, len(table.rows) - 1)} - {""}
    return not last[-1].isdigit() or len(last) < min(map(len, others), default=0)


def _holds_rows(cell: str, separator: str, width: int) -> bool:
    return "\n" in cell and cell.count(separator) == cell.count("\n") * (width - 1)
