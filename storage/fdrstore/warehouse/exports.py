"""The ledger's rows in the warehouse's shape."""

import json
from collections.abc import Iterator
from typing import Any

import sqlalchemy as sa

from fdrflow.model.records import ROW_COUNTS
from fdrstore import bulk
from fdrstore.bulk import Columns, Record, as_columns, as_records
from fdrstore.warehouse.layout import COLUMNS, SOURCES

_OPTIONAL_NAMES = ("team", "experiment_id", "variant", "metric")


def select_exported(name: str) -> bulk.Query:
    """Select a warehouse table's columns from the ledger, with null for a name not given."""
    source = SOURCES[name]

    def published(name: str) -> sa.ColumnElement[Any]:
        column = source.selected_columns[name]
        if name == "doubt":  # It is published as the JSON that the ledger stores.
            return sa.type_coerce(column, sa.Text).label(name)
        return sa.func.nullif(column, "").label(name) if name in _OPTIONAL_NAMES else column

    return source.with_only_columns(*map(published, COLUMNS[name]))


def as_exported(name: str, record: object) -> Record:
    """Return one of the ledger's records as its warehouse table has it."""
    row = {column: getattr(record, column) for column in COLUMNS[name]}
    return row | {column: None for column in _OPTIONAL_NAMES if row.get(column) == ""}


def exported(connection: sa.Connection, name: str, run_id: str | None = None) -> Iterator[Record]:
    """Yield the rows that a warehouse table should hold, for one run or for all."""
    rows = bulk.stream(connection, _of_run(name, run_id))
    return map(_flattened, rows) if name == "runs" else rows


def exported_columns(
    connection: sa.Connection, name: str, run_id: str | None = None
) -> Iterator[Columns]:
    """Yield the same rows in pieces."""
    for piece in bulk.stream_columns(connection, _of_run(name, run_id)):
        if name == "runs":
            piece = as_columns([_flattened(run) for run in as_records(piece)], COLUMNS[name])
        yield piece


def _of_run(name: str, run_id: str | None) -> bulk.Query:
    query = SOURCES[name] if name == "runs" else select_exported(name)
    return query if run_id is None else query.where(SOURCES[name].selected_columns.run_id == run_id)


def _flattened(run: Record) -> Record:
    summary = run.pop("summary")
    counts = summary.get("rows", {})
    return run | {
        **{f"rows_{name}": counts.get(name) for name in ("read", *ROW_COUNTS)},
        "decisions": summary.get("decisions"),
        "discoveries": summary.get("discoveries"),
        "failures": json.dumps(summary.get("failures", [])),
        "checks": json.dumps(summary.get("checks", [])),
        "undone_run_id": summary.get("undone"),
        "undone_family": summary.get("family"),
    }
