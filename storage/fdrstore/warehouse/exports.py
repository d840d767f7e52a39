"""The ledger's rows in the warehouse's shape."""

import json
from collections.abc import Collection, Iterator
from typing import Any

import sqlalchemy as sa

from fdrflow.model.records import ROW_COUNTS
from fdrstore import bulk
from fdrstore.bulk import Columns, Record, as_columns
from fdrstore.records import Run
from fdrstore.warehouse.layout import COLUMNS, SOURCES
from fdrstore.warehouse.statements import among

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


def exported(connection: sa.Connection, name: str) -> Iterator[Record]:
    """Yield the rows that a warehouse table should hold."""
    if name == "runs":
        return map(_flattened, bulk.stream(connection, SOURCES[name]))
    return bulk.stream(connection, select_exported(name))


def exported_columns(
    connection: sa.Connection, name: str, run_ids: Collection[str] | None = None
) -> Iterator[Columns]:
    """Yield those rows in pieces, for some runs or for all, as `stored_columns` does."""
    if name != "runs":
        for query in of_runs(select_exported(name), run_ids):
            yield from stored_columns(connection, query)
        return
    for query in of_runs(SOURCES[name], run_ids):
        runs = [_flattened(run) for run in bulk.stream(connection, query)]
        yield from (as_columns(some, COLUMNS[name]) for some in bulk.pieces(runs, bulk.ROWS_HELD))


def of_runs(query: bulk.Query, run_ids: Collection[str] | None) -> list[bulk.Query]:
    """Return queries that together select the rows of some runs, or with None of all."""
    if run_ids is None:
        return [query]
    return [query.where(some) for some in among(query.selected_columns.run_id, run_ids)]


def stored_columns(connection: sa.Connection, query: bulk.Query) -> Iterator[Columns]:
    """Yield a query's columns in pieces, with no conversion: SQLite's times stay text.

    Converting each cell in Python would take longer than all the rest of a publish.
    """
    columns = (
        sa.type_coerce(
            sa.cast(column, sa.Text) if _is_json(column) else column, sa.types.NULLTYPE
        ).label(name)
        for name, column in query.selected_columns.items()
    )
    return bulk.stream_columns(connection, query.with_only_columns(*columns))


def _is_json(column: sa.ColumnElement[Any]) -> bool:
    return isinstance(getattr(column.type, "impl_instance", column.type), sa.JSON)


def as_run(row: Record) -> Run:
    """Return the run that a row of the warehouse's `runs` shows."""
    summary = {
        "rows": {name: row[f"rows_{name}"] for name in ("read", *ROW_COUNTS)},
        **{name: row[name] for name in ("decisions", "discoveries")},
        **{name: json.loads(row[name] or "[]") for name in ("failures", "checks")},
        "undone": row["undone_run_id"],
        "family": row["undone_family"],
    }
    return Run(
        row["run_id"], row["started_at"], row["finished_at"], row["as_of"], row["status"], summary
    )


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
