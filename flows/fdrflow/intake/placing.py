"""Settling every hypothesis that gained or lost a copy, from values to values."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from fdrflow.intake.copies import Quarantine, content, is_older, measurement, settle, worth_keeping
from fdrflow.intake.pull import Claimed
from fdrflow.intake.sorting import Sorted
from fdrflow.model.names import derive_id
from fdrflow.model.records import Copy, Fault, Named, Quarantined, Stamp, part_of
from fdrflow.model.table import Table
from fdrflow.model.wording import storable
from fdrflow.read.rows import Row
from fdrflow.read.selection import advice_on_copies

_Copies = Mapping[str, list[Copy]]
"""By hypothesis."""


class Stored(NamedTuple):
    copies: list[Copy]
    quarantine: dict[str, Quarantined]
    touched: set[str]
    """The hypotheses whose every copy is among `copies`."""


@dataclass(frozen=True)
class Placed:
    copies: list[Copy]
    outdated: list[str]
    """The ids of the stored copies that `copies` replace."""
    arrivals: list[Copy]
    """The valid rows that their unit did not have before, but for the lone ones."""
    quarantine: list[Quarantined]
    opened: list[Quarantined]
    counts: Counter[str]
    """What became of the bad rows."""


class _Coverage:
    """Which stored rows this read would have found, if their source still had them."""

    def __init__(self, claimed: Claimed, reread: Mapping[str, set[str]]) -> None:
        self._whole = claimed.gone | {unit.unit_id for unit in claimed.units if unit.whole}
        self._watched = {unit.unit_id: unit.watched for unit in claimed.units}
        self._reread = reread

    def replaces(self, row: Copy | Quarantined) -> bool:
        return row.hypothesis_id in self._reread.get(row.unit_id, ())

    def looked_for(self, row: Copy | Quarantined) -> bool:
        watched = row.experiment_id in self._watched.get(row.unit_id, ())
        return row.unit_id in self._whole or watched or self.replaces(row)


def place(found: Sorted, stored: Stored, claimed: Claimed, stamp: Stamp) -> Placed:
    """Also sets the `status` of the copies in `found`."""
    coverage, quarantine = _Coverage(claimed, found.reread), Quarantine(stored.quarantine, stamp)
    first_read_by = {copy.copy_id: copy.read_by for copy in stored.copies}
    arrivals = [copy for key, copy in found.valid.items() if key not in first_read_by]
    for key in first_read_by.keys() & found.valid.keys():
        found.valid[key].read_by = first_read_by[key]
    copies = defaultdict(list)
    for copy in (*_still_standing(stored.copies, arrivals, found, coverage), *found.valid.values()):
        copies[copy.hypothesis_id].append(copy)

    _resolve_corrected(quarantine, stored.copies, arrivals)
    held = [entry for entry in found.bad if _is_still_bad(entry, quarantine, copies, found)]
    for entry in held:
        quarantine.hold(entry)
    _follow_old_entries(quarantine, copies, held, found.revised, coverage, claimed)

    bad = quarantine.bad_by_hypothesis()
    settled: list[Copy] = []
    rivals: dict[str, Named] = {}
    for hypothesis_id, theirs in copies.items():
        spoilt = bad.get(hypothesis_id, ())
        rivals |= settle(theirs, spoilt)
        settled += worth_keeping(theirs, spoilt)
    conflicts = _conflicts(
        [copy for copy in settled if copy.copy_id in rivals], rivals, found.accepted, stamp
    )
    _follow_conflicts(quarantine, conflicts, settled, stored.touched)
    counts = Counter(quarantined=len(held), duplicate=len(found.bad) - len(held))
    return Placed(
        settled, list(first_read_by), arrivals, quarantine.changed, quarantine.opened, counts
    )


def moved_away(withdrawn: Sequence[Copy], arrivals: Table[Copy]) -> set[str]:
    """Return the hypotheses of the copies that their unit now gives under other names."""
    relabelled = {(copy.unit_id, measurement(copy)) for copy in arrivals}
    return {one.hypothesis_id for one in withdrawn if (one.unit_id, measurement(one)) in relabelled}


def _still_standing(
    stored: list[Copy], arrivals: list[Copy], found: Sorted, coverage: _Coverage
) -> Iterator[Copy]:
    """Drop the copies that this read replaces. One whose file is gone still waits."""
    lone = found.lone[found.lone.among("experiment_id", {copy.experiment_id for copy in stored})]
    relabelled = {(copy.unit_id, measurement(copy)) for copy in (*arrivals, *lone) if stored}
    for copy in stored:
        gone = copy.withdrawn or coverage.looked_for(copy)
        if not (
            coverage.replaces(copy) or (gone and (copy.unit_id, measurement(copy)) in relabelled)
        ):
            yield replace(copy, withdrawn=gone)


def _resolve_corrected(quarantine: Quarantine, stored: list[Copy], arrivals: list[Copy]) -> None:
    """Resolve what was bad and has now arrived valid. A copy that only moved corrects nothing."""
    bad = quarantine.bad_by_hypothesis()
    before = {(copy.hypothesis_id, copy.version, content(copy)) for copy in stored if bad}
    for copy in arrivals:
        for entry in bad.get(copy.hypothesis_id, ()):
            is_new = (copy.hypothesis_id, copy.version, content(copy)) not in before
            if is_new and _can_replace([copy], entry):
                quarantine.resolve(entry, corrected=True)


def _is_still_bad(
    entry: Quarantined, quarantine: Quarantine, copies: _Copies, found: Sorted
) -> bool:
    valid = copies.get(entry.hypothesis_id, [])
    superseded = any(is_older(entry.version, copy.version) for copy in valid)
    mended = entry.hypothesis_id in found.decided or _can_replace(valid, entry)
    return not (superseded or (mended and quarantine.was_corrected(entry)))


def _follow_old_entries(
    quarantine: Quarantine,
    copies: _Copies,
    held: list[Quarantined],
    revised: set[str],
    coverage: _Coverage,
    claimed: Claimed,
) -> None:
    """Resolve the entries whose rows are gone, and reopen those whose correction is."""
    elsewhere = {key: unit for unit in claimed.unread for key in unit.marker.bad}
    still_bad = {entry.quarantine_id for entry in held}

    def moved(entry: Quarantined) -> Quarantined:
        unit = elsewhere[entry.quarantine_id]
        position = unit.marker.bad[entry.quarantine_id]
        return replace(entry, unit_id=unit.unit_id, source=unit.marker.label, position=position)

    for entry in quarantine.open_entries(conflict=False):
        if not coverage.looked_for(entry) or entry.quarantine_id in still_bad:
            continue
        if entry.quarantine_id in elsewhere:
            quarantine.hold(moved(entry))
        else:
            mended = _can_replace(copies.get(entry.hypothesis_id, []), entry)
            quarantine.resolve(entry, corrected=mended or entry.hypothesis_id in revised)
    for entry in quarantine.corrected_entries():
        valid = copies.get(entry.hypothesis_id)
        if valid and entry.quarantine_id in elsewhere and not _can_replace(valid, entry):
            quarantine.hold(moved(entry))


def _conflicts(
    disputed: list[Copy], rivals: Mapping[str, Named], read: Table[Row], stamp: Stamp
) -> list[Quarantined]:
    rows = defaultdict(list)
    for row in read[read.among("hypothesis_id", {copy.hypothesis_id for copy in disputed})]:
        rows[row.unit_id, row.hypothesis_id].append(row)
    advice = {key: advice_on_copies(theirs) for key, theirs in rows.items() if len(theirs) > 1}
    return [
        Quarantined(
            **part_of(copy, Named),
            quarantine_id=derive_id("conflict", copy.copy_id),
            hypothesis_id=copy.hypothesis_id,
            unit_id=copy.unit_id,
            version=copy.version,
            role=copy.role,
            fault=Fault.CONFLICT,
            reason=storable(
                "it differs from another copy of the same hypothesis "
                f"({rivals[copy.copy_id].source}, {rivals[copy.copy_id].position}). "
                + (advice.get((copy.unit_id, copy.hypothesis_id)) or _usual_advice(copy, rivals))
            ),
            raw=copy.raw,
            seen_at=stamp.at,
            run_id=stamp.run_id,
            commit_id=stamp.commit_id,
        )
        for copy in disputed
    ]


def _usual_advice(copy: Copy, rivals: Mapping[str, Named]) -> str:
    """A `version` would make the first day's look final."""
    if getattr(rivals[copy.copy_id], "completed_at", copy.completed_at) != copy.completed_at:
        return "Remove the wrong one. If they are daily rows, name their date as the `snapshot`"
    return (
        "Remove the wrong one, or tell them apart by variant or metric. If one corrects the "
        "other, name a `version` column; if they are daily copies, a `snapshot` column"
    )


def _follow_conflicts(
    quarantine: Quarantine, conflicts: list[Quarantined], settled: list[Copy], touched: set[str]
) -> None:
    """Keep an entry open for exactly the copies in conflict, among the touched hypotheses."""
    disputed = {entry.quarantine_id for entry in conflicts}
    standing = {copy.hypothesis_id for copy in settled}
    for entry in quarantine.open_entries(conflict=True):
        if entry.hypothesis_id in touched and entry.quarantine_id not in disputed:
            quarantine.resolve(entry, corrected=entry.hypothesis_id in standing)
    for entry in conflicts:
        quarantine.hold(entry)


def _can_replace(valid: Sequence[Copy], bad: Quarantined) -> bool:
    return any(not is_older(copy.version, bad.version) for copy in valid)
