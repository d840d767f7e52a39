"""One table's rows: named and dated, paired with their baselines, and then measured."""

import math
import re
import zlib
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from functools import cached_property
from pathlib import PurePosixPath

import numpy as np
from numpy.typing import NDArray

from fdrflow.config.keys import ReadSettings
from fdrflow.model import fields
from fdrflow.model.errors import SettingNeededError
from fdrflow.model.metrics import Metrics
from fdrflow.model.names import name_key, stored_name
from fdrflow.model.wording import quoted
from fdrflow.read.baselines import Baselines, arms_key, companions, has_a_row_for_each_arm, wanted
from fdrflow.read.cells import AmbiguousError, is_empty
from fdrflow.read.design import DESIGN_FIELDS, read_design
from fdrflow.read.evidence import Evidence, FamilyRules
from fdrflow.read.rows import NOTHING, Layout, Origin, Row
from fdrflow.read.segments import Segments
from fdrflow.read.selection import Filter, is_footer
from fdrflow.read.spool import Part
from fdrflow.read.timing import Timing
from fdrflow.read.traits import MetricTraits
from fdrflow.read.untested import Untested
from fdrflow.read.values import Values
from fdrstore.sources.table import RawRow, RawTable

_SPLIT_DECIMAL = re.compile(r"<? ?\d,\d+([eE]-\d+)?\**")
_Places = NDArray[np.intp]


@dataclass(frozen=True)
class Surroundings:
    """What reading a table takes besides the table."""

    reading: ReadSettings
    rules_of: Callable[[str], FamilyRules]
    metrics_of: Callable[[str], Metrics]
    now: datetime
    portion: int | None
    """How many rows to work on at once, if not all."""


class Interpreter:
    """Turns one table into rows. It takes a large one in portions of whole experiments."""

    def __init__(
        self, table: RawTable, label: str, layout: Layout, around: Surroundings, stem: str
    ) -> None:
        reading = around.reading
        self.origin = Origin(label, table, layout.columns, reading, layout.id_from_filename)
        self._values = values = Values(table, reading, layout, stem)
        self.stem, self.concerns, self._around = stem, values.concerns, around
        self._filter = Filter(self.origin) if reading.filter else None
        self._timing = Timing(values, around.now)
        self._traits = MetricTraits(values, around.metrics_of)
        self._baselines = Baselines(values)
        self._segments = Segments(values)
        self._evidence = Evidence(values)
        self._untested = Untested(values, around.metrics_of)
        self._names = [name for name in fields.NAMES if name in values.given]
        self._supplies_dates = bool(layout.completed_at_from) or "completed_at" in reading.constants
        self._has_design = not values.given.isdisjoint(DESIGN_FIELDS)
        self._width = len(table.header)
        self.member: PurePosixPath | None = None
        self.offers: dict[str, list[int]] = {}
        may_borrow = has_a_row_for_each_arm(values) or reading.add_up
        for places in self._portions() if may_borrow else ():
            self.offers |= self._baselines.sureness(self._identified(places))

    def measured(self, others: Sequence["Interpreter"]) -> Iterator[Part]:
        """Yield the rows. They carry the doubts about the whole table only after `conclude`."""
        portions = self._portions()
        if len(portions) > 1 and "variant" in self._values.given:
            for places in portions:
                self._baselines.survey(self._with_borrowed(self._identified(places), others))
        for places in portions:
            rows = self._identified(places)
            self._pair(self._with_borrowed(rows, others))
            self._measure_all(rows)
            yield Part(self.origin, rows)

    def conclude(self) -> bool:
        """Weigh the whole table. Say whether its rows must be measured again, to be doubted."""
        self._evidence.p_column.refuse_another_scale()
        is_doubted = self._evidence.crosscheck.conclude()
        if self._filter and (text := self._filter.warning()):
            self.concerns.note("empty_filter", text)
        return is_doubted

    def _portions(self) -> list[_Places]:
        """Return the places of each portion's rows. Experiments are dealt out among them."""
        size = len(self.origin.table.rows)
        if self._around.portion is None or size <= self._around.portion:
            return [np.arange(size)]
        numbers = self._experiments % math.ceil(size / self._around.portion)
        return [np.flatnonzero(numbers == number) for number in np.unique(numbers)]

    @cached_property
    def _experiments(self) -> NDArray[np.int64]:
        """Return a number for each row, which the rows of one experiment share."""
        names = (self._name(raw, "experiment_id") for raw in self.origin.table.rows)
        return np.fromiter(map(_number_of, names), np.int64)

    @cached_property
    def _kinds(self) -> dict[str, set[object]]:
        """Return each metric of the table, with its values in the column `metric_kind`."""
        found, index = defaultdict(set), self.origin.columns.get("metric_kind")
        for raw in self.origin.table.rows if self._values.given & {"metric", "metric_kind"} else ():
            kind = raw.cell(index)
            found[self._name(raw, "metric")].add(None if is_empty(kind) else kind)
        return dict(found)

    def _name(self, raw: RawRow, field: str) -> str:
        try:
            return self._values.name(raw.cells, field)
        except ValueError:
            return ""

    def _row(self, raw: RawRow, place: int = 0) -> Row:
        row = Row(origin=self.origin, original=raw)
        row.source, row.position, row.place = self.origin.label, raw.position, place
        return row

    def _identified(self, places: _Places) -> list[Row]:
        rows = [self._row(self.origin.table.rows[place], place) for place in places.tolist()]
        _for_each(rows, self._identify)
        several = {name: kinds for name, kinds in self._kinds.items() if len(kinds - {None}) > 1}
        for row in rows if several else ():
            if row.metric in several:
                row.metric += f" ({row.filled.get('metric_kind')})"
                self._traits.read_role(row)
        told_apart = {f"{name} ({kind})" for name, kinds in several.items() for kind in kinds}
        self._untested.name_slices(rows, (self._kinds.keys() - several.keys()) | told_apart)
        return rows

    def _pair(self, rows: list[Row]) -> None:
        self._segments.add_up(rows)
        self._baselines.mark(rows)
        self._segments.check_splits()

    def _measure_all(self, rows: list[Row]) -> None:
        self._untested.name_arms(rows)
        _for_each(rows, self._measure)
        self._evidence.p_column.tally(rows)
        self._evidence.crosscheck.tally(rows)
        self._untested.weigh(rows)
        for row in rows:
            if "row" not in row.unreadable:
                self._around.metrics_of(row.family).apply(row)
            row.filled, row.control = NOTHING, None  # Or memory and the spool would hold them.

    def _measure(self, row: Row) -> None:
        row.is_look &= row.running and not row.is_baseline
        if "add_up" in row.unreadable:
            row.blame("p_value", row.take_blame("add_up", ""))
        elif row.is_look or not (row.running or row.is_context or "row" in row.unreadable):
            self._evidence.read(row, self._around.rules_of(row.family))
            self._traits.read_direction(row)
            # A table with both arms in each row may give the control a row too, with no test.
            is_control = row.p_value is None and row.variant.lower() in ("control", "baseline")
            if is_control and not row.has("p_value", "e_value"):
                row.is_context, row.is_look = not row.running, False

    def _with_borrowed(self, rows: list[Row], others: Sequence["Interpreter"]) -> list[Row]:
        """Add other tables' arms of these experiments, with their cells in this table's order."""
        found = list(rows)
        for other in others if self.offers else ():
            if not (keys := wanted(self.offers, other.offers)):
                continue
            experiments = [_number_of(row.experiment_id) for row in rows]
            candidates = other._identified(np.flatnonzero(np.isin(other._experiments, experiments)))
            for row in companions(rows, (row for row in candidates if arms_key(row) in keys)):
                cells: list[object] = [None] * self._width
                for name, index in self.origin.columns.items():
                    cells[index] = row.cell(name)
                raw = RawRow(f"{row.source} {row.position}", cells)
                found.append(replace(row, origin=self.origin, original=raw, position=raw.position))
                found[-1].filled = self._values.filled(cells)
        return found

    def is_result(self, raw: RawRow) -> bool:
        """Say whether a row from outside the table's body would read as a result."""
        row = self._row(raw)
        try:
            self._identify(row)
            if row.is_result and not row.unreadable:
                self._evidence.read(row, self._around.rules_of(row.family))
        except AmbiguousError:
            return True
        values = self._values
        is_an_arm = row.variant and values.glance(row, "users", values.count) is not None
        if is_an_arm and row.is_result and row.unreadable.keys() <= {"p_value"}:
            return True
        return row.p_value is not None and row.p_value <= 1 and not row.unreadable

    def _identify(self, row: Row) -> None:
        values, cells = self._values, row.original.cells
        row.filled = values.filled(cells)
        for name in self._names:
            try:
                setattr(row, name, values.name(cells, name))
            except ValueError as error:
                row.blame(name, f"{name} {error}")
        row.family = stored_name(row.family) or "default"
        is_regular = len(cells) == self._width
        if defect := row.original.defect or (not is_regular and self._misalignment(row.original)):
            row.unreadable = {"row": defect}
            row.is_context = is_footer(row, values)
            return
        if (self._filter and not self._filter.keeps(row)) or self._untested.is_intercept(cells):
            row.is_context = True
            return
        self._traits.read_role(row)
        self._timing.read(row, self._around.rules_of(row.family).zone)
        if self._has_design:
            read_design(row, values)
        has_own_date = (
            row.completed_at
            and not (row.is_look and row.is_undated)
            and (not self._supplies_dates or values.is_own(row, "completed_at"))
        )
        if not has_own_date and is_footer(row, values):
            row.is_context, row.running = True, False

    def _misalignment(self, raw: RawRow) -> str | None:
        count, width = len(raw.cells), self._width
        columns = self._values.columns
        measured = columns.keys() - fields.NAMES - self._values.optional
        if any(columns[name] >= count for name in measured):
            return f"the row has {count} of the header's {width} cells, so it may be cut short"
        # An empty last cell hides that a decimal comma has pushed the others along.
        if count > width and (index := columns.get("p_value")) is not None:
            pair = ",".join(map(str, raw.cells[index : index + 2]))
            if _SPLIT_DECIMAL.fullmatch(pair) and pair in (raw.text or ""):
                return (
                    f"the row has {count} cells and the header has {width}, so {quoted(pair)} "
                    "may be one number; write the p-value with a decimal point"
                )
        return None


def _number_of(experiment_id: str) -> int:
    return zlib.crc32(name_key(experiment_id).encode())


def _for_each(rows: Sequence[Row], step: Callable[[Row], None]) -> None:
    for row in rows:
        try:
            step(row)
        except AmbiguousError as error:
            raise SettingNeededError(f"{row.position}: {error}") from None
