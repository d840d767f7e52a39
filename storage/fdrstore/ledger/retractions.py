"""The decisions that were taken back."""

from collections.abc import Collection, Sequence

import sqlalchemy as sa
from sqlmodel import col

from fdrflow.model.records import Retraction
from fdrstore import bulk
from fdrstore.ledger import outbox
from fdrstore.ledger.tables import Retractions


def add(connection: sa.Connection, taken_back: Sequence[Retraction]) -> list[Retraction]:
    """Keep the retractions that are new, and return those.

    An undo can restore a decision that was superseded, and so has been taken back before.
    """
    ids = (retraction.retraction_id for retraction in taken_back)
    known = bulk.stored_keys(connection, Retractions.retraction_id, ids)
    new = [retraction for retraction in taken_back if retraction.retraction_id not in known]
    bulk.store(connection, Retractions, new)
    for retraction in new[:1]:
        outbox.queue_for_warehouse(
            connection, "retractions", [retraction.run_id], retraction.retracted_at
        )
    return new


def made_in(connection: sa.Connection, commit_ids: Collection[str]) -> list[Retraction]:
    return bulk.load_in(connection, Retraction, Retractions.commit_id, commit_ids)


def of_keys(connection: sa.Connection, keys: Collection[int]) -> list[Retraction]:
    return bulk.load_in(connection, Retraction, Retractions.experiment_key, keys)


def was_undone(connection: sa.Connection, run_id: str) -> bool:
    """Say whether an undo has taken back a run, or a decision that it made."""
    is_its = (col(Retractions.undone_run_id) == run_id) | (
        col(Retractions.decided_run_id) == run_id
    )
    return bool(
        bulk.count(connection, Retractions, is_its, col(Retractions.undone_run_id).is_not(None))
    )


def conclusive(connection: sa.Connection) -> list[Retraction]:
    """Return the verdicts to act on that were taken back, newest first."""
    query = bulk.select_as(Retraction, Retractions).where(
        col(Retractions.verdict) != "inconclusive"
    )
    newest_first = col(Retractions.retracted_at).desc(), col(Retractions.retraction_id)
    return bulk.load(connection, Retraction, query.order_by(*newest_first))
