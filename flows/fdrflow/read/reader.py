"""From a file or a table of cells to rows of results, for every command."""

import re
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import UTC, date, datetime
from decimal import Decimal
from functools import cache
from pathlib import PurePath
from typing import Any
from zoneinfo import ZoneInfo

import fdrcore
from fdrflow.config.keys import Config, Reading
from fdrflow.config.settings import setting
from fdrflow.model import fields
from fdrflow.model.errors import ReadingError, SettingNeededError
from fdrflow.model.fields import NAMES
from fdrflow.model.metrics import Metrics
from fdrflow.model.names import stored_name
from fdrflow.model.wording import quoted, storable
from fdrflow.read.baselines import Baselines
from fdrflow.read.cells import AmbiguousError
from fdrflow.read.columns import ColumnFinder, Layout
from fdrflow.read.evidence import Evidence, FamilyRules
from fdrflow.read.released import add_released_readings
from fdrflow.read.rows import Origin, ReadWarning, Row
from fdrflow.read.selection import Filter, is_footer
from fdrflow.read.times import date_in_name
from fdrflow.read.timing import Timing
from fdrflow.read.values import MetricTraits, Values
from fdrstore.sources import files
from fdrstore.sources.listing import NO_FOLDERS, Folders
from fdrstore.sources.table import FileOptions, RawRow, RawTable

_SPLIT_DECIMAL = re.compile(r"<? ?\d,\d+([eE]-\d+)?\**")
_READABLE_TYPES = (str, int, float, Decimal, date)


@dataclass(eq=False)
class ReadRows:
    rows: list[Row] = field(default_factory=list)
    warnings: list[ReadWarning] = field(default_factory=list)


class Reader:
    """Reads one source. `frozen` holds the stored settings of families that have any.

    `now` is the run's time, which rows get under `completed_at_from = "first_seen"`.
    """

    def __init__(
        self,
        config: Config,
        reading: Reading,
        frozen: Mapping[str, dict[str, Any] | None],
        *,
        standalone: bool = False,
        now: datetime | None = None,
    ) -> None:
        self._config = config
        self._reading = reading
        self._frozen = frozen
        self._rules_of = cache(self._family_rules)
        self._standalone = standalone
        now = (now or datetime.now(UTC)).astimezone(UTC)
        self._around = Surroundings(reading, self._rules_of, config.metric_rules(), now)
        follows = config.follows_experiments or any(
            one and one.get("unit") == "experiment" for one in frozen.values()
        )
        self.finder = ColumnFinder(reading, standalone=standalone, follows=follows)

    def file_options(self, max_rows: int) -> FileOptions:
        reading = self._reading
        return FileOptions(
            known_columns=self.finder.count_known,
            max_bytes=self._config.limits.file_bytes,
            max_rows=max_rows,
            encoding=reading.encoding,
            separator=reading.separator,
            sheet=reading.sheet,
            json_path=reading.json_path,
        )

    def read_file(
        self,
        content: bytes,
        path: PurePath,
        label: str,
        max_rows: int,
        folders: Folders = NO_FOLDERS,
    ) -> ReadRows:
        def readable(header: Sequence[str]) -> bool:
            try:
                self.finder.match(header)
            except ReadingError:
                return False
            return True

        options = replace(self.file_options(max_rows), readable=readable)
        found = ReadRows()
        for table, stem, member in files.read_tables(content, path.name, options):
            extended = folders.within(member).added_to(table, options)
            with files.naming(member):
                read = self.read_table(
                    extended, f"{label}/{member}" if member else label, stem=stem
                )
            found.rows += read.rows
            found.warnings += read.warnings
            if text := folders.left_out(table, options):
                found.warnings.append(ReadWarning("folders", text))
        return found

    def read_table(self, table: RawTable, label: str, *, stem: str = "") -> ReadRows:
        if not table.header and not table.rows:
            return ReadRows()
        layout = self.finder.layout(table.header, table.rows, stem)
        interpreter = Interpreter(table, storable(label), layout, self._around, stem)
        rows = interpreter.rows()
        warnings = interpreter.warnings()
        if stray := next(filter(interpreter.is_result, table.titles), None):
            raise ReadingError(
                f"{stray.position} reads as a result, but stands above the header. "
                "Move the header to the top, or remove that line"
            )
        self._refuse_second_header(interpreter.origin, rows, stem)
        if not self._standalone:
            has_metrics = bool(self._config.metrics)
            add_released_readings(
                rows, layout, self._reading, self._rules_of, stem, has_metrics=has_metrics
            )
        return ReadRows(rows, _encoding_warnings(table, rows) + warnings)

    def _refuse_second_header(self, origin: Origin, rows: list[Row], stem: str) -> None:
        """Rows under a header with another order would be read by the wrong columns."""
        for row in rows:
            if not row.unreadable:
                continue
            cells = [str(cell) for cell in row.raw.cells]
            try:
                differs = (
                    self.finder.count_known(cells) > 1
                    and self.finder.layout(cells, origin.table.rows, stem).columns != origin.columns
                )
            except ReadingError:
                continue  # Not a header after all.
            if differs:
                raise ReadingError(
                    f"{row.raw.position} is a second header, with other columns than the first. "
                    "Put each table in a file of its own"
                )

    def _family_rules(self, family: str) -> FamilyRules:
        stored = self._frozen.get(family)
        zone, alternative, procedure, unit = (
            setting(self._config, family, key, stored)
            for key in ("timezone", "alternative", "procedure", "unit")
        )
        e_values = procedure in fdrcore.names() and fdrcore.lookup(procedure).takes_e_values
        return FamilyRules(
            ZoneInfo(zone),
            alternative,
            e_values,
            unit == "experiment",
            self._config.family_setting(family, "planned_days"),
        )


def _encoding_warnings(table: RawTable, rows: list[Row]) -> list[ReadWarning]:
    """A guessed encoding matters only where it changes a name, and with it a hypothesis."""
    doubt = table.encoding_doubt
    if doubt is None:
        return []
    for row in rows:
        for cell in map(row.cell, NAMES):
            if isinstance(cell, str) and not cell.isascii():
                if doubt.looks_western:
                    text = (
                        f"it is not UTF-8 and was read as Windows-1252, giving {quoted(cell)}. "
                        "Set `encoding` to confirm or correct that"
                    )
                    return [ReadWarning("encoding", text)]
                raise SettingNeededError(
                    f"{row.raw.position} is not UTF-8, and its letters depend on the code page. "
                    f'Save the file as UTF-8, or set `encoding`, perhaps to "{doubt.likeliest}"'
                )
    return []


@dataclass(frozen=True)
class Surroundings:
    """What reading a table takes besides the table."""

    reading: Reading
    rules_of: Callable[[str], FamilyRules]
    metrics: Metrics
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
        dates_ends = layout.completed_at_from == "first_seen"
        self._supplies_dates = dates_ends or "completed_at" in fallback
        self.origin = Origin(label, table, layout.columns, reading, layout.id_from_filename)
        self._values = values = Values(table, reading, columns, fallback, layout.optional)
        self._rules_of = around.rules_of
        self._filter = Filter(self.origin, reading) if reading.filter else None
        zone = reading.timezone or (preset.timezone if preset else None)
        self._timing = Timing(
            values, zone, around.now, dates_ends=dates_ends, adds_up=not reading.cumulative
        )
        self._traits = MetricTraits(values, around.metrics)
        self._metrics = around.metrics
        self._baselines = Baselines(values, reading.baseline, preset)
        self._evidence = Evidence(values, layout)
        self._names = [name for name in fields.NAMES if name in values.given]
        measured = columns.keys() - fields.NAMES - layout.optional
        self._fewest_cells = max((columns[name] for name in measured), default=-1) + 1
        self._width = len(table.header)

    def rows(self) -> list[Row]:
        origin = self.origin
        rows = [
            Row(origin, raw, source=origin.label, position=raw.position)
            for raw in origin.table.rows
        ]
        row = None
        try:
            for row in rows:
                self._identify(row)
            if "metric_kind" in self._values.given:
                self._tell_metrics_apart(rows)
            baselines = self._baselines.mark(rows)
            for row in rows:
                row.is_look &= row.running and not row.is_baseline
                if row.is_look or not (row.running or row.is_context or "row" in row.unreadable):
                    self._evidence.read(row, self._rules_of(row.family), baselines.get(row))
                    self._traits.read_direction(row)
                    if row.p_value is None and row.variant.lower() in ("control", "baseline"):
                        is_an_arm = not self._values.has(row, "p_value", "e_value")
                        row.is_context = is_an_arm and not row.running
                        row.is_look &= not is_an_arm
        except AmbiguousError as error:
            raise SettingNeededError(f"{row.raw.position if row else 'a row'}: {error}") from None
        self._weigh_table(rows)
        for row in rows:
            if "row" not in row.unreadable:
                self._metrics.apply(row)
            row.derive_ids()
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
        row.family = stored_name(row.family) or "default"
        if defect := row.raw.defect or self._misalignment(row.raw):
            row.unreadable = {"row": defect}
            row.is_context = is_footer(row, values)
            return
        if self._filter and not self._filter.keeps(row):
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
        self._evidence.doubts.weigh_table(rows)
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
