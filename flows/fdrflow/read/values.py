"""A table's cells as values, by the conventions that its columns show."""

import re
from collections.abc import Callable, Iterator, Mapping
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
        self._fallback = fallback
        self._time = lru_cache(maxsize=4096, typed=True)(self._parse_time)

    def header(self, field: str) -> str:
        return self._table.header[self.columns[field]] if field in self.columns else field

    def unused(self) -> dict[int, str]:
        """Return the names of the columns that are none of ours, by their indexes."""
        taken = set(self.columns.values())
        return {index: name for index, name in enumerate(self._table.header) if index not in taken}

    def own_cell(self, row: Row, field: str) -> object:
        """Return the row's cell, or None if it is empty."""
        index, cells = self.columns.get(field), row.raw.cells
        if index is None or index >= len(cells) or is_empty(cell := cells[index]):
            return None
        return cell

    def cell(self, row: Row, field: str) -> object:
        # The hottest path of reading, so it does not call `own_cell`.
        index, cells = self.columns.get(field), row.raw.cells
        if index is None or index >= len(cells) or is_empty(cell := cells[index]):
            return self._fallback.get(field)
        return cell

    def has(self, row: Row, *names: str) -> bool:
        for name in names:  # noqa: SIM110 - a generator costs more than the test
            if name in self.given and self.cell(row, name) is not None:
                return True
        return False

    def name(self, row: Row, field: str) -> str:
        index, cells = self.columns.get(field), row.raw.cells
        cell = cells[index] if index is not None and index < len(cells) else None
        repeats = field != "experiment_id" and type(cell) is str
        text = _repeated_name(cell) if repeats else parse_name(cell)
        return text or (parse_name(self._fallback[field]) if field in self._fallback else "")

    def read(self, row: Row, field: str, parse: Callable[[object], _T]) -> _T | None:
        if field not in self.given or (cell := self.cell(row, field)) is None:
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
        if (cell := self.cell(row, field)) is None:
            raise ValueError(f"{field} is missing")
        try:
            return parse(cell)
        except (ValueError, AmbiguousError) as error:
            if isinstance(error, AmbiguousError) and field not in self.optional:
                raise
            raise ValueError(f"{field} {error}") from None

    def glance(self, row: Row, field: str, parse: Callable[[object], _T]) -> _T | None:
        """Return a value that the row can do without, if it is there and clear."""
        if field not in self.given or (cell := self.cell(row, field)) is None:
            return None
        try:
            return parse(cell)
        except (ValueError, AmbiguousError):
            return None

    def is_in_effects_unit(self, row: Row, field: str) -> bool:
        """Say whether a cell and the row's effect are both in percent or points, or neither is."""
        effect, other = (str(self.cell(row, name)) for name in ("effect", field))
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
        return parse_number(cell, self.decimal_mark)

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
        return self._time(cell) if isinstance(cell, str) else self._parse_time(cell)

    def cells(self, *names: str) -> Iterator[object]:
        indexes = [self.columns[name] for name in names if name in self.columns]
        sound = (raw.cells for raw in self._table.rows if not raw.defect) if indexes else ()
        return (cells[index] for cells in sound for index in indexes if index < len(cells))

    @cached_property
    def decimal_mark(self) -> str | None:
        numbers = (*fields.OUTCOMES, *fields.USERS, "users")
        return self.reading.decimal or self._shown(decimal_mark_of, numbers)

    def _parse_time(self, cell: object) -> datetime:
        return parse_time(cell, self._date_order)

    @cached_property
    def _date_order(self) -> str | None:
        return (
            self.reading.date_order
            or date_order_of(self.cells("completed_at", "version", "snapshot"))
            or date_order_of(self.cells("completed_at", "version", "snapshot", "started_at"))
        )

    def _shown(
        self, convention_of: Callable[[Iterator[object]], str | None], names: tuple[str, ...]
    ) -> str | None:
        """Return the decimal convention that these columns show.

        Optional columns may settle what the others leave open, but never unsettle it.
        """
        essential = [name for name in names if name not in self.optional]
        found = convention_of(self.cells(*essential))
        if found is None and self.optional.intersection(names, self.columns):
            return convention_of(self.cells(*names))
        return found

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
            own = values.own_cell(row, "role") is not None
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
        own = [name for name in _FIELDS if self._values.own_cell(row, name) is not None]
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
        key = header_key(str(self._values.cell(row, "direction")))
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
