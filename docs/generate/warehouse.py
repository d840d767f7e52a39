"""Each warehouse column's name and type, from the tables and views that are published."""

from collections.abc import Iterable
from typing import Any

import sqlalchemy as sa

from docs.generate.markup import code, refilled
from fdrstore.engines import UtcTime
from fdrstore.warehouse.layout import build_tables, build_views

_KINDS = {
    UtcTime: "Time",
    sa.Boolean: "Boolean",
    sa.Integer: "Integer",
    sa.Double: "Double",
    sa.String: "Text",
}


def published() -> dict[str, Iterable[sa.ColumnElement[Any]]]:
    tables = build_tables(None, "fdr_")
    views = {f"fdr_{name}": view.selected_columns for name, view in build_views(tables).items()}
    return {table.name: table.c for table in tables.values()} | views


def refill(page: str) -> str:
    for name, columns in published().items():
        facts = {column.name: [_kind(column)] for column in columns}
        page = refilled(page, code(name), ["Column", "Type", "Meaning"], facts)
    return page


def _kind(column: sa.ColumnElement[Any]) -> str:
    if isinstance(column.type, sa.types.NullType):  # SQLAlchemy gives LOWER no type.
        return "Text"
    return next(word for kind, word in _KINDS.items() if isinstance(column.type, kind))
