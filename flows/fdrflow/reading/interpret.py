"""From a table of cells to rows of results."""

import re
from collections.abc import Callable, Iterator
from datetime import UTC, datetime, tzinfo
from functools import cached_property, lru_cache
from typing import NamedTuple, TypeVar
from zoneinfo import ZoneInfo

from fdrcore import two_sample
from fdrflow.config.sources import Reading
from fdrflow.domain import fields
from fdrflow.domain.errors import ReadingError
from fdrflow.domain.hypotheses import name_key
from fdrflow.domain.wording import quoted
from fdrflow.reading.cells import AmbiguousError, is_empty, parse_flag, parse_name, parse_role
from fdrflow.reading.numbers import (
    decimal_mark_of,
    parse_count,
    parse_number,
    parse_p_value,
    parse_split,
)
from fdrflow.reading.rows import Origin, Row
from fdrflow.reading.times import date_order_of, in_utc, parse_time
from fdrstore.sources.table import RawRow

_T = TypeVar("_T")
_CONTROL_ARMS = ("control", "baseline")
_SPLIT_DECIMAL = re.compile(r"<? ?\d,\d+([eE]-\d+)?\**")
_UNDEFINED = re.compile(r"\s*(#[A-Z/0]+[!?]|[+-]?inf(inity)?)\s*", re.IGNORECASE)
_DOTTED_RELEASE = re.compile(r"\d{1,4}\.(?!0+$)\d\d+")


class FamilyRules(NamedTuple):
    """What a family's settings say about reading its rows."""

    zone: tzinfo
    alternative: two_sample.Alternative
    takes_e_values: bool


class Interpreter:
    def __init__(
        self, origin: Origin, reading: Reading, rules_of: Callable[[str], FamilyRules], stem: str
    ) -> None:
        self._origin = origin
        self._reading = reading
        self._rules_of = rules_of
        self._zone = ZoneInfo(reading.timezone) if reading.timezone else None
        # These stand in for a column that is missing or a cell that is empty.
        self._fallback = {"family": reading.family} if reading.family else {}
        self._fallback |= reading.constants
        self._columns = dict(origin.columns)
        if reading.id_from_filename:
            self._columns.pop("experiment_id", None)
            self._fallback["experiment_id"] = stem
        self._given = {*self._columns, *self._fallback}
        self._names = [name for name in fields.NAMES if name in self._given]
        measured = [index for name, index in self._columns.items() if name not in fields.NAMES]
        self._fewest_cells = max(measured, default=-1) + 1
        self._width = len(origin.table.header)
        self._time = lru_cache(maxsize=4096, typed=True)(self._parse_time)

    def rows(self) -> Iterator[Row]:
        for raw in self._origin.table.rows:
            try:
                yield self._row(raw)
            except AmbiguousError as error:
                raise ReadingError(f"{raw.position}: {error}") from None

    def is_result(self, raw: RawRow) -> bool:
        """Say whether a row from outside the table's body would read as a result."""
        try:
            row = self._row(raw)
        except AmbiguousError:
            return True
        return row.p_value is not None and row.p_value <= 1 and not row.unreadable

    def _row(self, raw: RawRow) -> Row:
        row = Row(self._origin, raw)
        for name in self._names:
            try:
                text = parse_name(row.cell(name) if name in self._columns else None)
                setattr(row, name, text or parse_name(self._fallback.get(name)))
            except ValueError as error:
                row.unreadable[name] = f"{name} {error}"
        row.family = name_key(row.family) or "default"
        if defect := raw.defect or self._misalignment(raw):
            row.unreadable = {"row": defect}
            return row
        rules = self._rules_of(row.family)
        row.role = self._read(row, "role", parse_role) or "primary"
        row.version = self._read(row, "version", self._version)
        completed = self._read(row, "completed_at", self._hashable_time)
        if completed is not None:
            row.completed_at = in_utc(completed, self._zone or rules.zone)
        elif "completed_at" in self._given and "completed_at" not in row.unreadable:
            row.running = bool(row.experiment_id) or "experiment_id" not in self._given
        if row.running:
            return row
        row.effect = self._read(row, "effect", self._effect)
        row.higher_is_better = self._read(row, "higher_is_better", parse_flag) is not False
        row.planned_split = self._read(row, "planned_split", self._split)
        if row.planned_split is not None:
            row.users = self._pair(row, fields.USERS, self._count, "planned_split")
        if rules.takes_e_values and row.role == "primary":
            self._read_e_value(row)
        else:
            self._read_p_value(row, rules)
        if row.p_value is None and row.variant.lower() in _CONTROL_ARMS:
            row.is_context = all(is_empty(self._cell(row, name)) for name in ("p_value", "e_value"))
        return row

    def _misalignment(self, raw: RawRow) -> str | None:
        count, width = len(raw.cells), self._width
        if count < self._fewest_cells:
            return f"the row has {count} of the header's {width} cells, so it may be cut short"
        # An empty last cell hides that a decimal comma has pushed the others along.
        if count > width and (index := self._columns.get("p_value")) is not None:
            pair = ",".join(map(str, raw.cells[index : index + 2]))
            if _SPLIT_DECIMAL.fullmatch(pair) and pair in (raw.text or ""):
                return (
                    f"the row has {count} cells and the header has {width}, so {quoted(pair)} "
                    "may be one number; write the p-value with a decimal point"
                )
        return None

    def _read_p_value(self, row: Row, rules: FamilyRules) -> None:
        if (p := self._read(row, "p_value", self._p_value)) is not None:
            row.p_value, row.p_is_bound, row.p_step = p
        elif "p_value" not in row.unreadable:
            # A guardrail is harmed in either direction, depending on its metric.
            self._compute_p_value(row, rules.alternative if row.role == "primary" else "two-sided")
        if row.p_value is None and not is_empty(self._cell(row, "e_value")):
            if row.role != "primary":
                self._read_e_value(row)
            elif "p_value" not in row.unreadable:
                row.unreadable["p_value"] = (
                    "there is an e_value but no p_value; "
                    'set `procedure = "e-lond"` for a family of e-values'
                )

    def _compute_p_value(self, row: Row, alternative: two_sample.Alternative) -> None:
        def has(names: tuple[str, str]) -> bool:
            return any(not is_empty(self._cell(row, name)) for name in names)

        rates = has(fields.CONVERSIONS)
        if not rates and not has(fields.MEANS):
            return
        users = self._pair(row, fields.USERS, self._count, "p_value")
        try:
            if rates and not has(fields.VARIANCES):
                conversions = self._pair(row, fields.CONVERSIONS, self._count, "p_value")
                if not (users and conversions):
                    return
                found = two_sample.compare_rates(users, conversions, alternative)
            else:
                means = self._pair(row, fields.MEANS, self._number, "p_value")
                variances = self._pair(row, fields.VARIANCES, self._number, "p_value")
                if not (users and means and variances):
                    return
                found = two_sample.compare_means(users, means, variances, alternative)
        except ValueError as error:
            row.unreadable["p_value"] = f"no p-value can be computed: {error}"
            return
        row.p_value = found.p_value
        row.effect = found.effect if row.effect is None else row.effect

    def _read_e_value(self, row: Row) -> None:
        e = self._read(row, "e_value", self._number)
        if e is not None and e >= 0:
            row.e_value, row.p_value = e, 1.0 if e <= 1 else 1.0 / e
        else:
            absent = "this family needs an e_value, and 1/p is not one"
            fault = absent if e is None else f"e_value {e:g} is negative"
            row.unreadable["p_value"] = row.unreadable.pop("e_value", fault)

    def _cell(self, row: Row, name: str) -> object:
        cell = row.cell(name)
        return self._fallback.get(name) if is_empty(cell) else cell

    def _read(self, row: Row, name: str, parse: Callable[[object], _T]) -> _T | None:
        if name not in self._given or (cell := self._cell(row, name)) is None:
            return None
        try:
            return parse(cell)
        except ValueError as error:
            row.unreadable[name] = f"{name} {error}"
            return None

    def _pair(
        self, row: Row, names: tuple[str, str], parse: Callable[[object], float], wanted_for: str
    ) -> tuple[float, float] | None:
        control, treatment = (self._read(row, name, parse) for name in names)
        if control is not None and treatment is not None:
            return control, treatment
        name = names[0] if control is None else names[1]
        fault = row.unreadable.pop(name, f"{name} is missing")
        row.unreadable.setdefault(wanted_for, f"{fault}, and {wanted_for} needs it")
        return None

    def _p_value(self, cell: object) -> tuple[float, bool, float]:
        return parse_p_value(cell, percent=self._reading.p_scale == "percent")

    def _number(self, cell: object) -> float:
        return parse_number(cell, self._decimal_mark)

    def _effect(self, cell: object) -> float | None:
        try:
            return parse_number(cell, self._decimal_mark)
        except ValueError:
            # A lift over a control of 0 is undefined. Holding it back would select on results.
            if _UNDEFINED.fullmatch(str(cell)):
                return None
            raise

    def _count(self, cell: object) -> float:
        if self._counts_may_be_padded:
            raise AmbiguousError(
                f'{quoted(cell)} could have decimals or thousands. Set `decimal = "."` or `","`'
            )
        return parse_count(cell, self._decimal_mark)

    def _split(self, cell: object) -> float:
        return parse_split(cell, self._decimal_mark)

    def _version(self, cell: object) -> float:
        number = cell.strip(" vV") if isinstance(cell, str) else cell
        if isinstance(number, str) and _DOTTED_RELEASE.fullmatch(number):
            # 1.10 follows 1.9 as a release, and precedes it as a number.
            raise ValueError(f"{quoted(cell)} has no clear order; use whole numbers or times")
        try:
            return parse_number(number, ".")
        except ValueError:
            pass
        try:
            return in_utc(self._hashable_time(cell), self._zone or UTC).timestamp()
        except ValueError:
            raise ValueError(f"{quoted(cell)} is neither a number nor a time") from None

    def _hashable_time(self, cell: object) -> datetime:
        return self._time(cell) if isinstance(cell, str) else self._parse_time(cell)

    def _parse_time(self, cell: object) -> datetime:
        return parse_time(cell, self._date_order)

    @cached_property
    def _date_order(self) -> str | None:
        return self._reading.date_order or date_order_of(self._cells("completed_at", "version"))

    @cached_property
    def _decimal_mark(self) -> str | None:
        cells = self._cells(*fields.OUTCOMES, *fields.USERS)
        return self._reading.decimal or decimal_mark_of(cells)

    @cached_property
    def _counts_may_be_padded(self) -> bool:
        """Say whether every count ends in .000, and nothing shows what the point means."""
        cells = self._cells(*fields.USERS, *fields.CONVERSIONS)
        padded = {
            isinstance(cell, str) and cell.strip()[-4:] == ".000" and cell.count(".") == 1
            for cell in cells
            if not is_empty(cell)
        }
        return padded == {True} and self._decimal_mark is None

    def _cells(self, *names: str) -> Iterator[object]:
        indexes = [self._columns[name] for name in names if name in self._columns]
        sound = (raw.cells for raw in self._origin.table.rows if not raw.defect)
        return (cells[index] for cells in sound for index in indexes if index < len(cells))
