"""One transaction that retracts a run's decisions and the later ones that stood on them."""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace

from fdrflow import audiences
from fdrflow.audiences import announce
from fdrflow.config.keys import Config
from fdrflow.deciding.budget import Budget, Tally
from fdrflow.deciding.hypotheses import window_of
from fdrflow.deciding.replay import Replay, replay
from fdrflow.intake.copies import copy_ids
from fdrflow.intake.evidence import INTERPRETED, reinterpret
from fdrflow.intake.looks import watch_from
from fdrflow.model.errors import StorageError
from fdrflow.model.names import derive_id, hypothesis_id
from fdrflow.model.notices import ADVICE, SECOND_THOUGHTS
from fdrflow.model.records import (
    Batch,
    Copy,
    CopyStatus,
    Decision,
    Epoch,
    Member,
    Progress,
    Result,
    Retraction,
    Stamp,
    part_of,
)
from fdrflow.model.registration import UNREPORTED
from fdrflow.model.settings import Settings
from fdrflow.model.table import Table
from fdrflow.model.verdicts import latest_corrections
from fdrstore.ledger import (
    evidence,
    families,
    history,
    intake,
    notices,
    outbox,
    registrations,
    retractions,
    runs,
    watches,
)
from fdrstore.ledger.database import Connection
from fdrstore.records import Unit

_EpochKey = tuple[str, int]


@dataclass(frozen=True)
class Order:
    run_id: str
    family: str | None
    reason: str
    is_news: bool = True
    """False where a lost ledger had carried it out, and told people, already."""


@dataclass
class Reach:
    retracted: list[Retraction] = field(default_factory=list)
    to_read_again: int = 0
    """The rows that the undone run read, which must come from the sources once more."""
    restored: list[Copy] = field(default_factory=list)
    """The other rows, which wait in the ledger to be decided again."""
    revisions: int = 0
    batches: int = 0
    watches: int = 0

    @property
    def is_empty(self) -> bool:
        return not (self.batches or self.to_read_again or self.revisions or self.watches)


def rewind(connection: Connection, config: Config, order: Order, stamp: Stamp) -> Reach:
    first_batches = retractions.first_batches_of(connection, order.run_id)
    lost = retractions.drop_rows_read_by(connection, order.run_id, order.family)
    reach, revisions = Reach(), retractions.every_revision(connection)
    void = [r for r in revisions if r.run_id == order.run_id and order.family in (None, r.family)]
    corrections = latest_corrections(r for r in revisions if r.run_id != order.run_id)
    reach.watches = _forget_looks(connection, order)
    outbox.owe_warehouse(connection, "results", [order.run_id], stamp.at)

    firsts = {key: batch for key, batch in first_batches.items() if order.family in (None, key[0])}
    undone = retractions.batches_from(connection, firsts)
    decisions = retractions.decisions_in(connection, undone)
    members = history.members_of(connection, (one.decision_id for one in decisions))
    reach.batches = len(undone)
    reach.retracted = [
        _retraction(one, members.get(one.decision_id, ()), order, stamp) for one in decisions
    ]
    outbox.owe_warehouse(connection, "batches", (one.run_id for one in undone), stamp.at)
    retractions.retract(connection, undone, reach.retracted)

    units, misread = _units_by_label(intake.read_units(connection)), set()
    for row in _rows_behind(decisions, members):
        copy = _copy(row, units, stamp)
        if row.read_by == order.run_id:
            misread.add(copy.hypothesis_id)
        if corrected := corrections.get(copy.hypothesis_id):
            names = {name: getattr(row, name) for name in ("experiment_id", "variant", "metric")}
            reach.restored.append(_copy(replace(corrected[-1], **names), units, stamp))
        elif not row.is_look:  # A look is still in the ledger, unless this run read it.
            (lost if row.read_by == order.run_id else reach.restored).append(copy)
    places = {(one.family, one.epoch): one.places for one in reversed(undone)}
    _reopen_registrations(connection, places, decisions, stamp)
    _rewind_epochs(connection, places, undone)

    intake.save_copies(connection, _with_ids(reach.restored), ())
    ids = {one.decision_id for one in reach.retracted}
    void += (one for one in revisions if one.hypothesis_id in misread)
    retractions.drop_revisions(connection, void)
    evidence.save_awaited(connection, _with_ids(lost).replace(withdrawn=False))
    reach.to_read_again, reach.revisions = len(lost), len(void)
    if not reach.is_empty:
        _end_notices(connection, order, ids, stamp)
        runs.clear_marks(connection, ids)
        retractions.forget_lost(connection, ids)
        outbox.forget(connection, ids)
        intake.read_again(connection, stamp)
        runs.clear_marks(connection, [INTERPRETED])  # The restored rows, and every standing.
        reinterpret(connection, config)
        outbox.owe_warehouse(connection, "revisions", (one.run_id for one in void), stamp.at)
        _tell(connection, config, reach.retracted, stamp, is_news=order.is_news)
    return reach


def _forget_looks(connection: Connection, order: Order) -> int:
    """An experiment that has other looks is followed on, by the plan of the first of them."""
    concerned = watches.drop_read_by(connection, order.run_id, order.family)
    dropped = {one.watch_id: one for one in concerned if one.read_by == order.run_id}
    left = watches.looks_of(
        connection, {one.experiment_key for one in dropped.values()}, latest=False
    )
    latest_first = sorted(left, key=lambda one: one.completed_at, reverse=True)
    again = {one.watch_id: one for one in (watch_from(look, look.read_by) for look in latest_first)}
    watches.save(connection, [one for key, one in again.items() if key in dropped])
    return len(concerned)


def _retraction(
    decision: Decision, members: Sequence[Member], order: Order, stamp: Stamp
) -> Retraction:
    return Retraction(
        **part_of(replace(decision, run_id=stamp.run_id, commit_id=stamp.commit_id), Decision),
        retraction_id=derive_id(decision.decision_id, decision.commit_id),
        decided_run_id=decision.run_id,
        decided_commit_id=decision.commit_id,
        undone_run_id=order.run_id,
        reason=order.reason,
        retracted_at=stamp.at,
        combined_rows=[[one.variant, one.metric, one.p_value, one.effect] for one in members],
    )


def _rows_behind(
    decisions: Sequence[Decision], members: Mapping[str, list[Member]]
) -> Iterator[Result]:
    """Yield the rows that came from a source. What only stood in for one comes back by itself."""
    for decision in decisions:
        theirs: Sequence[Result] = [decision]
        if decision.members:
            theirs = [one for one in members.get(decision.decision_id, ()) if not one.quarantined]
        yield from (row for row in theirs if row.source != UNREPORTED)


def _units_by_label(units: Mapping[str, Unit]) -> dict[str, str]:
    return {unit.marker.label or unit.source: key for key, unit in units.items()}


def _copy(row: Result, units: Mapping[str, str], stamp: Stamp) -> Copy:
    # It counts as gone from its source, so that it gives way if the source now has another result.
    return Copy(
        **part_of(replace(row, role="primary"), Result),
        copy_id="",
        hypothesis_id=hypothesis_id(
            row.family, row.experiment_id, row.variant, row.metric, "primary"
        ),
        unit_id=units.get(row.source, ""),
        raw="",
        status=CopyStatus.WAITING,
        withdrawn=True,
        run_id=stamp.run_id,
    )


def _reopen_registrations(
    connection: Connection,
    places: Mapping[_EpochKey, int],
    decisions: Sequence[Decision],
    stamp: Stamp,
) -> None:
    """Reopen those whose decision is gone, and unfix the thresholds that stood on one."""
    ids, changed = {one.decision_id for one in decisions}, []
    for stored in registrations.of_families(connection, (family for family, _ in places)):
        one = stored
        if one.decision_id in ids:
            status = Progress.WITHDRAWN if one.withdrawn_at else Progress.RUNNING
            one = replace(one, decision_id=None, status=status)
        if (one.place or 0) > places.get((one.family, one.epoch or 0), math.inf):
            one = replace(one, place=None, level=None, threshold=None, fixed=False)
        changed += [one] if one != stored else []
    registrations.save(connection, changed, stamp.at)


def _rewind_epochs(
    connection: Connection, places: Mapping[_EpochKey, int], undone: Sequence[Batch]
) -> None:
    """Leave each epoch as its remaining decisions do. With none, its settings are free."""
    names = {family for family, _ in places}
    epochs = {(o.family, o.epoch): o for o in families.all_epochs(connection) if o.family in names}
    emptied = {(one.family, one.epoch) for one in undone if one.batch == 1 and not one.places}
    kept = (replace(epochs[key], places=places[key]) for key in sorted(places.keys() - emptied))
    epochs |= {(one.family, one.epoch): one for one in map(_rewound, replay(connection, kept))}
    histories: dict[str, list[Epoch]] = defaultdict(list)
    for key, epoch in epochs.items():
        if key in emptied:
            epoch = Epoch(*key, epoch.started_at, epoch.reason)
        theirs = histories[epoch.family]
        if key in places and theirs and not epoch.decided_through:
            epoch.decided_through = theirs[-1].decided_through
        theirs.append(epoch)

    thresholds, dropped = dict[str, float](), list[Epoch]()
    for theirs in histories.values():
        if stored := theirs[-1].settings:
            deposits = Budget.of(theirs[-1], Settings(**stored)).deposits
            thresholds |= {key: one.threshold for key, one in deposits.items()}
        # Of the empty epochs that end a family's history, only the first still marks a restart.
        while theirs and not theirs[-1].settings and (len(theirs) == 1 or not theirs[-2].settings):
            dropped.append(theirs.pop())
        if len(theirs) > 1 and not theirs[-1].settings:
            theirs[-1] = replace(theirs[-1], decided_through=theirs[-2].decided_through)
    watches.reset_thresholds(connection, names, thresholds)
    retractions.drop_epochs(connection, dropped)
    families.save_epochs(connection, [one for theirs in histories.values() for one in theirs])


def _rewound(replayed: Replay) -> Epoch:
    epoch, kept, through = replayed.epoch, replayed.stored, None
    if replayed.differences:
        raise StorageError(
            f"the earlier decisions of {epoch.family} differ from their replay, so nothing was "
            "undone. Run `fdrflow verify` to see which, and restore the ledger from a backup"
        )
    tally, settings = Tally(), Settings(**epoch.settings or {})
    for batch in replayed.batches.values():
        start, last = kept.at("window_start", batch)[0], kept.at("completed_at", batch)[-1]
        tally = tally.after(kept, batch)
        through = (
            max(start, last) if settings.batch == "run" else window_of(start, settings, None)[1]
        )
    if replayed.summaries:
        through = replayed.summaries[-1].through or through
    return replace(epoch, tally=tally._asdict(), decided_through=through)


def _with_ids(copies: Sequence[Copy]) -> Table[Copy]:
    table = Table.of(Copy, copies)
    return table.replace(copy_id=copy_ids(table))


def _end_notices(
    connection: Connection, order: Order, decision_ids: set[str], stamp: Stamp
) -> None:
    over = [
        one
        for one in notices.warnings(connection)
        if (one.run_id == order.run_id and order.family in (None, one.family))
        or (one.kind in SECOND_THOUGHTS and one.subject in decision_ids)
    ]
    notices.resolve(connection, over, stamp.at)
    notices.forget(connection, (one for one in over if one.kind in ADVICE))  # To be told afresh.


def _tell(
    connection: Connection,
    config: Config,
    retracted: list[Retraction],
    stamp: Stamp,
    *,
    is_news: bool,
) -> None:
    outbox.owe_warehouse(connection, "decisions", (o.decided_run_id for o in retracted), stamp.at)
    outbox.owe_warehouse(connection, "retractions", (one.run_id for one in retracted), stamp.at)
    if not is_news:
        return
    announce(connection, config, stamp, retracted)
    if audiences.were_emitted(connection) and any(map(audiences.is_event, retracted)):
        audiences.owe_events(connection, stamp)
