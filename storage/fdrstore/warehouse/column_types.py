"""The type in which each warehouse keeps a column's values whole."""

from collections.abc import Mapping
from typing import Any

import sqlalchemy as sa
from sqlalchemy.dialects import mysql

from fdrstore.engines import UtcTime

ColumnType = sa.types.TypeEngine[Any]

# MySQL's usual collations would make one family of `Web` and `web`, or of `cafe` and `café`.
_EXACT: dict[str, Any] = {"charset": "utf8mb4", "collation": "utf8mb4_bin"}
_REDSHIFT_LONGEST = 65_535
_SINGLE_PRECISION = {"duckdb": ("FLOAT", "REAL"), "postgresql": ("REAL",), "mysql": ("FLOAT",)}
_REFLECTION_TESTED = ("duckdb", "sqlite", "postgresql", "mysql", "snowflake")


class _MySqlTime(UtcTime):
    impl = mysql.DATETIME(fsp=6)
    cache_ok = True


class _Timestamp(UtcTime):
    impl = sa.TIMESTAMP()
    cache_ok = True


def native_table(
    name: str, columns: Mapping[str, ColumnType], schema: str | None, backend: str
) -> sa.Table:
    native = (sa.Column(column, native_type(kind, backend)) for column, kind in columns.items())
    return sa.Table(name, sa.MetaData(schema=schema), *native)


def native_type(kind: ColumnType, backend: str) -> ColumnType:
    if isinstance(kind, UtcTime):
        # In BigQuery and Databricks the other type is a time with no zone.
        times = {"mysql": _MySqlTime(), "bigquery": _Timestamp(), "databricks": _Timestamp()}
        return times.get(backend, kind)
    if isinstance(kind, sa.String) and backend == "mysql":
        return mysql.VARCHAR(kind.length, **_EXACT) if kind.length else mysql.LONGTEXT(**_EXACT)
    if isinstance(kind, sa.Text) and backend == "redshift":
        return sa.String(_REDSHIFT_LONGEST)  # Its TEXT holds 256 bytes.
    return kind


def holds(found: ColumnType, wanted: ColumnType, backend: str) -> bool:
    """Say whether a column of the type `found` keeps every value of the type `wanted`."""
    if backend not in _REFLECTION_TESTED:
        return True
    if isinstance(wanted, UtcTime):
        if backend == "mysql":
            return isinstance(found, mysql.DATETIME) and found.fsp == 6
        if backend == "snowflake":
            return type(found).__name__.startswith("TIMESTAMP")
        zoned = getattr(found, "timezone", False) or backend == "sqlite"
        precise = backend != "postgresql" or getattr(found, "precision", None) in (None, 6)
        return isinstance(found, sa.DateTime) and zoned and precise
    if isinstance(wanted, sa.Float):
        single = type(found).__name__.upper() in _SINGLE_PRECISION.get(backend, ())
        rounded = backend == "mysql" and getattr(found, "scale", None) is not None
        return isinstance(found, sa.Float) and not single and not rounded
    if isinstance(wanted, sa.Boolean):
        return isinstance(found, mysql.TINYINT if backend == "mysql" else sa.Boolean)
    if isinstance(wanted, sa.String):
        return isinstance(found, sa.String) and _holds_text(found, wanted, backend)
    if backend == "snowflake":
        return isinstance(found, sa.Numeric) and not found.scale  # Its integers are NUMBER(38, 0).
    return isinstance(found, sa.Integer) and not isinstance(found, sa.SmallInteger | mysql.TINYINT)


def _holds_text(found: sa.String, wanted: sa.String, backend: str) -> bool:
    if backend == "mysql" and not wanted.length:
        return isinstance(found, mysql.LONGTEXT)
    # Snowflake states a length for text that has no limit of its own.
    return found.length is None or found.length >= (wanted.length or 2**24)
