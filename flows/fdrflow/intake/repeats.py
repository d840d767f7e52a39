"""Rows that the ledger has seen before: duplicates, and revisions that are never tested."""

from collections import Counter, defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from datetime import timedelta
from itertools import chain
from typing import NamedTuple

from fdrflow.intake.copies import is_older, measurement
from fdrflow.intake.pull import UnitRead
from fdrflow.model import second_thoughts as thoughts
from fdrflow.model.metrics import is_better
from fdrflow.model.names import combined_id, derive_id, experiment_key, loose_id, rounded
from fdrflow.model.records import Notice, Result, Revision, Stamp, part_of
from fdrflow.model.registration import UNREPORTED
from fdrflow.model.verdicts import Verdict
from fdrflow.read.rows import Released, Row
from fdrstore.bulk import ROWS_HELD, pieces
from fdrstore.ledger import families, intake
from fdrstore.ledger.database import Connection
from fdrstore.ledger.intake import Used

# A correction may move a completion time a little; an experiment that runs again takes longer.
_RERUN_AFTER = timedelta(days=7)

RowsByUnit = Mapping[UnitRead, Sequence[Row]]


def ids_of(row: Row) -> tuple[str, ...]:
    """Return the ids under which the ledger may know a row."""
    return (row.hypothesis_id, row.released.hypothesis_id) if row.released else (row.hypothesis_id,)


def keep_first_times(connection: Connection, rows: Sequence[Row]) -> None:
    """Keep a waiting row in its window, where only the moment or manner of reading has changed."""
    movable = [row for row in rows if row.first_seen or row.released]
    times = defaultdict(set)
    for copy in intake.copies_of_hypotheses(
        connection, (k for row in movable for k in ids_of(row))
    ):
        times[copy.hypothesis_id].add(copy.completed_at)
    for row in movable:
        if row.first_seen and times[row.hypothesis_id]:
            row.completed_at = min(times[row.hypothesis_id])
        elif row.released and row.released.completed_at in times[row.released.hypothesis_id]:
            row.completed_at = row.released.completed_at


class Sifted(NamedTuple):
    results: RowsByUnit
    """The rows that are of further interest."""
    used: dict[str, Used]
    """For those of them that are decided, under any of their ids."""
    unchanged: list[str]
    """The hypothesis of each other row, which only repeats its decision."""


def sift(connection: Connection, results: RowsByUnit) -> Sifted:
    """Look up decisions a piece at a time, so that a long history read again is never held."""
    kept: dict[UnitRead, list[Row]] = {unit: [] for unit in results}
    sifted = Sifted(kept, {}, [])
    for unit, rows in results.items():
        for some in pieces(rows, ROWS_HELD):
            found = intake.results_used(connection, {key for row in some for key in ids_of(row)})
            if not found:
                kept[unit] += some
                continue
            for row in some:
                used = found.get(row.hypothesis_id)
                if used and adds_nothing(row, used) and not _is_telling(row, used):
                    sifted.unchanged.append(row.hypothesis_id)
                else:
                    kept[unit].append(row)
                    sifted.used.update((key, found[key]) for key in ids_of(row) if key in found)
    return sifted


def results_used(
    connection: Connection, sifted: Sifted, reread: Mapping[str, set[str]]
) -> dict[str, Used]:
    """Return, by each decided row's hypothesis, the result that its decision used."""
    results, found = sifted.results, dict(sifted.used)
    rows = [row for theirs in results.values() for row in theirs]
    for row in rows:
        if row.released and (used := found.get(row.released.hypothesis_id)):
            found.setdefault(row.hypothesis_id, used)
    if intake.any_combined(connection):
        # An arm that turns up after its experiment was decided as a whole is not tested.
        wholes = {
            row.hypothesis_id: combined_id(row.family, row.experiment_id)
            for row in rows
            if row.role == "primary" and row.hypothesis_id not in found
        }
        combined = intake.results_used(connection, set(wholes.values()))
        for key, whole in wholes.items():
            if whole in combined:
                found[key] = replace(combined[whole], p_value=None, effect=None, version=None)
    for unit, theirs in results.items():
        if unit.previous is not None:
            new = [row for row in theirs if not (row.reasons or row.hypothesis_id in found)]
            found |= _renamed(connection, new, reread[unit.unit_id])
    return found


def _renamed(connection: Connection, rows: list[Row], read: Collection[str]) -> dict[str, Used]:
    """Find decided results that their file or table now gives under another variant or metric.

    `rows` are undecided by their names, and `read` is every hypothesis that the source now has.
    """
    keys = (experiment_key(row.experiment_id) for row in rows)
    vanished = defaultdict(list)
    for decision in intake.decisions_of_experiments(connection, keys):
        if decision.decision_id not in read:
            vanished[decision.source, decision.family, measurement(decision)].append(decision)
    found = {}
    for row in rows if vanished else ():
        if same := vanished.get((row.origin.label, row.family, measurement(row))):
            found[row.hypothesis_id] = Used(**part_of(same.pop(), Used))
    return found


def respelt(connection: Connection, results: RowsByUnit, decided: Collection[str]) -> set[Row]:
    """Find new rows that repeat a result and its time under another spelling of its id.

    Two spellings that arrive side by side in one file are two experiments.
    """
    new = {
        unit: [row for row in rows if not (row.reasons or row.hypothesis_id in decided)]
        for unit, rows in results.items()
    }
    rows = [row for theirs in new.values() for row in theirs]
    closed = {name: e.decided_through for name, e in families.current_epochs(connection).items()}
    # Only a row from a window that was decided can repeat a decision.
    times = {
        row.completed_at
        for row in rows
        if row.completed_at and (through := closed.get(row.family)) and row.completed_at <= through
    }
    earlier = intake.decisions_completed_at(connection, times)
    waiting = families.waiting_rows(connection, {row.family for row in rows})
    if not (earlier or waiting or len(new) > 1):
        return set()
    alike = Counter(map(_roughly, chain[Row | Result](earlier, waiting, rows)))
    tested = {_loosely(one) for one in earlier}
    first = {_loosely(copy): copy.experiment_id for copy in waiting}
    accepted = {copy.hypothesis_id for copy in waiting}
    found = set()
    for unit, theirs in new.items():
        suspects = [row for row in theirs if alike[_roughly(row)] > 1]
        own = {row.experiment_id for row in unit.rows if suspects}
        for row in suspects:
            key = _loosely(row)
            repeats = key in tested or first.setdefault(key, row.experiment_id) not in own
            if repeats and row.role == "primary" and row.hypothesis_id not in accepted:
                found.add(row)
    return found


def _roughly(row: Row | Result) -> int:
    """A cheap, small value that is equal wherever `_loosely` is."""
    return hash((row.family, row.completed_at, rounded(row.p_value)))


def _loosely(row: Row | Result) -> tuple[object, ...]:
    return row.family, loose_id(row.experiment_id), row.variant, row.metric, *measurement(row)[1:]


def adds_nothing(row: Row, used: Used) -> bool:
    same = _is_as_used(row, used) or (row.released is not None and _is_as_used(row.released, used))
    return same or is_older(row.version, used.version)


def _is_as_used(reading: Row | Released, used: Used) -> bool:
    return (
        used.p_value is not None
        and rounded(reading.p_value) == rounded(used.p_value)
        and rounded(reading.effect) == rounded(used.effect)
        and (not reading.effect or reading.higher_is_better == used.higher_is_better)
    )


def new_revisions(
    connection: Connection, changed: Sequence[tuple[Row, Used]], stamp: Stamp
) -> list[Revision]:
    ids = {row: [_revision_id(one) for one in (row, row.released) if one] for row, _ in changed}
    known = intake.known_revisions(connection, (key for keys in ids.values() for key in keys))
    new = {
        ids[row][0]: _revision(row, used, stamp)
        for row, used in reversed(changed)
        if known.isdisjoint(ids[row])
    }
    return list(new.values())


def _revision_id(reading: Row | Released) -> str:
    result = rounded(reading.p_value), rounded(reading.effect), is_better(reading)
    return derive_id(reading.hypothesis_id, *result)


def _revision(row: Row, used: Used, stamp: Stamp) -> Revision:
    assert row.completed_at is not None and row.p_value is not None
    started_afresh = row.started_at is not None and row.started_at > used.completed_at
    ended_later = not row.first_seen and row.completed_at - used.completed_at >= _RERUN_AFTER
    return Revision(
        family=row.family,
        team=row.team,
        experiment_id=row.experiment_id,
        variant=row.variant,
        metric=row.metric,
        experiment_key=experiment_key(row.experiment_id),
        source=row.origin.label,
        position=row.raw.position,
        revision_id=_revision_id(row),
        decision_id=used.decision_id,
        decided_p_value=used.p_value,
        decided_effect=used.effect,
        p_value=row.p_value,
        effect=row.effect,
        higher_is_better=row.higher_is_better,
        rerun=used.source != UNREPORTED
        and (started_afresh or (ended_later and not row.started_at)),
        seen_at=stamp.at,
        run_id=stamp.run_id,
        commit_id=stamp.commit_id,
    )


def _is_telling(row: Row, used: Used) -> bool:
    opposite = {is_better(row), is_better(used)} == {True, False}
    return opposite or bool(used.doubt and row.direction_stated)


def second_thoughts(
    connection: Connection, again: Sequence[tuple[Row, Used]], revisions: Sequence[Revision]
) -> Iterator[Notice]:
    """Yield a notice for each discovery whose row now points another way, or any way at last."""
    telling = [(row, used) for row, used in again if _is_telling(row, used)]
    decisions = intake.decisions_by_id(connection, (used.decision_id for _, used in telling))
    new = {revision.revision_id for revision in revisions}
    for row, used in telling:
        decision = decisions[used.decision_id]
        if decision.verdict == Verdict.INCONCLUSIVE or is_older(row.version, used.version):
            continue
        if _revision_id(row) in new and is_better(row) is not is_better(used):
            yield thoughts.reversal(decision, _revision_id(row))
        same_size = adds_nothing(row, used) or rounded(row.effect) == rounded(used.effect)
        drove_it = row.hypothesis_id == decision.decision_id or used.effect == decision.effect
        as_before = adds_nothing(row, used) or used.doubt
        if same_size and drove_it and as_before and (notice := thoughts.pointing(decision, row)):
            yield notice
