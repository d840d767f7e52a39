"""Sorting the rows that were read: valid, bad, revised, or of no further interest."""

from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import pairwise

from fdrflow.intake import repeats
from fdrflow.intake.claims import is_held
from fdrflow.intake.copies import copy_id
from fdrflow.intake.pull import UnitRead
from fdrflow.intake.registering import Registrar
from fdrflow.model.names import derive_id, experiment_key
from fdrflow.model.records import (
    Copy,
    CopyStatus,
    Fault,
    Quarantined,
    Result,
    Revision,
    Stamp,
    part_of,
)
from fdrflow.model.wording import shortened, storable
from fdrflow.read.cells import is_empty
from fdrflow.read.rows import Row
from fdrstore.ledger import intake
from fdrstore.ledger.database import Connection

_LONGEST_TEXT = 10_000


@dataclass(eq=False)
class Sorted:
    counts: Counter[str] = field(default_factory=Counter)
    """The rows that need no place in the ledger, and the revisions."""
    valid: dict[str, Copy] = field(default_factory=dict)
    lone: dict[UnitRead, list[Row]] = field(default_factory=dict)
    """The valid rows that are left out of `valid`, as no other row can dispute them."""
    bad: list[Quarantined] = field(default_factory=list)
    decided: set[str] = field(default_factory=set)
    """The hypotheses of those bad rows that have a decision already."""
    revised: set[str] = field(default_factory=set)
    """The hypotheses whose rows differ from their decisions; `revisions` has the new ones."""
    revisions: list[Revision] = field(default_factory=list)
    taken_back: list[Revision] = field(default_factory=list)
    """The stored revisions whose `withdrawn` has changed."""
    reread: dict[str, set[str]] = field(default_factory=dict)
    """By unit, every hypothesis that it now has a row of."""


def sort_units(
    connection: Connection,
    units: Sequence[UnitRead],
    held: Collection[str],
    registrar: Registrar,
    stamp: Stamp,
) -> Sorted:
    found = Sorted()
    results = {}
    for unit in units:
        rows = [row for row in unit.rows if not is_held(row, held)]
        results[unit] = [row for row in rows if row.is_result]
        running = sum(row.running for row in rows)
        context = len(rows) - len(results[unit]) - running
        found.counts.update(waiting=len(unit.rows) - len(rows), running=running, context=context)
    repeats.keep_first_spellings(connection, results)
    for unit in units:
        rows = [row for row in unit.rows if not is_held(row, held)]
        found.reread[unit.unit_id] = {key for row in rows for key in repeats.ids_of(row)}
    repeats.keep_first_times(connection, [row for rows in results.values() for row in rows])
    sifted = repeats.sift(connection, results)
    found.counts["duplicate"] += len(sifted.unchanged)
    decided = registrar.given_up() | repeats.results_used(connection, sifted, found.reread)
    respelt = repeats.respelt(connection, sifted.results, decided)
    registrar.hold_unregistered({*decided, *sifted.unchanged, *(r.hypothesis_id for r in respelt)})
    contested = _contested(connection, sifted.results)
    beside = repeats.context_used(connection, [r for rows in sifted.results.values() for r in rows])
    again = []
    for unit, theirs in sifted.results.items():
        bad, lone = [], found.lone.setdefault(unit, [])
        for row in theirs:
            used = decided.get(row.hypothesis_id)
            if used and (repeats.adds_nothing(row, used) or not row.reasons):
                again.append((row, used))
            elif row.reasons:
                bad.append(row)
            elif (used := beside.get(row.hypothesis_id)) and not repeats.adds_nothing(row, used):
                again.append((row, used))
                # The copy that the decision saw stays, whatever its source says now.
                found.reread[unit.unit_id].discard(row.hypothesis_id)
            elif row in respelt:
                found.counts["duplicate"] += 1
            elif row.role != "guardrail" and row.hypothesis_id not in contested:
                lone.append(row)
            else:
                copy = copy_of(unit, row, stamp)
                found.counts["duplicate"] += found.valid.setdefault(copy.copy_id, copy) is not copy
        found.bad += _entries(unit, bad, stamp)
    found.decided = {entry.hypothesis_id for entry in found.bad} & decided.keys()
    changed = [(row, used) for row, used in again if not repeats.adds_nothing(row, used)]
    found.revised = {row.hypothesis_id for row, _ in changed}
    changed += (pair for pair in again if repeats.is_read_otherwise(*pair))
    found.revisions = repeats.new_revisions(connection, changed, stamp)
    news = sum(one.announced for one in found.revisions)
    found.counts.update(revision=news, duplicate=len(again) - news)
    found.taken_back = repeats.taken_back(connection, results)
    return found


def _contested(connection: Connection, results: repeats.RowsByUnit) -> set[str]:
    """Return the hypotheses that have another row, in this read or in the ledger."""
    # Sorted, since a table of counts would take eight times the memory.
    ids = sorted(row.hypothesis_id for rows in results.values() for row in rows)
    return {key for key, later in pairwise(ids) if key == later} | intake.with_rows(connection, ids)


def copy_of(unit: UnitRead, row: Row, stamp: Stamp) -> Copy:
    return Copy(
        **part_of(row.as_result(stamp.run_id), Result),
        copy_id=copy_id(unit.unit_id, row),
        hypothesis_id=row.hypothesis_id,
        unit_id=unit.unit_id,
        raw=_text_of(row),
        status=CopyStatus.SPARE,
        withdrawn=False,
        run_id=stamp.run_id,
    )


def _fault_of(row: Row) -> Fault:
    if row.unreadable.keys() & {"row", "role"}:
        return Fault.MALFORMED
    uncomputable = "p_value" in row.unreadable and is_empty(row.cell("p_value"))
    return Fault.NO_P_VALUE if row.p_value is None and not uncomputable else Fault.OTHER


def _entries(unit: UnitRead, rows: Iterable[Row], stamp: Stamp) -> Iterator[Quarantined]:
    """Yield an entry for each bad row. Its id survives the row moving, even to another file."""
    seen: Counter[str] = Counter()
    for row in rows:
        raw = _text_of(row)
        cells = {name: str(row.cell(name)) for name in row.origin.columns}
        spelled = derive_id(row.hypothesis_id, raw if row.raw.defect else cells)
        seen[spelled] += 1
        names = row.family, row.team, row.experiment_id, row.variant, row.metric
        family, team, name, variant, metric = (shortened(one, _LONGEST_TEXT) for one in names)
        yield Quarantined(
            family=family,
            team=team,
            experiment_id=name,
            variant=variant,
            metric=metric,
            experiment_key=experiment_key(row.experiment_id),
            source=row.origin.label,
            position=row.raw.position,
            quarantine_id=derive_id(spelled, seen[spelled]),
            hypothesis_id=row.hypothesis_id,
            unit_id=unit.unit_id,
            version=row.version,
            role=row.role,
            fault=_fault_of(row),
            reason=storable("; ".join(row.reasons)),
            raw=raw,
            seen_at=stamp.at,
            run_id=stamp.run_id,
            commit_id=stamp.commit_id,
        )


def _text_of(row: Row) -> str:
    return storable(shortened(row.origin.table.text_of(row.raw), _LONGEST_TEXT))
