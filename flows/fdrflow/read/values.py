"""A table's cells as values, by the conventions that its columns show."""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from datetime import datetime
from functools import cache, cached_property, lru_cache
from typing import TypeVar

from fdrflow.config.keys import ReadSettings
from fdrflow.model import fields
from fdrflow.model.metrics import Metrics
from fdrflow.model.records import SourceValues
from fdrflow.model.wording import quoted
from fdrflow.read.cells import (
    AmbiguousError,
    decimal_mark_of,
    is_empty,
    parse_count,
    parse_effect,
    parse_flag,
    parse_name,
    parse_number,
    parse_role,
    plain_number,
)
from fdrflow.read.headers import header_key, pasteable
from fdrflow.read.rows import Concerns, Row
from fdrflow.read.times import date_order_of, parse_time
from fdrstore.sources.table import RawTable

_T = TypeVar("_T")
# Also lets the rows of a family, team, variant or metric share one copy of its name.
_repeated_name: Callable[[object], str] = lru_cache(maxsize=10_000)(parse_name)


_HUNDREDTHS = re.compile("[%pP]")
_UP = "increase increasing up higher high larger bigger greater more maximize maximise max"
_DOWN = "decrease decreasing down lower low smaller less fewer minimize minimise min"
_WORDS: dict[str, bool | None] = {
    word + ending: is_up
    for words, is_up in ((_UP, True), (_DOWN, False))
    for word in words.split()
    for ending in ("", "isbetter", "better", "isgood")
} | dict.fromkeys(("twosided", "either", "both", "neutral"))
_FIELDS = frozenset(("higher_is_better", "lower_is_better", "direction"))


class Values:
    """`fallback` stands in for a column that is missing or a cell that is empty.

    What cannot be read in an `optional` column is a concern, and otherwise the row's fault.
    """

    def __init__(
        self,
        table: RawTable,
        reading: ReadSettings,
        columns: Mapping[str, int],
        fallback: Mapping[str, object],
        optional: frozenset[str] = frozenset(),
    ) -> None:
        self.columns = columns
        self.given = frozenset((*columns, *fallback))
        self.optional = optional
        self.concerns = Concerns()
        self._table = table
        self.reading = reading
        self._fallback = dict(fallback)
        self._not_names = [item for item in columns.items() if item[0] not in fields.NAMES]

    def header(self, field: str) -> str:
        return self._table.header[self.columns[field]] if field in self.columns else field

    def unused(self) -> dict[int, str]:
        """Return the names of the columns that are none of ours, by their indexes."""
        taken = set(self.columns.values())
        return {index: name for index, name in enumerate(self._table.header) if index not in taken}

    def filled(self, cells: Sequence[object]) -> dict[str, object]:
        """Return a row's cells that are not empty, by field. Names are read by `name`."""
        found = self._fallback.copy()
        for field, index in self._not_names:
            if index < len(cells) and not is_empty(cell := cells[index]):
                found[field] = cell
        return found

    def is_own(self, row: Row, field: str) -> bool:
        """Say whether a field is filled by the row itself, and not by its source."""
        return not is_empty(row.original.cell(self.columns.get(field)))

    def name(self, cells: Sequence[object], field: str) -> str:
        """Return a name, which may well be NA or None. Raise ValueError if it cannot be one."""
        index = self.columns.get(field, len(cells))
        cell = cells[index] if index < len(cells) else None
        repeats = field != "experiment_id" and type(cell) is str
        text = _repeated_name(cell) if repeats else parse_name(cell)
        return text or parse_name(self._fallback.get(field, ""))

    def read(self, row: Row, field: str, parse: Callable[[object], _T]) -> _T | None:
        if (cell := row.filled.get(field)) is None:
            return None
        try:
            return parse(cell)
        except AmbiguousError as error:
            if field not in self.optional:
                raise
            self._note_unknown(field, cell, f". To have it read, set {error.setting}")
        except ValueError as error:
            if field in self.optional:
                self._note_unknown(field, cell, "")
            else:
                row.blame(field, f"{field} {error}")
        return None

    def need(self, row: Row, field: str, parse: Callable[[object], _T]) -> _T:
        """Return a value, or raise ValueError with the reason that there is none."""
        if (cell := row.filled.get(field)) is None:
            raise ValueError(f"{field} is missing")
        try:
            return parse(cell)
        except (ValueError, AmbiguousError) as error:
            if isinstance(error, AmbiguousError) and field not in self.optional:
                raise
            raise ValueError(f"{field} {error}") from None

    def glance(self, row: Row, field: str, parse: Callable[[object], _T]) -> _T | None:
        """Return a value that the row can do without, if it is there and clear."""
        if (cell := row.filled.get(field)) is None:
            return None
        try:
            return parse(cell)
        except (ValueError, AmbiguousError):
            return None

    def is_in_effects_unit(self, row: Row, field: str) -> bool:
        """Say whether a cell and the row's effect are both in percent or points, or neither is."""
        effect, other = (str(row.filled.get(name)) for name in ("effect", field))
        return bool(_HUNDREDTHS.search(effect)) == bool(_HUNDREDTHS.search(other))

    def glance_in_effects_unit(
        self, row: Row, field: str, parse: Callable[[object], float | None]
    ) -> float | None:
        """Return a figure that the row can do without, if it is clear and in the effect's unit."""
        number = self.glance(row, field, parse)
        return number if number is not None and self.is_in_effects_unit(row, field) else None

    def _note_unknown(self, field: str, cell: object, remedy: str) -> None:
        ignore = pasteable({"columns": {**self.reading.columns, field: ""}})
        self.concerns.note(
            f"unknown_{field}",
            f"the column {self.header(field)!r} is read as {field}, but has {{examples}}, which "
            f"fdrflow cannot read and takes as empty{remedy}. If the column means something "
            f"else, set {ignore}",
            cell,
        )

    def number(self, cell: object) -> float:
        plain = plain_number(cell)  # It spares a look through the whole table.
        return parse_number(cell, self.decimal_mark) if plain is None else plain

    def effect(self, cell: object) -> float | None:
        plain = plain_number(cell)
        return parse_effect(cell, self.decimal_mark) if plain is None else plain

    def count(self, cell: object) -> float:
        if isinstance(cell, str) and len(cell) < 15 and cell.isdigit() and cell.isascii():
            return float(cell)
        if self._counts_may_be_padded:
            raise AmbiguousError(
                f"{str(cell)!r} could have decimals or thousands", '`decimal = "."` or `","`'
            )
        return parse_count(cell, self.decimal_mark)

    def time(self, cell: object) -> datetime:
        try:
            return parse_time(cell, self.reading.date_order)
        except AmbiguousError:
            return parse_time(cell, self._date_order)

    def cells(self, *names: str) -> Iterator[object]:
        return self._table.cells(*(self.columns[name] for name in names if name in self.columns))

    @cached_property
    def decimal_mark(self) -> str | None:
        """Optional columns may settle what the others leave open, but never unsettle it."""
        numbers = {*fields.OUTCOMES, *fields.USERS, "users"}
        return (
            self.reading.decimal
            or decimal_mark_of(self.cells(*numbers - self.optional))
            or decimal_mark_of(self.cells(*numbers))
        )

    @cached_property
    def _date_order(self) -> str | None:
        ends = "completed_at", "version", "snapshot"
        return date_order_of(self.cells(*ends)) or date_order_of(self.cells(*ends, "started_at"))

    @cached_property
    def _counts_may_be_padded(self) -> bool:
        """Say whether every count ends in .000, and nothing shows what the point means."""
        wide = (*fields.USERS, *fields.CONVERSIONS)
        names = wide if self.columns.keys() & set(wide) else ("users", "conversions")
        padded = {
            isinstance(cell, str) and cell.strip()[-4:] == ".000" and cell.count(".") == 1
            for cell in self.cells(*names)
            if not is_empty(cell)
        }
        return padded == {True} and self.decimal_mark is None


class MetricTraits:
    """Reads what a row's own cells and its source's constants say of its role and direction."""

    def __init__(self, values: Values, metrics_of: Callable[[str], Metrics]) -> None:
        self._values = values
        self._metrics_of = metrics_of
        self._has_direction = bool(values.given & _FIELDS)

    def read_role(self, row: Row) -> None:
        """Set what the row and its source say of its role, and the role that follows."""
        values = self._values
        if "role" in values.given:
            own = values.is_own(row, "role")
            read = values.glance if not own and self._has_setting(row, "role") else values.read
            role = read(row, "role", parse_role)
            row.said = _shared(
                SourceValues(row_role=role) if own else SourceValues(source_role=role)
            )
        if "is_primary" in values.given:
            self._read_is_primary(row)
        row.role = self._metrics_of(row.family).meaning(row.metric, row.said).role

    def _read_is_primary(self, row: Row) -> None:
        is_primary = self._values.read(row, "is_primary", parse_flag)
        if is_primary is None:
            return
        if role := row.said.row_role:
            if is_primary != (role == "primary"):
                flag = str(is_primary).lower()
                row.blame("is_primary", f"is_primary is {flag}, but the role is {role}. Keep one")
        elif is_primary:
            row.said = _shared(row.said._replace(row_role="primary"))
        else:
            row.said = _shared(row.said._replace(is_primary=False))

    def read_direction(self, row: Row) -> None:
        if not self._has_direction:
            return
        own = [name for name in _FIELDS if self._values.is_own(row, name)]
        found = self._stated_direction(row)
        if found is not None and own and own != ["direction"]:
            row.said = _shared(row.said._replace(row_higher=found))
            return
        if found is None and "direction" in own:
            found = self._implied_direction(row)
        row.said = _shared(row.said._replace(source_higher=found))

    def _has_setting(self, row: Row, key: str) -> bool:
        return self._metrics_of(row.family).setting(row.metric, key) is not None

    def _stated_direction(self, row: Row) -> bool | None:
        higher = self._values.read(row, "higher_is_better", parse_direction)
        if higher is None:
            lower = self._values.read(row, "lower_is_better", parse_flag)
            return None if lower is None else not lower
        return higher

    def _implied_direction(self, row: Row) -> bool | None:
        """Read a column called "direction", unless it may only say which way the metric went."""
        key = header_key(str(row.filled.get("direction")))
        is_up = _WORDS.get(key)
        if is_up is None or key.endswith(("better", "good")):
            return is_up
        if row.effect and is_up != (row.effect > 0):
            return is_up
        if not is_up and not self._has_setting(row, "higher_is_better"):
            name, columns = self._values.header("direction"), row.origin.reading.columns
            self._values.concerns.note(
                "unclear_direction",
                f"the column {name!r} may say which way a metric should go, or which way it went, "
                "so a fall in {examples} counts as a loss. For the first meaning, set "
                f"{pasteable({'columns': {**columns, 'higher_is_better': name}})}; for the second, "
                f"{pasteable({'columns': {**columns, 'direction': ''}})}",
                row.metric or row.experiment_id,
            )
        return None


@cache
def _shared(said: SourceValues) -> SourceValues:
    """Let all the rows that say the same hold one object."""
    return said


def names_a_direction(cell: str) -> bool:
    return _WORDS.get(header_key(cell)) is not None


def parse_direction(cell: object) -> bool | None:
    try:
        return parse_flag(cell)
    except ValueError:
        if (key := header_key(str(cell))) in _WORDS:
            return _WORDS[key]
    raise ValueError(f"{quoted(cell)} is neither true nor false, nor increase or decrease")
