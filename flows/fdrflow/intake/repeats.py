"""Rows that the ledger has seen before: duplicates, and revisions that are never tested."""

from collections import Counter, defaultdict
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from datetime import timedelta
from itertools import chain
from typing import NamedTuple

from fdrflow.intake.copies import is_older, measurement
from fdrflow.intake.pull import UnitRead
from fdrflow.model.metrics import is_better, is_unstated
from fdrflow.model.names import (
    combined_id,
    derive_id,
    experiment_key,
    name_key,
    rounded,
    unrotated,
)
from fdrflow.model.records import CopyStatus, Result, Revision, Stamp, field_names, part_of
from fdrflow.model.registration import UNREPORTED
from fdrflow.model.verdicts import same_arm
from fdrflow.read.rows import Released, Row
from fdrstore.bulk import ROWS_HELD, pieces
from fdrstore.ledger import families, intake
from fdrstore.ledger.database import Connection
from fdrstore.ledger.intake import Sighting, Used

# A correction may move a completion time a little; an experiment that runs again takes longer.
_RERUN_AFTER = timedelta(days=7)

RowsByUnit = Mapping[UnitRead, Sequence[Row]]


def ids_of(row: Row) -> tuple[str, ...]:
    """Return the ids under which the ledger may know a row."""
    return (row.hypothesis_id, row.released.hypothesis_id) if row.released else (row.hypothesis_id,)


def keep_first_spellings(connection: Connection, results: RowsByUnit) -> None:
    """Give an arm and a metric the spelling under which their experiment has them already.

    Two spellings that stand side by side in one file are two arms, or two metrics.
    """

    def alike(row: Row | Sighting) -> tuple[str, ...]:
        return row.family, row.experiment_id, name_key(row.variant), name_key(row.metric)

    earlier: dict[tuple[str, ...], set[tuple[str, str]]] = defaultdict(set)
    for unit, rows in results.items():
        named = [row for row in rows if row.variant or row.metric]
        keys = {experiment_key(row.experiment_id) for row in named}
        stored = defaultdict(set)
        for one in intake.spellings(connection, keys, unit.unit_id):
            stored[alike(one)].add((one.variant, one.metric))
        own = {(row.family, row.experiment_id, row.variant, row.metric) for row in named}
        for row in named if stored or len(results) > 1 else ():
            key = alike(row)
            known = stored[key] | earlier[key]
            if (row.variant, row.metric) not in known:
                free = [one for one in known if (*key[:2], *one) not in own]
                row.respell(*min(free, default=(row.variant, row.metric)))
            earlier[key].add((row.variant, row.metric))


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
                if used and adds_nothing(row, used) and not is_read_otherwise(row, used):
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
                found[key] = replace(
                    combined[whole], p_value=None, effect=None, version=None, hypothesis_id=key
                )
    for unit, theirs in results.items():
        if unit.previous is not None:
            new = [row for row in theirs if not (row.reasons or row.hypothesis_id in found)]
            found |= _renamed(connection, new, reread[unit.unit_id])
    return found


def context_used(connection: Connection, rows: Sequence[Row]) -> dict[str, Used]:
    """Return the guardrails and secondary metrics that stood beside a decision, by hypothesis."""
    rows = [row for row in rows if row.role != "primary" and not row.reasons]
    copies = intake.copies_of_hypotheses(connection, (row.hypothesis_id for row in rows))
    chosen = [copy for copy in copies if copy.status == CopyStatus.CONTEXT]
    decided = defaultdict(list)
    for one in intake.decisions_of_experiments(connection, (c.experiment_key for c in chosen)):
        decided[one.experiment_key].append(one)
    found = {}
    for copy in chosen:
        if theirs := [one for one in decided[copy.experiment_key] if one.family == copy.family]:
            first = min(theirs, key=lambda one: (not same_arm(one, copy), one.epoch, one.sequence))
            found[copy.hypothesis_id] = _used(copy, first.decision_id, copy.hypothesis_id)
    return found


def _used(result: Result, decision_id: str, key: str) -> Used:
    shared = {name: getattr(result, name) for name in field_names(Used)[1:-1]}
    return Used(decision_id, **shared, hypothesis_id=key)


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
            found[row.hypothesis_id] = _used(old := same.pop(), old.decision_id, old.decision_id)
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
    tested = {key for one in earlier for key in _likenesses(one)}
    first = {key: copy.experiment_id for copy in waiting for key in _likenesses(copy)}
    accepted = {copy.hypothesis_id for copy in waiting}
    found = set()
    for unit, theirs in new.items():
        suspects = [row for row in theirs if alike[_roughly(row)] > 1]
        own = {row.experiment_id for row in unit.rows if suspects}
        for row in suspects:
            key = _likenesses(row)[row.origin.named_by_file]
            repeats = key in tested or first.setdefault(key, row.experiment_id) not in own
            if repeats and row.role == "primary" and row.hypothesis_id not in accepted:
                found.add(row)
    return found


def _roughly(row: Row | Result) -> int:
    """A cheap, small value that is equal wherever `_likenesses` are."""
    return hash((row.family, row.completed_at, rounded(row.p_value)))


def _likenesses(row: Row | Result) -> list[tuple[object, ...]]:
    """Return what a repeat shares: for a row with an id, and for one that a file's name names."""
    rest = row.family, name_key(row.variant), name_key(row.metric), *measurement(row)[1:]
    ids = row.experiment_id, unrotated(row.experiment_id)
    return [(by_file, name_key(one), *rest) for by_file, one in enumerate(ids)]


def adds_nothing(row: Row, used: Used) -> bool:
    same = _is_as_used(row, used) or (row.released is not None and _is_as_used(row.released, used))
    return same or is_older(row.version, used.version)


def _is_as_used(reading: Row | Released, used: Used) -> bool:
    return (
        used.p_value is not None
        and rounded(reading.p_value) == rounded(used.p_value)
        and rounded(reading.effect) == rounded(used.effect)
        and (not reading.effect or _has_direction_of(reading, used))
    )


def _revision_id(reading: Row | Released) -> str:
    result = rounded(reading.p_value), rounded(reading.effect), is_better(reading)
    return derive_id(reading.hypothesis_id, *result)


def _has_direction_of(reading: Row | Released, used: Used) -> bool:
    """A change of [metrics] is no change of the row."""
    says_the_same = (
        isinstance(reading, Row) and used.said.exact and reading.said[:2] == used.said[:2]
    )
    return says_the_same or reading.higher_is_better == used.higher_is_better


def is_read_otherwise(row: Row, used: Used) -> bool:
    """Say whether an unchanged row now gives a direction that its decision lacked, or the other."""
    if row.reasons or is_older(row.version, used.version):
        return False
    if row.said[:2] == (None, None) and rounded(row.effect) == rounded(used.effect):
        return False  # Any difference is that of [metrics], which a standing follows by itself.
    opposite = {is_better(row), is_better(used)} == {True, False}
    return opposite or (is_unstated(used.doubt) and row.direction_stated)


def new_revisions(
    connection: Connection, changed: Sequence[tuple[Row, Used]], stamp: Stamp
) -> list[Revision]:
    known = intake.known_revisions(
        connection, (k for row, _ in changed for k in _revision_ids(row))
    )
    new = {
        _revision_id(row): _revision(row, used, stamp)
        for row, used in reversed(changed)
        if known.isdisjoint(_revision_ids(row))
    }
    return list(new.values())


def taken_back(connection: Connection, results: RowsByUnit) -> list[Revision]:
    """Return the revisions that their own file or table has now replaced, or has given again."""
    rows = [row for theirs in results.values() for row in theirs if not row.reasons]
    stored = intake.revisions_from(connection, {row.origin.label for row in rows})
    revised, given = {one.experiment_id for one in stored}, defaultdict(set)
    for row in (row for row in rows if row.experiment_id in revised):
        for key in ids_of(row):
            given[row.origin.label, key].update(_revision_ids(row))
    changed = []
    for one in stored:
        now = given.get((one.source, one.hypothesis_id))
        if now and (one.revision_id not in now) != one.withdrawn:
            changed.append(replace(one, withdrawn=not one.withdrawn))
    return changed


def _revision_ids(row: Row) -> list[str]:
    """Under either direction, where only [metrics] gives it one."""
    readings: list[Row | Released] = [row, row.released] if row.released else [row]
    if row.said.row_higher is None and row.effect and row.said.source_higher is None:
        readings.append(replace(row, higher_is_better=not row.higher_is_better))
    return [_revision_id(one) for one in readings]


def _revision(row: Row, used: Used, stamp: Stamp) -> Revision:
    assert row.completed_at is not None
    started_afresh = row.started_at is not None and row.started_at > used.completed_at
    ended_later = not row.first_seen and row.completed_at - used.completed_at >= _RERUN_AFTER
    return Revision(
        **part_of(row.as_result(stamp.run_id), Result),
        revision_id=_revision_id(row),
        hypothesis_id=used.hypothesis_id,
        decision_id=used.decision_id,
        decided_p_value=used.p_value,
        decided_effect=used.effect,
        rerun=used.source != UNREPORTED
        and (started_afresh or (ended_later and not row.started_at)),
        withdrawn=False,
        announced=not adds_nothing(row, used),
        seen_at=stamp.at,
        run_id=stamp.run_id,
        commit_id=stamp.commit_id,
    )
