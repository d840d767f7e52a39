"""Decisions that the warehouse holds and the ledger lacks: the last trace of a lost ledger."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from itertools import count

import sqlalchemy as sa

from fdrstore import bulk
from fdrstore.ledger import runs
from fdrstore.warehouse.catalog import Catalog
from fdrstore.warehouse.column_types import native_type
from fdrstore.warehouse.exports import select_exported
from fdrstore.warehouse.statements import among, insert_rows

_DECIDING = ("decisions", "batches", "retractions")


@dataclass(frozen=True)
class SetAside:
    """How many decisions were copied, and to which table."""

    decisions: int
    table: str

    def __str__(self) -> str:
        return f"{self.decisions:,} decision(s) that the ledger lacks were copied to {self.table}"


def foreign_runs(
    connection: sa.Connection,
    catalog: Catalog,
    tables: Mapping[str, sa.Table],
    ledger: sa.Connection,
) -> set[str]:
    named: set[str] = set()
    for table in (tables[name] for name in _DECIDING if name in tables):
        if "run_id" in catalog.columns(table):
            found = connection.scalars(sa.select(table.c.run_id).distinct())
            named.update(str(run_id) for run_id in found if run_id)
    foreign = named - runs.run_ids(ledger)
    # A backup that was taken during a run knows the run, but perhaps not all that it decided.
    unfinished, column = named - foreign - runs.finished_ids(ledger), tables["decisions"].c
    if unfinished and {"run_id", "decision_id"} <= set(catalog.columns(tables["decisions"])):
        counts = sa.select(column.run_id, sa.func.count(column.decision_id.distinct()))
        for condition in among(column.run_id, unfinished):
            found_counts = connection.execute(counts.where(condition).group_by(column.run_id))
            foreign |= {
                run for run, number in found_counts if number > runs.ever_decided(ledger, run)
            }
    return foreign


def set_aside(
    connection: sa.Connection,
    catalog: Catalog,
    table: sa.Table,
    ledger: sa.Connection,
    owed_runs: Collection[str],
) -> SetAside | None:
    """Copy the decisions that the ledger lacks to a new table, but for those of `owed_runs`.

    One that another run has made again counts as lacking, since its verdict may differ.
    """
    present, retyped = catalog.columns(table), {one.name for one in catalog.retyped(table)}
    if "decision_id" not in present:
        identity = [name for name in ("family", "epoch", "sequence", "run_id") if name in present]
    else:
        identity = [name for name in ("decision_id", "run_id") if name in present]
    if not identity:
        return None
    text = native_type(sa.Text(), catalog.backend)
    # Whatever a retyped column holds can be kept as text.
    columns = [
        sa.cast(column, text).label(column.name) if column.name in retyped else column
        for column in table.c
        if column.name in present
    ]
    exported = select_exported("decisions").subquery()
    stored = bulk.stream(ledger, sa.select(*(exported.c[name] for name in identity)))
    known = {tuple(row.values()) for row in stored}
    lacking = [
        row
        for row in bulk.stream(connection, sa.select(*columns))
        if tuple(row[name] for name in identity) not in known and row.get("run_id") not in owed_runs
    ]
    if not lacking:
        return None
    names = (f"{table.name}_set_aside_{number}" for number in count(1))
    copy = sa.Table(
        next(name for name in names if not catalog.has(name)),
        sa.MetaData(schema=table.schema),
        *(sa.Column(column.name, column.type) for column in columns),
    )
    catalog.create(copy)
    return SetAside(insert_rows(connection, copy, lacking), copy.fullname)
