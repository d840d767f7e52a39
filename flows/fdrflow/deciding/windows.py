"""The calendar windows in which a family's experiments are tested."""

from datetime import UTC, date, datetime, time, timedelta
from functools import lru_cache
from typing import NamedTuple
from zoneinfo import ZoneInfo

from fdrflow.deciding.budget import Overlaps
from fdrflow.model.rules import Settings

_INSTANT = timedelta(microseconds=1)


class Window(NamedTuple):
    start: datetime
    end: datetime
    night: datetime
    """Its time on the clock of the deposits."""
    until: datetime
    """Its night sees what is dated before this."""
    overlaps: Overlaps | None = None


def window_of(
    at: datetime, settings: Settings, decided_through: datetime | None, as_of: datetime
) -> Window:
    """Return the window of a date. What is late joins the one after the last that was decided."""
    if settings.batch == "run":
        end = max(as_of, decided_through or as_of)
        return Window(decided_through or min(at, end), end, end, end + _INSTANT)
    if decided_through and at < decided_through:
        at = decided_through
    return _around(at.astimezone(settings.zone).date(), settings.batch, settings.zone)


@lru_cache(maxsize=4096)
def _around(day: date, batch: str, zone: ZoneInfo) -> Window:
    if batch == "week":
        day -= timedelta(days=day.weekday())
    length = timedelta(days=7 if batch == "week" else 1)
    start, end = _midnight(day, zone), _midnight(day + length, zone)
    return Window(start, end, start, end)


def _midnight(day: date, zone: ZoneInfo) -> datetime:
    return datetime.combine(day, time(), zone).astimezone(UTC)
