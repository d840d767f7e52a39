"""Values that warehouses are known to spoil, and which of them one has."""

from collections.abc import Iterable
from datetime import UTC, datetime

import sqlalchemy as sa

from fdrstore.bulk import Record
from fdrstore.engines import UtcTime
from fdrstore.warehouse.column_types import ColumnType

PROBE_COLUMNS: dict[str, ColumnType] = {
    "place": sa.Integer(),
    "p_value": sa.Double[float](),
    "team": sa.Text(),
    "decided_at": UtcTime(),
    "discovery": sa.Boolean(),
}

_CASES: list[tuple[str, str, object]] = [
    ("a very small number", "p_value", 1e-300),
    ("a very large number", "p_value", -1.7e308),
    ("a number of 17 digits", "p_value", 0.1 + 0.2),
    ("a long name", "team", "checkout-é-" * 500),
    ("a name that is not ASCII", "team", "Ünï 結帳 👩‍🔬"),
    ("a name with quotes", "team", 'it\'s "100%s" \\n :x ?'),
    ("a name of digits", "team", "058875"),
    ("a time with microseconds", "decided_at", datetime(2024, 3, 1, 23, 59, 59, 999_999, UTC)),
    ("a time in a change of clocks", "decided_at", datetime(2024, 3, 10, 2, 30, tzinfo=UTC)),
    ("a time after 2038", "decided_at", datetime(2040, 1, 1, tzinfo=UTC)),
    ("true", "discovery", True),
    ("false", "discovery", False),
]


def probe_rows() -> list[Record]:
    return [
        dict.fromkeys(PROBE_COLUMNS) | {"place": place, column: value}
        for place, (_, column, value) in enumerate(_CASES)
    ]


def spoiled(returned: Iterable[Record]) -> list[str]:
    """Name each value of `probe_rows` that did not come back as it was written."""
    found = {row["place"]: row for row in returned}
    faults = []
    for place, (what, column, value) in enumerate(_CASES):
        if place not in found:
            faults.append(f"{what} was lost")
        elif (theirs := found[place][column]) != value:
            faults.append(f"{what}, {_shown(value)}, came back as {_shown(theirs)}")
    return faults


def _shown(value: object) -> str:
    text = str(value)
    return text if len(text) <= 40 else f"{text[:20]}… ({len(text):,} characters)"
