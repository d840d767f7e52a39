"""The files that a path, folder or wildcard pattern names on this machine.

A file that is still being written must not be decided. Reading looks for these signs of one:

- Its name is one that transfers and editors use: `.tmp`, `.part`, `.filepart`, `.crdownload`, a
  closing `~`, a `_temporary` folder and the like. It is passed over, and the summary says so.
- It changes during the read. It is read again, up to three times, and then fails for this run.
- It was written in the last two seconds, so a further edit might not move its time. The next run
  compares its content.
- It was written in the last hour, and its last line has no line end. It must stay unchanged for
  half a second and, on Linux, not be open for writing in any process that fdrflow may inspect.
- Its last line has no line end, and lacks cells or stops at a p-value such as `0.` or `0.0` that is
  shorter than the others. That row is quarantined until the line is ended.
- JSON, a workbook, Parquet, gzip or zip that is cut short does not open. The next run tries again.
"""

import glob
import os
import re
import stat
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path, PurePath

import psutil

from fdrflow.model.errors import StorageError
from fdrstore.sources.listing import (
    NO_FOLDERS,
    Folders,
    Listing,
    Loaded,
    SourceFile,
    is_never_data,
    is_partition,
    is_unfinished,
)
from fdrstore.sources.table import FileOptions

_WILDCARD = re.compile(r"[*?[]")
# The coarsest file times, FAT's, move every two seconds.
_TICK_SECONDS = 2
_QUIET_SECONDS = 0.5
_STALLED_SECONDS = 3600

# gzip, zip and xlsx, xls, Parquet: cut short, these fail to open.
_SELF_CHECKING = (b"\x1f\x8b", b"PK", b"\xd0\xcf\x11\xe0", b"PAR1")
_ENDINGS = (b"\n", b"\r", b"\n\0", b"}", b"]")


@dataclass
class LocalFile(SourceFile):
    path: Path

    def stamp(self) -> str:
        with _explained():
            return _stamp(self.path.stat())

    def _load_if_still(self, options: FileOptions) -> Loaded | None:
        with _explained():
            before = self.path.stat()
            options.refuse_oversize(before.st_size, "has")
            age = abs(time.time() - max(before.st_mtime, before.st_ctime))
            if not stat.S_ISREG(before.st_mode):
                with self.path.open("rb") as pipe:
                    content = pipe.read(options.max_bytes + 1)
                options.refuse_oversize(len(content), "has at least")
                return Loaded(content, "")
            content = self.path.read_bytes()
            if age < _STALLED_SECONDS and _may_end_mid_line(content):
                time.sleep(max(0, _QUIET_SECONDS - age))
                if _is_open_for_writing(self.path):
                    return None
            if _stamp(self.path.stat()) != _stamp(before):
                return None
        # An edit within the same tick would keep the stamp, so the next run must look inside.
        return Loaded(content, _stamp(before) if age > _TICK_SECONDS else "")


def list_local(folder: Path, pattern: str) -> Listing:
    """List the files that a path, folder or wildcard pattern names, starting from `folder`."""
    given = Path(pattern).expanduser()
    target, listing = folder / given, Listing()
    if target.exists() and not target.is_dir():
        return Listing(
            [LocalFile(_label(target, folder), PurePath(target.name), NO_FOLDERS, target)]
        )
    if is_folder := target.is_dir():
        root, paths = target, set(_in_partitions(target))
    else:
        root = folder / next(
            path for path in (given, *given.parents) if not _WILDCARD.search(str(path))
        )
        if root == target or not root.is_dir():
            link = next(filter(_is_dangling, (root, *root.parents)), None)
            raise StorageError(
                _dangling(link, folder)
                if link
                else f"{root} does not exist; correct the source's `path`"
            )
        paths = {*_matches(given, folder), *_lost_folders(given, folder)}
    for path in sorted(paths):
        name = PurePath(os.path.relpath(path, root))
        if path.is_file():
            folders = Folders.above(name, only_if_needed=not is_folder)
            listing.add(LocalFile(_label(path, folder), name, folders, path), pattern)
        elif _is_dangling(path) and not (is_never_data(path.name) or is_unfinished(name)):
            listing.failures.append(_dangling(path, folder))
    return listing


def _in_partitions(folder: Path) -> Iterator[Path]:
    """Yield what a folder and its key=value subfolders hold. No other folder is entered."""
    try:
        paths = list(folder.iterdir())
    except OSError as error:
        raise StorageError(f"{folder} cannot be read ({error.strerror})") from None
    for path in paths:
        if is_partition(path.name) and path.is_dir():
            yield from _in_partitions(path)
        else:
            yield path


def _matches(pattern: Path, folder: Path) -> Iterator[Path]:
    return (folder / name for name in glob.glob(str(pattern), root_dir=folder, recursive=True))  # noqa: PTH207


def _lost_folders(pattern: Path, folder: Path) -> Iterator[Path]:
    """Yield the links that a wildcard passes in silence, though they may have led to folders."""
    for parent in pattern.parents:
        if _WILDCARD.search(str(parent)):
            yield from (
                path for path in _matches(parent, folder) if not path.suffix and _is_dangling(path)
            )


def _is_dangling(path: Path) -> bool:
    return path.is_symlink() and not path.exists()


def _dangling(link: Path, folder: Path) -> str:
    return (
        f"{_label(link, folder)} is a link to {link.readlink()}, which is not there. "
        "Mount or restore that, or remove the link"
    )


def _label(path: Path, folder: Path) -> str:
    return os.path.relpath(path, folder) if folder in path.parents else str(path)


def _stamp(status: os.stat_result) -> str:
    return f"{status.st_size} {status.st_mtime_ns} {status.st_ctime_ns}"


@contextmanager
def _explained() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise StorageError(f"the file cannot be read ({error.strerror})") from None


def _may_end_mid_line(content: bytes) -> bool:
    return bool(content) and not (content.startswith(_SELF_CHECKING) or content.endswith(_ENDINGS))


def _is_open_for_writing(path: Path) -> bool:
    """Say whether a process that we may inspect is writing the file. Only Linux tells."""
    target = str(path.resolve())
    return psutil.LINUX and any(
        file.path == target and file.mode != "r"
        for process in psutil.process_iter(["open_files"], ad_value=())
        for file in process.info["open_files"]
    )
