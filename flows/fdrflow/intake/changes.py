"""What a file or table says that it did not say before, and what it no longer says."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence

from fdrflow.intake.facts import measurement, text_of
from fdrflow.intake.pull import Claimed
from fdrflow.model.facts import is_valid_result, series_id_of
from fdrflow.model.names import experiment_key
from fdrflow.model.records import Fact, FactKind
from fdrflow.read.rows import Row
from fdrflow.read.selection import advice_on_copies
from fdrstore.ledger import facts
from fdrstore.ledger.database import Connection
from fdrstore.ledger.facts import Known

_Slot = tuple[str, int]
"""A unit's id and a series."""


class Changes:
    """Compares a run's readings, portion by portion, with those that the ledger has."""

    def __init__(self, claimed: Claimed) -> None:
        self._claimed = claimed
        # These are kept by unit, and only for those that were read before.
        self._present: dict[str, set[int]] = {
            unit.unit_id: set() for unit in claimed.units if unit.unit_id in claimed.stored
        }
        self._context: dict[str, set[int]] = defaultdict(set)
        self._new_results: dict[str, set[int]] = defaultdict(set)

    def new_among(
        self, rows: Sequence[Row], stated: Iterable[Row], known: Mapping[int, list[Known]]
    ) -> Iterator[Row]:
        """Yield the facts of each series that its unit now states otherwise than it last did."""
        for row in rows if self._present else ():
            if row.is_context and row.unit_id in self._present:
                names = row.family, row.experiment_id, row.variant, row.metric
                self._context[row.unit_id].add(series_id_of(*names, row.role))
        before = _statements(fact for stored in known.values() for fact in stored)
        slots: dict[_Slot, dict[int, Row]] = defaultdict(dict)
        for fact in stated:
            slots[fact.unit_id, fact.series].setdefault(fact.content, fact)
        for (unit_id, series), statement in slots.items():
            if unit_id in self._present:
                self._present[unit_id].add(series)
            if before and statement.keys() == {
                f.content for f in before.get((unit_id, series), ())
            }:
                continue
            if len(statement) > 1:
                advice = advice_on_copies(list(statement.values()))
                for fact in statement.values():
                    fact.raw, fact.advice = text_of(fact), advice or None
            yield from statement.values()

    def note(self, new: Sequence[Fact]) -> None:
        """Remember the results that were recorded, which may be old ones under new names."""
        for fact in new if self._present else ():
            if fact.unit_id in self._present and is_valid_result(fact):
                self._new_results[fact.unit_id].add(_mark_of(fact))

    def endings(self, connection: Connection, first_tick: int) -> Iterator[list[Fact]]:
        """Yield, unit by unit, a fact for each series that has left it."""
        for unit in self._claimed.units:
            if unit.unit_id not in self._present:
                continue
            if unit.whole:
                yield self._ended(facts.known_of_unit(connection, unit.unit_id, first_tick))
            elif names := set(unit.watched):
                # Of a table that was read in part, only these experiments were read in full.
                stored = facts.known(connection, set(map(experiment_key, names)))
                own = (old for old in stored if old.unit_id == unit.unit_id)
                yield self._ended(old for old in own if old.experiment_id in names)
        for unit_id in sorted(self._claimed.gone):
            yield self._ended(facts.known_of_unit(connection, unit_id, first_tick))

    def _ended(self, stored: Iterable[Known]) -> list[Fact]:
        absent = (old for old in stored if old.series not in self._present.get(old.unit_id, ()))
        return [self._ending(last) for last, *_ in _statements(absent).values()]

    def _ending(self, last: Known) -> Fact:
        """Return the fact that ends a series: renamed if its result is still there, or removed."""
        is_still_there = last.kind == FactKind.RESULT and (
            last.series in self._context[last.unit_id]
            or _mark_of(last) in self._new_results[last.unit_id]
        )
        kind = FactKind.RENAMED if is_still_there else FactKind.REMOVED
        names = last.family, "", last.experiment_id, last.variant, last.metric
        return Fact(
            0, 0, kind.value, last.experiment_key, *names, last.series, 0, unit_id=last.unit_id
        )


def _statements(stored: Iterable[Known]) -> dict[_Slot, list[Known]]:
    """Return, by unit and series, what its latest reading said. `stored` is oldest first."""
    found: dict[_Slot, list[Known]] = {}
    for fact in stored:
        slot = fact.unit_id, fact.series
        if fact.kind in (FactKind.REMOVED, FactKind.RENAMED):
            found.pop(slot, None)
        elif fact.kind == FactKind.ARCHIVED:
            continue
        elif slot in found and found[slot][0].reading == fact.reading:
            found[slot].append(fact)
        else:
            found[slot] = [fact]
    return found


def _mark_of(result: Fact | Known) -> int:
    return hash((result.experiment_id, measurement(result)))
