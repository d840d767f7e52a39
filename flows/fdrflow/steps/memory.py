"""Giving memory back between the steps of a large run, so that their peaks do not add up."""

import ctypes
import gc
import sys

# Below this, a run is far from any limit and a collection would only cost time.
_MANY_ROWS = 100_000


def release_memory(rows: int) -> None:
    """Call it when the work on that many rows has been let go of."""
    if rows <= _MANY_ROWS:
        return
    gc.collect()
    # glibc keeps what SQLite and NumPy free, where neither Python nor DuckDB can use it again.
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)
