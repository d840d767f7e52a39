"""Finding a source's files, noticing that they changed, and choosing a reader for each."""

import glob
import gzip
import io
import re
import zlib
from dataclasses import replace
from pathlib import Path

from fdrstore.errors import StorageError, UnavailableError
from fdrstore.sources.decoding import decode
from fdrstore.sources.delimited import read_delimited
from fdrstore.sources.json_rows import read_json
from fdrstore.sources.table import FileOptions, RawTable

_WORKBOOK_STARTS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_CHUNK = 2**24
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


def parse(content: bytes, suffix: str, options: FileOptions) -> RawTable:
    """Read a file by what it holds; its suffix only tells the text formats apart."""
    if content.startswith(b"\x1f\x8b"):
        content = _gunzipped(content, options)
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


def _gunzipped(content: bytes, options: FileOptions) -> bytes:
    unpacked = io.BytesIO()
    try:
        with gzip.open(io.BytesIO(content)) as packed:
            while unpacked.write(packed.read(_CHUNK)):
                options.refuse_oversize(unpacked.tell(), "unpacks to at least")
    except (OSError, EOFError, zlib.error) as error:
        raise StorageError(f"the file cannot be unpacked ({error}); export it again") from None
    return unpacked.getvalue()
