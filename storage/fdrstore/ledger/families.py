"""What the ledger knows of each family: its epochs, its waiting rows and its decisions."""

from collections.abc import Collection, Iterable
from datetime import datetime
from typing import Any

import sqlalchemy as sa

from fdrstore import bulk
from fdrstore.bulk import Record
from fdrstore.ledger.intake import CONTEXT, WAITING, decided_results
from fdrstore.ledger.tables import batches, copies, decisions, epochs, members, quarantine


def new_epoch(
    family: str, started_at: datetime, *, after: Record | None = None, reason: str | None = None
) -> Record:
    """Return an epoch with no decisions. It follows on from the windows that `after` decided."""
    return dict.fromkeys(epochs.c.keys()) | {
        "family": family,
        "epoch": after["epoch"] + 1 if after else 1,
        "started_at": started_at,
        "reason": reason,
        "decided_through": after["decided_through"] if after else None,
        "batches": 0,
        "tests": 0,
        "discoveries": 0,
        "tally": {},
    }


def current_epochs(connection: sa.Connection) -> dict[str, Record]:
    """Return each family's latest epoch, without the procedure's state."""
    query = sa.select(*(column for column in epochs.c if column.name != "state")).where(
        _is_latest()
    )
    return {epoch["family"]: epoch for epoch in bulk.fetch(connection, query)}


def epochs_with_state(connection: sa.Connection, families: Iterable[str]) -> dict[str, Record]:
    query = sa.select(epochs).where(_is_latest())
    found = bulk.fetch_in(connection, query, epochs.c.family, families)
    return {epoch["family"]: epoch for epoch in found}


def all_epochs(connection: sa.Connection) -> list[Record]:
    found = bulk.fetch(connection, sa.select(epochs))
    return sorted(found, key=lambda epoch: (epoch["family"], epoch["epoch"]))


def save_epochs(connection: sa.Connection, changed: list[Record]) -> None:
    keys = sa.select(epochs.c.family, epochs.c.epoch)
    rows = bulk.fetch_in(connection, keys, epochs.c.family, (epoch["family"] for epoch in changed))
    stored = {(row["family"], row["epoch"]) for row in rows}
    for epoch in changed:
        if (epoch["family"], epoch["epoch"]) in stored:
            same = (epochs.c.family == epoch["family"], epochs.c.epoch == epoch["epoch"])
            connection.execute(epochs.update().where(*same), epoch)
        else:
            connection.execute(epochs.insert(), epoch)


def count_waiting(connection: sa.Connection) -> dict[str, int]:
    query = sa.select(copies.c.family, sa.func.count()).where(copies.c.status == WAITING)
    return {family: count for family, count in connection.execute(query.group_by(copies.c.family))}  # noqa: C416


def waiting_rows(connection: sa.Connection, families: Iterable[str]) -> list[Record]:
    query = sa.select(*(column for column in copies.c if column.name != "raw"))
    return bulk.fetch_in(
        connection, query.where(copies.c.status == WAITING), copies.c.family, families
    )


def companions(connection: sa.Connection, experiment_keys: Collection[str]) -> list[Record]:
    """Return these experiments' guardrails, and their undecided rows that are `quarantined`."""
    guardrails = sa.select(copies).where(copies.c.role == "guardrail")
    found = bulk.fetch_in(connection, guardrails, copies.c.experiment_key, experiment_keys)
    entries = sa.select(quarantine).where(quarantine.c.resolved_at.is_(None))
    held = bulk.fetch_in(connection, entries, quarantine.c.experiment_key, experiment_keys)
    decided = decided_results(connection, {row["hypothesis_id"] for row in held})
    return [row | {"quarantined": False} for row in found if row["status"] == CONTEXT] + [
        row | {"quarantined": True} for row in held if row["hypothesis_id"] not in decided
    ]


def add_decisions(
    connection: sa.Connection,
    new_batches: list[Record],
    new_decisions: list[Record],
    new_members: list[Record],
) -> None:
    """Append decisions, and drop every copy of the hypotheses that they settle."""
    bulk.insert_all(connection, batches, new_batches)
    bulk.insert_all(connection, decisions, new_decisions)
    bulk.insert_all(connection, members, new_members)
    settled = [row["decision_id"] for row in new_decisions]
    settled += [row["hypothesis_id"] for row in new_members]
    bulk.delete_in(connection, copies.c.hypothesis_id, settled)


def _is_latest() -> sa.ColumnElement[Any]:
    other = epochs.alias()
    latest = sa.select(sa.func.max(other.c.epoch)).where(other.c.family == epochs.c.family)
    return epochs.c.epoch == latest.scalar_subquery()
