"""Each warehouse column's name and type, from the tables and views that are published."""

import re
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
_HEADER = ["Column", "Type", "Meaning"]
_COMMON = """
    family team experiment_id variant metric decision_id epoch batch window_start completed_at
    started_at decided_at seen_at p_value threshold level discovery effect relative_effect
    higher_is_better verdict direction aim procedure alpha budget source position planned_end run_id
    tests discoveries uncorrected_discoveries ship roll_back review inconclusive last_decided_at
    action action_by action_at undone_run_id
""".split()  # noqa: SIM905 - a list would take a line for each


def published() -> dict[str, Iterable[sa.ColumnElement[Any]]]:
    tables = build_tables(None, "fdr_")
    views = {f"fdr_{name}": view.selected_columns for name, view in build_views(tables).items()}
    return {table.name: table.c for table in tables.values()} | views


def refill(page: str) -> str:
    """A column that means the same in every table is described once, in the page's first table."""
    every = {name: list(columns) for name, columns in published().items()}
    kinds = {column.name: _kind(column) for columns in every.values() for column in columns}
    page = refilled(page, "Common columns", _HEADER, {name: [kinds[name]] for name in _COMMON})
    for name, columns in every.items():
        common = code(*(column.name for column in columns if column.name in _COMMON))
        page = re.sub(
            rf"(?ms)(^## `{name}`\n.*?^Common columns: ).*?$", rf"\g<1>{common}.", page, count=1
        )
        facts = {column.name: [_kind(column)] for column in columns if column.name not in _COMMON}
        page = refilled(page, code(name), _HEADER, facts) if facts else page
    return page


def _kind(column: sa.ColumnElement[Any]) -> str:
    if isinstance(column.type, sa.types.NullType):  # SQLAlchemy gives LOWER no type.
        return "Text"
    return next(word for kind, word in _KINDS.items() if isinstance(column.type, kind))
