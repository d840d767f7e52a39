"""The folders that a warehouse in a file needs while it is written."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import sqlalchemy as sa

from fdrstore.engines import database_file


@contextmanager
def folders_for(url: sa.URL) -> Iterator[None]:
    file = database_file(url)
    if file is not None:
        file.parent.mkdir(parents=True, exist_ok=True)
    if file is None or url.get_backend_name() != "duckdb" or "?" not in str(file.resolve().parent):
        yield
        return
    # DuckDB takes the first ? for the end of the path, and so keeps the log of `why?/w.duckdb` in
    # `why.wal?/`. A log that a crash leaves there keeps its folder, and is found by any client.
    log = Path(str(file.resolve()).replace("?", ".wal?", 1))
    log.parent.mkdir(parents=True, exist_ok=True)
    try:
        yield
    finally:
        with suppress(OSError):
            for folder in log.parents:
                if ".wal?" in str(folder):
                    folder.rmdir()
