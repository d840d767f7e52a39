"""Sorting the rows that were read: valid, bad, revised, or of no further interest."""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import chain, compress, starmap

from fdrflow.intake import repeats
from fdrflow.intake.copies import copy_ids, status_if_chosen
from fdrflow.intake.pull import Claimed
from fdrflow.intake.registering import Registrar
from fdrflow.model.names import derive_id
from fdrflow.model.records import (
    Copy,
    Fault,
    Quarantined,
    Revision,
    Stamp,
)
from fdrflow.model.table import Mask, Table
from fdrflow.model.wording import shortened, storable
from fdrflow.read.cells import is_empty
from fdrflow.read.rows import Origin, Row, results_among
from fdrstore.ledger import intake
from fdrstore.ledger.database import Connection
from fdrstore.ledger.intake import Used
from fdrstore.sources.table import RawRow

_LONGEST_TEXT = 10_000


@dataclass(eq=False)
class Sorted:
    accepted: Table[Row]
    """Every valid result that was read, under the names and the time that it has in the ledger."""
    lone: Table[Copy]
    """The new rows that nothing can dispute. Only the others become records."""
    counts: Counter[str] = field(default_factory=Counter)
    """The rows that need no place in the ledger, and the revisions."""
    valid: dict[str, Copy] = field(default_factory=dict)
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


def sort_rows(
    connection: Connection, claimed: Claimed, read: Table[Row], registrar: Registrar, stamp: Stamp
) -> Sorted:
    is_result = results_among(read)
    results = repeats.keep_first_spellings(connection, read[is_result])
    results = repeats.keep_first_times(connection, results)
    reread: dict[str, set[str]] = {unit.unit_id: set() for unit in claimed.units}
    for unit_id, key in chain(repeats.known_as(results), repeats.known_as(read[~is_result])):
        reread[unit_id].add(key)
    rows = results[~repeats.unchanged(connection, results)]
    is_disputed = _disputed(connection, rows) | registrar.concerns(rows)
    disputed = list(rows[is_disputed])
    known = {one.unit_id: reread[one.unit_id] for one in claimed.units if one.previous is not None}
    decided = registrar.given_up(disputed) | repeats.results_used(connection, disputed, known)
    respelt = repeats.respelt(connection, rows, decided, read)
    disputed = list(compress(disputed, ~respelt[is_disputed]))
    unregistered = registrar.hold_unregistered(disputed, decided)
    found = Sorted(
        results[~(results.flags("reasons") | results.among("hypothesis_id", unregistered))],
        copies_of(rows[~(is_disputed | respelt)], stamp),
        reread=reread,
    )
    running = int(read.flags("running").sum())
    found.counts.update(
        running=running,
        context=len(read) - len(results) - running,
        duplicate=len(results) - len(rows) + int(respelt.sum()),
    )
    _sort_disputed(connection, disputed, decided, found, stamp)
    found.taken_back = repeats.taken_back(connection, found.accepted)
    return found


def _sort_disputed(
    connection: Connection,
    rows: Sequence[Row],
    decided: Mapping[str, Used],
    found: Sorted,
    stamp: Stamp,
) -> None:
    beside = repeats.context_used(connection, rows)
    again, bad, valid = [], [], []
    for row in rows:
        used = decided.get(row.hypothesis_id)
        if used and (repeats.adds_nothing(row, used) or not row.reasons):
            again.append((row, used))
        elif row.reasons:
            bad.append(row)
        elif (used := beside.get(row.hypothesis_id)) and not repeats.adds_nothing(row, used):
            again.append((row, used))
            # The copy that the decision saw stays, whatever its source says now.
            found.reread[row.unit_id].discard(row.hypothesis_id)
        else:
            valid.append(row)
    copies = copies_of(Table.of(Row, valid), stamp).firsts("copy_id")
    found.valid = {copy.copy_id: copy for copy in copies}
    found.bad = list(_entries(bad, stamp))
    found.decided = {entry.hypothesis_id for entry in found.bad} & decided.keys()
    changed = [(row, used) for row, used in again if not repeats.adds_nothing(row, used)]
    found.revised = {row.hypothesis_id for row, _ in changed}
    changed += (pair for pair in again if repeats.is_read_otherwise(*pair))
    found.revisions = repeats.new_revisions(connection, changed, stamp)
    news = sum(one.announced for one in found.revisions)
    found.counts.update(revision=news, duplicate=len(again) - news + len(valid) - len(copies))


def _disputed(connection: Connection, rows: Table[Row]) -> Mask:
    """Say which rows are bad, have another copy, or belong to an experiment that was decided."""
    stored = intake.with_rows(connection, rows.column("hypothesis_id"))
    decided = intake.with_decisions(connection, rows.distinct("experiment_key"))
    rivalled = rows.repeated("hypothesis_id") | rows.among("hypothesis_id", stored)
    doubtful = rows.flags("reasons") | rows.flags("released")
    return rivalled | doubtful | rows.among("experiment_key", decided)


def copies_of(rows: Table[Row], stamp: Stamp) -> Table[Copy]:
    """Each is the chosen copy of its hypothesis, until it is settled against others."""
    return rows.cast(
        Copy,
        copy_id=copy_ids(rows),
        raw=list(starmap(_text_of, rows.each("origin", "raw"))),
        status=list(map(status_if_chosen, rows.column("role"))),
        withdrawn=False,
        read_by=stamp.run_id,
        run_id=stamp.run_id,
    )


def _fault_of(row: Row) -> Fault:
    if row.unreadable.keys() & {"row", "role"}:
        return Fault.MALFORMED
    uncomputable = "p_value" in row.unreadable and is_empty(row.cell("p_value"))
    return Fault.NO_P_VALUE if row.p_value is None and not uncomputable else Fault.OTHER


def _entries(rows: Iterable[Row], stamp: Stamp) -> Iterator[Quarantined]:
    """Yield an entry for each bad row. Its id survives the row moving, even to another file."""
    seen: Counter[tuple[str, str]] = Counter()
    for row in rows:
        raw = _text_of(row.origin, row.raw)
        cells = {name: str(row.cell(name)) for name in row.origin.columns}
        spelled = derive_id(row.hypothesis_id, raw if row.raw.defect else cells)
        seen[row.unit_id, spelled] += 1
        names = row.family, row.team, row.experiment_id, row.variant, row.metric
        family, team, name, variant, metric = (shortened(one, _LONGEST_TEXT) for one in names)
        yield Quarantined(
            family=family,
            team=team,
            experiment_id=name,
            variant=variant,
            metric=metric,
            experiment_key=row.experiment_key,
            source=row.source,
            position=row.position,
            quarantine_id=derive_id(spelled, seen[row.unit_id, spelled]),
            hypothesis_id=row.hypothesis_id,
            unit_id=row.unit_id,
            version=row.version,
            role=row.role,
            fault=_fault_of(row),
            reason=storable("; ".join(row.reasons)),
            raw=raw,
            seen_at=stamp.at,
            run_id=stamp.run_id,
            commit_id=stamp.commit_id,
        )


def _text_of(origin: Origin, raw: RawRow) -> str:
    return storable(shortened(origin.table.text_of(raw), _LONGEST_TEXT))
