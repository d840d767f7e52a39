"""Choosing among the copies of one undecided hypothesis. The choice never looks at a p-value."""

from collections.abc import Sequence

from fdrflow.domain.hypotheses import rounded
from fdrflow.reading.rows import Row
from fdrstore.identifiers import derive_id
from fdrstore.records import Copy, Named, Quarantined, Result, Standing, order_of_reading

# As plain text, which a database driver binds much faster than an enum.
_CHOSEN = {True: Standing.WAITING.value, False: Standing.CONTEXT.value}


def content(copy: Copy | Row) -> tuple[object, ...]:
    """Return what two copies must share to be the same result."""
    result = rounded(copy.p_value), rounded(copy.effect)
    return *result, copy.completed_at, copy.role, copy.higher_is_better


def copy_id(unit_id: str, row: Copy | Row) -> str:
    return derive_id(unit_id, row.hypothesis_id, content(row), row.version, row.team)


def measurement(row: Result | Row) -> tuple[object, ...]:
    """Return what stays the same when a row is given another family, variant, metric or role."""
    return row.experiment_id, rounded(row.p_value), rounded(row.effect), row.completed_at


def is_older(version: float | None, other: float | None) -> bool:
    return version is not None and other is not None and version < other


def settle(copies: Sequence[Copy], bad: Sequence[Quarantined]) -> dict[str, Named]:
    """Set each valid copy's `status`. Return, by id, a rival of each copy that is in conflict.

    `bad` holds the quarantined rows of the same hypothesis. They count as copies that differ:
    taking whichever is readable would favour the results that get printed as numbers.
    """
    if len(copies) == 1 and not bad:
        return choose(copies[0])
    versions = [copy.version for copy in copies] + [entry.version for entry in bad]
    latest = max((version for version in versions if version is not None), default=None)
    for copy in copies:
        copy.status = Standing.SPARE
    current = [copy for copy in copies if not is_older(copy.version, latest)]
    disputing = [entry for entry in bad if not is_older(entry.version, latest)]
    # A copy that its source no longer has gives way to one that is still there.
    present = [copy for copy in current if not copy.withdrawn]
    candidates = sorted(present if present or disputing else current, key=_preference)
    if not candidates:
        return {}
    first = candidates[0]
    other = next((copy for copy in candidates if content(copy) != content(first)), None)
    if other is None and not disputing:
        return choose(first)
    if not present:
        # They differed, and their sources have taken them all back.
        return settle([copy for copy in copies if is_older(copy.version, latest)], bad)
    for copy in candidates:
        copy.status = Standing.CONFLICT
    return {
        copy.copy_id: first if content(copy) != content(first) else other or disputing[0]
        for copy in candidates
    }


def worth_keeping(copies: list[Copy], bad: Sequence[Quarantined]) -> list[Copy]:
    """Drop the settled copies that are gone and gave way, lest they dispute the winner later.

    One that only a bad row holds back is kept: it stands again if that row is removed.
    """
    if bad and all(copy.withdrawn for copy in copies):
        return copies
    return [copy for copy in copies if not (copy.withdrawn and copy.status == Standing.SPARE)]


def choose(copy: Copy) -> dict[str, Named]:
    copy.status = _CHOSEN[copy.role == "primary"]
    return {}


def _preference(copy: Copy) -> tuple[object, ...]:
    return not copy.team, copy.team, *order_of_reading(copy)
