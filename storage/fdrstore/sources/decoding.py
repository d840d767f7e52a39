"""Bytes to text, trusting what the file marks and reporting what it leaves open."""

import codecs
import io
import re
from collections.abc import Iterator

from fdrstore.errors import StorageError
from fdrstore.sources.table import EncodingDoubt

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
            raise StorageError(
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
