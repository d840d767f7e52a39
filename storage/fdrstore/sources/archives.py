"""gzip and zip, unpacked within the size limit."""

import gzip
import io
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import PurePosixPath

from fdrstore.errors import StorageError
from fdrstore.sources.names import is_never_data, is_unfinished
from fdrstore.sources.table import FileOptions

_CHUNK = 2**24
_DAMAGED = (OSError, EOFError, ValueError, NotImplementedError, zlib.error, zipfile.BadZipFile)
_ZIP_STARTS = (b"PK\x03\x04", b"PK\x05\x06")
_WORKBOOK_PARTS = {"[Content_Types].xml", "xl/workbook.xml", "mimetype"}
_DOCUMENTS = (".md", ".pdf", ".html", ".png", ".jpg", ".docx")


def gunzipped(content: bytes, options: FileOptions) -> bytes:
    """Unpack gzip, and return anything else as it is."""
    if not content.startswith(b"\x1f\x8b"):
        return content
    unpacked = io.BytesIO()
    try:
        with gzip.open(io.BytesIO(content)) as packed:
            while unpacked.write(packed.read(_CHUNK)):
                options.refuse_oversize(unpacked.tell(), "unpacks to at least")
    except _DAMAGED as error:
        raise _damaged(error) from None
    return unpacked.getvalue()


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
