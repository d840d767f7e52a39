"""Comparing the warehouse with the ledger, row by row."""

from collections.abc import Collection, Iterator

import sqlalchemy as sa

from fdrflow.domain.wording import quoted
from fdrstore.bulk import Record
from fdrstore.warehouse.exports import exported
from fdrstore.warehouse.layout import COLUMNS, KEYS
from fdrstore.warehouse.writer import Warehouse


def table_differences(
    ledger: sa.Connection, warehouse: Warehouse, table: str, owed_runs: Collection[str]
) -> Iterator[str]:
    """Name each row that differs. Those of `owed_runs` are not due until the next publish."""
    # After an upgrade, the ledger has values for columns that no run has published yet.
    absent = warehouse.absent_columns(table)
    compared = [name for name in COLUMNS[table] if name not in absent]

    def due(rows: Iterator[Record]) -> Iterator[tuple[tuple[object, ...], Record]]:
        for row in rows:
            if row["run_id"] not in owed_runs:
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
        elif theirs := changed.get(key):
            for name in compared:
                if theirs[name] != row[name]:
                    values = f"{name} is {theirs[name]} and the ledger has {row[name]}"
                    yield f"{_named(table, row)}: {values}"


def _named(table: str, row: Record) -> str:
    key = ", ".join(f"{name} {row[name]}" for name in KEYS[table])
    experiment = f" {quoted(row['experiment_id'])}" if row.get("experiment_id") else ""
    return f"warehouse {table}{experiment} ({key})"
