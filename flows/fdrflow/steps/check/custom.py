"""A family's own expectations, from the configuration."""

import re
from collections.abc import Iterable, Sequence
from typing import Any

from fdrflow.config.model import Config
from fdrflow.domain.errors import CheckError, ReadingError, UsageError
from fdrflow.domain.fields import FIELDS, NAMES, OUTCOMES
from fdrflow.reading.cells import AmbiguousError, is_empty
from fdrflow.reading.columns import find_column
from fdrflow.reading.numbers import decimal_mark_of, parse_number
from fdrflow.reading.rows import Origin, Row
from fdrflow.steps.check import engine
from fdrflow.steps.check.engine import Expectation, Result

_PARSED = (*NAMES, "role", "completed_at", "higher_is_better", "planned_split")
_ROW_BY_ROW = re.compile(
    r"expect_column_(pair_values_.*|value_lengths_.*"
    r"|values_to_(not_)?(be_(between|in_set|null)|match_(regex|like_pattern)(_list)?))"
)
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
                engine.build(expectation)
                if set(_columns_named(expectation)) & set(OUTCOMES):
                    raise CheckError(f"{expectation.name} {_SELECTS_ON_RESULTS}")
        except CheckError as error:
            place = f"families.{family}" if family else "defaults"
            raise UsageError(f"{place}.expectations: {error}") from None


def validate(rows: Sequence[Row], expectations: list[Expectation]) -> list[Result]:
    named = {name for expectation in expectations for name in _columns_named(expectation)}
    columns = {name: _column(rows, name) for name in named | {"experiment_id"}}
    return engine.validate(columns, expectations)


def _columns_named(expectation: Expectation) -> list[str]:
    kwargs = expectation.kwargs
    single = [kwargs[key] for key in ("column", "column_A", "column_B") if key in kwargs]
    return [str(name) for name in (*single, *kwargs.get("column_list", ()))]


def _column(rows: Sequence[Row], name: str) -> list[object]:
    if name in _PARSED:
        return [None if (value := getattr(row, name)) == "" else value for row in rows]
    indexes = {origin: _index(origin, name) for origin in {row.origin for row in rows}}
    cells: list[object] = []
    for row in rows:
        index = indexes[row.origin]
        cell = row.raw.cells[index] if index < len(row.raw.cells) else None
        cells.append(None if cell == "" or (not isinstance(cell, str) and is_empty(cell)) else cell)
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
