"""Working out the keys that read an export, by reading it and asking about what is unclear."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from fdrflow.admin.meanings import if_it_splits, meanings, on_the_effect
from fdrflow.config.answers import merged
from fdrflow.config.keys import ReadSettings
from fdrflow.config.loading import parse_config
from fdrflow.model.errors import SettingNeededError, StorageError, UsageError
from fdrflow.model.names import name_key
from fdrflow.read import presets
from fdrflow.read.contents import Column, Outline
from fdrflow.read.headers import header_key
from fdrflow.read.questions import Option, Question, QuestionError, about, as_looks, mapping
from fdrflow.read.reader import Reader
from fdrflow.read.rows import Row
from fdrflow.read.selection import differences, holds_results
from fdrflow.read.sources import source_of
from fdrflow.read.units import Visit
from fdrflow.read.untested import is_a_mark

Ask = Callable[[Question], Mapping[str, Any] | None]
"""Returns the keys of the answer, or None to leave the question open."""


@dataclass
class Survey:
    """An export as it reads under `keys`."""

    keys: dict[str, Any]
    reading: ReadSettings
    rows: list[Row]
    warnings: list[str]
    refusals: list[QuestionError]
    outlines: list[Outline]
    """One for each table, whether it was read or refused."""

    @property
    def placed(self) -> dict[str, str]:
        """The heading that each of our fields is read from."""
        return {
            field: outline.columns[index].name
            for outline in self.outlines
            for field, index in outline.found.items()
        }

    @property
    def marks(self) -> set[str]:
        """The headings that the reader takes, by their names, for the results of checks."""
        columns = (column for outline in self.outlines for column in outline.unplaced)
        return {column.name for column in columns if is_a_mark(column.name, is_flag=column.is_flag)}

    @property
    def unplaced(self) -> list[Column]:
        """The columns that neither the reader nor a key accounts for, over all the tables."""
        settled = {*self.reading.filter, *self.reading.add_up, *self.reading.ignore, *self.marks}
        cells: dict[str, list[str]] = defaultdict(list)
        for column in (column for outline in self.outlines for column in outline.unplaced):
            if column.name not in settled:
                cells[column.name] += [*column.values, ""] if column.has_gaps else column.values
        return [Column.of(name, values) for name, values in cells.items()]


def survey(export: Path, keys: Mapping[str, Any], ask: Ask) -> tuple[Survey, list[Question]]:
    """Read the export again after each answer. Return it with the questions that stay open."""
    if not export.exists():
        raise UsageError(f"{export} does not exist")
    seen, asked = _read(export, dict(keys)), set[str]()
    while True:
        if assumed := _assumed(seen):
            seen = _read(export, merged(seen.keys, assumed))
            continue
        questions = _questions(seen)
        for question in (question for question in questions if question.text not in asked):
            asked.add(question.text)
            if answer := ask(question):
                seen = _read(export, merged(seen.keys, answer))
                break
        else:
            return seen, questions


def _read(export: Path, keys: dict[str, Any]) -> Survey:
    document = {"sources": [{**keys, "path": str(export)}]}
    config = parse_config(document, Path.cwd(), origin=str(export))
    source, now = config.sources[0], datetime.now(UTC)
    reader = Reader(config, source, {}, now=now)
    visit = Visit(reader, "", {}, set(), now, reconcile=False, one_file=False)
    try:
        pulled = source_of(config, source).pull(visit)
    except StorageError as error:
        raise UsageError(f"{export}: {error}") from None
    refusals = [error for error in pulled.refusals if isinstance(error, QuestionError)]
    if len(refusals) < len(pulled.failures):
        # A configuration for a table that was never seen would leave its columns unasked about.
        mendable = any(isinstance(error, SettingNeededError) for error in pulled.refusals)
        hint = " (here, with --set KEY=VALUE)" if mendable else ""
        raise UsageError("\n".join(pulled.failures) + hint)
    reads = [unit.read for unit in pulled.units if unit.read]
    rows = [row for read in reads for row in read.rows]
    if not (rows or refusals):
        raise UsageError(f"{export} has no rows")
    outlines = [
        Outline.of(origin.table.header, origin.table.rows, origin.columns)
        for origin in dict.fromkeys(row.origin for row in rows)
    ]
    outlines += [error.outline for error in refusals]
    warnings = dict.fromkeys(warning.text for read in reads for warning in read.warnings)
    return Survey(keys, source, rows, list(warnings), refusals, outlines)


def _assumed(seen: Survey) -> dict[str, Any]:
    """Return new keys that need no question, as the export leaves no other choice."""
    keys: dict[str, Any] = {}
    found = {
        presets.detect([column.name for column in outline.columns]) for outline in seen.outlines
    }
    if len(found) == 1 and (preset := found.pop()):
        # Spelt out, so that the configuration shows what is assumed.
        keys["format"] = preset.name
        if any(row.origin.named_by_file for row in seen.rows):
            keys["id_from_filename"] = True
        if any(row.is_undated and row.is_result for row in seen.rows):
            keys["completed_at_from"] = "first_seen"
    for question in (question for error in seen.refusals for question in error.questions):
        # The options that name a column come first, so here no column can be meant.
        first = question.options[0].keys
        if "completed_at_from" in first and len(question.options) == 1:
            keys |= first
        if "id_from_filename" in first and len(seen.outlines) == 1:
            keys |= first
    return {key: value for key, value in keys.items() if key not in seen.keys}


def _questions(seen: Survey) -> list[Question]:
    """Return what the reader cannot do without, and then what could change a verdict."""
    needed = {question.text: question for error in seen.refusals for question in error.questions}
    given = {*seen.placed, *seen.reading.constants}
    if seen.marks:
        given.add("failed_check")  # Naming one would switch the others off.
    if not seen.refusals and len({row.experiment_id for row in seen.rows}) == len(seen.rows):
        given.add("is_baseline")  # No experiment has a row to spare for its control.
    questions = [*needed.values(), *_on_columns(seen, given, needed.values())]
    questions += _on_the_date(seen, given)
    has_direction = any(field.endswith(("effect", "conversions", "mean", "sum")) for field in given)
    if "p_value" in given and not (has_direction or "effect" in seen.reading.columns):
        questions += on_the_effect(seen.unplaced)
    return questions


def _on_the_date(seen: Survey, given: set[str]) -> Iterator[Question]:
    """Ask of a plain "date" on which experiments of different ages would all have ended."""
    name = seen.placed.get("completed_at", "")
    is_settled = "completed_at" in seen.reading.columns or given & {"snapshot", "status"}
    if header_key(name) == "date" and not is_settled:
        ends = {row.completed_at for row in seen.rows}
        if len(ends) == 1 < len({row.started_at for row in seen.rows}):
            options = as_looks(name, seen.reading, totals=True, daily=False)
            ended = mapping("every experiment ended then", completed_at=name)
            yield Question(f"Why has every experiment the same {name!r}?", [*options, ended])


def _on_columns(seen: Survey, given: set[str], needed: Iterable[Question]) -> Iterator[Question]:
    options = (option for question in needed for option in question.options)
    offered = {setting for option in options for setting in _settings(option)}
    groups = list(conflicts(seen.rows))
    splitting = {found[0].name: found for found in (differences(groups) if groups else ())}
    arms = {name_key(row.variant) for row in seen.rows}
    # One answer cannot name both the end and the date of a look.
    if sum(column.is_time for column in seen.unplaced) > 1:
        offered = {setting for setting in offered if setting[0] != "snapshot"}
    for column in (column for column in seen.unplaced if not holds_results(column.name)):
        # A platform writes its settings into every row.
        is_setting = seen.reading.format and len(column.values) == 1
        by_cells = [] if is_setting else list(meanings(column, given, arms, seen.reading))
        by_rows = if_it_splits(column, given, seen.reading) if seen.refusals else []
        if column.name in splitting:
            by_rows = splitting.pop(column.name)[1]
            if column.is_time:
                by_cells = []  # Its rows rule some meanings out.
        elif by_cells and not offered.isdisjoint(_settings(by_cells[0])):
            continue
        elif by_rows and not by_cells:
            if column.is_text and "team" not in given:
                by_rows.append(mapping("it names the team", team=column.name))
            no = Option("it does not", {"ignore": [column.name]})
            yield Question(f"Does {column} split an experiment's rows?", [*by_rows, no])
            continue
        if distinct := {str(option.keys): option for option in (*by_cells, *by_rows)}:
            yield about(column, list(distinct.values()))
    # What is left was taken for the end, or is a mark.
    for name, (column, by_rows) in splitting.items():
        if name not in seen.reading.ignore:
            yield Question(f"What is the column {column}?", by_rows)


def _settings(option: Option) -> set[tuple[str, str]]:
    """Return the fields that an option reads from a column, each with that column."""
    looks = {"snapshot": option.keys["snapshot"]} if "snapshot" in option.keys else {}
    return set((option.keys.get("columns", {}) | looks).items())


def conflicts(rows: Sequence[Row]) -> Iterator[list[Row]]:
    """Yield the rows that give one result in several ways, where no version tells them apart."""
    grouped = defaultdict(list)
    for row in rows:
        if row.is_result or row.is_look:
            names = row.family, row.experiment_id, row.variant, row.metric, row.role
            grouped[names, row.version].append(row)
    for copies in grouped.values():
        fields = copies[0].origin.columns
        if copies[1:] and len({str([row.cell(field) for field in fields]) for row in copies}) > 1:
            yield copies
