"""Comparing the warehouse with the ledger, and writing it again."""

from collections.abc import Collection, Iterator
from contextlib import nullcontext
from dataclasses import dataclass, field
from datetime import UTC, datetime

from fdrflow.config.databases import open_ledger, open_warehouse
from fdrflow.config.keys import Config
from fdrflow.deliver.publish import publish, refuse_lost_ledger
from fdrflow.job import Job
from fdrflow.model.errors import StorageError, UsageError
from fdrflow.model.wording import quoted
from fdrstore.bulk import Record
from fdrstore.ledger import outbox, runs
from fdrstore.ledger.database import Connection
from fdrstore.warehouse.exports import exported
from fdrstore.warehouse.layout import COLUMNS, KEYS
from fdrstore.warehouse.writer import Warehouse


@dataclass
class CopyDifferences:
    differences: list[str] = field(default_factory=list)
    unpublished_runs: int = 0
    failure: str | None = None


def compare(config: Config) -> CopyDifferences:
    ledger, found = open_ledger(config), CopyDifferences()
    with ledger.read() as connection:
        in_use = bool(runs.run_ids(connection))
    # A publish that ran meanwhile would put the warehouse ahead of the ledger as we see it.
    with (
        ledger.exclusive(outbox.WAREHOUSE) if in_use else nullcontext(),
        ledger.read() as connection,
    ):
        pending = outbox.pending(connection, [outbox.WAREHOUSE])
        found.unpublished_runs = len(
            {entry.reference for entry in pending if entry.topic in COLUMNS}
        )
        try:
            warehouse = open_warehouse(config)
            with warehouse.held_open():
                for table in COLUMNS:
                    not_due = {entry.reference for entry in pending if entry.topic == table}
                    found.differences += table_differences(connection, warehouse, table, not_due)
                if warehouse.has_journal() and not warehouse.is_journal_whole():
                    found.differences.append("warehouse journal: it is not as it was published")
        except StorageError as error:
            found.failure = str(error)
    return found


def rebuild(config: Config) -> None:
    """Write every table again. A warehouse that is ahead of the ledger is refused."""
    job = Job(config, datetime.now(UTC))
    with job.ledger.read() as connection:
        if not runs.run_ids(connection):
            raise UsageError("the ledger has no runs, so this would only empty the warehouse")
    refuse_lost_ledger(job)
    job.ledger.prepare()
    with job.ledger.write([]) as connection:
        outbox.queue_for_warehouse(connection, outbox.EVERYTHING, [job.run_id], job.started_at)
    publish(job)


def table_differences(
    ledger: Connection, warehouse: Warehouse, table: str, pending_runs: Collection[str]
) -> Iterator[str]:
    """Name each row that differs. Those of `pending_runs` are not due until the next publish."""
    if warehouse.is_copy_of(ledger, table):
        return
    # After an upgrade, the ledger has values for columns that no run has published yet.
    absent = warehouse.absent_columns(table)
    compared = [name for name in COLUMNS[table] if name not in absent]

    def due(rows: Iterator[Record]) -> Iterator[tuple[tuple[object, ...], Record]]:
        for row in rows:
            if row["run_id"] not in pending_runs:
                yield tuple(row[name] for name in KEYS[table]), row

    def fingerprint(row: Record) -> int:
        return hash(repr([row[name] for name in compared]))

    # Only fingerprints are held, since a table may have millions of rows.
    unmatched = {key: fingerprint(row) for key, row in due(exported(ledger, table))}
    changed = {}
    for key, row in due(warehouse.rows(table)):
        if key not in unmatched:
            yield f"{_named(table, row)}: it is there twice, or is not in the ledger"
        elif unmatched.pop(key) != fingerprint(row):
            changed[key] = row
    if not unmatched and not changed:
        return
    for key, row in due(exported(ledger, table)):
        if key in unmatched:
            yield f"{_named(table, row)}: it is missing"
        elif copy := changed.get(key):
            for name in compared:
                if copy[name] != row[name]:
                    values = f"{name} is {copy[name]} and the ledger has {row[name]}"
                    yield f"{_named(table, row)}: {values}"


def _named(table: str, row: Record) -> str:
    key = ", ".join(f"{name} {row[name]}" for name in KEYS[table])
    experiment = f" {quoted(row['experiment_id'])}" if row.get("experiment_id") else ""
    return f"warehouse {table}{experiment} ({key})"
