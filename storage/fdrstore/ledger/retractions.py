"""Taking decisions out of the ledger, which its triggers allow only beside their retractions."""

import math
from collections.abc import Iterable, Mapping, Sequence
from operator import attrgetter

import sqlalchemy as sa

from fdrflow.model.records import Batch, Copy, Decision, Epoch, Lost, Retraction, Revision
from fdrstore import bulk
from fdrstore.ledger.tables import (
    batches,
    copies,
    decisions,
    epochs,
    looks,
    lost,
    members,
    results,
    retractions,
    revisions,
    runs,
    watches,
)

_of_batch = attrgetter("family", "epoch", "batch")


def last_deciding_run(connection: sa.Connection, family: str | None) -> str | None:
    by_a_run = batches.c.run_id.in_(sa.select(runs.c.run_id))  # A registration has batches too.
    query = (
        sa.select(batches.c.run_id).where(by_a_run).order_by(batches.c.decided_at.desc()).limit(1)
    )
    run_id: str | None = connection.scalar(
        query.where(batches.c.family == family) if family else query
    )
    return run_id


def first_batches_of(connection: sa.Connection, run_id: str) -> dict[tuple[str, int], int]:
    """Return, by family and epoch, the first batch that a run decided or read a row of."""
    column = decisions.c
    combined = sa.select(members.c.decision_id).where(members.c.read_by == run_id)
    theirs = (
        (column.run_id == run_id) | (column.read_by == run_id) | column.decision_id.in_(combined)
    )
    # An experiment's p-value stands on the guardrails that had come by then.
    guarding = copies.c.read_by == run_id, copies.c.role == "guardrail"
    guarded = column.experiment_key.in_(sa.select(copies.c.experiment_key).where(*guarding))
    started = sa.select(runs.c.started_at).where(runs.c.run_id == run_id).scalar_subquery()
    theirs |= (column.claims > 0) & guarded & (column.decided_at >= started)
    query = sa.select(column.family, column.epoch, sa.func.min(column.batch)).where(theirs)
    found = list(connection.execute(query.group_by(column.family, column.epoch)))
    # Any later night may have stood on a look or a plan, even one that decided nothing.
    night = batches.c
    seen = sa.union(*(sa.select(t.c.family).where(t.c.read_by == run_id) for t in (looks, watches)))
    stood = (night.run_id == run_id) | (night.family.in_(seen) & (night.decided_at >= started))
    nights = sa.select(night.family, night.epoch, sa.func.min(night.batch)).where(stood)
    found += connection.execute(nights.group_by(night.family, night.epoch))
    return {
        (family, epoch): batch for family, epoch, batch in sorted(map(tuple, found), reverse=True)
    }


def batches_from(connection: sa.Connection, firsts: Mapping[tuple[str, int], int]) -> list[Batch]:
    """Return, in order, each of these epochs' batches from the given one on."""
    found = bulk.load_in(connection, Batch, batches.c.family, (family for family, _ in firsts))
    later = (one for one in found if one.batch >= firsts.get((one.family, one.epoch), math.inf))
    return sorted(later, key=_of_batch)


def decisions_in(connection: sa.Connection, some: Sequence[Batch]) -> list[Decision]:
    wanted = set(map(_of_batch, some))
    found = bulk.load_in(connection, Decision, decisions.c.commit_id, (o.commit_id for o in some))
    theirs = (one for one in found if _of_batch(one) in wanted)
    return sorted(theirs, key=attrgetter("family", "epoch", "sequence"))


def retract(
    connection: sa.Connection, undone: Sequence[Batch], retracted: Sequence[Retraction]
) -> None:
    """Take back the last batches of some epochs. `retracted` must be all their decisions."""
    bulk.store(connection, retractions, retracted)
    ids = [one.decision_id for one in retracted]
    bulk.delete_in(connection, decisions.c.decision_id, ids)
    bulk.delete_in(connection, members.c.decision_id, ids)
    _delete(connection, batches, undone)


def drop_rows_read_by(connection: sa.Connection, run_id: str, family: str | None) -> list[Copy]:
    """Forget the undecided rows and the evidence that a run brought in, and return those rows."""
    ours = [copies.c.family == family] * bool(family)
    dropped = bulk.load_in(connection, Copy, copies.c.read_by, [run_id], *ours)
    bulk.delete_in(connection, copies.c.copy_id, (one.copy_id for one in dropped))
    query = results.delete().where(results.c.run_id == run_id)
    connection.execute(query.where(results.c.family == family) if family else query)
    return dropped


def every_revision(connection: sa.Connection) -> list[Revision]:
    return bulk.load(connection, Revision, bulk.select_as(Revision, revisions))


def drop_revisions(connection: sa.Connection, dropped: Sequence[Revision]) -> None:
    bulk.delete_in(connection, revisions.c.revision_id, (one.revision_id for one in dropped))


def drop_epochs(connection: sa.Connection, dropped: Sequence[Epoch]) -> None:
    _delete(connection, epochs, dropped)


def _delete(connection: sa.Connection, table: sa.Table, records: Sequence[object]) -> None:
    key = table.primary_key.columns
    if records:
        statement = table.delete().where(*(one == sa.bindparam(one.name) for one in key))
        connection.execute(statement, [{c.name: getattr(r, c.name) for c in key} for r in records])


def was_undone(connection: sa.Connection, run_id: str) -> bool:
    theirs = (retractions.c.undone_run_id == run_id) | (retractions.c.decided_run_id == run_id)
    return (
        connection.scalar(sa.select(retractions.c.retraction_id).where(theirs).limit(1)) is not None
    )


def conclusive(connection: sa.Connection) -> list[Retraction]:
    """Return the verdicts to act on that were taken back, newest first."""
    query = bulk.select_as(Retraction, retractions).where(retractions.c.verdict != "inconclusive")
    newest_first = retractions.c.retracted_at.desc(), retractions.c.retraction_id
    return bulk.load(connection, Retraction, query.order_by(*newest_first))


def identities(connection: sa.Connection) -> set[tuple[str, str]]:
    """Return each retracted decision's id, with the run that had made it."""
    query = sa.select(retractions.c.decision_id, retractions.c.decided_run_id)
    return {(key, run_id) for key, run_id in connection.execute(query)}


def add(connection: sa.Connection, taken_back: Sequence[Retraction]) -> None:
    bulk.store(connection, retractions, taken_back)


def save_lost(connection: sa.Connection, verdicts: Sequence[Lost]) -> None:
    bulk.store_over(connection, lost.c.decision_id, verdicts)


def forget_lost(connection: sa.Connection, decision_ids: Iterable[str]) -> None:
    bulk.delete_in(connection, lost.c.decision_id, decision_ids)
