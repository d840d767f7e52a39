"""The check step: the checks on every row of the pull, then the families' own expectations."""

import json
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from itertools import starmap
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fdrcore.two_sample import sample_ratio_p_value
from fdrflow.config.keys import Config
from fdrflow.intake.expectations import (
    expectations_of,
    judges_rows_alone,
    validate_rows,
)
from fdrflow.intake.pull import Portion, portions, unchecked_among
from fdrflow.intake.validation import Expectation, validate
from fdrflow.job import Job, release_memory
from fdrflow.model.errors import CheckError
from fdrflow.model.fields import NAMES, USERS
from fdrflow.model.reasons import Code, because
from fdrflow.model.summary import CheckResult, Findings
from fdrflow.model.table import Table
from fdrflow.model.wording import moment, quoted, suggestion
from fdrflow.read.rows import Row, results_among
from fdrflow.read.units import Pull

# A validation takes about 500 bytes for each row.
_MOST_VALIDATED = 100_000
_OF_ALL_ROWS = (
    Expectation(
        "bounds",
        "expect_column_pair_values_a_to_be_greater_than_b",
        {"column_A": "greater", "column_B": "lesser", "or_equal": True}
        | {"ignore_row_if": "either_value_is_missing"},
    ),
    # Repeats are only counted here. The intake settles them, because it also sees earlier pulls.
    Expectation("unique_hypotheses", "expect_column_values_to_be_unique", {"column": "id"}),
)

_Positions = NDArray[np.intp]
_Reasons = dict[int, tuple[str, ...]]

_LONGEST_FAMILY = 200  # A family is a database key.
_MISMATCH_P = 0.001
# A huge experiment makes any gap significant, so the gap must also pass this part of the smaller
# arm's planned share.
_NEGLIGIBLE_GAP = 0.002
_OWN_CHECKS = {"experiment_id", "completed_at", "p_value"}
_ABSENT: dict[str, Sequence[object]] = {"experiment_id": [""]}


@dataclass(frozen=True)
class Check:
    """Each row's `value` must lie within the `bounds`, or be no number. By default it is a flag."""

    name: str
    value: Callable[[Table[Row]], ArrayLike]
    reason: Callable[[Row], str]
    bounds: tuple[float | None, float | None] = (1, None)


@dataclass(frozen=True)
class Faults:
    """What the checks found in one portion, by the positions of its rows."""

    reasons: _Reasons = field(default_factory=lambda: defaultdict(tuple))
    unchecked: dict[int, str] = field(default_factory=dict)
    """The rows that an expectation passed over, each with the column that is empty."""

    def applied_to(self, rows: Table[Row]) -> Table[Row]:
        doubted = list(rows[list(self.unchecked)])
        for row, column in zip(doubted, self.unchecked.values(), strict=True):
            row.suspect(because(Code.NOT_CHECKED, quoted(column)))
        reasons = [self.reasons.get(position, ()) for position in range(len(rows))]
        return rows.updated(list(self.unchecked), doubted).replace(reasons=reasons)


@dataclass(eq=False)
class Checked(Findings):
    faults: list[tuple[Portion, Faults]] = field(default_factory=list)
    held: set[str] = field(default_factory=set)
    """The families whose rows could not be checked."""
    unfinished: set[str] = field(default_factory=set)
    """The units that have such rows."""

    def portions(self) -> Iterator[tuple[Portion, Table[Row]]]:
        """Yield every row that was read, each bad one with its `reasons`."""
        return ((portion, faults.applied_to(portion.rows())) for portion, faults in self.faults)

    def table(self) -> Table[Row]:
        return Table.joined(Row, (rows for _, rows in self.portions()))


_Results = dict[tuple[str, str], list[CheckResult]]
"""By the suite and the check."""


def check(job: Job, pulls: Sequence[Pull]) -> Checked:
    checked, found = Checked(), defaultdict[tuple[str, str], list[CheckResult]](list)
    for portion in portions(pulls):
        checked.faults.append((portion, _check_portion(job, portion.rows(), checked, found)))
    checked.checks = list(map(_total, found.values()))
    return checked


def _check_portion(job: Job, rows: Table[Row], checked: Checked, found: _Results) -> Faults:
    faults = Faults()
    if not (results := np.flatnonzero(results_among(rows) | rows.flags("is_look"))).size:
        return faults
    checks = row_checks(job.config, job.latest_completion)
    for some in _in_pieces(rows, results):
        for result in _check_rows(rows, some, checks, faults.reasons):
            found["", result.check].append(result)
        release_memory(len(rows))  # A validation leaves its frames in reference cycles.
    valid = results[~np.isin(results, list(faults.reasons))]
    _check_families(job, rows, valid, faults, checked, found)
    if checked.held:
        rows = faults.applied_to(rows)
        checked.unfinished |= rows[unchecked_among(rows, checked.held)].distinct("unit_id")
    return faults


def _in_pieces(rows: Table[Row], positions: _Positions) -> list[_Positions]:
    """Keep the copies of a hypothesis in one piece, where they are counted."""
    if (count := -(-len(positions) // _MOST_VALIDATED)) == 1:
        return [positions]
    piece = np.fromiter(map(hash, rows.column("hypothesis_id")), np.int64)[positions] % count
    return [positions[piece == number] for number in np.unique(piece)]


def _check_rows(
    every: Table[Row], positions: _Positions, checks: list[Check], reasons: _Reasons
) -> list[CheckResult]:
    """An expectation costs as much as thousands of rows, so one compares every value and bound."""
    rows, pairs = every[positions], list[Any]()
    for one in checks:
        values, (low, high) = np.array(one.value(rows), dtype=float), one.bounds
        pairs += [(one, values, low)] * (low is not None) + [(one, high, values)] * (
            high is not None
        )
    greater, lesser = (
        np.concatenate([np.broadcast_to(pair[side], len(rows)) for pair in pairs])
        for side in (1, 2)
    )
    ids = np.full(len(greater), np.nan)
    ids[: len(rows)] = rows.codes("hypothesis_id")
    bounded, unique = validate({"greater": greater, "lesser": lesser, "id": ids}, _OF_ALL_ROWS)
    if not bounded.success and not bounded.unexpected:
        raise CheckError("the checks failed without naming a row")
    failing = defaultdict(list)
    for index in bounded.unexpected:
        failing[pairs[index // len(rows)][0].name].append(index % len(rows))
    for one in checks:
        for index, row in zip(failing[one.name], rows[failing[one.name]], strict=True):
            reasons[int(positions[index])] += (one.reason(row),)
    counts = {one.name: len(failing[one.name]) for one in checks} | {
        unique.name: len(unique.unexpected)
    }
    return [CheckResult(name, not count, len(rows), count) for name, count in counts.items()]


def _total(parts: Sequence[CheckResult]) -> CheckResult:
    rows, unexpected = sum(one.rows for one in parts), sum(one.unexpected for one in parts)
    return CheckResult(parts[0].check, all(one.success for one in parts), rows, unexpected)


def _check_families(
    job: Job, rows: Table[Row], valid: _Positions, faults: Faults, checked: Checked, found: _Results
) -> None:
    by_family = rows[valid].grouped("family")
    # Families share a validation only where each row is judged alone, as "unique" is not.
    groups: dict[str, list[str]] = defaultdict(list)
    for family in sorted(by_family):
        if listed := job.config.family_setting(family, "expectations"):
            shareable = all(map(judges_rows_alone, expectations_of(listed)))
            groups[json.dumps([listed, shareable or family], default=str)].append(family)
    pending = list(groups.items())
    while pending:
        suite, names = pending.pop()
        theirs = valid[[index for family in names for index in by_family[family]]]
        expectations = expectations_of(job.config.family_setting(names[0], "expectations"))
        try:
            results = validate_rows(rows[theirs], expectations)
        except CheckError as error:
            if len(names) > 1:
                pending += [(suite, names[: len(names) // 2]), (suite, names[len(names) // 2 :])]
            else:
                checked.held.add(names[0])
                checked.failures.append(
                    f"family {names[0]}: its expectations could not be checked: {error}"
                )
            continue
        for result in results:
            counted = CheckResult(result.name, result.success, result.rows, len(result.unexpected))
            found[suite, result.name].append(counted)
            faults.unchecked.update(
                (int(theirs[at]), name) for at, name in result.unchecked.items()
            )
            for index in result.unexpected:
                faults.reasons[int(theirs[index])] += (f"it fails the family's {result.name}",)
            if not result.success and not result.unexpected:
                checked.remarks.append(f"{', '.join(names)}: the new rows fail {result.name}")


def row_checks(config: Config, latest: datetime) -> list[Check]:
    longest = config.limits.identifier_length
    closed = bool(config.families) and not config.allow_new_families
    return [
        Check(
            "readable_cells",
            lambda rows: [len(one.keys() - _OWN_CHECKS) for one in rows.column("unreadable")],
            lambda row: "; ".join(v for k, v in row.unreadable.items() if k not in _OWN_CHECKS),
            (None, 0),
        ),
        _present("experiment_id"),
        _present("completed_at"),
        _present("p_value"),
        Check("p_value_in_range", lambda rows: rows.numbers("p_value"), _out_of_range, (0, 1)),
        Check(
            "not_in_the_future",
            lambda rows: rows.numbers("completed_at"),
            lambda row: f"completed_at {moment(row.completed_at or latest)} is in the future",
            (None, latest.timestamp()),
        ),
        Check(
            "identifier_length",
            lambda rows: np.max([rows.lengths(one) for one in NAMES if one != "family"], axis=0),
            lambda row: (
                f"a name is longer than {longest:,} characters, "
                "the limit that `identifier_length` sets under [limits]"
            ),
            (None, longest),
        ),
        Check(
            "family_length",
            lambda rows: rows.lengths("family"),
            lambda row: (
                f"the family's name is longer than {min(longest, _LONGEST_FAMILY)} characters"
            ),
            (None, min(longest, _LONGEST_FAMILY)),
        ),
        Check(
            "family_declared",
            lambda rows: rows.among("family", config.families) | (not closed),
            lambda row: (
                f"the family {quoted(row.family)} is not declared"
                f"{suggestion(row.family, config.families)}. "
                "Correct it, declare it under [families], or set `allow_new_families = true`"
            ),
        ),
        Check("sample_ratio", _split_p_values, _mismatch, (_MISMATCH_P, None)),
    ]


def _present(name: str) -> Check:
    def value(rows: Table[Row]) -> Any:
        # Cells that do not line up with the header are one fault, not one for each column.
        misaligned = ["row" in one for one in rows.column("unreadable")]
        return ~rows.among(name, _ABSENT.get(name, [None])) | np.array(misaligned)

    def reason(row: Row) -> str:
        cell = str(row.cell(name) or "").strip()
        absent = f"{name} is missing" + (f" ({quoted(cell)})" if cell else "")
        return row.unreadable.get(name, absent)

    return Check(f"{name}_present", value, reason)


def _out_of_range(row: Row) -> str:
    percent = row.p_value is not None and 1 < row.p_value <= 100
    hint = '; if the column is in percent, set `p_scale = "percent"`' if percent else ""
    return f"p_value {row.p_value} is outside [0, 1]{hint}"


def mismatches(rows: Table[Row]) -> list[float | None]:
    """Return the p-value of each row that fails the sample-ratio check, and None for the others."""
    return [p if p < _MISMATCH_P else None for p in _split_p_values(rows)]


def _split_p_values(rows: Table[Row]) -> list[float]:
    def p_value(control: float | None, treatment: float | None, planned: float | None) -> float:
        if control is None or treatment is None or planned is None:
            return np.nan
        if min(control, treatment) == 0:
            return 0.0
        gap = abs(treatment / (control + treatment) - planned)
        if gap <= _NEGLIGIBLE_GAP * min(planned, 1 - planned):
            return np.nan
        return sample_ratio_p_value((control, treatment), planned)

    return list(starmap(p_value, rows.each(*USERS, "planned_split")))


def _mismatch(row: Row) -> str:
    return (
        f"sample-ratio mismatch: control has {row.control_users:,.0f} users and treatment "
        f"{row.treatment_users:,.0f}, where treatment should have {row.planned_split:.1%}. "
        "Look for a fault in assignment or logging"
    )
