"""Files that their names show to hold no results, or none yet."""

import re
from pathlib import PurePath

# Hidden files, Excel's locks, what Spark and Hadoop leave beside their output, and thumbnails.
_NEVER_DATA = re.compile(
    r"(\.|~\$).*|_(SUCCESS|DONE|(common_)?metadata|(committed|started)_\w+)|.*(\.crc|_\$folder\$)"
    r"|Thumbs\.db|desktop\.ini",
    re.IGNORECASE | re.DOTALL,
)
_UNFINISHED = re.compile(
    r"(\.(filepart|part|partial|crdownload|opdownload|download|uploading|inprogress|incomplete"
    r"|te?mp|gstmp|sw[op]|lock|_COPYING_)|~|^#.*#"
    # The AWS command line downloads a.csv as a.csv.6eC0b2F1; a.csv.20240301 is a rotated file.
    r"|\.[a-z]+\.(?-i:(?=\w*[A-F]))[\da-f]{8})$",
    re.IGNORECASE,
)


def is_never_data(name: str) -> bool:
    return bool(_NEVER_DATA.fullmatch(name))


def is_unfinished(path: PurePath) -> bool:
    """Say whether a transfer, an editor or a job keeps its work in progress under this path."""
    return bool(_UNFINISHED.search(path.name)) or "_temporary" in path.parts[:-1]
