"""What every step of one run knows."""

import ctypes
import gc
import sys
import uuid
from dataclasses import dataclass, field
from datetime import UTC, date, datetime, timedelta
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias
from zoneinfo import ZoneInfo

from fdrflow.config.databases import open_ledger
from fdrflow.config.keys import RESULTS, Config, Source
from fdrflow.model.errors import UsageError
from fdrflow.model.records import Stamp
from fdrflow.model.wording import quoted
from fdrflow.read.cells import AmbiguousError
from fdrflow.read.times import in_utc, parse_time
from fdrstore.ledger.database import Ledger

if TYPE_CHECKING:
    from pandas import DataFrame


Results: TypeAlias = "DataFrame | Path"

# Below this, a run is far from any limit and a collection would only cost time.
_MANY_ROWS = 20_000


def new_id() -> str:
    return uuid.uuid4().hex


def as_results(given: object) -> Results:
    """Return what a caller passed as `results`, or say what it should have been."""
    if isinstance(given, str | PathLike):
        return Path(given).expanduser().absolute()
    from pandas import DataFrame

    if not isinstance(given, DataFrame):
        kind = type(given).__name__
        how = "to_pandas" if hasattr(given, "to_pandas") else "to_frame" if kind == "Series" else ""
        hint = f"; call its {how}()" if how else ""
        raise UsageError(f"results must be a pandas DataFrame or a path, not {kind}{hint}")
    return given


def parse_as_of(given: str | date | None, config: Config, option: str = "--as-of") -> datetime:
    if given is None:
        return datetime.now(UTC)
    try:
        return in_utc(parse_time(given), ZoneInfo(config.timezone or "UTC"))
    except (ValueError, TypeError, AmbiguousError):
        raise UsageError(
            f"{option} {quoted(given)} is not a clear time; write 2025-03-01 or 2025-03-01T02:00Z"
        ) from None


@dataclass(frozen=True, eq=False)
class Job:
    """What a run's steps need. It has no connection or secret, so it can go to another worker."""

    config: Config
    as_of: datetime
    """Windows that end by this time are closed."""
    reconcile: bool = False
    results: "Results | None" = None
    """What the caller passed, which is read as the source called `results`."""
    emits_events: bool = False
    has_unread: bool = False
    """Whether a file or table failed, which might hold guardrails."""
    undos: int = 0
    """How many undos the ledger had when the run began."""
    one_file: bool = False
    """Whether only the p-value is required, as in `decide` and `backtest`."""
    run_id: str = field(default_factory=new_id)
    started_at: datetime = field(default_factory=lambda: datetime.now(UTC))
    rehearsal: Ledger | None = None
    """In a dry run or a one-file command, the ledger that forgets."""

    @property
    def ledger(self) -> Ledger:
        return self.rehearsal or open_ledger(self.config)

    @property
    def sources(self) -> list[Source]:
        """Return the sources that this run reads."""
        declared = [source for source in self.config.sources if source.has_place]
        if self.results is None:
            return declared
        how = next((source for source in self.config.sources if source not in declared), None)
        return [*declared, how or Source(name=RESULTS)]

    @property
    def latest_completion(self) -> datetime:
        """Return the latest completion time that is no mistake, allowing for clocks and zones."""
        return self.started_at + timedelta(days=1)

    def stamp(self) -> Stamp:
        """Begin a new transaction's rows."""
        return Stamp(self.run_id, new_id(), datetime.now(UTC))


def release_memory(rows: int) -> None:
    """Call it when the work on that many rows has been let go of."""
    if rows <= _MANY_ROWS:
        return
    gc.collect(1)  # What outlived an earlier collection is mostly modules, and slow to scan.
    if arrow := sys.modules.get("pyarrow"):
        arrow.default_memory_pool().release_unused()
    # glibc keeps what SQLite and NumPy free, where neither Python nor DuckDB can use it again.
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)
