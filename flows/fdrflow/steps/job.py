"""What every step of one run knows."""

import uuid
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

from fdrflow.config.databases import open_ledger
from fdrflow.config.model import Config
from fdrflow.domain.errors import UsageError
from fdrflow.domain.wording import quoted
from fdrflow.reading.cells import AmbiguousError
from fdrflow.reading.times import in_utc, parse_time
from fdrstore.bulk import Record
from fdrstore.ledger.database import Ledger


def new_id() -> str:
    return uuid.uuid4().hex


def parse_as_of(text: str | None, config: Config) -> datetime:
    if text is None:
        return datetime.now(UTC)
    try:
        return in_utc(parse_time(text), ZoneInfo(config.timezone or "UTC"))
    except (ValueError, AmbiguousError):
        raise UsageError(
            f"--as-of {quoted(text)} is not a clear time; write 2025-03-01 or 2025-03-01T02:00Z"
        ) from None


@dataclass(frozen=True)
class Job:
    """It holds no connection and no secret, so it can be sent to another worker."""

    config: Config
    as_of: datetime
    """Windows that end by this time are closed."""
    reconcile: bool = False
    run_id: str = field(default_factory=new_id)
    started_at: datetime = field(default_factory=lambda: datetime.now(UTC))
    rehearsal: Ledger | None = None
    """In a dry run, the ledger that forgets."""

    @property
    def ledger(self) -> Ledger:
        return self.rehearsal or open_ledger(self.config)

    @property
    def latest_completion(self) -> datetime:
        """A later completion time is a mistake. The day allows for clocks and time zones."""
        return self.started_at + timedelta(days=1)

    def stamp(self) -> Record:
        """Return the columns that mark the rows of one new transaction."""
        now = datetime.now(UTC)
        return {"run_id": self.run_id, "commit_id": new_id(), "seen_at": now, "decided_at": now}
