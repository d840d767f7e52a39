"""Names, flags and empty cells. A parser raises ValueError with the reason for quarantine."""

import math
import unicodedata
from datetime import datetime, time
from decimal import Decimal

from fdrflow.domain.escaping import UNSTORABLE
from fdrflow.domain.fields import ROLES
from fdrflow.domain.wording import quoted

_UNLOADED_NULLS = ("\\N", "\\\\N")  # As Snowflake, MySQL and PostgreSQL write them.
_NOTHING = frozenset(
    ("", "na", "n/a", "#n/a", "<na>", "nan", "nat", "null", "none", "-", "–", "—")
).union(map(str.lower, _UNLOADED_NULLS))
_FLAGS = dict.fromkeys(("true", "t", "yes", "y", "1", "1.0"), True) | dict.fromkeys(
    ("false", "f", "no", "n", "0", "0.0"), False
)
_EXACT_WHOLE_NUMBERS = 10**15


class AmbiguousError(Exception):
    """A cell has two readings and its column does not settle which; the whole table is refused."""


def is_empty(cell: object) -> bool:
    """Say whether a number, time or flag is absent. Not for names: NA may be North America."""
    if isinstance(cell, str):
        return cell.strip().lower() in _NOTHING
    if isinstance(cell, Decimal):
        return cell.is_nan()
    return cell is None or cell != cell


def parse_name(cell: object) -> str:
    """Return a cell as text, whatever type its file gave it."""
    if isinstance(cell, str):
        if cell.isascii() and "\0" not in cell:
            name = cell.strip()
        elif UNSTORABLE.search(cell):
            raise ValueError("holds a NUL or a broken Unicode character")
        else:
            name = unicodedata.normalize("NFC", cell).strip().strip("\u200b")
        if name in _UNLOADED_NULLS:
            return ""
        # Exports write ="007" to stop a spreadsheet from dropping the zeros.
        return (
            name[2:-1]
            if name.startswith('="') and name.endswith('"') and name[2:-1].isalnum()
            else name
        )
    if is_empty(cell):
        return ""
    if isinstance(cell, float) and math.isfinite(cell) and cell.is_integer():
        if abs(cell) >= _EXACT_WHOLE_NUMBERS:
            raise ValueError(
                f"{quoted(cell)} was stored as a number and has lost digits; store it as text"
            )
        return str(int(cell))
    if isinstance(cell, Decimal) and cell.adjusted() < 40 and cell == cell.to_integral_value():
        return f"{cell.to_integral_value():f}"
    if isinstance(cell, datetime) and cell.time() == time():
        return cell.date().isoformat()
    if isinstance(cell, bytes):
        return parse_name(cell.decode("utf-8", "surrogateescape"))
    if isinstance(cell, list | dict):
        raise ValueError(f"{quoted(cell)} is not a single value")
    return str(cell)


def parse_flag(cell: object) -> bool:
    try:
        return _FLAGS[str(cell).strip().lower()]
    except KeyError:
        raise ValueError(f"{quoted(cell)} is neither true nor false") from None


def parse_role(cell: object) -> str:
    role = str(cell).strip().lower()
    if role not in ROLES:
        raise ValueError(f"{quoted(cell)} is not one of {', '.join(ROLES)}")
    return role
