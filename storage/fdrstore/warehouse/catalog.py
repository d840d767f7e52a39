"""What a warehouse holds, and the statements that give it the shape that we publish."""

from collections.abc import Iterable
from typing import Any

import sqlalchemy as sa
from sqlalchemy.schema import CreateColumn, CreateSchema, CreateView, DropView


class Catalog:
    """One schema's tables and views, as they were when this was made. Names are in lower case."""

    def __init__(self, connection: sa.Connection, schema: str | None) -> None:
        self._connection = connection
        self._schema = schema
        self._inspector = sa.inspect(connection)
        self._has_schema = not schema or self._inspector.has_schema(schema)
        self._names: set[str] = set()
        if self._has_schema:
            names = self._inspector.get_table_names(schema) + self._inspector.get_view_names(schema)
            self._names = {name.lower() for name in names}

    def has(self, name: str) -> bool:
        return name.lower() in self._names

    def columns(self, table: sa.Table) -> dict[str, sa.types.TypeEngine[Any]]:
        if not self.has(table.name):
            return {}
        found = self._inspector.get_columns(table.name, self._schema)
        return {column["name"].lower(): column["type"] for column in found}

    def create(self, table: sa.Table) -> None:
        if self._schema and not self._has_schema:
            self._connection.execute(CreateSchema(self._schema))
            self._has_schema = True
        table.create(self._connection)
        if "run_id" in table.c and self._connection.dialect.name in ("postgresql", "sqlite"):
            # Row stores would otherwise scan the table for each night's deletion.
            sa.Index(None, table.to_metadata(sa.MetaData()).c.run_id).create(self._connection)

    def add(self, columns: Iterable[sa.Column[Any]]) -> None:
        for column in columns:
            definition = CreateColumn(column).compile(dialect=self._connection.dialect)
            self._alter(column.table, f"ADD COLUMN {definition}")

    def define_view(self, name: str, query: sa.Select[*tuple[Any, ...]]) -> None:
        """Create a view, or replace it and keep its grants and the views that stand on it."""
        replace = self.has(name)
        view = CreateView(query, name, schema=self._schema)
        if replace and self._connection.dialect.name == "sqlite":
            self._connection.execute(DropView(view.table))
        elif replace:
            view = CreateView(query, name, schema=self._schema, or_replace=True)
        self._connection.execute(view)

    def _alter(self, table: sa.Table, change: str) -> None:
        name = self._connection.dialect.identifier_preparer.format_table(table)
        self._connection.exec_driver_sql(f"ALTER TABLE {name} {change}")
