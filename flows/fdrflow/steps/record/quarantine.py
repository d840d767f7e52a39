"""Opening, keeping and resolving quarantine entries as sources change."""

from collections import Counter, defaultdict
from collections.abc import Collection, Iterable

from fdrflow.domain.escaping import storable
from fdrflow.reading.rows import Row
from fdrflow.steps.pull import UnitRead
from fdrflow.steps.record.settle import is_older
from fdrstore.bulk import Record
from fdrstore.identifiers import derive_id
from fdrstore.ledger.intake import CONFLICT


def entries_for(unit: UnitRead, rows: Iterable[Row]) -> list[Record]:
    """Return an entry for each bad row. Its id survives the row moving, even to another file."""
    seen: Counter[str] = Counter()
    entries = []
    for row in rows:
        record = row.to_record()
        cells = {name: str(row.cell(name)) for name in row.origin.columns}
        content = derive_id(row.hypothesis_id, record["raw"] if row.raw.defect else cells)
        seen[content] += 1
        record.update(
            quarantine_id=derive_id(content, seen[content]),
            unit_id=unit.unit_id,
            conflict=False,
            reason=storable("; ".join(row.reasons)),
        )
        entries.append(record)
    return entries


class Quarantine:
    """The entries that one intake can affect. `changed` collects those to save."""

    def __init__(self, stored: dict[str, Record], stamp: Record) -> None:
        self._entries = stored
        self._stamp = stamp
        self.changed: dict[str, Record] = {}
        self.opened: list[Record] = []

    def open_entries(self, *, conflict: bool) -> list[Record]:
        entries = self._entries.values()
        return [e for e in entries if e["resolved_at"] is None and e["conflict"] == conflict]

    def bad_by_hypothesis(self) -> dict[str, list[Record]]:
        found = defaultdict(list)
        for entry in self.open_entries(conflict=False):
            found[entry["hypothesis_id"]].append(entry)
        return found

    def corrected_entries(self) -> list[Record]:
        return [entry for entry in self._entries.values() if entry["resolution"] == "corrected"]

    def was_corrected(self, entry: Record) -> bool:
        return self._entries.get(entry["quarantine_id"], {}).get("resolution") == "corrected"

    def hold(self, entry: Record) -> None:
        """Open an entry. One that was announced before keeps its run, so it is not news again."""
        known = self._entries.get(entry["quarantine_id"])
        first = known or self._stamp
        entry = entry | {key: first[key] for key in ("run_id", "commit_id", "seen_at")}
        entry |= {"resolved_at": None, "resolution": None}
        if known is None:
            self.opened.append(entry)
        if known is None or any(
            entry[key] != value for key, value in known.items() if key in entry
        ):
            self._entries[entry["quarantine_id"]] = self.changed[entry["quarantine_id"]] = entry

    def resolve(self, entry: Record, *, corrected: bool) -> None:
        entry["resolved_at"] = self._stamp["seen_at"]
        entry["resolution"] = "corrected" if corrected else "removed"
        self.changed[entry["quarantine_id"]] = entry

    def resolve_corrected(self, arrivals: Iterable[Record]) -> None:
        """Resolve what was bad before this intake and has now arrived valid."""
        bad = self.bad_by_hypothesis()
        for copy in arrivals if bad else ():
            for entry in bad.get(copy["hypothesis_id"], ()):
                if not is_older(copy["version"], entry["version"]):
                    self.resolve(entry, corrected=True)

    def follow_conflicts(self, copies: Collection[Record], settled: Collection[str]) -> None:
        """Keep an entry open for exactly the copies in conflict, among these hypotheses."""
        disputed = {
            derive_id("conflict", copy["copy_id"]): copy
            for copy in copies
            if copy["status"] == CONFLICT
        }
        for quarantine_id, copy in disputed.items():
            self.hold(copy | {"quarantine_id": quarantine_id, "conflict": True})
        standing = {copy["hypothesis_id"] for copy in copies}
        for entry in self.open_entries(conflict=True):
            if entry["hypothesis_id"] in settled and entry["quarantine_id"] not in disputed:
                self.resolve(entry, corrected=entry["hypothesis_id"] in standing)
