"""Advice for a table that holds several differing copies of one hypothesis."""

import json
from collections.abc import Sequence

from fdrflow.domain.wording import quoted
from fdrflow.reading.cells import AmbiguousError
from fdrflow.reading.columns import header_key
from fdrflow.reading.numbers import parse_number
from fdrflow.reading.rows import Row
from fdrflow.reading.times import parse_time

_WHOLE_POPULATION = ("all", "overall", "total", "allusers", "everyone", "any", "global", "")


def advice_on_copies(rows: Sequence[Row]) -> str | None:
    """Return a sentence that names the column which tells the rows apart, and the line to add.

    It has no full stop. Columns that hold results are never named: no choice may rest on them.
    """
    if len(rows) < 2 or any(row.origin is not rows[0].origin for row in rows):
        return None
    origin = rows[0].origin
    advice: list[tuple[int, str]] = []
    for index, name in enumerate(origin.table.header):
        cells = [_text(row, index) for row in rows]
        if not name or index in origin.columns.values() or len(set(cells)) < 2:
            continue
        differ = f"They differ in the column {quoted(name)}"
        if all(map(_is_time, cells)):
            line = f"snapshot = {toml_text(name)}"
            advice.append((1, f"{differ}. If it dates daily copies, add `{line}` to the source"))
        elif not all(map(_is_number, cells)):
            whole = [cell for cell in cells if header_key(cell) in _WHOLE_POPULATION]
            # In alphabetical order, since an export may be sorted by its results.
            line = f"filter = {{ {toml_key(name)} = {toml_text(min(whole or cells))} }}"
            keep = f"{differ}. To keep one of its values, add `{line}` to the source"
            advice.append((0 if whole else 2, keep))
    return min(advice, key=lambda one: one[0])[1] if advice else None


def toml_text(text: str) -> str:
    return json.dumps(text, ensure_ascii=False)


def toml_key(name: str) -> str:
    return name if name.isascii() and name.replace("-", "_").isidentifier() else toml_text(name)


def _text(row: Row, index: int) -> str:
    cell = row.raw.cells[index] if index < len(row.raw.cells) else None
    return "" if cell is None else str(cell).strip()


def _is_number(text: str) -> bool:
    try:
        parse_number(text or "0", ".")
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
    return not _is_number(text) or len(text) >= 8
