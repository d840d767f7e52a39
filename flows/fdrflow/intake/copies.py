"""Choosing among the copies of an undecided hypothesis, never by p-value, and its quarantine."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from operator import attrgetter

from fdrflow.model.names import derive_id, rounded
from fdrflow.model.records import (
    Copy,
    CopyStatus,
    Fault,
    Named,
    Quarantined,
    Result,
    Stamp,
    order_of_reading,
)
from fdrflow.model.table import Table
from fdrflow.read.rows import Row

_OF_CONTENT = ("p_value", "effect", "completed_at", "role", "higher_is_better")


def content(copy: Copy) -> tuple[object, ...]:
    """Return what two copies must share to be the same result."""
    return _content(*attrgetter(*_OF_CONTENT)(copy))


def _content(p_value: float, effect: float | None, *rest: object) -> tuple[object, ...]:
    return rounded(p_value), rounded(effect), *rest


def copy_ids(rows: Table[Copy] | Table[Row]) -> list[str]:
    values = rows.each("unit_id", "hypothesis_id", "version", "team", *_OF_CONTENT)
    return [derive_id(unit, key, _content(*said), v, team) for unit, key, v, team, *said in values]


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
        return _choose(copies[0])
    versions = [copy.version for copy in copies] + [entry.version for entry in bad]
    latest = max((version for version in versions if version is not None), default=None)
    for copy in copies:
        copy.status = CopyStatus.SPARE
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
        return _choose(first)
    if not present:
        # They differed, and their sources have taken them all back.
        return settle([copy for copy in copies if is_older(copy.version, latest)], bad)
    for copy in candidates:
        copy.status = CopyStatus.CONFLICT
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
    return [copy for copy in copies if not (copy.withdrawn and copy.status == CopyStatus.SPARE)]


def status_if_chosen(role: str) -> str:
    # As plain text, which a database driver binds much faster than an enum.
    return (CopyStatus.WAITING if role == "primary" else CopyStatus.CONTEXT).value


def _choose(copy: Copy) -> dict[str, Named]:
    copy.status = status_if_chosen(copy.role)
    return {}


def _preference(copy: Copy) -> tuple[object, ...]:
    return not copy.team, copy.team, *order_of_reading(copy)


class Quarantine:
    """The entries that one read can affect. It leaves the stored ones as they were."""

    def __init__(self, stored: Mapping[str, Quarantined], stamp: Stamp) -> None:
        self._stored = stored
        self._entries = dict(stored)
        self._stamp = stamp

    @property
    def changed(self) -> list[Quarantined]:
        return [entry for key, entry in self._entries.items() if entry != self._stored.get(key)]

    @property
    def opened(self) -> list[Quarantined]:
        return [entry for key, entry in self._entries.items() if key not in self._stored]

    def open_entries(self, *, conflict: bool) -> list[Quarantined]:
        entries = (entry for entry in self._entries.values() if not entry.resolved_at)
        return [entry for entry in entries if (entry.fault == Fault.CONFLICT) == conflict]

    def bad_by_hypothesis(self) -> dict[str, list[Quarantined]]:
        found = defaultdict(list)
        for entry in self.open_entries(conflict=False):
            found[entry.hypothesis_id].append(entry)
        return found

    def corrected_entries(self) -> list[Quarantined]:
        return [entry for entry in self._entries.values() if entry.resolution == "corrected"]

    def was_corrected(self, entry: Quarantined) -> bool:
        return self._entries.get(entry.quarantine_id, entry).resolution == "corrected"

    def hold(self, entry: Quarantined) -> None:
        """Open an entry. One that was announced before keeps its run, so it is not news again."""
        first = self._entries.get(entry.quarantine_id, entry)
        self._entries[entry.quarantine_id] = replace(
            entry,
            run_id=first.run_id,
            commit_id=first.commit_id,
            seen_at=first.seen_at,
            resolved_at=None,
            resolution=None,
        )

    def resolve(self, entry: Quarantined, *, corrected: bool) -> None:
        resolution = "corrected" if corrected else "removed"
        resolved = replace(entry, resolved_at=self._stamp.at, resolution=resolution)
        self._entries[entry.quarantine_id] = resolved
