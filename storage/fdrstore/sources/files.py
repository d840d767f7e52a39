"""Finding a source's files, unpacking them, and choosing a reader for each."""

import gzip
import io
import re
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path, PurePosixPath
from typing import NamedTuple

from fdrflow.model.errors import StorageError
from fdrstore.sources.delimited import decode, read_delimited
from fdrstore.sources.json_rows import read_json
from fdrstore.sources.listing import Listing, is_never_data, is_unfinished, is_url
from fdrstore.sources.local_files import list_local
from fdrstore.sources.table import HEADER_SEARCH_ROWS, FileOptions, RawTable, TooManyRowsError

_WORKBOOK_STARTS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_LOOKS_LIKE_JSON = re.compile(r'\s*(\[\s*[{\]]|\{\s*")')

_CHUNK = 2**24
_DAMAGED = (OSError, EOFError, ValueError, NotImplementedError, zlib.error, zipfile.BadZipFile)
_ZIP_STARTS = (b"PK\x03\x04", b"PK\x05\x06")
_WORKBOOK_PARTS = {"[Content_Types].xml", "xl/workbook.xml", "mimetype"}
_DOCUMENTS = (".md", ".pdf", ".html", ".png", ".jpg", ".docx")


def list_files(folder: Path, pattern: str) -> Listing:
    """List what a URL, path, folder or wildcard pattern names, from `folder`."""
    if is_url(pattern):
        from fdrstore.sources.object_stores import list_stored

        return list_stored(pattern)
    return list_local(folder, pattern)


class FileTable(NamedTuple):
    """A table, with its file's name less the suffix."""

    table: RawTable
    stem: str
    member: PurePosixPath | None = None
    """Where the table lies in a zip file."""


def read_tables(content: bytes, name: str, options: FileOptions) -> Iterator[FileTable]:
    """Yield a file's table, or that of each file in a zip."""
    content, path = gunzipped(content, options), PurePosixPath(name.removesuffix(".gz"))
    if not is_zip(content, path):
        yield FileTable(parse(content, path.suffix, options), path.stem)
        return
    for member, unpacked in unzipped(content, options):
        path = PurePosixPath(member.name.removesuffix(".gz"))
        with naming(member):
            table = parse(unpacked, path.suffix, options)
        yield FileTable(table, path.stem, member)
        options = replace(options, max_rows=options.max_rows - len(table.rows))


@contextmanager
def naming(member: PurePosixPath | None) -> Iterator[None]:
    """Say in which file of a zip an error arose."""
    try:
        yield
    except StorageError as error:
        if member:
            error.args = (f"in {member}, {error}",)
        raise


def parse(content: bytes, suffix: str, options: FileOptions) -> RawTable:
    """Read a file by what it holds; its suffix only tells the text formats apart."""
    if content.startswith(_WORKBOOK_STARTS):
        from fdrstore.sources.workbook import read_workbook

        return read_workbook(content, options)
    if content.startswith(b"PAR1"):
        from fdrstore.sources.frames import read_parquet

        return read_parquet(content, options)
    suffix = suffix.lower()
    # Counted before anything is copied, so that this refusal is quick and small.
    line_count = max(content.count(b"\n"), content.count(b"\r"))
    if suffix != ".json" and line_count > options.max_rows + HEADER_SEARCH_ROWS:
        raise TooManyRowsError
    text, doubt = decode(content, options.encoding)
    is_lines = suffix in (".jsonl", ".ndjson")
    if is_lines or suffix == ".json" or _LOOKS_LIKE_JSON.match(text):
        table = read_json(text, options, lines=is_lines)
    else:
        table = read_delimited(text, options)
    return replace(table, encoding_doubt=doubt)


def gunzipped(content: bytes, options: FileOptions) -> bytes:
    """Unpack gzip, and return anything else as it is. It is measured before any of it is kept."""
    if not content.startswith(b"\x1f\x8b"):
        return content
    try:
        with gzip.open(io.BytesIO(content)) as packed:
            while packed.read(_CHUNK):
                options.refuse_oversize(packed.tell(), "unpacks to at least")
            size = packed.tell()
            packed.seek(0)
            return packed.read(size)
    except _DAMAGED as error:
        raise _damaged(error) from None


def is_zip(content: bytes, name: PurePosixPath) -> bool:
    """Tell a zip of files from a workbook, which is a zip as well."""
    if not content.startswith(_ZIP_STARTS):
        return False
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            return _WORKBOOK_PARTS.isdisjoint(archive.namelist())
    except _DAMAGED:
        return name.suffix.lower() == ".zip"


def unzipped(content: bytes, options: FileOptions) -> Iterator[tuple[PurePosixPath, bytes]]:
    """Yield the name and content of each file that could hold results."""
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            members = sorted(filter(_is_data, archive.infolist()), key=_path)
            size = sum(member.file_size for member in members)
            options.refuse_oversize(size, "unpacks to")
            for member in members:
                _refuse_unreadable(member)
                with archive.open(member) as file:
                    # One byte more reaches the checksum; a false size unpacks no further.
                    unpacked = gunzipped(file.read(member.file_size + 1), options)
                size += len(unpacked) - member.file_size
                options.refuse_oversize(size, "unpacks to at least")
                if is_zip(unpacked, _path(member)):
                    raise StorageError(f"it holds another zip file, {_path(member)}. Unpack it")
                yield _path(member), unpacked
    except _DAMAGED as error:
        raise _damaged(error) from None


def _path(member: zipfile.ZipInfo) -> PurePosixPath:
    return PurePosixPath(member.filename.replace("\\", "/"))


def _is_data(member: zipfile.ZipInfo) -> bool:
    """Say whether a member of a zip file could hold results."""
    path = _path(member)
    return not (
        member.filename.endswith(("/", "\\"))
        or is_never_data(path.name)
        or is_unfinished(path)
        or path.stem.lower() in ("readme", "license")
        or path.suffix.lower() in _DOCUMENTS
    )


def _refuse_unreadable(member: zipfile.ZipInfo) -> None:
    if member.flag_bits & 1:
        raise StorageError(f"{_path(member)} is packed with a password. Unpack it first")
    # Python unpacks the other methods with no bound on their size.
    if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise StorageError(
            f"{_path(member)} is packed by another method than the usual Deflate. Unpack it first"
        )


def _damaged(error: Exception) -> StorageError:
    return StorageError(f"the file cannot be unpacked ({error}); export it again")
