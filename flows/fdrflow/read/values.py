"""A table's cells as values, by the conventions that its columns show."""

import re
from collections.abc import Callable, Iterator, Sequence
from datetime import datetime
from functools import cached_property, lru_cache
from typing import TypeVar

from fdrflow.config.keys import ReadSettings
from fdrflow.model import fields
from fdrflow.model.errors import SettingNeededError
from fdrflow.read.cells import (
    AmbiguousError,
    decimal_mark_of,
    is_empty,
    parse_count,
    parse_effect,
    parse_name,
    parse_number,
    plain_number,
)
from fdrflow.read.headers import pasteable
from fdrflow.read.rows import Concerns, Layout, Row
from fdrflow.read.times import date_in_name, date_order_of, parse_time
from fdrstore.sources.table import RawTable

_T = TypeVar("_T")
# Also lets the rows of a family, team, variant or metric share one copy of its name.
_repeated_name: Callable[[object], str] = lru_cache(maxsize=10_000)(parse_name)


_HUNDREDTHS = re.compile("[%pP]")


class Values:
    """A source's constants, and a file's name, stand in for a missing column or an empty cell.

    What cannot be read in an `optional` column is a concern, and otherwise the row's fault.
    """

    def __init__(self, table: RawTable, reading: ReadSettings, layout: Layout, stem: str) -> None:
        self._table, self.reading, self.layout = table, reading, layout
        self.optional, self._fallback = layout.optional, _fallback(reading, layout, stem)
        self.columns = columns = dict(layout.columns)
        if layout.id_from_filename:
            columns.pop("experiment_id", None)
        self.given = frozenset((*columns, *self._fallback))
        self.concerns = Concerns()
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
                f'{str(cell)!r} could have decimals or thousands. Set `decimal = "."` or `","`'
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


def _fallback(reading: ReadSettings, layout: Layout, stem: str) -> dict[str, object]:
    found: dict[str, object] = {"family": reading.family} if reading.family else {}
    found |= reading.constants
    name = stem
    if layout.completed_at_from == "filename" and "completed_at" not in {*layout.columns, *found}:
        if (dated := date_in_name(stem)) is None:
            raise SettingNeededError(
                "its name holds no date such as 2025-04-02. Rename it, or set "
                '`completed_at_from = "first_seen"`'
            )
        # The date is no part of the id, or each later export would be tested afresh.
        found["completed_at"], name = dated[0], dated[1] or stem
    if layout.id_from_filename:
        found["experiment_id"] = name
    return found
