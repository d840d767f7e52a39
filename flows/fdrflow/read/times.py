"""Times as warehouses, spreadsheets and people write them."""

import re
from collections.abc import Iterable
from datetime import UTC, date, datetime, time, timedelta, timezone, tzinfo
from decimal import Decimal
from functools import lru_cache
from zoneinfo import ZoneInfo

from dateutil import parser

from fdrflow.model.wording import quoted
from fdrflow.read.cells import AmbiguousError

# Earlier times are placeholders, such as 1970-01-01, or numbers in another unit.
_YEARS = range(1990, 9000)
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_EPOCH_SECONDS = (631_152_000, 10**10)
_SPREADSHEET_DAY_ZERO = datetime(1899, 12, 30)
_SPREADSHEET_DAYS = (32_874, 80_000)
# Only abbreviations with one meaning: CST, IST and BST each have several.
_ZONE_HOURS = {"Z": 0, "UTC": 0, "GMT": 0, "CET": 1, "CEST": 2, "JST": 9}
_ZONE_HOURS |= {"EST": -5, "EDT": -4, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7}

_ISO = re.compile(
    r"\d{4}-\d\d-\d\d([T ]\d\d:\d\d:\d\d(\.\d+)?(Z|[+-]\d\d:\d\d)?)?|\d{8}T\d{4,6}(Z|[+-]\d{4})?"
)
_NUMBER = re.compile(r"\d+([.,]\d+)?([eE]\+?\d\d?)?")
_CUT_SHORT = re.compile(r"\d([.,]\d{1,5})?[eE]\+?\d+")
# dateutil reads only the day: in a time of day it would take 13:30 14:00, and GMT+1 as GMT-1.
_CLOCK = re.compile(
    r"(?:(?<=\d)T|,? (?:at )?)(\d\d?):(\d\d)(?::(\d\d)(?:[.,](\d+))?)?(?: ?([ap])\.?m\b\.?)?",
    re.IGNORECASE,
)
_OFFSET = re.compile(r"(?:UTC|GMT)? ?([+-])(\d\d?)(?::?(\d\d))?(?: ?\[.+\]| \(.+\)| [A-Z]{3,5})?")
_YEAR_LAST = re.compile(r"(\d\d?)([-/.]) ?(\d\d?)\2 ?(\d{4}|\d\d)(?!\d)")
_HAS_ONE_ORDER = re.compile(
    r"^\d{4}([-/.] ?\d\d?){2}$|jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec", re.IGNORECASE
)
_DATE_IN_NAME = re.compile(
    r"(?<!\d)(20\d\d)([-_.]?)(0[1-9]|1[0-2])\2([0-2]\d|3[01])(?:[T_-]?\d{6}Z?)?(?!\d)"
)


def date_order_of(cells: Iterable[object]) -> str | None:
    """Return "dmy" or "mdy" if the dates in a column allow only one."""
    matches = (_YEAR_LAST.match(cell.strip()) for cell in cells if isinstance(cell, str))
    dates = {(int(match[1]), int(match[3]), int(match[4])) for match in matches if match}
    day_first = any(12 < first <= 31 and second <= 12 for first, second, _ in dates)
    month_first = any(12 < second <= 31 and first <= 12 for first, second, _ in dates)
    if day_first == month_first:
        return None
    # 24/01/15, 24/01/16 is far likelier to begin with the year than to span years on one day.
    firsts, _, lasts = map(set, zip(*dates, strict=True))
    if min(firsts) >= 20 and max(lasts) <= 31 and len(lasts) >= len(firsts):
        return None
    return "dmy" if day_first else "mdy"


def parse_time(cell: object, date_order: str | None = None) -> datetime:
    """Return a time, with a zone only if the cell gives one. A date alone is its midnight.

    Raise ValueError for what is no time, and AmbiguousError if `date_order` is needed.
    """
    try:
        found = _read(cell, date_order)
    except (ValueError, OverflowError) as error:
        hint = f": {error}" if isinstance(error, _ExplainedError) else ""
        raise ValueError(f"{quoted(cell)} is not a date or time{hint}") from None
    if found.year not in _YEARS:
        raise ValueError(
            f"{quoted(cell)} is in the year {found.year}, so it looks like a placeholder"
        )
    return found


def date_in_name(stem: str) -> tuple[str, str] | None:
    """Return the last date in a file's name, as ISO text, and the name without its dates."""
    if not (dates := _DATE_IN_NAME.findall(stem)):
        return None
    year, _, month, day = dates[-1]
    return f"{year}-{month}-{day}", _DATE_IN_NAME.sub("", stem).strip(" -_.")


def is_calendar_date(cell: object, parsed: datetime) -> bool:
    """Say whether a cell names a day and no moment. Workbooks store a day as its midnight."""
    if parsed.tzinfo or parsed.time() != time():
        return False
    return not (isinstance(cell, str) and re.search(r"\d:\d\d|\dT\d|\d{12}", cell))


def in_utc(moment: datetime, zone: tzinfo) -> datetime:
    """Return a time in UTC. One that has no zone of its own is in `zone`."""
    return (moment if moment.tzinfo else moment.replace(tzinfo=zone)).astimezone(UTC)


class _ExplainedError(ValueError):
    """An error whose text is meant for the user, unlike that of a library's ValueError."""


def _read(cell: object, date_order: str | None) -> datetime:
    if isinstance(cell, datetime):
        return datetime.combine(cell.date(), cell.timetz())  # A plain one, not a pandas Timestamp.
    text = str(cell).strip()
    if _ISO.fullmatch(text):
        return datetime.fromisoformat(text)
    text = " ".join(text.split())
    if len(text) > 100:
        raise ValueError
    if _NUMBER.fullmatch(text):
        if _CUT_SHORT.fullmatch(text):
            raise _ExplainedError("a spreadsheet has dropped its last digits; export it as text")
        return _from_number(Decimal(text.replace(",", ".")))
    clock = _CLOCK.search(text)
    if clock is None:
        day = text.removesuffix(" UTC")  # R prints midnight so.
        return datetime.combine(_date(day, date_order), time(), None if day == text else UTC)
    day, rest = text[: clock.start()], text[clock.end() :].strip()
    # The command `date` prints the year last.
    if year := re.search(r"(?:^| )((?:19|20)\d\d)$", rest):
        day, rest = f"{day} {year[1]}", rest[: year.start()]
    return datetime.combine(_date(day, date_order), _time_of_day(clock), _zone(rest))


def _from_number(number: Decimal) -> datetime:
    """Read a spreadsheet's serial day, an epoch in any unit, or digits such as 20240314."""
    if _SPREADSHEET_DAYS[0] <= number < _SPREADSHEET_DAYS[1]:
        return _SPREADSHEET_DAY_ZERO + timedelta(seconds=round(number * 86_400))
    for per_second in (1, 10**3, 10**6, 10**9):
        if _EPOCH_SECONDS[0] <= number / per_second < _EPOCH_SECONDS[1]:
            return _EPOCH + timedelta(microseconds=int(number * 10**6 / per_second))
    digits = str(int(number))
    if number != int(number) or len(digits) not in (8, 12, 14):
        raise ValueError
    return datetime.fromisoformat(f"{digits[:8]}T{digits[8:] or '00'}")


@lru_cache(maxsize=4096)
def _date(text: str, date_order: str | None) -> date:
    """Read a day that is written without a time."""
    if numeric := _YEAR_LAST.fullmatch(text):
        return _ordered(numeric, date_order)
    if not _HAS_ONE_ORDER.search(text):
        raise ValueError
    # dateutil fills in whatever is missing; two different fillings expose that.
    found, other = (
        parser.parse(text, default=default, yearfirst=date_order == "ymd", ignoretz=True)
        for default in (datetime(2001, 1, 1), datetime(2002, 3, 3))
    )
    if found != other or found.time() != time():
        raise ValueError
    return found.date()


def _ordered(numeric: re.Match[str], date_order: str | None) -> date:
    """Read a date such as 03/04/2024. dateutil would swap a day and month that do not fit."""
    first, second, last = int(numeric[1]), int(numeric[3]), int(numeric[4])
    if date_order is None and first != second:
        if min(first, second) > 12 or max(first, second) > 31:
            raise ValueError
        raise AmbiguousError(
            f"the column does not show whether {quoted(numeric[0])} has the day or the month "
            'first. Set `date_order = "dmy"` or `"mdy"`'
        )
    if date_order == "ymd":
        return date(2000 + first, second, last)
    day, month = (second, first) if date_order == "mdy" else (first, second)
    century = 0 if len(numeric[4]) == 4 else 2000 if last < 69 else 1900
    return date(century + last, month, day)


def _time_of_day(match: re.Match[str]) -> time:
    hour = int(match[1])
    if match[5]:
        if not 1 <= hour <= 12:
            raise ValueError
        hour = hour % 12 + (12 if match[5] in "pP" else 0)
    return time(hour, int(match[2]), int(match[3] or 0), int((match[4] or "").ljust(6, "0")[:6]))


def _zone(text: str) -> tzinfo | None:
    """Read an offset, a clear abbreviation or a name such as Europe/Paris."""
    if not text:
        return None
    if text.upper() in _ZONE_HOURS:
        return timezone(timedelta(hours=_ZONE_HOURS[text.upper()]))
    if match := _OFFSET.fullmatch(text):
        offset = timedelta(hours=int(match[2]), minutes=int(match[3] or 0))
        return timezone(-offset if match[1] == "-" else offset)
    try:
        if "/" in text:
            return ZoneInfo(text.strip("[]"))
    except (KeyError, ValueError, OSError):
        pass
    raise _ExplainedError(f"{text!r} is no clear time zone; use an offset such as +01:00")
