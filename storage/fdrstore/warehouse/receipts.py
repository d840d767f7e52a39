"""The warehouse's own note of what was last published, by which later changes are noticed.

A table's receipt is written after its rows, so one without a receipt may be unfinished, even
where a database commits each statement by itself.
"""

from collections.abc import Mapping
from dataclasses import asdict, dataclass

import sqlalchemy as sa

from fdrstore.warehouse.statements import delete_among, insert_rows

RECEIPTS = "receipts"
RECEIPT_COLUMNS = {"name": sa.String(32), "definition": sa.String(32), "contents": sa.Text()}


@dataclass(frozen=True)
class Receipt:
    """A digest of a table's columns or a view's query, and the checksum of a table's rows."""

    definition: str
    contents: str | None = None


def read_receipts(connection: sa.Connection, table: sa.Table) -> dict[str, Receipt]:
    return {name: Receipt(*rest) for name, *rest in connection.execute(sa.select(table))}


def write_receipts(
    connection: sa.Connection, table: sa.Table, receipts: Mapping[str, Receipt]
) -> None:
    delete_among(connection, table.c.name, receipts)
    insert_rows(connection, table, ({"name": name} | asdict(one) for name, one in receipts.items()))
