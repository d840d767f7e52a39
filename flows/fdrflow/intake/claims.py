"""Which of a pull's units are still this run's to record, now that it holds the lock."""

from collections import Counter, defaultdict
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace

from fdrflow.config.keys import RESULTS, Config
from fdrflow.intake.pull import Pull, UnitRead
from fdrflow.model.records import Quarantined, Stamp
from fdrflow.read.rows import Row
from fdrstore.records import Marker, Unit


@dataclass(frozen=True)
class Claimed:
    stored: Mapping[str, Unit]
    gone: set[str]
    units: list[UnitRead] = field(default_factory=list)
    """Those whose rows were read."""
    unchanged: list[Unit] = field(default_factory=list)
    """Those of which only the marker changed."""
    counts: Counter[str] = field(default_factory=Counter)

    @property
    def unread(self) -> list[Unit]:
        """The units that still hold what they held before."""
        changed = self.gone | {unit.unit_id for unit in self.units}
        return [unit for unit in self.stored.values() if unit.unit_id not in changed]

    def to_save(self, bad: Sequence[Quarantined], causes: Mapping[str, list[str]]) -> list[Unit]:
        # One entry stands for the same bad row in several files, so each file lists its own.
        places: dict[str, dict[str, str]] = defaultdict(dict)
        for entry in bad:
            places[entry.unit_id][entry.quarantine_id] = entry.position
        saved = list(self.unchanged)
        for unit in self.units:
            key, rows = unit.unit_id, unit.rows
            label = rows[0].origin.label if rows else ""
            marker = replace(unit.marker, label=label, bad=places[key], causes=causes[key])
            times = [row.completed_at for row in rows if not row.reasons]
            times.append(self.stored[key].newest if key in self.stored else None)
            running, newest = (
                sum(row.running for row in rows),
                max(filter(None, times), default=None),
            )
            saved.append(Unit(key, unit.source, marker, running, newest))
        return saved


def is_held(row: Row, held: Collection[str]) -> bool:
    return row.family in held and row.is_result and not row.reasons


def claim(
    config: Config, pulls: Sequence[Pull], stored: dict[str, Unit], held: set[str], stamp: Stamp
) -> Claimed:
    markers = {unit_id: unit.marker for unit_id, unit in stored.items()}
    sources = {RESULTS, *(source.name for source in config.sources)}
    gone = {key for one in pulls for key, marker in one.gone.items() if markers.get(key) == marker}
    gone |= {key for key, unit in stored.items() if unit.source not in sources}
    claimed = Claimed(stored, gone)
    for unit in (unit for pulled in pulls for unit in pulled.units):
        if markers.get(unit.unit_id) != unit.previous and not unit.passed:
            claimed.counts["duplicate"] += len(unit.rows)  # Another run has taken it meanwhile.
        elif unit.read is None:
            claimed.unchanged.append(replace(stored[unit.unit_id], marker=unit.marker))
        elif held and any(is_held(row, held) for row in unit.rows):
            again = Marker(unfinished=stamp.commit_id)
            claimed.units.append(replace(unit, marker=again, whole=False, watched=()))
        else:
            claimed.units.append(unit)
    return claimed
