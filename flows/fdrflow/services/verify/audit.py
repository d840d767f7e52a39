"""Verifying the whole ledger and warehouse, and rebuilding what can be derived."""

from contextlib import nullcontext
from dataclasses import dataclass, field

import sqlalchemy as sa

from fdrflow.config.databases import open_ledger, open_warehouse
from fdrflow.config.model import Config
from fdrflow.domain.errors import UsageError
from fdrflow.services.verify.copies import table_differences
from fdrflow.services.verify.replay import Replay, replay
from fdrstore.errors import StorageError
from fdrstore.ledger import families, outbox, runs
from fdrstore.warehouse.foreign import SetAside
from fdrstore.warehouse.layout import COLUMNS


@dataclass
class Audit:
    decisions: int = 0
    ledger: list[str] = field(default_factory=list)
    state: list[str] = field(default_factory=list)
    warehouse: list[str] = field(default_factory=list)
    unpublished_runs: int = 0
    warehouse_failure: str | None = None


def audit(config: Config) -> Audit:
    ledger, found = open_ledger(config), Audit()
    with ledger.read() as connection:
        in_use = bool(runs.run_ids(connection))
        for one in _replays(connection):
            found.decisions += one.decisions
            found.ledger += one.differences
            found.state += one.state_differences
    # A publish that ran meanwhile would put the warehouse ahead of the ledger as we see it.
    with (
        ledger.exclusive(outbox.WAREHOUSE) if in_use else nullcontext(),
        ledger.read() as connection,
    ):
        owed = outbox.owed(connection, [outbox.WAREHOUSE])
        found.unpublished_runs = len({entry.reference for entry in owed})
        try:
            warehouse = open_warehouse(config)
            for table in COLUMNS:
                not_due = {entry.reference for entry in owed if entry.topic == table}
                found.warehouse += table_differences(connection, warehouse, table, not_due)
        except StorageError as error:
            found.warehouse_failure = str(error)
    return found


def rebuild_warehouse(config: Config) -> SetAside | None:
    """Return where the decisions that the ledger lacks were copied, if there were any."""
    ledger = open_ledger(config)
    with ledger.read() as connection:
        if not runs.run_ids(connection):
            raise UsageError("the ledger has no runs, so this would only empty the warehouse")
        _sound_replays(connection)
    with ledger.exclusive(outbox.WAREHOUSE):
        with ledger.read() as connection:
            paid = outbox.owed(connection, [outbox.WAREHOUSE])
            kept = open_warehouse(config).rebuild(connection)
        with ledger.write([]) as connection:
            outbox.remove(connection, paid)
    return kept


def rebuild_state(config: Config) -> None:
    ledger = open_ledger(config)
    ledger.prepare()
    with ledger.write() as connection:
        wrong = [one for one in _sound_replays(connection) if one.state_differences]
        families.save_epochs(connection, [one.epoch for one in wrong])


def _replays(connection: sa.Connection) -> list[Replay]:
    return [
        replay(connection, epoch) for epoch in families.all_epochs(connection) if epoch.settings
    ]


def _sound_replays(connection: sa.Connection) -> list[Replay]:
    replays = _replays(connection)
    if any(one.differences for one in replays):
        raise StorageError(
            "the ledger's own decisions differ from their replay, so nothing was rebuilt from "
            "them. Run `fdrflow verify` to see which, and restore the ledger from a backup"
        )
    return replays
