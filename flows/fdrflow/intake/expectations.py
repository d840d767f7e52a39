"""The expectations that a family adds to the suite: reading, refusing and running them."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import replace
from datetime import UTC, datetime
from typing import Any

from fdrflow.config.keys import SELECTS_ON_RESULTS, Config
from fdrflow.intake.validation import Expectation, Validation, spelled, validate
from fdrflow.model.errors import CheckError, ReadingError, UsageError
from fdrflow.model.fields import FIELDS, NAMES, OUTCOMES
from fdrflow.read.cells import AmbiguousError, decimal_mark_of, is_empty, parse_number
from fdrflow.read.headers import find_column
from fdrflow.read.rows import Origin, Row

_PARSED = (*NAMES, "role", "completed_at", "higher_is_better", "planned_split")
_ROW_BY_ROW = re.compile(
    r"expect_column_(pair_values_.*|value_lengths_.*"
    r"|values_to_(not_)?(be_(between|in_set|null)|match_regex(_list)?))"
)
_OF_VALUES = ("expect_column_value", "expect_column_pair_values")
_OF_TEXT = re.compile("regex|pattern|lengths|strftime|parseable|json")
_SAMPLES = (
    [1.0, 2.0],
    ["a", "b"],
    [datetime(2024, 1, 1, tzinfo=UTC)] * 2,
    [datetime(2024, 1, 1)] * 2,
)
_have_run: set[str] = set()
_SELECTS_ON_RESULTS = f"looks at an outcome, and {SELECTS_ON_RESULTS}"


def expectations_of(listed: Iterable[dict[str, Any]]) -> list[Expectation]:
    """Read a family's `expectations` setting, leaving out any that is repeated."""
    found = []
    for given in listed:
        kwargs = dict(given)
        kind = str(kwargs.pop("type", ""))
        if isinstance(kwargs.get("kwargs"), dict):
            kwargs |= kwargs.pop("kwargs")
        expectation = Expectation(spelled(kind, kwargs), kind, kwargs)
        if expectation not in found:
            found.append(expectation)
    return found


def judges_rows_alone(expectation: Expectation) -> bool:
    """Say whether a row's fate under an expectation is the same whatever rows stand beside it."""
    return bool(_ROW_BY_ROW.fullmatch(expectation.type)) and "mostly" not in expectation.kwargs


def refuse_unusable(config: Config) -> None:
    """Raise UsageError for a configured expectation that cannot run, or looks at an outcome."""
    for family, section in {"": config.defaults, **config.families}.items():
        try:
            for expectation in expectations_of(section.expectations or ()):
                if not expectation.type:
                    raise CheckError(
                        'each needs a `type`, like "expect_column_values_to_be_in_set"'
                    )
                if "row_condition" in expectation.kwargs:
                    raise CheckError("`row_condition` is not supported; use a family of its own")
                if set(expectation.columns) & set(OUTCOMES):
                    raise CheckError(f"{expectation.name} {_SELECTS_ON_RESULTS}")
                _refuse_if_it_cannot_run(expectation)
        except CheckError as error:
            place = f"families.{family}" if family else "defaults"
            raise UsageError(f"{place}.expectations: {error}") from None


def validate_rows(rows: Sequence[Row], expectations: Sequence[Expectation]) -> list[Validation]:
    """Run a family's expectations on its rows, or raise CheckError.

    A column is text for the expectations that are about text, and otherwise numbers if it can be.
    """
    results = {}
    for as_text in set(map(_is_about_text, expectations)):
        some = [given for given in expectations if _is_about_text(given) == as_text]
        names = ("experiment_id", *(name for given in some for name in given.columns))
        columns = {name: _column(rows, name, as_text=as_text) for name in dict.fromkeys(names)}
        for given, result in zip(some, validate(columns, some), strict=True):
            passes_empty = given.type.startswith(_OF_VALUES) and not given.type.endswith("_null")
            empty = {
                position: name
                for name in (given.columns if passes_empty else ())
                for position, cell in enumerate(columns[name])
                if cell is None
            }
            results[given.name] = replace(result, unchecked=empty)
    return [results[given.name] for given in expectations]


def _is_about_text(expectation: Expectation) -> bool:
    values = expectation.kwargs.get("value_set")
    of_texts = isinstance(values, list) and any(isinstance(value, str) for value in values)
    return of_texts or bool(_OF_TEXT.search(expectation.type))


def _refuse_if_it_cannot_run(expectation: Expectation) -> None:
    """Raise CheckError if it crashes on numbers, text and times alike, as its column may be any."""
    if expectation.name in _have_run:
        return
    errors = []
    for sample in _SAMPLES[1:] if _is_about_text(expectation) else _SAMPLES:
        try:
            validate(dict.fromkeys(("id", *expectation.columns), sample), [expectation])
        except CheckError as error:
            errors.append(error)
        else:
            _have_run.add(expectation.name)
            return
    hint = ""
    if "like_pattern" in expectation.type:
        hint = '. Use "expect_column_values_to_match_regex"'
    raise CheckError(f"it cannot be run: {errors[0]}{hint}")


def _column(rows: Sequence[Row], name: str, *, as_text: bool) -> list[object]:
    """Return a column as fdrflow read it if it is a name or the like, or else as it was given."""
    if name in _PARSED:
        values = (getattr(row, name) for row in rows)
        return [None if value == "" else value for value in values]
    indexes = {origin: _index(origin, name) for origin in {row.origin for row in rows}}
    cells: list[object] = []
    for row in rows:
        cell = row.original.cell(indexes[row.origin])
        cells.append(None if cell == "" or (not isinstance(cell, str) and is_empty(cell)) else cell)
    if as_text:
        return [None if cell is None else str(cell).strip() or None for cell in cells]
    mark = decimal_mark_of(cells) or "."
    try:
        return [None if is_empty(cell) else parse_number(cell, mark) for cell in cells]
    except (ValueError, AmbiguousError):
        return cells


def _index(origin: Origin, name: str) -> int:
    try:
        is_field = name in FIELDS and name in origin.columns
        index = origin.columns[name] if is_field else find_column(origin.table.header, name)
    except ReadingError as error:
        raise CheckError(f"{origin.label}: {error}") from None
    if index in (origin.columns.get(outcome) for outcome in OUTCOMES):
        raise CheckError(f"the expectation on {name!r} {_SELECTS_ON_RESULTS}")
    return index
