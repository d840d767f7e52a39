"""The record step: one transaction keeps what each file or table now says, where that is new."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field

from fdrflow.audiences import raise_notices
from fdrflow.config.settings import setting
from fdrflow.intake.check_step import Checked
from fdrflow.intake.facts import FactMaker, has_counts, likeness, result_id, text_of
from fdrflow.intake.pull import Claimed, Holdings, claim, families_in, is_unchecked
from fdrflow.intake.warnings import Warnings
from fdrflow.job import Job
from fdrflow.model.names import decision_id, experiment_key, name_key, rounded, unrotated
from fdrflow.model.records import Fact, FactKind, Reading, Stamp
from fdrflow.model.summary import Findings
from fdrflow.read.rows import Row
from fdrflow.read.selection import advice_on_copies
from fdrflow.read.units import Pull
from fdrstore import bulk
from fdrstore.ledger import facts, families, units
from fdrstore.ledger.database import Connection
from fdrstore.ledger.facts import Known
from fdrstore.ledger.tables import Decisions

_ENDINGS = (FactKind.REMOVED, FactKind.RENAMED)
_Said = list[tuple[Row, Fact]]


@dataclass(eq=False)
class Recorded(Findings):
    """Each new result counts as `waiting` here, until its family's turn says otherwise."""

    held: set[str] = field(default_factory=set)
    """The families to leave undecided."""


def unrecorded(pulls: Sequence[Pull]) -> Recorded:
    """Closing these rows' windows now would make them late when they are read again."""
    return Recorded(held=families_in(pulls))


def record(job: Job, pulls: Sequence[Pull], checked: Checked | None) -> Recorded:
    """Record a checked pull. The rows of families that could not be checked are read again."""
    if checked is None:
        return unrecorded(pulls)
    stamp = job.stamp()
    with job.ledger.write() as connection:
        claimed = claim(job.config, pulls, units.read_units(connection), checked.unfinished, stamp)
        recorder = _Recorder(job, connection, claimed, stamp)
        for rows in checked.portions():
            recorder.add(rows, checked.held)
        recorder.finish()
    return Recorded(checked.held, read=recorder.counts.total(), rows=recorder.counts)


class _Recorder:
    def __init__(self, job: Job, connection: Connection, claimed: Claimed, stamp: Stamp) -> None:
        self._job, self._connection, self._claimed, self._stamp = job, connection, claimed, stamp
        self._epochs = families.current_epochs(connection)
        self._holdings = Holdings(claimed)
        self._warnings = Warnings(connection, job, claimed)
        self._first_tick = facts.next_tick(connection)
        self._readings: dict[str, Reading] = {}
        self._numbers: Counter[int] = Counter()
        self._unsaved: list[Reading] = []
        # These two are kept only for units that were read before, to find what has left them.
        self._present: dict[str, set[int]] = {
            unit.unit_id: set() for unit in claimed.units if unit.unit_id in claimed.stored
        }
        self._measurements: dict[str, set[int]] = defaultdict(set)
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
        said = list(self._maker({row.family for row in rows}).facts_of(rows))
        known: dict[int, list[Known]] = defaultdict(list)
        for fact in facts.known(self._connection, {fact.experiment_key for _, fact in said}):
            known[fact.experiment_key].append(fact)
        new = self._without_repeats(list(self._changed(said, known)), known)
        self._count(rows, new, known)
        self._save([fact for _, fact in new], known)
        self._warnings.on_facts([fact for _, fact in new], known)

    def finish(self) -> None:
        connection, claimed = self._connection, self._claimed
        for unit in claimed.units:
            if unit.unit_id in self._present and (unit.whole or unit.watched):
                self._end_series(unit.unit_id, None if unit.whole else unit.watched)
        for unit_id in sorted(claimed.gone):
            self._end_series(unit_id, None)
        units.save_units(connection, self._holdings.units(self._warnings.causes), claimed.gone)
        raise_notices(connection, self._job.config, self._stamp, self._warnings.finish())

    def _maker(self, names: set[str]) -> FactMaker:
        job, sides = self._job, {}
        for family in names:
            stored = self._epochs[family].settings if family in self._epochs else None
            if (side := setting(job.config, family, "alternative", stored)) != "two-sided":
                sides[family] = side
        return FactMaker(job.config, min(job.as_of, job.started_at), job.latest_completion, sides)

    def _changed(self, said: _Said, known: dict[int, list[Known]]) -> Iterator[tuple[Row, Fact]]:
        """Yield the facts of each series that its unit now states otherwise than it last did."""
        before = _statements(fact for stored in known.values() for fact in stored)
        slots: dict[tuple[str, int], dict[int, tuple[Row, Fact]]] = defaultdict(dict)
        for pair in said:
            slots[pair[0].unit_id, pair[1].series].setdefault(pair[1].content, pair)
        for slot, statement in slots.items():
            if slot[0] in self._present:
                self._present[slot[0]].add(slot[1])
            if before and statement.keys() == {fact.content for fact in before.get(slot, ())}:
                continue
            if len(statement) > 1:
                advice = advice_on_copies([row for row, _ in statement.values()])
                for row, fact in statement.values():
                    fact.raw, fact.advice = text_of(row), advice or None
            yield from statement.values()

    def _without_repeats(self, changed: _Said, known: dict[int, list[Known]]) -> _Said:
        """Drop each result that the ledger has under another spelling of its id.

        Mark one that has a decided experiment's date and counts under an id of its own. Two
        spellings that stand side by side in one file are two experiments.
        """
        results = [
            pair for pair in changed if pair[1].kind == FactKind.RESULT and not pair[1].problem
        ]
        for row, fact in results:
            if has_counts(fact) or row.origin.named_by_file:
                fact.likeness = likeness(fact)
        alike = facts.alike(
            self._connection, {fact.likeness for _, fact in results if fact.likeness}
        )
        twins = {
            decision_id(f.family, name)
            for _, f in results
            for name in alike.get(f.likeness or 0, ())
        }
        decided = bulk.stored_keys(self._connection, Decisions.decision_id, twins)
        repeats, seen = set(), dict[int, tuple[str, str]]()
        is_simple = not known and len(self._claimed.units) == 1
        for row, fact in results:
            stored, name = known.get(fact.experiment_key, ()), fact.experiment_id
            if is_simple and not alike:
                break
            if any((old.family, old.experiment_id) == (fact.family, name) for old in stored):
                continue
            others = alike.get(fact.likeness or 0, set()) - {name}
            is_rotated = row.origin.named_by_file and _stem(name) in map(_stem, others)
            mark = _measurement(fact, _stem(name) if row.origin.named_by_file else name_key(name))
            mark = hash((mark, fact.family, name_key(fact.variant), name_key(fact.metric)))
            first = seen.setdefault(mark, (row.unit_id, name))
            is_elsewhere = first[0] != row.unit_id and first[1] != name
            if is_rotated or is_elsewhere or any(_is_respelt(fact, old) for old in stored):
                repeats.add(id(fact))
            elif has_counts(fact):
                tested = (other for other in others if decision_id(fact.family, other) in decided)
                fact.repeats = min(tested, default=None)
        return [pair for pair in changed if id(pair[1]) not in repeats] if repeats else changed

    def _count(self, rows: list[Row], new: _Said, known: dict[int, list[Known]]) -> None:
        """Give its key to each result whose figures are new, and count what became of the rows."""
        counts = Counter[str]()
        published = {fact.result_id for stored in known.values() for fact in stored}
        for row, fact in new:
            fact.unit_id = row.unit_id
            if fact.kind == FactKind.RESULT and not fact.problem:
                if (key := result_id(fact)) not in published:
                    published.add(key)
                    fact.result_id = key
                    counts["waiting"] += 1
                if row.unit_id in self._present:
                    self._measurements[row.unit_id].add(_measurement(fact, fact.experiment_id))
        for row in rows:
            if row.running:
                counts["running"] += 1
            elif row.is_context or row.abandoned:
                counts["context"] += 1
            elif row.reasons:
                counts["quarantined"] += 1
        counts["duplicate"] = len(rows) - counts.total()
        self.counts += counts

    def _end_series(self, unit_id: str, only: Iterable[str] | None) -> None:
        """Record what has left a unit: anything, or only the rows of some experiments."""
        present = self._present.get(unit_id, set())
        stored: Iterable[Known]
        if only is None:
            stored = facts.known_of_unit(self._connection, unit_id, self._first_tick)
        else:
            names = set(only)
            stored = facts.known(self._connection, set(map(experiment_key, names)))
            stored = (
                old for old in stored if old.unit_id == unit_id and old.experiment_id in names
            )
        endings = []
        for last, *_ in _statements(old for old in stored if old.series not in present).values():
            is_renamed = _measurement(last, last.experiment_id) in self._measurements[unit_id]
            kind = (
                FactKind.RENAMED
                if is_renamed and last.kind == FactKind.RESULT
                else FactKind.REMOVED
            )
            names_of = last.family, "", last.experiment_id, last.variant, last.metric
            ending = Fact(0, 0, kind.value, last.experiment_key, *names_of, last.series, 0)
            ending.unit_id = unit_id
            endings.append(ending)
        for some in bulk.pieces(endings, bulk.ROWS_HELD):
            self._save(some, {})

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


def _statements(stored: Iterable[Known]) -> dict[tuple[str, int], list[Known]]:
    """Return, by unit and series, what its latest reading said. `stored` is oldest first."""
    found: dict[tuple[str, int], list[Known]] = {}
    for fact in stored:
        slot = fact.unit_id, fact.series
        if fact.kind in _ENDINGS:
            found.pop(slot, None)
        elif slot in found and found[slot][0].reading == fact.reading:
            found[slot].append(fact)
        elif fact.kind != FactKind.ARCHIVED:
            found[slot] = [fact]
    return found


def _measurement(fact: Fact | Known, name: str) -> int:
    """Hash what stays the same when a row is given another family, variant or metric."""
    return hash((name, rounded(fact.p_value), rounded(fact.effect), fact.completed_at))


def _is_respelt(fact: Fact, old: Known) -> bool:
    def names(row: Fact | Known) -> tuple[str, ...]:
        return row.family, *map(name_key, (row.experiment_id, row.variant, row.metric))

    is_result = old.kind == FactKind.RESULT
    return (
        is_result and names(fact) == names(old) and _measurement(fact, "") == _measurement(old, "")
    )


def _stem(file_name: str) -> str:
    return name_key(unrotated(file_name))
