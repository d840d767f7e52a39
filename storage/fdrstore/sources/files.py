"""Finding a source's files, and choosing a reader for each."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from itertools import islice
from pathlib import Path, PurePosixPath
from typing import NamedTuple

from fdrstore.errors import StorageError
from fdrstore.sources.addresses import is_url
from fdrstore.sources.archives import gunzipped, is_zip, unzipped
from fdrstore.sources.decoding import decode, rough_lines
from fdrstore.sources.delimited import read_delimited, skim_delimited
from fdrstore.sources.json_rows import read_json
from fdrstore.sources.listing import Listing
from fdrstore.sources.local_files import list_local
from fdrstore.sources.table import FileOptions, RawTable, TooManyRowsError

_WORKBOOK_STARTS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_LOOKS_LIKE_JSON = re.compile(r'\s*(\[\s*[{\]]|\{\s*")')
_LINES_THAT_SHOW_JSON = 100


def list_files(folder: Path, pattern: str) -> Listing:
    """List what a URL, path, folder or wildcard pattern names, from `folder`."""
    if is_url(pattern):
        from fdrstore.sources.object_stores import list_stored

        return list_stored(pattern)
    return list_local(folder, pattern)


class FileTable(NamedTuple):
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
        from fdrstore.sources.parquet import read_parquet

        return read_parquet(content, options)
    lines = suffix.lower() in (".jsonl", ".ndjson")
    named_json = lines or suffix.lower() == ".json"
    if max(content.count(b"\n"), content.count(b"\r")) >= options.max_rows:
        _refuse_too_many_rows(content, options, lines=lines, named_json=named_json)
    text, doubt = decode(content, options.encoding)
    if named_json or _LOOKS_LIKE_JSON.match(text):
        table = read_json(text, options, lines=lines)
    else:
        table = read_delimited(text, options)
    return replace(table, encoding_doubt=doubt)


def _refuse_too_many_rows(
    content: bytes, options: FileOptions, *, lines: bool, named_json: bool
) -> None:
    """Count before anything is copied or kept, so that a refusal is quick and small."""
    top = "".join(islice(rough_lines(content, options.encoding), _LINES_THAT_SHOW_JSON))
    text = rough_lines(content, options.encoding)
    if lines:
        rows: Iterator[object] = (line for line in text if line.strip())
    elif top and not (named_json or _LOOKS_LIKE_JSON.match(top)):
        rows = skim_delimited(text, options)
    else:
        return  # A document's lines say nothing of its rows.
    if next(islice(rows, options.max_rows, None), None):
        raise TooManyRowsError
