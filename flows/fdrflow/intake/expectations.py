"""A family's own expectations."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import replace
from datetime import UTC, datetime
from typing import Any

from fdrflow.config.keys import Config
from fdrflow.intake.validation import Expectation, Validation, build, validate
from fdrflow.model.errors import CheckError, ReadingError, UsageError
from fdrflow.model.fields import FIELDS, NAMES, OUTCOMES
from fdrflow.model.table import Table
from fdrflow.read.cells import AmbiguousError, decimal_mark_of, is_empty, parse_number
from fdrflow.read.headers import find_column
from fdrflow.read.rows import Origin, Row

_PARSED = (*NAMES, "role", "completed_at", "higher_is_better", "planned_split")
_ROW_BY_ROW = re.compile(
    r"expect_column_(pair_values_.*|value_lengths_.*"
    r"|values_to_(not_)?(be_(between|in_set|null)|match_regex(_list)?))"
)
_COLUMN_KEYS = ("column", "column_A", "column_B")
_OF_VALUES = ("expect_column_value", "expect_column_pair_values")
_OF_TEXT = re.compile("regex|pattern|lengths|strftime|parseable|json")
_SAMPLES = (
    [1.0, 2.0],
    ["a", "b"],
    [datetime(2024, 1, 1, tzinfo=UTC)] * 2,
    [datetime(2024, 1, 1)] * 2,
)
_have_run: set[str] = set()
_SELECTS_ON_RESULTS = (
    "looks at an outcome, and holding rows back for their results voids the guarantee"
)


def expectations_of(listed: Iterable[dict[str, Any]]) -> list[Expectation]:
    found = []
    for given in listed:
        kwargs = dict(given)
        kind = str(kwargs.pop("type", ""))
        if isinstance(kwargs.get("kwargs"), dict):
            kwargs |= kwargs.pop("kwargs")
        spelled = ", ".join(f"{key}={value!r}" for key, value in kwargs.items())
        expectation = Expectation(f"{kind}({spelled})", kind, kwargs)
        if expectation not in found:
            found.append(expectation)
    return found


def judges_rows_alone(expectation: Expectation) -> bool:
    """Say whether a row's fate under an expectation is the same whatever rows stand beside it."""
    return bool(_ROW_BY_ROW.fullmatch(expectation.type)) and "mostly" not in expectation.kwargs


def refuse_unusable(config: Config) -> None:
    for family, section in {"": config.defaults, **config.families}.items():
        try:
            for expectation in expectations_of(section.expectations or ()):
                if not expectation.type:
                    raise CheckError(
                        'each needs a `type`, like "expect_column_values_to_be_in_set"'
                    )
                if "row_condition" in expectation.kwargs:
                    raise CheckError("`row_condition` is not supported; use a family of its own")
                build(expectation)
                if set(_columns_named(expectation)) & set(OUTCOMES):
                    raise CheckError(f"{expectation.name} {_SELECTS_ON_RESULTS}")
                _refuse_if_it_cannot_run(expectation)
        except CheckError as error:
            place = f"families.{family}" if family else "defaults"
            raise UsageError(f"{place}.expectations: {error}") from None


def validate_rows(rows: Table[Row], expectations: list[Expectation]) -> list[Validation]:
    """A column is text for the expectations that are about text, and numbers if it can be."""
    columns, renamed, unchecked = {"experiment_id": _column(rows, "experiment_id", True)}, [], []
    for one in expectations:
        as_text = _is_about_text(one)
        names = {name: f"{name} as text" if as_text else name for name in _columns_named(one)}
        columns |= {
            new: _column(rows, name, as_text) for name, new in names.items() if new not in columns
        }
        renamed.append(_renamed(one, names))
        skips_empty = one.type.startswith(_OF_VALUES) and not one.type.endswith("_null")
        cells = ((name, enumerate(columns[new])) for name, new in names.items() if skips_empty)
        unchecked.append(
            {at: name for name, theirs in cells for at, cell in theirs if cell is None}
        )
    results = zip(validate(columns, renamed), unchecked, strict=True)
    return [replace(result, unchecked=empty) for result, empty in results]


def _is_about_text(expectation: Expectation) -> bool:
    values = expectation.kwargs.get("value_set")
    of_texts = isinstance(values, list) and any(isinstance(one, str) for one in values)
    return of_texts or bool(_OF_TEXT.search(expectation.type))


def _renamed(expectation: Expectation, names: Mapping[str, str]) -> Expectation:
    kwargs = dict(expectation.kwargs)
    kwargs |= {key: names[str(kwargs[key])] for key in _COLUMN_KEYS if key in kwargs}
    if "column_list" in kwargs:
        kwargs["column_list"] = [names[str(one)] for one in kwargs["column_list"]]
    return expectation._replace(kwargs=kwargs)


def _refuse_if_it_cannot_run(expectation: Expectation) -> None:
    """What its column will hold is not known, so any kind of value that it can take will do."""
    if expectation.name in _have_run:
        return
    errors = []
    for sample in _SAMPLES[_is_about_text(expectation) :]:
        try:
            validate(dict.fromkeys(("id", *_columns_named(expectation)), sample), [expectation])
        except CheckError as error:
            errors.append(error)
        else:
            _have_run.add(expectation.name)
            return
    hint = '. Use "expect_column_values_to_match_regex"' * ("like_pattern" in expectation.type)
    raise CheckError(f"it cannot be run: {errors[0]}{hint}")


def _columns_named(expectation: Expectation) -> list[str]:
    kwargs = expectation.kwargs
    single = [kwargs[key] for key in _COLUMN_KEYS if key in kwargs]
    return [str(name) for name in (*single, *kwargs.get("column_list", ()))]


def _column(rows: Table[Row], name: str, as_text: bool) -> list[object]:
    if name in _PARSED:
        return [None if value == "" else value for value in rows.column(name)]
    indexes = {origin: _index(origin, name) for origin in set(rows.column("origin"))}
    cells: list[object] = []
    for origin, raw in rows.each("origin", "raw"):
        index = indexes[origin]
        cell = raw.cells[index] if index < len(raw.cells) else None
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
        ours = name in FIELDS and name in origin.columns
        index = origin.columns[name] if ours else find_column(origin.table.header, name)
    except ReadingError as error:
        raise CheckError(f"{origin.label}: {error}") from None
    if index in (origin.columns.get(outcome) for outcome in OUTCOMES):
        raise CheckError(f"the expectation on {name!r} {_SELECTS_ON_RESULTS}")
    return index
