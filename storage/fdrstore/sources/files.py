"""Finding a source's files, noticing that they changed, and choosing a reader for each."""

import glob
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path, PurePosixPath
from typing import NamedTuple

from fdrstore.errors import StorageError, UnavailableError
from fdrstore.sources.archives import gunzipped, is_zip, unzipped
from fdrstore.sources.decoding import decode
from fdrstore.sources.delimited import read_delimited
from fdrstore.sources.json_rows import read_json
from fdrstore.sources.table import FileOptions, RawTable

_WORKBOOK_STARTS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_LOOKS_LIKE_JSON = re.compile(r'\s*(\[\s*[{\]]|\{\s*")')


def find_files(folder: Path, pattern: str) -> list[Path]:
    """Return the files that a path, folder or wildcard pattern names, from `folder`."""
    given = Path(pattern).expanduser()
    target = folder / given
    if target.is_file():
        return [target]
    if target.is_dir():
        found = list(target.iterdir())
    else:
        fixed = next(path for path in (given, *given.parents) if not re.search(r"[*?[]", str(path)))
        if fixed == given or not (folder / fixed).is_dir():
            raise StorageError(f"{folder / fixed} does not exist; correct the source's `path`")
        found = [folder / name for name in glob.glob(str(given), root_dir=folder, recursive=True)]  # noqa: PTH207
    # Hidden files and Excel's lock files are never results.
    return sorted(
        path for path in found if path.is_file() and not path.name.startswith((".", "~$"))
    )


def stamp(path: Path) -> str:
    """Return text that changes whenever the file does, without reading it."""
    try:
        status = path.stat()
    except OSError as error:
        raise StorageError(f"the file cannot be read ({error.strerror})") from None
    return f"{status.st_size} {status.st_mtime_ns} {status.st_ctime_ns}"


def load(path: Path, options: FileOptions) -> bytes:
    before = stamp(path)
    try:
        options.refuse_oversize(path.stat().st_size, "has")
        content = path.read_bytes()
    except OSError as error:
        raise StorageError(f"the file cannot be read ({error.strerror})") from None
    if path.is_file() and stamp(path) != before:
        raise UnavailableError("the file changed while it was being read")
    return content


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
    text, doubt = decode(content, options.encoding)
    lines = suffix.lower() in (".jsonl", ".ndjson")
    if lines or suffix.lower() == ".json" or _LOOKS_LIKE_JSON.match(text):
        table = read_json(text, options, lines=lines)
    else:
        table = read_delimited(text, options)
    return replace(table, encoding_doubt=doubt)
