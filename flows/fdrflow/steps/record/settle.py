"""Choosing among the copies of one undecided hypothesis. The choice never looks at a p-value."""

from collections.abc import Sequence

from fdrflow.domain.hypotheses import rounded
from fdrstore.bulk import Record
from fdrstore.ledger.intake import CONFLICT, CONTEXT, SPARE, WAITING, order_of_reading


def content(copy: Record) -> tuple[object, ...]:
    """Return what two copies must share to be the same result."""
    return (
        rounded(copy["p_value"]),
        rounded(copy["effect"]),
        copy["completed_at"],
        copy["role"],
        copy["higher_is_better"],
    )


def measurement(row: Record) -> tuple[object, ...]:
    """Return what stays the same when a row is given another family, variant, metric or role."""
    return (
        row["experiment_id"],
        rounded(row["p_value"]),
        rounded(row["effect"]),
        row["completed_at"],
    )


def is_older(version: float | None, other: float | None) -> bool:
    return version is not None and other is not None and version < other


def is_superseded(bad: Record, copies: Sequence[Record]) -> bool:
    return any(is_older(bad["version"], copy["version"]) for copy in copies)


def settle(copies: Sequence[Record], bad: Sequence[Record] = ()) -> None:
    """Set each valid copy's `status`, and on a conflict its `reason`.

    `bad` holds the quarantined rows of the same hypothesis. They count as copies that differ:
    taking whichever is readable would favour the results that get printed as numbers.
    """
    if len(copies) == 1 and not bad:
        return _choose(copies[0])
    versions = [row["version"] for row in (*copies, *bad) if row["version"] is not None]
    latest = max(versions, default=None)
    for copy in copies:
        copy["status"] = SPARE
    current = [copy for copy in copies if not is_older(copy["version"], latest)]
    disputing = [row for row in bad if not is_older(row["version"], latest)]
    # A copy that its source no longer has gives way to one that is still there.
    present = [copy for copy in current if not copy["withdrawn"]]
    candidates = sorted(present if present or disputing else current, key=_preference)
    if not candidates:
        return None
    first = candidates[0]
    other = next((copy for copy in candidates if content(copy) != content(first)), None)
    if other is None and not disputing:
        return _choose(first)
    if not present:
        # They differed, and their sources have taken them all back.
        return settle([copy for copy in copies if is_older(copy["version"], latest)], bad)
    for copy in candidates:
        rival = first if content(copy) != content(first) else other or disputing[0]
        copy["status"] = CONFLICT
        copy["reason"] = (
            f"it differs from another copy of the same hypothesis ({rival['source']}, "
            f"{rival['position']}). Remove the wrong one, tell them apart by variant or metric, "
            "or name a `version` column so that the latest wins"
        )
    return None


def worth_keeping(copies: list[Record], bad: Sequence[Record]) -> list[Record]:
    """Drop the settled copies that are gone and gave way, lest they dispute the winner later.

    One that only a bad row holds back is kept: it stands again if that row is removed.
    """
    if bad and all(copy["withdrawn"] for copy in copies):
        return copies
    return [copy for copy in copies if not (copy["withdrawn"] and copy["status"] == SPARE)]


def _choose(copy: Record) -> None:
    copy["status"] = WAITING if copy["role"] == "primary" else CONTEXT


def _preference(copy: Record) -> tuple[object, ...]:
    return not copy["team"], copy["team"], *order_of_reading(copy)
