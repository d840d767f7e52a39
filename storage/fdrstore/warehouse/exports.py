"""The ledger's rows in the warehouse's shape."""

import json
from collections.abc import Iterator
from operator import itemgetter
from typing import Any

import sqlalchemy as sa

from fdrflow.model.records import ROW_COUNTS
from fdrstore import bulk
from fdrstore.bulk import Columns, Record, as_columns, as_records
from fdrstore.dialects import dialect_of
from fdrstore.ledger import tables
from fdrstore.ledger.runs import commits_of
from fdrstore.ledger.tables import decisions
from fdrstore.warehouse.layout import COLUMNS

_OPTIONAL_NAMES = ("team", "experiment_id", "variant", "metric")


def select_exported(name: str) -> sa.Select[*tuple[Any, ...]]:
    """Select a warehouse table's columns from the ledger, with null for a name not given."""
    table = tables.metadata.tables[f"ledger_{name}"]
    return sa.select(
        *(
            sa.func.nullif(table.c[column], "").label(column)
            if column in _OPTIONAL_NAMES
            else table.c[column]
            for column in COLUMNS[name]
        )
    ).where(*[table.c.announced] if name == "revisions" else [])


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
    table = tables.metadata.tables[f"ledger_{name}"]
    query = sa.select(table) if name == "runs" else select_exported(name)
    if run_id is not None and name == "decisions":
        # Only commit_id has an index here.
        commits = sa.select(tables.batches.c.commit_id).where(tables.batches.c.run_id == run_id)
        query = query.where(table.c.commit_id.in_(commits))
    elif run_id is not None:
        query = query.where(table.c.run_id == run_id)
    return query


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


def listed_decisions(
    connection: sa.Connection,
    *,
    family: str | None = None,
    teams: list[str] | None = None,
    verdict: str | None = None,
    discoveries: bool = False,
    near_misses: bool = False,
    run_id: str | None = None,
    latest: int | None = None,
) -> tuple[int, Iterator[Record]]:
    """Return how many decisions match, and all or the `latest` of them, in order of testing."""
    column = decisions.c
    conditions: list[sa.ColumnElement[bool]] = []
    if family is not None:
        conditions.append(column.family == family)
    if teams is not None:
        conditions.append(column.team.in_(teams))
    if run_id:
        conditions.append(column.commit_id.in_(commits_of(connection, run_id)))
    if verdict:
        conditions.append(column.verdict == verdict)
    if discoveries:
        conditions.append(column.discovery)
    if near_misses:
        conditions.append(~tables.IS_CONCLUSIVE & tables.is_significant(decisions))
    total = connection.scalar(sa.select(sa.func.count()).select_from(decisions).where(*conditions))
    query = select_exported("decisions").where(*conditions)
    if latest is None or latest >= (total or 0):
        by_family = _by_code_point(connection, column.family)
        return total or 0, bulk.stream(
            connection, query.order_by(by_family, column.epoch, column.sequence)
        )
    newest_first = (
        column.window_start.desc(),
        column.family,
        column.epoch.desc(),
        column.sequence.desc(),
    )
    found = bulk.stream(connection, query.order_by(*newest_first).limit(latest))
    return total or 0, iter(sorted(found, key=itemgetter("family", "epoch", "sequence")))


def _by_code_point(
    connection: sa.Connection, column: sa.ColumnElement[str]
) -> sa.ColumnElement[str]:
    collation = dialect_of(connection).code_point_collation
    return column.collate(collation) if collation else column
