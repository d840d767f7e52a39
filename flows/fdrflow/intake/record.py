"""The record step: one transaction keeps what each file or table now says, where that is new."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

from fdrflow.audiences import raise_notices
from fdrflow.config.settings import setting
from fdrflow.intake.changes import Changes
from fdrflow.intake.check_step import Checked
from fdrflow.intake.facts import FactMaker, result_id
from fdrflow.intake.pull import Claimed, Holdings, claim, families_in, is_unchecked
from fdrflow.intake.repeats import find_alike, mark_repeats, without_respelt
from fdrflow.intake.warnings import Warnings
from fdrflow.job import Job
from fdrflow.model.facts import is_valid_result
from fdrflow.model.records import Fact, Reading, Stamp
from fdrflow.model.summary import Findings
from fdrflow.read.rows import Row
from fdrflow.read.units import Pull
from fdrstore import bulk
from fdrstore.ledger import facts, families, units
from fdrstore.ledger.database import Connection
from fdrstore.ledger.facts import Known


@dataclass(eq=False)
class Recorded(Findings):
    """What recording found. A new result counts as `waiting` until its family's turn."""

    held: set[str] = field(default_factory=set)
    """The families to leave undecided."""


def unrecorded(pulls: Sequence[Pull]) -> Recorded:
    """Hold these rows' families undecided, or the rows would be late when read again."""
    return Recorded(held=families_in(pulls))


def record(job: Job, pulls: Sequence[Pull], checked: Checked | None) -> Recorded:
    """Record a checked pull. The rows of families that could not be checked are read again."""
    if checked is None:
        return unrecorded(pulls)
    stamp = job.stamp()
    with job.ledger.write() as connection:
        claimed = claim(job.config, pulls, units.read_units(connection), checked.unfinished, stamp)
        recorder = _Recorder(job, connection, claimed, stamp)
        for portion in checked.portions(pulls):
            for rows in _with_room_for_earlier_looks(portion):
                recorder.add(rows, checked.held)
        recorder.finish()
    return Recorded(checked.held, read=recorder.counts.total(), rows=recorder.counts)


def _with_room_for_earlier_looks(portion: list[Row]) -> Iterator[list[Row]]:
    """Cut a portion between families where it has many looks, as all their past ones are loaded."""
    looks = Counter(row.family for row in portion if row.is_look)
    cuts = list(bulk.weighed_pieces(looks, looks.__getitem__, bulk.ROWS_HELD // 4))
    if len(cuts) == 1:
        yield portion
        return
    places = {family: place for place, some in enumerate(cuts) for family in some}
    for place in range(len(cuts)):
        yield [row for row in portion if places.get(row.family, 0) == place]


class _Recorder:
    def __init__(self, job: Job, connection: Connection, claimed: Claimed, stamp: Stamp) -> None:
        self._job, self._connection, self._claimed, self._stamp = job, connection, claimed, stamp
        self._epochs = families.current_epochs(connection)
        self._holdings = Holdings(claimed)
        self._first_tick = facts.next_tick(connection)
        self._warnings = Warnings(connection, job, claimed, self._first_tick)
        self._readings: dict[str, Reading] = {}
        self._numbers: Counter[int] = Counter()
        self._unsaved: list[Reading] = []
        self._changes = Changes(claimed)
        self.counts: Counter[str] = Counter()

    def add(self, read: list[Row], held: set[str]) -> None:
        """Record one portion, which has all the rows of its families."""
        ours = {unit.unit_id for unit in self._claimed.units}
        rows = [row for row in read if row.unit_id in ours]
        self.counts["duplicate"] += len(read) - len(rows)  # Another run has taken those.
        if held:
            self.counts["waiting"] += sum(is_unchecked(row, held) for row in rows)
            rows = [row for row in rows if not is_unchecked(row, held)]
        self._holdings.add(rows)
        self._warnings.on_rows(rows)
        stated = list(self._maker({row.family for row in rows}).facts_of(rows))
        known: dict[int, list[Known]] = defaultdict(list)
        for fact in facts.known(self._connection, {fact.experiment_key for fact in stated}):
            known[fact.experiment_key].append(fact)
        changed = list(self._changes.new_among(rows, stated, known))
        alike = find_alike(self._connection, changed)
        new = without_respelt(changed, known, alike)
        mark_repeats(self._connection, new, alike)
        self._changes.note(new)
        self._count(rows, new, known)
        self._save(new, known)
        self._warnings.on_facts(new, known)

    def finish(self) -> None:
        connection, claimed = self._connection, self._claimed
        for endings in self._changes.endings(connection, self._first_tick):
            for some in bulk.pieces(endings, bulk.ROWS_HELD):
                self._save(some, {})
        units.save_units(connection, self._holdings.units(self._warnings.causes), claimed.gone)
        raise_notices(connection, self._job.config, self._stamp, self._warnings.finish())

    def _maker(self, names: set[str]) -> FactMaker:
        job, sides = self._job, {}
        for family in names:
            stored = self._epochs[family].settings if family in self._epochs else None
            if (side := setting(job.config, family, "alternative", stored)) != "two-sided":
                sides[family] = side
        return FactMaker(job.config, min(job.as_of, job.started_at), job.latest_completion, sides)

    def _count(self, rows: list[Row], new: list[Row], known: dict[int, list[Known]]) -> None:
        """Give its key to each result whose figures are new, and count what became of the rows."""
        counts = Counter[str]()
        published = {fact.result_id for stored in known.values() for fact in stored}
        for fact in new:
            if is_valid_result(fact) and (key := result_id(fact)) not in published:
                published.add(key)
                fact.result_id = key
                counts["waiting"] += 1
        for row in rows:
            if row.running:
                counts["running"] += 1
            elif row.is_context or row.abandoned:
                counts["context"] += 1
            elif row.reasons:
                counts["quarantined"] += 1
        counts["duplicate"] = len(rows) - counts.total()
        self.counts += counts

    def _save(self, new: Sequence[Fact], known: dict[int, list[Known]]) -> None:
        """Number and store facts, and mark their experiments as stale in each of their families."""
        stale = defaultdict(set)
        for fact in new:
            reading = self._readings.get(fact.unit_id) or self._new_reading(fact.unit_id)
            fact.reading, fact.number = reading.tick, self._numbers[reading.tick]
            self._numbers[reading.tick] += 1
            stale[fact.family].add(fact.experiment_key)
        for key in {fact.experiment_key for fact in new} & known.keys():
            for old in known[key]:
                stale[old.family].add(key)
        facts.add(self._connection, self._unsaved, new)
        facts.mark_stale(self._connection, stale)
        self._unsaved = []

    def _new_reading(self, unit_id: str) -> Reading:
        claimed, stamp = self._claimed, self._stamp
        if unit := claimed.by_id.get(unit_id):
            file_hash = unit.marker.content if unit.marker.stamp is not None else None
            label = unit.label or unit.source
        else:
            file_hash, label = None, claimed.stored[unit_id].marker.label
        tick = self._first_tick + len(self._readings)
        reading = Reading(tick, stamp.run_id, unit_id, label, file_hash, stamp.at)
        self._readings[unit_id] = reading
        self._unsaved.append(reading)
        return reading
