"""What a warehouse holds, in which types, and how to give it the shape that we publish."""

import uuid
from collections.abc import Iterable, Mapping
from typing import Any

import sqlalchemy as sa
from sqlalchemy.dialects import mysql
from sqlalchemy.schema import CreateColumn, CreateSchema, CreateTable, CreateView, DropTable
from sqlalchemy.sql import visitors

from fdrstore.dialects import backend_of
from fdrstore.engines import UtcTime
from fdrstore.warehouse.layout import View
from fdrstore.warehouse.statements import delete_all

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


class Catalog:
    """One schema's tables and views. Columns are reported as they were before any change."""

    def __init__(self, connection: sa.Connection, schema: str | None) -> None:
        self.backend = backend_of(connection.engine.url)
        self._connection = connection
        self._schema = schema
        self._inspector = sa.inspect(connection)
        self._has_schema = not schema or self._finds_schema(schema)
        self._names: set[str] = set()
        self._columns: dict[str, dict[str, ColumnType]] = {}
        if self._has_schema:
            names = self._inspector.get_table_names(schema) + self._inspector.get_view_names(schema)
            # BigQuery may put the dataset before each name.
            self._names = {name.removeprefix(f"{schema}.").lower() for name in names}

    def has(self, name: str) -> bool:
        return name.lower() in self._names

    def columns(self, table: sa.Table) -> Mapping[str, ColumnType]:
        if table.name not in self._columns:
            exists = self.has(table.name)
            found = self._inspector.get_columns(table.name, self._schema) if exists else []
            self._columns[table.name] = {one["name"].lower(): one["type"] for one in found}
        return self._columns[table.name]

    def missing(self, table: sa.Table) -> list[sa.Column[Any]]:
        return [column for column in table.c if column.name not in self.columns(table)]

    def retyped(self, table: sa.Table) -> list[sa.Column[Any]]:
        """Return the columns whose type would not keep what we write to them."""
        found = self.columns(table)
        return [
            column
            for column in table.c
            if column.name in found and not holds(found[column.name], column.type, self.backend)
        ]

    def create(self, table: sa.Table) -> None:
        if self._schema and not self._has_schema:
            self._connection.execute(CreateSchema(self._schema))
            self._has_schema = True
        self._connection.execute(CreateTable(table))

    def reshape(self, table: sa.Table, views: Mapping[str, View]) -> None:
        """Give a table its columns, perhaps at the cost of its rows and of our `views` on it."""
        retyped = self.retyped(table)
        if not self.has(table.name):
            self.create(table)
        elif retyped and self.backend in ("sqlite", "duckdb"):
            # These have no grants to lose, and their views find a table by its name.
            self._connection.execute(DropTable(table))
            self.create(table)
        else:
            if retyped:
                delete_all(self._connection, table)
            for column in retyped:
                self._retype(column, views)
            for column in self.missing(table):
                self._alter(table, f"ADD COLUMN {self._definition(column)}")

    def index_runs(self, table: sa.Table) -> None:
        """Spare a row store from scanning the table for each night's deletion."""
        if self.backend not in ("postgresql", "sqlite", "mysql"):
            return
        indexes = self._inspector.get_indexes(table.name, self._schema)
        if not any(index["column_names"] == ["run_id"] for index in indexes):
            # A table that was renamed keeps its index, and so the index's name.
            name = f"ix_run_id_{uuid.uuid4().hex[:12]}"
            sa.Index(name, table.to_metadata(sa.MetaData()).c.run_id).create(self._connection)

    def define_view(self, name: str, query: View) -> None:
        """Create a view, or replace it and keep its grants and the views that stand on it."""
        if self.backend == "sqlite":
            self._drop_view(name)
        view = CreateView(query, name, schema=self._schema, or_replace=self.has(name))
        if self.has(name) and self.backend == "snowflake":
            text, named = str(view.compile(dialect=self._connection.dialect)), self._quoted(name)
            self._run(text.replace(f"VIEW {named} AS", f"VIEW {named} COPY GRANTS AS", 1))
        elif self.has(name) and self.backend == "postgresql":
            try:
                with self._connection.begin_nested():
                    self._connection.execute(view)
            except sa.exc.ProgrammingError:
                # It replaces a view only with one that begins with the same columns.
                self._drop_view(name)
                self._connection.execute(view)
        else:
            self._connection.execute(view)

    def _finds_schema(self, schema: str) -> bool:
        if self.backend in ("snowflake", "databricks", "redshift"):
            return schema.lower() in map(str.lower, self._inspector.get_schema_names())
        return self._inspector.has_schema(schema)

    def _retype(self, column: sa.Column[Any], views: Mapping[str, View]) -> None:
        table, dialect = column.table, self._connection.dialect
        name = dialect.identifier_preparer.format_column(column)
        if self.backend == "mysql":
            self._alter(table, f"MODIFY COLUMN {self._definition(column)}")
        elif self.backend == "postgresql":
            for view, query in views.items():
                if any(part is column for part in visitors.iterate(query)):
                    self._drop_view(view)
            self._alter(table, f"ALTER {name} TYPE {column.type.compile(dialect)} USING NULL")
        else:
            self._alter(table, f"DROP COLUMN {name}")
            self._alter(table, f"ADD COLUMN {self._definition(column)}")

    def _drop_view(self, name: str) -> None:
        if self.has(name):
            self._run(f"DROP VIEW {self._quoted(name)}")
            self._names.remove(name.lower())

    def _alter(self, table: sa.Table, change: str) -> None:
        self._run(f"ALTER TABLE {self._quoted(table.name)} {change}")

    def _definition(self, column: sa.Column[Any]) -> str:
        return str(CreateColumn(column).compile(dialect=self._connection.dialect))

    def _quoted(self, name: str) -> str:
        table = sa.Table(name, sa.MetaData(schema=self._schema))
        return self._connection.dialect.identifier_preparer.format_table(table)

    def _run(self, statement: str) -> None:
        self._connection.exec_driver_sql(statement)


def listed(columns: Iterable[sa.Column[Any]]) -> str:
    return ", ".join(f"`{column.name}`" for column in columns)
