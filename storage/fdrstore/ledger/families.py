"""Each family's epochs."""

from collections.abc import Iterable, Sequence

import sqlalchemy as sa
from sqlalchemy.orm import aliased
from sqlmodel import col

from fdrflow.model.records import Epoch
from fdrstore import bulk
from fdrstore.ledger.tables import Epochs

_BULKY = ("state", "checkpoint")


def current_epochs(connection: sa.Connection) -> dict[str, Epoch]:
    """Return each family's latest epoch, without the procedure's state."""
    columns = bulk.select_as(Epoch, Epochs).selected_columns
    query = sa.select(*(sa.null() if column.name in _BULKY else column for column in columns))
    return {
        epoch.family: epoch for epoch in bulk.load(connection, Epoch, query.where(_is_latest()))
    }


def epochs_with_state(connection: sa.Connection, families: Iterable[str]) -> dict[str, Epoch]:
    found = bulk.load_in(connection, Epoch, Epochs.family, families, _is_latest())
    return {epoch.family: epoch for epoch in found}


def with_deposits(connection: sa.Connection) -> set[str]:
    """Return the families that hold a deposit, which each night brings nearer to settling."""
    deposits = Epochs.__table__.c.state["state", "deposits"].as_string()
    return set(
        connection.scalars(sa.select(col(Epochs.family)).where(_is_latest(), deposits != "{}"))
    )


def all_epochs(connection: sa.Connection, families: Iterable[str] | None = None) -> list[Epoch]:
    """Return the epochs of some families or of all, in order."""
    if families is None:
        found = bulk.load(connection, Epoch, bulk.select_as(Epoch, Epochs))
    else:
        found = bulk.load_in(connection, Epoch, Epochs.family, families)
    return sorted(found, key=lambda epoch: (epoch.family, epoch.epoch))


def save_epochs(connection: sa.Connection, changed: Sequence[Epoch]) -> None:
    drop_epochs(connection, changed)
    bulk.store(connection, Epochs, changed)


def drop_epochs(connection: sa.Connection, dropped: Sequence[Epoch]) -> None:
    for number in {epoch.epoch for epoch in dropped}:
        families = (epoch.family for epoch in dropped if epoch.epoch == number)
        bulk.delete_in(connection, Epochs.family, families, col(Epochs.epoch) == number)


def _is_latest() -> bulk.Condition:
    other = aliased(Epochs)
    latest = sa.select(sa.func.max(other.epoch)).where(col(other.family) == col(Epochs.family))
    return col(Epochs.epoch) == latest.scalar_subquery()
