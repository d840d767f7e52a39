"""The check step: the checks on every row of the pull, then the families' own expectations."""

import json
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from fdrflow.domain.errors import CheckError
from fdrflow.domain.summary import CheckResult, Findings
from fdrflow.reading.rows import Row
from fdrflow.steps.check import custom, engine
from fdrflow.steps.check.engine import Expectation
from fdrflow.steps.check.rules import Check, row_checks
from fdrflow.steps.job import Job
from fdrflow.steps.memory import release_memory
from fdrflow.steps.pull import Pull, rows_of

# A validation takes about 500 bytes for each row.
_MOST_VALIDATED = 100_000
# Repeats are only counted here. The intake settles them, because it also sees earlier pulls.
_UNIQUE = Expectation("unique_hypotheses", "expect_column_values_to_be_unique", {"column": "id"})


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
    results = engine.validate(columns | ids, [*map(_expectation, checks), _UNIQUE])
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
    return engine.between(one.name, *one.bounds)


def _check_families(job: Job, rows: list[Row], checked: Checked) -> None:
    by_family = defaultdict(list)
    for row in rows:
        by_family[row.family].append(row)
    # Families share a validation only where each row is judged alone, as "unique" is not.
    groups: dict[str, list[str]] = defaultdict(list)
    for family in sorted(by_family):
        if listed := job.config.family_setting(family, "expectations"):
            shareable = all(map(custom.judges_rows_alone, custom.expectations_of(listed)))
            groups[json.dumps([listed, shareable or family], default=str)].append(family)
    pending = list(groups.values())
    while pending:
        names = pending.pop()
        theirs = [row for family in names for row in by_family[family]]
        expectations = custom.expectations_of(job.config.family_setting(names[0], "expectations"))
        try:
            results = custom.validate(theirs, expectations)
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
