"""A table's rows summed up by the warehouse itself, so that none has to be fetched."""

import marshal
import zlib
from collections.abc import Iterable
from dataclasses import dataclass
from functools import reduce
from typing import Any

import sqlalchemy as sa

from fdrstore.sessions import backend_of
from fdrstore.warehouse.statements import among

# Keeps a sum over billions of rows within 64 bits.
_MODULUS = sa.literal_column("2147483647", sa.Integer)


@dataclass(frozen=True)
class Checksum:
    """A count of rows and the sum of their hashes. That of a table is the sum of its parts'."""

    rows: int = 0
    hashes: int = 0

    def __add__(self, other: "Checksum") -> "Checksum":
        return Checksum(self.rows + other.rows, self.hashes + other.hashes)

    def __sub__(self, other: "Checksum") -> "Checksum":
        return Checksum(self.rows - other.rows, self.hashes - other.hashes)

    def __str__(self) -> str:
        return f"{self.rows} rows, checksum {self.hashes}"


def checksum(
    connection: sa.Connection, table: sa.Table, run_ids: Iterable[str] | None = None
) -> Checksum:
    """Sum up a whole table, or the rows of some runs."""
    query = sa.select(sa.func.count(), sa.func.sum(_row_hash(connection, table))).select_from(table)
    queries = [query] if run_ids is None else map(query.where, among(table.c.run_id, run_ids))
    parts = (connection.execute(one).one() for one in queries)
    return sum((Checksum(int(rows), int(hashes or 0)) for rows, hashes in parts), Checksum())


def hash_version(connection: sa.Connection) -> str:
    """Return something that changes whenever the warehouse's own hash function may have."""
    if connection.dialect.name == "duckdb":
        import duckdb

        return duckdb.__version__
    if connection.dialect.name == "postgresql":
        return str((connection.dialect.server_version_info or ())[:1])
    return ""


def _row_hash(connection: sa.Connection, table: sa.Table) -> sa.ColumnElement[Any]:
    columns, call = list(table.c), sa.func
    hashed: sa.ColumnElement[Any]
    match backend_of(connection.engine.url):
        case "duckdb" | "snowflake":
            hashed = call.hash(*columns)
        case "postgresql" if (connection.dialect.server_version_info or ()) >= (14,):
            # Hashed again, or the sum would not show two rows that have swapped a value.
            return call.hashint4(call.hash_record(call.row(*columns)))
        case "postgresql":
            return call.hashtext(sa.cast(call.row(*columns), sa.Text))
        case "mysql":
            return call.crc32(call.concat_ws(",", *map(call.quote, columns)))
        case "sqlite":
            driver = connection.connection.driver_connection
            assert driver is not None
            driver.create_function("fdrflow_hash", -1, _hash_values)
            return call.fdrflow_hash(*columns)
        case "bigquery":
            hashed = call.farm_fingerprint(call.to_json_string(call.struct(*columns)))
        case "databricks":
            hashed = call.xxhash64(*columns)
        case "redshift":
            # A null would make the whole chain null, so a number stands for it.
            parts = (call.coalesce(call.fnv_hash(column), _MODULUS) for column in columns)
            start: sa.ColumnElement[Any] = sa.cast(_MODULUS, sa.BigInteger)
            hashed = reduce(lambda seed, part: call.fnv_hash(part, seed), parts, start)
        case _:
            return sa.literal_column("0")  # Only the rows are counted.
    return call.mod(hashed, _MODULUS)


def _hash_values(*values: Any) -> int:
    # Later versions of this format write equal values differently if they are the same object.
    return zlib.crc32(marshal.dumps(values, 2))
