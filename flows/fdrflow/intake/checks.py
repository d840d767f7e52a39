"""The suite that every new result and look must pass, and what it says of a row that does not.

No check may look at a result's size or direction, since holding rows back for their results would
void the guarantee.
"""

import json
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from operator import attrgetter
from typing import Any

from fdrcore.two_sample import sample_ratio_p_value
from fdrflow.config.keys import Config
from fdrflow.intake.expectations import expectations_of, judges_rows_alone, validate_rows
from fdrflow.intake.validation import Expectation, spelled, validate
from fdrflow.model.errors import CheckError
from fdrflow.model.fields import NAMES
from fdrflow.model.reasons import Code, because
from fdrflow.model.summary import CheckResult, Findings
from fdrflow.model.wording import moment, quoted, suggestion
from fdrflow.read.rows import Row

LONGEST_FAMILY = 200  # A family is a database key.
_MISMATCH_P = 0.001
# A huge experiment makes any gap significant, so the gap must also pass this part of the smaller
# arm's planned share.
_NEGLIGIBLE_GAP = 0.002
_REQUIRED = ("experiment_id", "completed_at", "p_value")
_NOT_NULL = "expect_column_values_to_not_be_null"
_BETWEEN = "expect_column_values_to_be_between"
_LENGTHS_BETWEEN = "expect_column_value_lengths_to_be_between"
_names_but_family = attrgetter(*(name for name in NAMES if name != "family"))


@dataclass(frozen=True)
class Check(Expectation):
    """An expectation of the suite, with the reason that it gives a row that fails it."""

    reason: Callable[[Row], str]


@dataclass(eq=False)
class SuiteFindings(Findings):
    """The suite's results, remarks and failures."""

    held: set[str] = field(default_factory=set)
    """The families whose own expectations could not be run. None of their rows has passed."""


def check_rows(config: Config, latest_completion: datetime, rows: list[Row]) -> SuiteFindings:
    """Validate the results and looks among `rows`, and give each bad one its `reasons`.

    A family's own expectations see only its rows that pass the common ones, and make a row
    suspect if its cell is empty. If they crash, the family is `held`. If the common ones crash,
    this raises CheckError.
    """
    checked = SuiteFindings()
    if subjects := [row for row in rows if row.is_result or row.is_look]:
        checked.checks += _run_common(suite(config, latest_completion), subjects)
        _run_families_own(config, [row for row in subjects if not row.reasons], checked)
    return checked


def suite(config: Config, latest_completion: datetime) -> list[Check]:
    """Return the checks that are common to all families."""
    longest = config.limits.identifier_length
    longest_family = min(longest, LONGEST_FAMILY)
    checks = [
        Check(
            "readable_cells",
            "expect_column_values_to_be_null",
            {"column": "unreadable_cells"},
            lambda row: _unreadable_cells(row) or "",
        ),
        *map(_is_present, _REQUIRED),
        Check(
            "p_value_in_range",
            _BETWEEN,
            {"column": "p_value", "min_value": 0, "max_value": 1},
            _out_of_range,
        ),
        Check(
            "not_in_the_future",
            _BETWEEN,
            {"column": "completed_at", "max_value": latest_completion.isoformat()},
            lambda row: (
                f"completed_at {moment(row.completed_at or latest_completion)} is in the future"
            ),
        ),
        Check(
            "identifier_length",
            _LENGTHS_BETWEEN,
            {"column": "longest_name", "max_value": longest},
            lambda row: (
                f"a name is longer than {longest:,} characters, "
                "the limit that `identifier_length` sets under [limits]"
            ),
        ),
        Check(
            "family_length",
            _LENGTHS_BETWEEN,
            {"column": "family", "max_value": longest_family},
            lambda row: f"the family's name is longer than {longest_family} characters",
        ),
    ]
    if config.families and not config.allow_new_families:
        checks.append(_is_declared(list(config.families)))
    ratio = {"column": "sample_ratio_p_value", "min_value": _MISMATCH_P}
    return [*checks, Check("sample_ratio", _BETWEEN, ratio, _mismatch)]


def listed(config: Config, latest_completion: datetime) -> list[str]:
    """Return a line for each expectation of the suite, with the families' own at the end."""
    common = suite(config, latest_completion)
    lines = [f"{check.name}: {spelled(check.type, check.kwargs)}" for check in common]
    sections = {f"families.{name}": section for name, section in config.families.items()}
    for place, section in {"defaults": config.defaults, **sections}.items():
        lines += (f"[{place}]: {own.name}" for own in expectations_of(section.expectations or ()))
    return lines


def mismatch(row: Row) -> float | None:
    """Return the p-value of a row's sample-ratio check, if it fails that."""
    p_value = _sample_ratio_p_value(row)
    return p_value if p_value is not None and p_value < _MISMATCH_P else None


def _run_common(checks: Sequence[Check], rows: Sequence[Row]) -> list[CheckResult]:
    columns = _columns(rows)
    # An expectation on values passes empty cells, so it has nothing to say of an empty column.
    checks = [
        check
        for check in checks
        if check.type == _NOT_NULL or any(value is not None for value in columns[check.columns[0]])
    ]
    results = validate(columns, checks)
    for check, result in zip(checks, results, strict=True):
        if not result.success and not result.unexpected:
            raise CheckError(f"{result.name} failed without naming a row")
        for position in result.unexpected:
            _add_reason(rows[position], check.reason(rows[position]))
    return [result.summary for result in results]


def _columns(rows: Sequence[Row]) -> dict[str, list[Any]]:
    """Return the table that the common checks see, with None wherever a row has no value."""
    return {
        **{
            name: list(map(attrgetter(name), rows))
            for name in ("completed_at", "p_value", "family")
        },
        "experiment_id": [row.experiment_id or None for row in rows],
        "unreadable_cells": list(map(_unreadable_cells, rows)),
        "longest_name": [max(_names_but_family(row), key=len) for row in rows],
        "sample_ratio_p_value": list(map(_sample_ratio_p_value, rows)),
    }


def _run_families_own(config: Config, rows: Sequence[Row], checked: SuiteFindings) -> None:
    by_family = defaultdict(list)
    for row in rows:
        by_family[row.family].append(row)
    pending = _sharing_a_validation(config, sorted(by_family))
    while pending:
        families = pending.pop()
        their_rows = [row for family in families for row in by_family[family]]
        expectations = expectations_of(config.family_setting(families[0], "expectations"))
        try:
            results = validate_rows(their_rows, expectations)
        except CheckError as error:
            if half := len(families) // 2:  # Only the families that cause it are held.
                pending += [families[:half], families[half:]]
            else:
                checked.held.add(families[0])
                checked.failures.append(
                    f"family {families[0]}: its expectations could not be checked: {error}"
                )
            continue
        for result in results:
            checked.checks.append(result.summary)
            for position, column in result.unchecked.items():
                their_rows[position].suspect(because(Code.NOT_CHECKED, quoted(column)))
            for position in result.unexpected:
                _add_reason(their_rows[position], f"it fails the family's {result.name}")
            if not result.success and not result.unexpected:
                checked.remarks.append(f"{', '.join(families)}: the new rows fail {result.name}")


def _sharing_a_validation(config: Config, families: Iterable[str]) -> list[list[str]]:
    """Group the families that have the same expectations, if those judge each row by itself."""
    groups = defaultdict(list)
    for family in families:
        if given := config.family_setting(family, "expectations"):
            can_share = all(map(judges_rows_alone, expectations_of(given)))
            groups[json.dumps(given, default=str), None if can_share else family].append(family)
    return list(groups.values())


def _add_reason(row: Row, reason: str) -> None:
    """Add a reason once, however many checks or attempts give it."""
    if reason not in row.reasons:
        row.reasons += (reason,)


def _is_present(name: str) -> Check:
    def reason(row: Row) -> str:
        if "row" in row.unreadable:  # Cells that do not line up with the header are one fault.
            return _unreadable_cells(row) or ""
        cell = str(row.cell(name) or "").strip()
        missing = f"{name} is missing ({quoted(cell)})" if cell else f"{name} is missing"
        return row.unreadable.get(name, missing)

    return Check(f"{name}_present", _NOT_NULL, {"column": name}, reason)


def _is_declared(families: list[str]) -> Check:
    return Check(
        "family_declared",
        "expect_column_values_to_be_in_set",
        {"column": "family", "value_set": families},
        lambda row: (
            f"the family {quoted(row.family)} is not declared{suggestion(row.family, families)}. "
            "Correct it, declare it under [families], or set `allow_new_families = true`"
        ),
    )


def _unreadable_cells(row: Row) -> str | None:
    """Say which cells could not be read, apart from those that have a check of their own."""
    if not row.unreadable:
        return None
    faults = [why for name, why in row.unreadable.items() if name not in _REQUIRED]
    return "; ".join(faults) if faults else None


def _out_of_range(row: Row) -> str:
    may_be_percent = row.p_value is not None and 1 < row.p_value <= 100
    hint = '; if the column is in percent, set `p_scale = "percent"`' if may_be_percent else ""
    return f"p_value {row.p_value} is outside [0, 1]{hint}"


def _sample_ratio_p_value(row: Row) -> float | None:
    """Test a row's arms against its planned split, or return None if there is no gap to test."""
    control, treatment, planned = row.control_users, row.treatment_users, row.planned_split
    if control is None or treatment is None or planned is None:
        return None
    if min(control, treatment) == 0:
        return 0.0
    gap = abs(treatment / (control + treatment) - planned)
    if gap <= _NEGLIGIBLE_GAP * min(planned, 1 - planned):
        return None
    return sample_ratio_p_value((control, treatment), planned)


def _mismatch(row: Row) -> str:
    return (
        f"sample-ratio mismatch: control has {row.control_users:,.0f} users and treatment "
        f"{row.treatment_users:,.0f}, where treatment should have {row.planned_split:.1%}. "
        "Look for a fault in assignment or logging"
    )
