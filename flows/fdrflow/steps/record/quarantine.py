"""Opening, keeping and resolving quarantine entries as sources change."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace

from fdrstore.records import Quarantined, Stamp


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
        return [e for e in self._entries.values() if not e.resolved_at and e.conflict == conflict]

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
