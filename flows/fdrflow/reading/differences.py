"""Advice for a table that holds several differing copies of one hypothesis."""

from collections.abc import Sequence
from typing import NamedTuple

from fdrflow.domain.fields import FIELDS
from fdrflow.domain.wording import quoted
from fdrflow.reading.advice import Keys, pasteable
from fdrflow.reading.cells import AmbiguousError
from fdrflow.reading.headers import header_key
from fdrflow.reading.numbers import parse_effect
from fdrflow.reading.rows import Origin, Row
from fdrflow.reading.selection import is_outcome
from fdrflow.reading.times import parse_time

_WHOLE_POPULATION = ("all", "overall", "total", "allusers", "everyone", "any", "global", "")
_METRIC_NAMES = ("kpi", "kpiname", "measure", "goal", "goalname", "indicator", "event", "eventname")


class Difference(NamedTuple):
    """A column that tells copies apart. `is_clear` unless `keys` makes an arbitrary choice."""

    column: str
    purpose: str
    keys: Keys
    is_clear: bool = True


def advice_on_copies(rows: Sequence[Row]) -> str | None:
    """Return a sentence that names the column which tells the rows apart, and the line to add.

    It has no full stop.
    """
    if (found := difference_among(rows)) is None:
        return None
    # Filtering a metric out could hide the harm that should stop a ship.
    perhaps_metric = not found.is_clear and not _has_metric(rows[0].origin)
    return (
        f"They differ in the column {quoted(found.column)}. {found.purpose}, add "
        f"{pasteable(found.keys)} to the source"
        + ". If it names the metric, map it as one instead, so that none is hidden"
        * perhaps_metric
    )


def _has_metric(origin: Origin) -> bool:
    return "metric" in origin.columns or "metric" in origin.reading.constants


def difference_among(rows: Sequence[Row]) -> Difference | None:
    """Columns that hold results are never named: no choice among copies may rest on them."""
    if len(rows) < 2 or any(row.origin is not rows[0].origin for row in rows):
        return None
    origin = rows[0].origin
    found = []
    for index, name in enumerate(origin.table.header):
        cells = [_text(row, index) for row in rows]
        if not name or index in origin.columns.values() or len(set(cells)) < 2:
            continue
        if is_outcome(origin, index):
            continue
        if header_key(name) in FIELDS["variant"] and "variant" not in origin.columns:
            columns = origin.reading.columns | {"variant": name}
            found.append(Difference(name, "If it names the arm", {"columns": columns}))
        elif header_key(name) in _METRIC_NAMES and not _has_metric(origin):
            columns = origin.reading.columns | {"metric": name}
            found.append(Difference(name, "If it names the metric", {"columns": columns}))
        elif all(map(_is_time, cells)):
            found.append(Difference(name, "If it dates daily copies", {"snapshot": name}))
        elif not all(map(_is_number, cells)):
            whole = [cell for cell in cells if header_key(cell) in _WHOLE_POPULATION]
            # In alphabetical order, since an export may be sorted by its results.
            keys: Keys = {"filter": {**origin.reading.filter, name: min(whole or cells)}}
            found.append(Difference(name, "To keep one of its values", keys, bool(whole)))
    return max(found, key=lambda one: one.is_clear, default=None)


def _text(row: Row, index: int) -> str:
    cell = row.raw.cells[index] if index < len(row.raw.cells) else None
    return "" if cell is None else str(cell).strip()


def _is_number(text: str) -> bool:
    try:
        parse_effect(text or "0", ".")
    except ValueError:
        return False
    return True


def _is_time(text: str) -> bool:
    try:
        parse_time(text)
    except AmbiguousError:
        return True
    except ValueError:
        return False
    # A number of five digits is a count more often than a spreadsheet's day.
    return not _is_number(text) or (len(text) >= 8 and text.isdigit())
