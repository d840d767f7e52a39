"""The check step: the checks on every row of the pull, then the families' own expectations."""

import json
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from datetime import datetime

import numpy as np

from fdrcore.two_sample import sample_ratio_p_value
from fdrflow.config.keys import Config
from fdrflow.intake.expectations import (
    Expectation,
    between,
    expectations_of,
    judges_rows_alone,
    validate,
    validate_rows,
)
from fdrflow.intake.pull import Pull, rows_of
from fdrflow.job import Job, release_memory
from fdrflow.model.errors import CheckError
from fdrflow.model.summary import CheckResult, Findings
from fdrflow.model.wording import moment, quoted, suggestion
from fdrflow.read.rows import Row

# A validation takes about 500 bytes for each row.
_MOST_VALIDATED = 100_000
# Repeats are only counted here. The intake settles them, because it also sees earlier pulls.
_UNIQUE = Expectation("unique_hypotheses", "expect_column_values_to_be_unique", {"column": "id"})

_LONGEST_FAMILY = 200  # A family is a database key.
_MISMATCH_P = 0.001
# A huge experiment makes any gap significant, so the gap must also pass this part of the smaller
# arm's planned share.
_NEGLIGIBLE_GAP = 0.002
_OWN_CHECKS = {"experiment_id", "completed_at", "p_value"}


@dataclass(frozen=True)
class Check:
    """A row's `value` must be present or, given `bounds`, be absent or lie between them."""

    name: str
    value: Callable[[Row], float | None]
    reason: Callable[[Row], str]
    bounds: tuple[float | None, float | None] | None = None


@dataclass(eq=False)
class Checked(Findings):
    held: set[str] = field(default_factory=set)
    """The families whose rows could not be checked."""


def check(job: Job, pulls: Sequence[Pull]) -> Checked:
    """Give each bad row its `reasons`."""
    rows = [row for row in rows_of(pulls) if row.is_result]
    if not rows:
        return Checked()
    checks = row_checks(job.config, job.latest_completion)
    found = []
    for some in _in_pieces(rows):
        found.append(_check_rows(some, checks))
        release_memory(len(rows))  # A validation leaves its frames in reference cycles.
    checked = Checked(checks=[_total(parts) for parts in zip(*found, strict=True)])
    _check_families(job, [row for row in rows if not row.reasons], checked)
    return checked


def _in_pieces(rows: list[Row]) -> list[list[Row]]:
    """Keep the copies of a hypothesis in one piece, where they are counted."""
    if len(rows) <= _MOST_VALIDATED:
        return [rows]
    pieces: list[list[Row]] = [[] for _ in range(0, len(rows), _MOST_VALIDATED)]
    for row in rows:
        pieces[hash(row.hypothesis_id) % len(pieces)].append(row)
    return [some for some in pieces if some]


def _check_rows(rows: list[Row], checks: list[Check]) -> list[CheckResult]:
    columns = {one.name: np.array(list(map(one.value, rows)), dtype=float) for one in checks}
    ids = {"id": [row.hypothesis_id for row in rows]}
    results = validate(columns | ids, [*map(_expectation, checks), _UNIQUE])
    for one, result in zip(checks, results, strict=False):
        if not result.success and not result.unexpected:
            raise CheckError(f"{one.name} failed without naming a row")
        for index in result.unexpected:
            rows[index].reasons += (one.reason(rows[index]),)
    return [result.counted() for result in results]


def _total(parts: Sequence[CheckResult]) -> CheckResult:
    rows, unexpected = sum(one.rows for one in parts), sum(one.unexpected for one in parts)
    return CheckResult(parts[0].check, all(one.success for one in parts), rows, unexpected)


def _expectation(one: Check) -> Expectation:
    if one.bounds is None:
        return Expectation(one.name, "expect_column_values_to_not_be_null", {"column": one.name})
    return between(one.name, *one.bounds)


def _check_families(job: Job, rows: list[Row], checked: Checked) -> None:
    by_family = defaultdict(list)
    for row in rows:
        by_family[row.family].append(row)
    # Families share a validation only where each row is judged alone, as "unique" is not.
    groups: dict[str, list[str]] = defaultdict(list)
    for family in sorted(by_family):
        if listed := job.config.family_setting(family, "expectations"):
            shareable = all(map(judges_rows_alone, expectations_of(listed)))
            groups[json.dumps([listed, shareable or family], default=str)].append(family)
    pending = list(groups.values())
    while pending:
        names = pending.pop()
        theirs = [row for family in names for row in by_family[family]]
        expectations = expectations_of(job.config.family_setting(names[0], "expectations"))
        try:
            results = validate_rows(theirs, expectations)
        except CheckError as error:
            if len(names) > 1:
                pending += [names[: len(names) // 2], names[len(names) // 2 :]]
            else:
                checked.held.add(names[0])
                checked.failures.append(
                    f"family {names[0]}: its expectations could not be checked: {error}"
                )
            continue
        checked.checks += [result.counted() for result in results]
        for result in results:
            for index in result.unexpected:
                theirs[index].reasons += (f"it fails the family's {result.name}",)
            if not result.success and not result.unexpected:
                checked.remarks.append(f"{', '.join(names)}: the new rows fail {result.name}")


def row_checks(config: Config, latest: datetime) -> list[Check]:
    longest = config.limits.identifier_length
    closed = bool(config.families) and not config.allow_new_families
    return [
        Check(
            "readable_cells",
            lambda row: len(row.unreadable.keys() - _OWN_CHECKS),
            lambda row: "; ".join(v for k, v in row.unreadable.items() if k not in _OWN_CHECKS),
            (0, 0),
        ),
        _present("experiment_id"),
        _present("completed_at"),
        _present("p_value"),
        Check("p_value_in_range", lambda row: row.p_value, _out_of_range, (0, 1)),
        Check(
            "not_in_the_future",
            lambda row: row.completed_at.timestamp() if row.completed_at else None,
            lambda row: f"completed_at {moment(row.completed_at or latest)} is in the future",
            (None, latest.timestamp()),
        ),
        Check(
            "identifier_length",
            lambda row: max(map(len, (row.experiment_id, row.team, row.variant, row.metric))),
            lambda row: (
                f"a name is longer than {longest:,} characters, "
                "the limit that `identifier_length` sets under [limits]"
            ),
            (0, longest),
        ),
        Check(
            "family_length",
            lambda row: len(row.family),
            lambda row: (
                f"the family's name is longer than {min(longest, _LONGEST_FAMILY)} characters"
            ),
            (0, min(longest, _LONGEST_FAMILY)),
        ),
        Check(
            "family_declared",
            lambda row: None if closed and row.family not in config.families else 1,
            lambda row: (
                f"the family {quoted(row.family)} is not declared"
                f"{suggestion(row.family, config.families)}. "
                "Correct it, declare it under [families], or set `allow_new_families = true`"
            ),
        ),
        Check("sample_ratio", _split_p_value, _mismatch, (_MISMATCH_P, None)),
    ]


def _present(name: str) -> Check:
    def value(row: Row) -> float | None:
        # Cells that do not line up with the header are one fault, not one for each column.
        return 1 if getattr(row, name) not in (None, "") or "row" in row.unreadable else None

    def reason(row: Row) -> str:
        cell = str(row.cell(name) or "").strip()
        absent = f"{name} is missing" + (f" ({quoted(cell)})" if cell else "")
        return row.unreadable.get(name, absent)

    return Check(f"{name}_present", value, reason)


def _out_of_range(row: Row) -> str:
    percent = row.p_value is not None and 1 < row.p_value <= 100
    hint = '; if the column is in percent, set `p_scale = "percent"`' if percent else ""
    return f"p_value {row.p_value} is outside [0, 1]{hint}"


def _split_p_value(row: Row) -> float | None:
    if row.users is None or row.planned_split is None:
        return None
    if min(row.users) == 0:
        return 0.0
    gap = abs(row.users[1] / sum(row.users) - row.planned_split)
    if gap <= _NEGLIGIBLE_GAP * min(row.planned_split, 1 - row.planned_split):
        return None
    return sample_ratio_p_value(row.users, row.planned_split)


def _mismatch(row: Row) -> str:
    assert row.users is not None
    return (
        f"sample-ratio mismatch: control has {row.users[0]:,.0f} users and treatment "
        f"{row.users[1]:,.0f}, where treatment should have {row.planned_split:.1%}. "
        "Look for a fault in assignment or logging"
    )
