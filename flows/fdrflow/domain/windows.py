"""Calendar windows: which hypotheses are tested together, and when."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from datetime import UTC, date, datetime, time, timedelta
from zoneinfo import ZoneInfo

from fdrflow.config.settings import Settings
from fdrflow.domain.hypotheses import order_of_testing
from fdrstore.bulk import Record


@dataclass(frozen=True)
class Window:
    start: datetime
    end: datetime
    hypotheses: list[Record]


def closed_windows(
    hypotheses: Iterable[Record],
    settings: Settings,
    decided_through: datetime | None,
    as_of: datetime,
) -> list[Window]:
    """Return the windows that end by `as_of` and hold a hypothesis, oldest first."""
    ordered = sorted(hypotheses, key=order_of_testing)
    if settings.batch == "run":
        due = [row for row in ordered if row["completed_at"] <= as_of]
        if not due:
            return []
        start = decided_through or due[0]["completed_at"]
        return [Window(start, max(start, due[-1]["completed_at"]), due)]
    grouped = defaultdict(list)
    for row in ordered:
        grouped[window_of(row["completed_at"], settings, decided_through)].append(row)
    return [Window(start, end, rows) for (start, end), rows in grouped.items() if end <= as_of]


def window_of(
    completed_at: datetime, settings: Settings, decided_through: datetime | None
) -> tuple[datetime, datetime]:
    """Return a row's day or week. A late row joins the one after the last that was decided."""
    zone = ZoneInfo(settings.timezone)
    day = max(completed_at, decided_through or completed_at).astimezone(zone).date()
    if settings.batch == "week":
        day -= timedelta(days=day.weekday())
    length = timedelta(days=7 if settings.batch == "week" else 1)
    return _midnight(day, zone), _midnight(day + length, zone)


def _midnight(day: date, zone: ZoneInfo) -> datetime:
    return datetime.combine(day, time(), zone).astimezone(UTC)
