"""One table's rows: named and dated, paired with their baselines, and then measured."""

import re
from collections import defaultdict, deque
from collections.abc import Callable, Iterator, Sequence
from copy import copy
from dataclasses import dataclass, replace
from datetime import date, datetime
from decimal import Decimal
from itertools import chain
from pathlib import PurePosixPath

from fdrflow.config.keys import Reading
from fdrflow.model import fields
from fdrflow.model.errors import SettingNeededError
from fdrflow.model.metrics import Metrics
from fdrflow.model.names import name_key, stored_name
from fdrflow.model.wording import quoted
from fdrflow.read.baselines import Baseline, Baselines, arms_key, companions, wanted
from fdrflow.read.cells import AmbiguousError
from fdrflow.read.columns import Layout
from fdrflow.read.evidence import Evidence, FamilyRules
from fdrflow.read.rows import Origin, Row
from fdrflow.read.selection import Filter, is_footer
from fdrflow.read.times import date_in_name
from fdrflow.read.timing import Timing
from fdrflow.read.untested import Untested
from fdrflow.read.values import MetricTraits, Values
from fdrstore.sources.table import RawRow, RawTable

_SPLIT_DECIMAL = re.compile(r"<? ?\d,\d+([eE]-\d+)?\**")
_CONTEXT_ROWS = 1_000
_READABLE_TYPES = (str, int, float, Decimal, date)


@dataclass(frozen=True)
class Surroundings:
    """What reading a table takes besides the table."""

    reading: Reading
    rules_of: Callable[[str], FamilyRules]
    metrics: Metrics
    now: datetime


class Interpreter:
    """Making one names and dates its rows, which is all that other tables need of it."""

    def __init__(
        self, table: RawTable, label: str, layout: Layout, around: Surroundings, stem: str
    ) -> None:
        reading, preset = around.reading, layout.preset
        fallback = _fallback(reading, layout, stem)
        columns = dict(layout.columns)
        if layout.id_from_filename:
            columns.pop("experiment_id", None)
        dates_ends = layout.completed_at_from == "first_seen"
        self._supplies_dates = dates_ends or "completed_at" in fallback
        self.origin = Origin(label, table, layout.columns, reading, layout.id_from_filename)
        self._values = values = Values(table, reading, columns, fallback, layout.optional)
        self._rules_of = around.rules_of
        self._filter = Filter(self.origin, reading) if reading.filter else None
        zone = reading.timezone or (preset.timezone if preset else None)
        self._timing = Timing(
            values,
            zone,
            around.now,
            dates_ends=dates_ends,
            adds_up=not reading.cumulative,
            lags=bool(preset and preset.copies_lag),
        )
        self._traits = MetricTraits(values, around.metrics)
        self._metrics = around.metrics
        self._baselines = Baselines(values, reading.baseline, preset)
        self._evidence = Evidence(values, layout)
        self._names = [name for name in fields.NAMES if name in values.given]
        measured = columns.keys() - fields.NAMES - layout.optional
        self._fewest_cells = max((columns[name] for name in measured), default=-1) + 1
        self._width = len(table.header)
        self._untested = Untested(values, layout, around.metrics)
        self.layout, self.stem, self.concerns = layout, stem, values.concerns
        self.member: PurePosixPath | None = None
        self.rows = self._identified()
        self.offers = self._baselines.sureness(self.rows)
        # Measuring changes rows, and other tables must get them as they are now.
        self._as_identified = list(map(copy, self.rows)) if self.offers else []

    def _identified(self) -> list[Row]:
        origin = self.origin
        rows = [
            Row(origin, raw, source=origin.label, position=raw.position)
            for raw in origin.table.rows
        ]
        _for_each(rows, self._identify)
        if "metric_kind" in self._values.given:
            self._tell_metrics_apart(rows)
        self._untested.name_slices(rows)
        return rows

    def narrow(self, old_rows: int) -> set[str] | None:
        """Drop the experiments that lie wholly among the first rows. Return the others, if any go.

        Each metric's last rows stay too, since some misreadings show only over many rows.
        """
        recent: dict[str, deque[Row]] = defaultdict(lambda: deque(maxlen=_CONTEXT_ROWS))
        for row in self.rows[:old_rows]:
            recent[row.metric].append(row)
        due = chain(self.rows[old_rows:], *recent.values(), (r for r in self.rows if r.running))
        keys = {name_key(row.experiment_id) for row in due}
        kept = [row for row in self.rows if name_key(row.experiment_id) in keys]
        if self.offers or len(kept) == len(self.rows):
            return None
        self.rows = kept
        return {row.experiment_id for row in kept}

    def measured(self, others: Sequence["Interpreter"]) -> list[Row]:
        rows = self.rows
        try:
            baselines = self._baselines.mark([*rows, *self._borrowed(others)])
        except AmbiguousError as error:
            raise SettingNeededError(str(error)) from None
        self._untested.name_arms(rows, baselines)
        _for_each(rows, lambda row: self._measure(row, baselines.get(row)))
        self._weigh_table(rows)
        self._untested.weigh(rows, baselines)
        for row in rows:
            if "row" not in row.unreadable:
                self._metrics.apply(row)
            if row.released:
                higher = row.higher_is_better
                row.released = tuple(one._replace(higher_is_better=higher) for one in row.released)
            row.derive_ids()
        return rows

    def _measure(self, row: Row, baseline: Baseline | None) -> None:
        row.is_look &= row.running and not row.is_baseline
        if row.is_look or not (row.running or row.is_context or "row" in row.unreadable):
            self._evidence.read(row, self._rules_of(row.family), baseline)
            self._traits.read_direction(row)
            if row.p_value is None and row.variant.lower() in ("control", "baseline"):
                is_an_arm = not self._values.has(row, "p_value", "e_value")
                row.is_context = is_an_arm and not row.running
                row.is_look &= not is_an_arm

    def _borrowed(self, others: Sequence["Interpreter"]) -> Iterator[Row]:
        """Yield other tables' arms of these experiments, with their cells in this table's order."""
        for other in others if self.offers else ():
            keys = wanted(self.offers, other.offers)
            theirs = (row for row in other._as_identified if arms_key(row) in keys) if keys else ()
            for row in companions(self.rows, theirs) if keys else ():
                cells: list[object] = [None] * self._width
                for name, index in self.origin.columns.items():
                    cells[index] = row.cell(name)
                raw = RawRow(f"{row.source} {row.position}", cells)
                yield replace(row, origin=self.origin, raw=raw)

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
        row.family = stored_name(row.family) or "default"
        if defect := row.raw.defect or self._misalignment(row.raw):
            row.unreadable = {"row": defect}
            row.is_context = is_footer(row, values)
            return
        if (self._filter and not self._filter.keeps(row)) or self._untested.is_intercept(row):
            row.is_context = True
            return
        self._traits.read_role(row)
        self._timing.read(row, self._rules_of(row.family))
        has_own_date = (
            row.completed_at
            and not (row.is_look and row.first_seen)
            and (not self._supplies_dates or values.own_cell(row, "completed_at"))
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
        self._evidence.crosscheck.weigh_table(rows)
        if self._filter and rows and not any(map(self._filter.keeps, rows)):
            text = f"`filter` keeps none of its rows: {self._filter.describe_values(rows)}"
            self._values.concerns.note("empty_filter", text)

    def _refuse_unreadable_type(self, rows: Sequence[Row]) -> None:
        for name, fault in rows[0].unreadable.items() if len(rows) > 1 else ():
            cells = (row.cell(name) for row in rows)
            odd = all(cell is not None and not isinstance(cell, _READABLE_TYPES) for cell in cells)
            if odd and all(name in row.unreadable for row in rows):
                kind = type(rows[0].cell(name)).__name__
                raise SettingNeededError(
                    f"no value in the column {self._values.header(name)!r} can be read, as it is "
                    f"of the type {kind} ({rows[0].raw.position}: {fault}). Export it as text or "
                    "as a number, or name another in `columns`"
                )


def _for_each(rows: Sequence[Row], step: Callable[[Row], None]) -> None:
    for row in rows:
        try:
            step(row)
        except AmbiguousError as error:
            raise SettingNeededError(f"{row.raw.position}: {error}") from None


def _fallback(reading: Reading, layout: Layout, stem: str) -> dict[str, object]:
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
