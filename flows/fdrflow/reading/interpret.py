"""From a table of cells to rows of results."""

import re
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import date, datetime
from decimal import Decimal
from typing import Any

from fdrflow.config.sources import Reading
from fdrflow.domain import fields
from fdrflow.domain.errors import ReadingError
from fdrflow.domain.hypotheses import name_key
from fdrflow.domain.wording import quoted
from fdrflow.reading.baselines import Baselines
from fdrflow.reading.cells import AmbiguousError
from fdrflow.reading.columns import Layout
from fdrflow.reading.directions import MetricTraits
from fdrflow.reading.evidence import Evidence, FamilyRules
from fdrflow.reading.rows import Origin, ReadWarning, Row
from fdrflow.reading.selection import Filter, is_footer
from fdrflow.reading.times import date_in_name
from fdrflow.reading.timing import Timing
from fdrflow.reading.values import Values
from fdrstore.sources.table import RawRow, RawTable

_SPLIT_DECIMAL = re.compile(r"<? ?\d,\d+([eE]-\d+)?\**")
_READABLE_TYPES = (str, int, float, Decimal, date)


@dataclass(frozen=True)
class Surroundings:
    """What reading a table takes besides the table."""

    reading: Reading
    rules_of: Callable[[str], FamilyRules]
    metric_setting: Callable[[str, str], Any] | None
    now: datetime


class Interpreter:
    """Rows are named and dated one by one, then paired with their baselines, then measured."""

    def __init__(
        self, table: RawTable, label: str, layout: Layout, around: Surroundings, stem: str
    ) -> None:
        reading, preset = around.reading, layout.preset
        fallback = _fallback(reading, layout, stem)
        columns = dict(layout.columns)
        if layout.id_from_filename:
            columns.pop("experiment_id", None)
        now = around.now if layout.completed_at_from == "first_seen" else None
        self._supplies_dates = bool(now) or "completed_at" in fallback
        self.origin = Origin(label, table, layout.columns, reading)
        self._values = values = Values(table, reading, columns, fallback, layout.optional)
        self._rules_of = around.rules_of
        self._filter = Filter(self.origin, reading) if reading.filter else None
        self._timing = Timing(
            values, reading.timezone or (preset.timezone if preset else None), now
        )
        self._traits = MetricTraits(values, around.metric_setting)
        self._baselines = Baselines(values, reading.baseline, preset)
        self._evidence = Evidence(values, layout)
        self._names = [name for name in fields.NAMES if name in values.given]
        measured = columns.keys() - fields.NAMES - layout.optional
        self._fewest_cells = max((columns[name] for name in measured), default=-1) + 1
        self._width = len(table.header)

    def rows(self) -> list[Row]:
        rows = [Row(self.origin, raw) for raw in self.origin.table.rows]
        row = None
        try:
            for row in rows:
                self._identify(row)
            if "metric_kind" in self._values.given:
                self._tell_metrics_apart(rows)
            baselines = self._baselines.mark(rows)
            for row in rows:
                if not (row.running or row.is_context or "row" in row.unreadable):
                    self._evidence.read(row, self._rules_of(row.family), baselines.get(row))
                    self._traits.read_direction(row)
                    if row.p_value is None and row.variant.lower() in ("control", "baseline"):
                        row.is_context = not self._values.has(row, "p_value", "e_value")
        except AmbiguousError as error:
            raise ReadingError(f"{row.raw.position if row else 'a row'}: {error}") from None
        self._weigh_table(rows)
        return rows

    def warnings(self) -> list[ReadWarning]:
        return self._values.concerns.warnings()

    def is_result(self, raw: RawRow) -> bool:
        """Say whether a row from outside the table's body would read as a result."""
        row = Row(self.origin, raw)
        try:
            self._identify(row)
            if row.is_result and not row.unreadable:
                self._evidence.read(row, self._rules_of(row.family), None)
        except AmbiguousError:
            return True
        values = self._values
        is_an_arm = row.variant and values.glance(row, "users", values.count) is not None
        if is_an_arm and row.is_result and row.unreadable.keys() <= {"p_value"}:
            return True
        return row.p_value is not None and row.p_value <= 1 and not row.unreadable

    def _identify(self, row: Row) -> None:
        values = self._values
        for name in self._names:
            try:
                setattr(row, name, values.name(row, name))
            except ValueError as error:
                row.blame(name, f"{name} {error}")
        row.family = name_key(row.family) or "default"
        if defect := row.raw.defect or self._misalignment(row.raw):
            row.unreadable = {"row": defect}
            row.is_context = is_footer(row, values)
            return
        if self._filter and not self._filter.keeps(row):
            row.is_context = True
            return
        self._traits.read_role(row)
        self._timing.read(row, self._rules_of(row.family).zone)
        has_own_date = row.completed_at and (
            not self._supplies_dates or values.own_cell(row, "completed_at")
        )
        if not has_own_date and is_footer(row, values):
            row.is_context, row.running = True, False

    def _misalignment(self, raw: RawRow) -> str | None:
        count, width = len(raw.cells), self._width
        if count < self._fewest_cells:
            return f"the row has {count} of the header's {width} cells, so it may be cut short"
        # An empty last cell hides that a decimal comma has pushed the others along.
        if count > width and (index := self._values.columns.get("p_value")) is not None:
            pair = ",".join(map(str, raw.cells[index : index + 2]))
            if _SPLIT_DECIMAL.fullmatch(pair) and pair in (raw.text or ""):
                return (
                    f"the row has {count} cells and the header has {width}, so {quoted(pair)} "
                    "may be one number; write the p-value with a decimal point"
                )
        return None

    def _tell_metrics_apart(self, rows: Sequence[Row]) -> None:
        kinds = defaultdict(set)
        for row in rows:
            kinds[row.metric].add(self._values.cell(row, "metric_kind"))
        for row in rows:
            if len(kinds[row.metric] - {None}) > 1:
                row.metric += f" ({self._values.cell(row, 'metric_kind')})"
                self._traits.read_role(row)

    def _weigh_table(self, rows: Sequence[Row]) -> None:
        self._refuse_unreadable_type([row for row in rows if row.is_result])
        self._evidence.p_column.refuse_another_scale(rows)
        self._evidence.doubts.weigh_table(rows)
        if self._filter and rows and not any(map(self._filter.keeps, rows)):
            text = f"`filter` keeps none of its rows: {self._filter.describe_values(rows)}"
            self._values.concerns.note("empty_filter", text)

    def _refuse_unreadable_type(self, rows: Sequence[Row]) -> None:
        for field, fault in rows[0].unreadable.items() if len(rows) > 1 else ():
            cells = (row.cell(field) for row in rows)
            odd = all(cell is not None and not isinstance(cell, _READABLE_TYPES) for cell in cells)
            if odd and all(field in row.unreadable for row in rows):
                kind = type(rows[0].cell(field)).__name__
                raise ReadingError(
                    f"no value in the column {self._values.header(field)!r} can be read, as it is "
                    f"of the type {kind} ({rows[0].raw.position}: {fault}). Export it as text or "
                    "as a number, or name another in `columns`"
                )


def _fallback(reading: Reading, layout: Layout, stem: str) -> dict[str, object]:
    found: dict[str, object] = {"family": reading.family} if reading.family else {}
    found |= reading.constants
    name = stem
    if layout.completed_at_from == "filename" and "completed_at" not in {*layout.columns, *found}:
        if (dated := date_in_name(stem)) is None:
            raise ReadingError(
                "its name holds no date such as 2025-04-02. Rename it, or set "
                '`completed_at_from = "first_seen"`'
            )
        # The date is no part of the id, or each later export would be tested afresh.
        found["completed_at"], name = dated[0], dated[1] or stem
    if layout.id_from_filename:
        found["experiment_id"] = name
    return found
