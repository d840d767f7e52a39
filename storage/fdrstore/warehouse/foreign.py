"""Decisions that the warehouse holds and the ledger lacks: the last trace of a lost ledger."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import count

import sqlalchemy as sa

from fdrstore import bulk
from fdrstore.ledger import tables as ledger_tables
from fdrstore.warehouse.catalog import Catalog
from fdrstore.warehouse.exports import select_exported
from fdrstore.warehouse.inserts import insert_rows

_DECIDING = ("decisions", "batches", "retractions")
_IDENTITY = ("decision_id", "run_id")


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
            named.update(filter(None, connection.scalars(sa.select(table.c.run_id).distinct())))
    return named - set(ledger.scalars(sa.select(ledger_tables.runs.c.run_id)))


def set_aside(
    connection: sa.Connection, catalog: Catalog, table: sa.Table, ledger: sa.Connection
) -> SetAside | None:
    """Copy the decisions that the ledger lacks to a new table.

    One that another run has made again counts as lacking, since its verdict may differ.
    """
    present = catalog.columns(table)
    columns = [column for column in table.c if column.name in present]
    if not columns:
        return None
    identity = [name for name in _IDENTITY if name in present] or [columns[0].name]
    exported = select_exported("decisions").subquery()
    stored = bulk.stream(ledger, sa.select(*(exported.c[name] for name in identity)))
    known = {tuple(row.values()) for row in stored}
    lacking = [
        row
        for row in bulk.stream(connection, sa.select(*columns))
        if tuple(row[name] for name in identity) not in known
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
