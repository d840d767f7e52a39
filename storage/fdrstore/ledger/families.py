"""What the ledger knows of each family: its epochs, its waiting rows and its decisions."""

from collections.abc import Collection, Iterable, Sequence
from typing import Any

import sqlalchemy as sa

from fdrflow.model.records import (
    Batch,
    Copy,
    CopyStatus,
    Decision,
    Epoch,
    Member,
    Quarantined,
    part_of,
)
from fdrflow.model.table import Table
from fdrstore import bulk
from fdrstore.ledger import evidence
from fdrstore.ledger.intake import results_used
from fdrstore.ledger.tables import batches, copies, decisions, epochs, members, quarantine


def current_epochs(connection: sa.Connection) -> dict[str, Epoch]:
    """Return each family's latest epoch, without the procedure's state."""
    columns = bulk.select_as(Epoch, epochs).selected_columns
    query = sa.select(*(sa.null() if one.name.endswith("state") else one for one in columns))
    return {one.family: one for one in bulk.load(connection, Epoch, query.where(_is_latest()))}


def frozen_settings(connection: sa.Connection) -> dict[tuple[str, int], dict[str, Any] | None]:
    query = sa.select(epochs.c.family, epochs.c.epoch, epochs.c.settings)
    return {(family, epoch): settings for family, epoch, settings in connection.execute(query)}


def epochs_with_state(connection: sa.Connection, families: Iterable[str]) -> dict[str, Epoch]:
    found = bulk.load_in(connection, Epoch, epochs.c.family, families, _is_latest())
    return {epoch.family: epoch for epoch in found}


def all_epochs(connection: sa.Connection) -> list[Epoch]:
    found = bulk.load(connection, Epoch, bulk.select_as(Epoch, epochs))
    return sorted(found, key=lambda epoch: (epoch.family, epoch.epoch))


def save_epochs(connection: sa.Connection, changed: Sequence[Epoch]) -> None:
    keys = sa.select(epochs.c.family, epochs.c.epoch)
    names = (epoch.family for epoch in changed)
    stored = set(map(tuple, bulk.rows_in(connection, keys, epochs.c.family, names)))
    for epoch in changed:
        if (epoch.family, epoch.epoch) in stored:
            same = epochs.c.family == epoch.family, epochs.c.epoch == epoch.epoch
            connection.execute(epochs.update().where(*same), part_of(epoch, Epoch))
    bulk.store(
        connection, epochs, [one for one in changed if (one.family, one.epoch) not in stored]
    )


def count_waiting(connection: sa.Connection) -> dict[str, int]:
    query = sa.select(copies.c.family, sa.func.count()).where(copies.c.status == CopyStatus.WAITING)
    return {family: count for family, count in connection.execute(query.group_by(copies.c.family))}  # noqa: C416


def waiting_rows(connection: sa.Connection, families: Iterable[str]) -> Table[Copy]:
    waiting = copies.c.status == CopyStatus.WAITING
    return bulk.table_in(connection, Copy, copies.c.family, families, waiting)


def held_rows_of(connection: sa.Connection, experiment_keys: Collection[str]) -> list[Quarantined]:
    """Return these experiments' quarantined rows, less those whose hypothesis is decided."""
    if not bulk.has_rows(connection, quarantine):
        return []
    is_open = quarantine.c.resolved_at.is_(None)
    key = quarantine.c.experiment_key
    held = bulk.load_in(connection, Quarantined, key, experiment_keys, is_open)
    decided = results_used(connection, {entry.hypothesis_id for entry in held})
    return [entry for entry in held if entry.hypothesis_id not in decided]


def add_decisions(
    connection: sa.Connection,
    new_batches: Sequence[Batch],
    new_decisions: Table[Decision],
    new_members: Table[Member],
) -> None:
    """Append decisions, and drop every copy of the hypotheses that they settle."""
    bulk.store(connection, batches, new_batches)
    bulk.store(connection, decisions, new_decisions)
    bulk.store(connection, members, new_members)
    evidence.mark_stale(connection, new_decisions.distinct("experiment_key"))
    settled = new_decisions.column("decision_id") + new_members.column("hypothesis_id")
    bulk.delete_in(connection, copies.c.hypothesis_id, settled)


def _is_latest() -> sa.ColumnElement[Any]:
    other = epochs.alias()
    latest = sa.select(sa.func.max(other.c.epoch)).where(other.c.family == epochs.c.family)
    return epochs.c.epoch == latest.scalar_subquery()


def guardrail_metrics(connection: sa.Connection) -> list[tuple[str, str]]:
    """Return each family with each metric that it has had as a guardrail."""
    query = sa.select(copies.c.family, copies.c.metric).where(copies.c.role == "guardrail")
    return [(family, metric) for family, metric in connection.execute(query.distinct())]
