"""When an experiment began and ended, whether it still runs, and which copy of it a row is."""

import re
from datetime import UTC, datetime, timedelta, tzinfo
from functools import cached_property, lru_cache, partial
from zoneinfo import ZoneInfo

from fdrflow.model.fields import PLAN_FIELDS
from fdrflow.model.reasons import Code, because
from fdrflow.model.wording import quoted
from fdrflow.read.cells import parse_number
from fdrflow.read.headers import header_key, pasteable
from fdrflow.read.rows import Row
from fdrflow.read.times import in_utc, is_calendar_date
from fdrflow.read.values import Values

_RUNNING = (
    "running active live inprogress ongoing started collecting collectingdata inflight open "
    "paused draft scheduled pending planned setup notstarted"
)
# These have ended too. Leaving them out would select on results.
_CALLED_OFF = ("cancelled", "canceled", "aborted")
_ENDED = (
    "stopped completed complete finished ended done concluded closed archived final decided "
    "decisionmade abandoned shipped rolledout rolledback "
    "won lost winner loser inconclusive significant notsignificant"
)
_IS_RUNNING = dict.fromkeys(_RUNNING.split(), True)
_IS_RUNNING |= dict.fromkeys([*_ENDED.split(), *_CALLED_OFF], False)
_DOTTED = re.compile(r"\d{1,4}\.(\d+)")
_MOST_MINOR_RELEASES = 24
_EARLIEST_TIME = 631_152_000  # 1990. A smaller version is a counter.
_DAY = 86_400
_LONGEST_PLAN = 3_650


class Timing:
    """Reads a row's plan, the date of its look and its end.

    `now` dates a look that has no date, and perhaps an end.
    """

    def __init__(self, values: Values, now: datetime) -> None:
        self._values, self._now, preset = values, now, values.layout.preset
        zone = values.reading.timezone or (preset and preset.timezone)
        self._zone = ZoneInfo(zone) if zone else None
        self._dates_ends = values.layout.completed_at_from == "first_seen"
        self._adds_up = not values.reading.cumulative
        self._lag = timedelta(days=1 if preset and preset.copies_lag else 0)
        self._dated = "completed_at" in values.given
        self._has_plan = not values.given.isdisjoint(PLAN_FIELDS)
        self._is_plain = not values.given & {"version", "snapshot", "status", "started_at"}
        self._place_text = lru_cache(maxsize=4096)(self._place)

    def read(self, row: Row, family_zone: tzinfo) -> None:
        row.is_daily = self._adds_up
        said_running = self._read_end(row, family_zone)
        if self._has_plan:
            self._read_plan(row, family_zone)
        if row.running or not self._is_plain:
            self._read_look(row, said_running)

    def _read_plan(self, row: Row, family_zone: tzinfo) -> None:
        values, start = self._values, row.started_at
        end = self._moment(row, "planned_end", family_zone)
        row.planned_days = values.read(row, "planned_days", self._length_of_plan)
        if start and row.planned_days and not end:
            # Adding in the family's zone keeps the time of day over a change of the clocks.
            local_end = start.astimezone(family_zone) + timedelta(days=row.planned_days)
            end = local_end.astimezone(UTC)
        if start and end and end <= start:
            text = "the planned end of {examples} is ignored, as it is not after the start"
            values.concerns.note("no_plan", text, row.experiment_id, row.family)
        else:
            row.planned_end = end

    def _length_of_plan(self, cell: object) -> float:
        if not 0 < (days := self._values.number(cell)) <= _LONGEST_PLAN:
            raise ValueError(f"{quoted(cell)} is not above 0 and at most {_LONGEST_PLAN:,} days")
        return days

    def _read_look(self, row: Row, said_running: bool | None) -> None:
        columns, taken = self._values.columns, row.taken_at
        # Then nothing says that it has ended, and a copy from after its plan is not its result.
        ends_by_plan = columns.get("planned_end", -1) == columns.get("completed_at")
        is_only_planned = ends_by_plan and row.started_at and row.planned_end
        # Nor does a column that dates each day's users say that the experiment ended that day.
        is_only_a_day = self._adds_up and columns.get("snapshot") == columns.get("completed_at")
        if (
            taken
            and not row.unreadable
            and (row.is_undated or is_only_planned or is_only_a_day or not row.completed_at)
        ):
            ended = said_running is False
            row.running, row.is_undated = not ended, False
            row.completed_at = taken if ended else None
        if taken and self._adds_up and not row.running:
            row.running = row.is_last = True
        if row.running and row.experiment_id and "snapshot" not in row.unreadable:
            row.is_look, row.completed_at, row.is_undated = True, taken or self._now, not taken

    def _read_end(self, row: Row, family_zone: tzinfo) -> bool | None:
        """Return what its status says of its running."""
        values = self._values
        row.completed_at = self._moment(row, "completed_at", family_zone)
        said_running = status = None
        if not self._is_plain:
            row.version = values.read(row, "version", self._version)
            row.started_at = self._moment(row, "started_at", family_zone)
            said_running = status = values.read(row, "status", _is_running)
            if status is False and header_key(word := str(row.filled["status"])) in _CALLED_OFF:
                row.suspect(because(Code.CALLED_OFF, quoted(word)))
            if "snapshot" in values.given and self._is_early_copy(row, family_zone):
                said_running = True
            elif not said_running:
                self._doubt_version(row)
        no_end = row.completed_at is None and "completed_at" not in row.unreadable
        if (
            no_end
            and self._dates_ends
            and (said_running is False or not (self._dated or said_running))
        ):
            row.completed_at, row.is_undated = self._now, True
        elif said_running or (no_end and self._dated):
            row.running = bool(row.experiment_id) or "experiment_id" not in values.given
            if row.running:
                row.completed_at = None
            if said_running is False:
                values.concerns.note(
                    "no_end",
                    "the status of {examples} says that it has ended, but with no end date it "
                    'counts as running. Fill that in, or set `completed_at_from = "first_seen"`',
                    row.experiment_id,
                )
        return status

    def _moment(self, row: Row, field: str, family_zone: tzinfo) -> datetime | None:
        # Many rows share their dates. Not every other kind of cell can be a key.
        place = self._place_text if isinstance(row.filled.get(field), str) else self._place
        return self._values.read(row, field, partial(place, family_zone))

    def _place(self, family_zone: tzinfo, cell: object) -> datetime:
        time = self._values.time(cell)
        # 2 March is 2 March everywhere: only a time of day is in the source's zone.
        if self._zone and not is_calendar_date(cell, time):
            return in_utc(time, self._zone)
        return in_utc(time, family_zone)

    def _is_early_copy(self, row: Row, family_zone: tzinfo) -> bool:
        row.taken_at = taken = self._moment(row, "snapshot", family_zone)
        if taken is None:
            if "snapshot" not in row.unreadable:
                row.blame("snapshot", "the snapshot's date is missing")
            return False
        if "version" not in self._values.given:
            row.version = taken.timestamp()
        if row.completed_at is None:
            return False
        cell = row.filled.get("snapshot")
        if is_calendar_date(cell, day := self._values.time(cell)):
            # The copy of the last day may be the last that is ever written.
            return day.date() < row.completed_at.astimezone(self._zone or family_zone).date() and (
                taken < row.completed_at
            )
        return taken < row.completed_at - self._lag

    def _doubt_version(self, row: Row) -> None:
        if row.version is None or row.completed_at is None or "snapshot" in self._values.given:
            return
        if _EARLIEST_TIME < row.version <= row.completed_at.timestamp() - _DAY:
            name = self._values.header("version")
            self._values.concerns.note(
                "early_copy",
                f"the {name!r} of {{examples}} lies before the experiment's end, yet the row is "
                "tested as final. If that column dates daily copies, replace `version` with "
                f"{pasteable({'snapshot': name})}",
                row.experiment_id,
            )

    def _version(self, cell: object) -> float:
        number = cell.strip(" vV") if isinstance(cell, str) else cell
        dotted = _DOTTED.fullmatch(number) if isinstance(number, str) else None
        # 1.10 follows 1.9 as a release, and precedes it as a number.
        unclear = dotted and len(dotted[1]) > 1 and int(dotted[1])
        if unclear and (number != str(cell).strip() or not self._versions_are_fractions):
            raise ValueError(f"{quoted(cell)} has no clear order; use whole numbers or times")
        try:
            return parse_number(number, ".")
        except ValueError:
            pass
        try:
            return in_utc(self._values.time(cell), self._zone or UTC).timestamp()
        except ValueError:
            raise ValueError(f"{quoted(cell)} is neither a number nor a time") from None

    @cached_property
    def _versions_are_fractions(self) -> bool:
        """Say whether the column shows that 1.25 is one and a quarter, as in days elapsed."""
        matches = (_DOTTED.fullmatch(str(cell).strip()) for cell in self._values.cells("version"))
        parts = {match[1] for match in matches if match}
        if len(parts) > 1 and len(set(map(len, parts))) == 1:
            return True  # Both readings give one order.
        long = [part for part in parts if len(part) > 1 and int(part)]
        if len(parts) > 1 and any(part.endswith("0") for part in long):
            return False
        return any(part[0] == "0" or int(part) > _MOST_MINOR_RELEASES for part in long)


def names_a_status(cell: str) -> bool:
    return header_key(cell) in _IS_RUNNING


def _is_running(cell: object) -> bool:
    try:
        return _IS_RUNNING[header_key(str(cell))]
    except KeyError:
        raise ValueError(f"{quoted(cell)} is not a known status") from None
