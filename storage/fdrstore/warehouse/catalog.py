"""What a warehouse holds, and how to give it the shape that we publish."""

import uuid
from collections.abc import Collection, Mapping
from itertools import starmap
from typing import Any

import sqlalchemy as sa
from sqlalchemy.schema import CreateColumn, CreateSchema, CreateTable, CreateView, DropTable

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


class Catalog:
    """One schema's tables and views. Columns are reported as they were before any change."""

    def __init__(self, connection: sa.Connection, schema: str | None) -> None:
        self.dialect = dialect_of(connection)
        self._connection = connection
        self._schema = schema
        self._inspector = sa.inspect(connection)
        self._has_schema = not schema or self._finds_schema(schema)
        self._names: set[str] = set()
        self._columns: dict[str, set[str]] = {}
        if self._has_schema:
            names = self._listed_names()
            # BigQuery may put the dataset before each name.
            self._names = {name.removeprefix(f"{schema}.").lower() for name in names}

    def has(self, name: str) -> bool:
        return name.lower() in self._names

    def columns(self, table: sa.Table) -> set[str]:
        if not self.has(table.name):
            return set()
        if table.name not in self._columns:
            # Redshift's dialect cannot reflect a column under SQLAlchemy 2.1.
            nothing = sa.select(sa.text("*")).select_from(table).limit(0)
            with self._connection.execute(nothing) as result:
                self._columns[table.name] = set(map(str.lower, result.keys()))
        return self._columns[table.name]

    def missing(self, table: sa.Table) -> list[sa.Column[Any]]:
        return [column for column in table.c if column.name not in self.columns(table)]

    def reshape(self, table: sa.Table) -> None:
        """Give a table its columns and its key, and keep its rows if it has those already."""
        if self.missing(table) or self._lacks_key(table):
            self.empty(table)

    def empty(self, table: sa.Table) -> None:
        """Leave a table with its columns, its key and no rows. Its grants and views stay."""
        if not self.has(table.name):
            self._create(table)
        elif self.dialect.in_a_file:
            # It has no grants to lose, and its views find a table by its name.
            self._connection.execute(DropTable(table))
            self._create(table)
        else:
            self._empty_in_place(table)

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

    def _create(self, table: sa.Table) -> None:
        if self._schema and not self._has_schema:
            self._connection.execute(CreateSchema(self._schema))
            self._has_schema = True
        self._connection.execute(CreateTable(table))

    def _lacks_key(self, table: sa.Table) -> bool:
        if not table.primary_key:
            return False
        found = self._inspector.get_pk_constraint(table.name, self._schema)
        return not found["constrained_columns"]

    def _empty_in_place(self, table: sa.Table) -> None:
        added = [f"ADD COLUMN {self._definition(column)}" for column in self.missing(table)]
        if not self._lacks_key(table):
            delete_all(self._connection, table)
            for change in added:
                self._alter(table, change)
            return
        # An earlier release made it. Under a publication, a table with no key refuses DELETE.
        self._run(f"TRUNCATE {self._quoted(table.name)}")
        found = (column for column in table.c if column.name in self.columns(table))
        modified = [
            f"MODIFY COLUMN {self._definition(column)}"
            for column in found
            if self.dialect.had_other_types
        ]
        key = map(self._connection.dialect.identifier_preparer.format_column, table.primary_key)
        # In one statement, as MySQL may refuse any that leaves a table without a key.
        self._alter(table, ", ".join([*added, *modified, f"ADD PRIMARY KEY ({', '.join(key)})"]))

    def _finds_schema(self, schema: str) -> bool:
        if self.dialect.lists_schemas:
            return schema.lower() in map(str.lower, self._inspector.get_schema_names())
        return self._inspector.has_schema(schema)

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
