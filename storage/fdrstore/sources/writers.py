"""Signs that a file has more to come."""

import os
import stat
from contextlib import suppress
from pathlib import Path

# gzip, zip and xlsx, xls, Parquet: cut short, these fail to open.
_SELF_CHECKING = (b"\x1f\x8b", b"PK", b"\xd0\xcf\x11\xe0", b"PAR1")
_ENDINGS = (b"\n", b"\r", b"\n\0", b"}", b"]")


def may_end_mid_line(content: bytes) -> bool:
    return bool(content) and not (content.startswith(_SELF_CHECKING) or content.endswith(_ENDINGS))


def is_open_for_writing(path: Path) -> bool:
    """Only Linux tells, and only of this machine's processes that this user may inspect."""
    target = str(path.resolve())
    with suppress(OSError):
        return any(_writes(one, target) for one in Path("/proc").iterdir() if one.name.isdigit())
    return False


def _writes(process: Path, target: str) -> bool:
    with suppress(OSError), os.scandir(process / "fd") as descriptors:
        for one in descriptors:
            with suppress(OSError):
                if str(Path(one).readlink()) == target and Path(one).lstat().st_mode & stat.S_IWUSR:
                    return True
    return False
