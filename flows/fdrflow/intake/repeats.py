"""Rows that the ledger has seen before: duplicates, and revisions that are never tested."""

from collections import Counter, defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import astuple, replace
from datetime import datetime, timedelta
from itertools import chain, groupby, starmap
from operator import attrgetter
from typing import Any

import numpy as np

from fdrflow.intake.copies import is_older, measurement
from fdrflow.model.metrics import is_better, is_unstated
from fdrflow.model.names import (
    combined_id,
    derive_id,
    name_key,
    rounded,
    unrotated,
)
from fdrflow.model.records import CopyStatus, Result, Revision, Stamp, field_names
from fdrflow.model.registration import UNREPORTED
from fdrflow.model.table import Mask, Table
from fdrflow.model.verdicts import same_arm
from fdrflow.read.rows import Released, Row
from fdrstore.bulk import ROWS_HELD
from fdrstore.ledger import families, intake
from fdrstore.ledger.database import Connection
from fdrstore.ledger.intake import Sighting, Used

# A correction may move a completion time a little; an experiment that runs again takes longer.
_RERUN_AFTER = timedelta(days=7)

_AS_DECIDED = ("p_value", "effect", "higher_is_better", "doubt")
_Names = tuple[str, str, str, str]


def ids_of(row: Row) -> tuple[str, ...]:
    """Return the ids under which the ledger may know a row."""
    return row.hypothesis_id, *(then.hypothesis_id for then in row.released)


def keep_first_spellings(connection: Connection, rows: Table[Row]) -> Table[Row]:
    """Give an arm and a metric the spelling under which their experiment has them already.

    Two spellings that stand side by side in one file are two arms, or two metrics.
    """

    def alike(names: _Names) -> _Names:
        return *names[:2], name_key(names[2]), name_key(names[3])

    positions = np.flatnonzero(rows.flags("variant") | rows.flags("metric"))
    named, mended = rows[positions], dict[int, _Names]()
    spelt, units = list(named.each(*field_names(Sighting))), named.grouped("unit_id")
    earlier: dict[_Names, set[_Names]] = defaultdict(set)
    for unit_id, theirs in units.items():
        stored = defaultdict(set)
        for one in intake.spellings(connection, named.at("experiment_key", theirs), unit_id):
            stored[alike(astuple(one))].add(astuple(one))
        own = {spelt[index] for index in theirs}
        for index in theirs if stored or len(units) > 1 else ():
            key = alike(names := spelt[index])
            if names not in (known := stored[key] | earlier[key]) and known - own:
                names = mended[positions[index]] = min(known - own)
            earlier[key].add(names)
    changed = list(rows[list(mended)])
    for row, names in zip(changed, mended.values(), strict=True):
        row.variant, row.metric = names[2:]
        row.derive_ids()
    return rows.updated(list(mended), changed)


def keep_first_times(connection: Connection, rows: Table[Row]) -> Table[Row]:
    """Keep a waiting row in its window, where only the moment or manner of reading has changed."""
    movable, times = rows[rows.flags("first_seen") | rows.flags("released")], defaultdict(set)
    for copy in intake.copies_of_hypotheses(connection, (key for _, key in known_as(movable))):
        times[copy.hypothesis_id].add(copy.completed_at)

    def first(
        at: datetime, key: str, first_seen: bool, released: Sequence[Released]
    ) -> datetime | None:
        if first_seen and key in times:
            return min(times[key])
        kept = (one for one in released if one.completed_at in times.get(one.hypothesis_id, ()))
        return next((one.completed_at for one in kept), at)

    if not times:
        return rows
    given = rows.each("completed_at", "hypothesis_id", "first_seen", "released")
    return rows.replace(completed_at=list(starmap(first, given)))


def known_as(rows: Table[Row]) -> Iterator[tuple[str, str]]:
    """Yield each row's unit with each of its `ids_of`."""
    for unit_id, key, released in rows.each("unit_id", "hypothesis_id", "released"):
        yield unit_id, key
        for then in released:
            yield unit_id, then.hypothesis_id


def unchanged(connection: Connection, rows: Table[Row]) -> Mask:
    """Say which rows are just as their decisions used them. A long history is taken in pieces."""
    as_used, same = attrgetter(*_AS_DECIDED), np.zeros(len(rows), np.bool_)
    for start in range(0, len(rows), ROWS_HELD):
        some = rows[start : start + ROWS_HELD]
        if used := intake.results_used(connection, ids := some.column("hypothesis_id")):
            pairs = zip(ids, some.each(*_AS_DECIDED), strict=True)
            same[start : start + ROWS_HELD] = [
                k in used and as_used(used[k]) == v for k, v in pairs
            ]
    return same


def results_used(
    connection: Connection, rows: Sequence[Row], reread: Mapping[str, set[str]]
) -> dict[str, Used]:
    """Return, by each decided row's hypothesis, the result that its decision used.

    `reread` has every hypothesis of each unit that an earlier run has read too.
    """
    found = intake.results_used(connection, {key for row in rows for key in ids_of(row)})
    for row in rows:
        for then in row.released:
            if used := found.get(then.hypothesis_id):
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
    for unit_id, theirs in groupby(rows, attrgetter("unit_id")):
        if unit_id in reread:
            new = [row for row in theirs if not (row.reasons or row.hypothesis_id in found)]
            found |= _renamed(connection, new, reread[unit_id])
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
    keys = (row.experiment_key for row in rows)
    vanished = defaultdict(list)
    for decision in intake.decisions_of_experiments(connection, keys):
        if decision.decision_id not in read:
            vanished[decision.source, decision.family, measurement(decision)].append(decision)
    found = {}
    for row in rows if vanished else ():
        if same := vanished.get((row.source, row.family, measurement(row))):
            found[row.hypothesis_id] = _used(old := same.pop(), old.decision_id, old.decision_id)
    return found


def respelt(
    connection: Connection, rows: Table[Row], decided: Collection[str], read: Table[Row]
) -> Mask:
    """Say which new rows repeat a result and its time under another spelling of its id.

    Two spellings that arrive side by side in one file, as `read` has it, are two experiments.
    """
    positions = np.flatnonzero(~(rows.flags("reasons") | rows.among("hypothesis_id", decided)))
    new, found = rows[positions], np.zeros(len(rows), np.bool_)
    closed = {name: e.decided_through for name, e in families.current_epochs(connection).items()}
    # Only a row from a window that was decided can repeat a decision.
    ends = set(new.each("family", "completed_at")) if closed else ()
    times = {at for family, at in ends if (through := closed.get(family)) and at <= through}
    earlier = intake.decisions_completed_at(connection, times)
    waiting = families.waiting_rows(connection, new.distinct("family"))
    if not (earlier or waiting or len(new.distinct("unit_id")) > 1):
        return found
    rough = [_roughly(earlier), _roughly(waiting), _roughly(new)]
    alike = Counter(chain(*rough))
    of_earlier, of_waiting, suspects = (
        np.array([alike[k] > 1 for k in one], np.bool_) for one in rough
    )
    tested = {key for one in earlier[of_earlier] for key in _likenesses(one)}
    first = {key: one.experiment_id for one in waiting[of_waiting] for key in _likenesses(one)}
    accepted = waiting.distinct("hypothesis_id")
    own = set(read.each("unit_id", "experiment_id")) if suspects.any() else set()
    for position, row in zip(positions[suspects], new[suspects], strict=True):
        key = _likenesses(row)[row.origin.named_by_file]
        repeats = (
            key in tested or (row.unit_id, first.setdefault(key, row.experiment_id)) not in own
        )
        found[position] = repeats and row.role == "primary" and row.hypothesis_id not in accepted
    return found


def _roughly(rows: Table[Any]) -> list[int]:
    """Cheap, small values that are equal wherever `_likenesses` are."""
    values = rows.each("family", "completed_at", "p_value")
    return [hash((family, at, rounded(p))) for family, at, p in values]


def _likenesses(row: Row | Result) -> list[tuple[object, ...]]:
    """Return what a repeat shares: for a row with an id, and for one that a file's name names."""
    rest = row.family, name_key(row.variant), name_key(row.metric), *measurement(row)[1:]
    ids = row.experiment_id, unrotated(row.experiment_id)
    return [(by_file, name_key(one), *rest) for by_file, one in enumerate(ids)]


def adds_nothing(row: Row, used: Used) -> bool:
    same = _is_as_used(row, used) or any(_is_as_used(then, used) for then in row.released)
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


def taken_back(connection: Connection, valid: Table[Row]) -> list[Revision]:
    """Return the revisions that their own file or table has now replaced, or has given again."""
    stored, given = intake.revisions_from(connection, valid.distinct("source")), defaultdict(set)
    for row in valid[valid.among("experiment_id", {one.experiment_id for one in stored})]:
        for key in ids_of(row):
            given[row.source, key].update(_revision_ids(row))
    changed = []
    for one in stored:
        now = given.get((one.source, one.hypothesis_id))
        if now and (one.revision_id not in now) != one.withdrawn:
            changed.append(replace(one, withdrawn=not one.withdrawn))
    return changed


def _revision_ids(row: Row) -> list[str]:
    """Under either direction, where only [metrics] gives it one."""
    readings: list[Row | Released] = [row, *row.released]
    if row.said.row_higher is None and row.effect and row.said.source_higher is None:
        readings.append(replace(row, higher_is_better=not row.higher_is_better))
    return [_revision_id(one) for one in readings]


def _revision(row: Row, used: Used, stamp: Stamp) -> Revision:
    assert row.completed_at is not None
    started_afresh = row.started_at is not None and row.started_at > used.completed_at
    ended_later = (
        not (row.first_seen or used.is_look)
        and row.completed_at - used.completed_at >= _RERUN_AFTER
    )
    return Revision(
        **{name: getattr(row, name) for name in field_names(Result) if name != "read_by"},
        read_by=stamp.run_id,
        revision_id=_revision_id(row),
        hypothesis_id=used.hypothesis_id,
        decision_id=used.decision_id,
        decided_p_value=used.p_value,
        decided_effect=used.effect,
        rerun=used.source != UNREPORTED
        and (started_afresh or (ended_later and not row.started_at)),
        withdrawn=False,
        announced=not (adds_nothing(row, used) or (used.is_look and used.p_value is not None)),
        seen_at=stamp.at,
        run_id=stamp.run_id,
        commit_id=stamp.commit_id,
    )
