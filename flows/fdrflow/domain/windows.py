"""Calendar windows: which hypotheses are tested together, and when."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from datetime import UTC, date, datetime, time, timedelta
from functools import lru_cache
from zoneinfo import ZoneInfo

from fdrflow.domain.budget import Overlaps
from fdrflow.domain.hypotheses import Hypothesis, order_of_testing
from fdrflow.domain.settings import Settings


@dataclass(slots=True)
class Window:
    start: datetime
    end: datetime
    hypotheses: list[Hypothesis]
    overlaps: Overlaps | None = None


def closed_windows(
    hypotheses: Iterable[Hypothesis],
    settings: Settings,
    decided_through: datetime | None,
    as_of: datetime,
) -> list[Window]:
    """Return the windows that end by `as_of` and hold a hypothesis, oldest first."""
    ordered = sorted(hypotheses, key=lambda one: order_of_testing(one.result))
    if settings.batch == "run":
        due = [one for one in ordered if one.result.completed_at <= as_of]
        if not due:
            return []
        start = decided_through or due[0].result.completed_at
        return [Window(start, max(start, due[-1].result.completed_at), due)]
    grouped = defaultdict(list)
    for one in ordered:
        grouped[window_of(one.result.completed_at, settings, decided_through)].append(one)
    return [Window(start, end, rows) for (start, end), rows in grouped.items() if end <= as_of]


def window_of(
    completed_at: datetime, settings: Settings, decided_through: datetime | None
) -> tuple[datetime, datetime]:
    """Return a row's day or week. A late row joins the one after the last that was decided."""
    zone = ZoneInfo(settings.timezone)
    if decided_through and completed_at < decided_through:
        completed_at = decided_through
    return _around(completed_at.astimezone(zone).date(), settings.batch, zone)


@lru_cache(maxsize=4096)
def _around(day: date, batch: str, zone: ZoneInfo) -> tuple[datetime, datetime]:
    if batch == "week":
        day -= timedelta(days=day.weekday())
    length = timedelta(days=7 if batch == "week" else 1)
    return _midnight(day, zone), _midnight(day + length, zone)


def _midnight(day: date, zone: ZoneInfo) -> datetime:
    return datetime.combine(day, time(), zone).astimezone(UTC)
