"""What a warehouse holds, in which types, and how to give it the shape that we publish."""

import uuid
from collections.abc import Collection, Iterable, Mapping
from itertools import starmap
from typing import Any

import sqlalchemy as sa
from sqlalchemy.schema import CreateColumn, CreateSchema, CreateTable, CreateView, DropTable
from sqlalchemy.sql import visitors

from fdrstore.dialects import ColumnType, Dialect, dialect_of
from fdrstore.engines import UtcTime
from fdrstore.warehouse.layout import View
from fdrstore.warehouse.statements import delete_all


def native_table(
    name: str,
    columns: Mapping[str, ColumnType],
    key: Collection[str],
    schema: str | None,
    dialect: Dialect,
) -> sa.Table:
    def native(column: str, kind: ColumnType) -> sa.Column[Any]:
        is_key = dialect.has_keys and column in key
        for_key = dialect.key_text() if is_key and isinstance(kind, sa.Text) else None
        kind = native_type(kind, dialect) if for_key is None else for_key
        return sa.Column(column, kind, primary_key=is_key, autoincrement=False)

    return sa.Table(name, sa.MetaData(schema=schema), *starmap(native, columns.items()))


def native_type(kind: ColumnType, dialect: Dialect) -> ColumnType:
    if isinstance(kind, UtcTime):
        return UtcTime(dialect.time_type())
    return dialect.text_type(kind) if isinstance(kind, sa.String) else kind


def holds(found: ColumnType, wanted: ColumnType, dialect: Dialect) -> bool:
    """Say whether a column of the type `found` keeps every value of the type `wanted`."""
    if not dialect.reflects_types:
        return True
    if isinstance(wanted, UtcTime):
        return dialect.keeps_time(found)
    if isinstance(wanted, sa.Float):
        return isinstance(found, sa.Float) and dialect.keeps_double(found)
    if isinstance(wanted, sa.Boolean):
        return dialect.keeps_flag(found)
    if not isinstance(wanted, sa.String):
        return dialect.keeps_integer(found)
    if not wanted.length:
        return dialect.keeps_long_text(found)
    return isinstance(found, sa.String) and (found.length is None or found.length >= wanted.length)


class Catalog:
    """One schema's tables and views. Columns are reported as they were before any change."""

    def __init__(self, connection: sa.Connection, schema: str | None) -> None:
        self.dialect = dialect_of(connection)
        self._connection = connection
        self._schema = schema
        self._inspector = sa.inspect(connection)
        self._has_schema = not schema or self._finds_schema(schema)
        self._names: set[str] = set()
        self._columns: dict[str, dict[str, ColumnType]] = {}
        if self._has_schema:
            names = self._listed_names()
            # BigQuery may put the dataset before each name.
            self._names = {name.removeprefix(f"{schema}.").lower() for name in names}

    def has(self, name: str) -> bool:
        return name.lower() in self._names

    def columns(self, table: sa.Table) -> Mapping[str, ColumnType]:
        if table.name not in self._columns:
            found = self._reflected(table) if self.has(table.name) else {}
            self._columns[table.name] = {name.lower(): kind for name, kind in found.items()}
        return self._columns[table.name]

    def missing(self, table: sa.Table) -> list[sa.Column[Any]]:
        return [column for column in table.c if column.name not in self.columns(table)]

    def retyped(self, table: sa.Table) -> list[sa.Column[Any]]:
        """Return the columns whose type would not keep what we write to them."""
        found = self.columns(table)
        return [
            column
            for column in table.c
            if column.name in found and not holds(found[column.name], column.type, self.dialect)
        ]

    def lacks_key(self, table: sa.Table) -> bool:
        if not (table.primary_key and self.has(table.name)):
            return False
        if {one.name for one in table.primary_key} - {*self.columns(table)}:
            return True
        return not self._inspector.get_pk_constraint(table.name, self._schema)[
            "constrained_columns"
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
        elif (retyped or self.lacks_key(table)) and self.dialect.retypes == "table":
            # It has no grants to lose, and its views find a table by its name.
            self._connection.execute(DropTable(table))
            self.create(table)
        else:
            keyed = self._add_key(table, views) if self.lacks_key(table) else ()
            if retyped:
                delete_all(self._connection, table)
            for column in retyped:
                if column.name not in keyed:
                    self._retype(column, views)
            for column in self.missing(table):
                if column.name not in keyed:
                    self._alter(table, f"ADD COLUMN {self._definition(column)}")

    def index_runs(self, table: sa.Table) -> None:
        """Spare a row store from scanning the table for each night's deletion."""
        if not self.dialect.scans_rows:
            return
        indexes = self._inspector.get_indexes(table.name, self._schema)
        if not any(index["column_names"] == ["run_id"] for index in indexes):
            # A table that was renamed keeps its index, and so the index's name.
            name = f"ix_run_id_{uuid.uuid4().hex[:12]}"
            sa.Index(name, table.to_metadata(sa.MetaData()).c.run_id).create(self._connection)

    def define_view(self, name: str, query: View) -> None:
        """Create a view, or replace it and keep its grants and the views that stand on it."""
        if self.dialect.replaces_view == "never":
            self.drop_view(name)
        view = CreateView(query, name, schema=self._schema, or_replace=self.has(name))
        if self.has(name) and self.dialect.replaces_view == "copying grants":
            text, named = str(view.compile(dialect=self._connection.dialect)), self._quoted(name)
            self._run(text.replace(f"VIEW {named} AS", f"VIEW {named} COPY GRANTS AS", 1))
        elif self.has(name) and self.dialect.replaces_view == "altering":
            text = str(view.compile(dialect=self._connection.dialect))
            self._run(text.replace("CREATE OR REPLACE VIEW", "ALTER VIEW", 1))
        elif self.has(name) and self.dialect.replaces_view == "if extended":
            try:
                with self._connection.begin_nested():
                    self._connection.execute(view)
            except sa.exc.ProgrammingError:
                # It replaces a view only with one that begins with the same columns.
                self.drop_view(name)
                self._connection.execute(view)
        else:
            self._connection.execute(view)

    def _listed_names(self) -> list[str]:
        schema, inspector = self._schema, self._inspector
        if query := self.dialect.names_query:
            return list(self._connection.scalars(sa.text(query), {"schema": schema}))
        return inspector.get_table_names(schema) + inspector.get_view_names(schema)

    def _reflected(self, table: sa.Table) -> dict[str, ColumnType]:
        if self.dialect.reflects_types:
            found = self._inspector.get_columns(table.name, self._schema)
            return {one["name"]: one["type"] for one in found}
        # Redshift's dialect cannot reflect a column under SQLAlchemy 2.1.
        nothing = sa.select(sa.text("*")).select_from(table).limit(0)
        with self._connection.execute(nothing) as result:
            return dict.fromkeys(map(str, result.keys()), sa.types.NULLTYPE)

    def _add_key(self, table: sa.Table, views: Mapping[str, View]) -> list[str]:
        """Empty the table, since it may hold a row twice. Return the columns that are now right."""
        key, found = list(table.primary_key), self.columns(table)
        if self.dialect.retypes == "alter":
            # Under a publication, a table with no key refuses DELETE.
            self._run(f"TRUNCATE {self._quoted(table.name)}")
            for column in (one for one in self.retyped(table) if one.primary_key):
                self._retype(column, views)
        else:
            delete_all(self._connection, table)
        # In one statement, as MySQL may refuse any that leaves a table without a key.
        changes = [
            f"{'MODIFY' if one.name in found else 'ADD'} COLUMN {self._definition(one)}"
            for one in key
            if one.name not in found or self.dialect.retypes == "modify"
        ]
        names = ", ".join(map(self._connection.dialect.identifier_preparer.format_column, key))
        self._alter(table, ", ".join([*changes, f"ADD PRIMARY KEY ({names})"]))
        return [one.name for one in key]

    def _finds_schema(self, schema: str) -> bool:
        if self.dialect.lists_schemas:
            return schema.lower() in map(str.lower, self._inspector.get_schema_names())
        return self._inspector.has_schema(schema)

    def _retype(self, column: sa.Column[Any], views: Mapping[str, View]) -> None:
        table, dialect = column.table, self._connection.dialect
        name = dialect.identifier_preparer.format_column(column)
        if self.dialect.retypes == "modify":
            self._alter(table, f"MODIFY COLUMN {self._definition(column)}")
        elif self.dialect.retypes == "alter":
            for view, query in views.items():
                if any(part is column for part in visitors.iterate(query)):
                    self.drop_view(view)
            self._alter(table, f"ALTER {name} TYPE {column.type.compile(dialect)} USING NULL")
        else:
            self._alter(table, f"DROP COLUMN {name}")
            self._alter(table, f"ADD COLUMN {self._definition(column)}")

    def drop_view(self, name: str) -> None:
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
