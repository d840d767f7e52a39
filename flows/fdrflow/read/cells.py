"""Names, flags, numbers and p-values as people write them. A ValueError is the row's fault."""

import math
import re
import unicodedata
from collections.abc import Iterable
from datetime import datetime, time
from decimal import Decimal
from functools import lru_cache
from typing import NamedTuple

from fdrflow.model.errors import SettingNeededError
from fdrflow.model.fields import ROLES
from fdrflow.model.wording import UNSTORABLE, quoted

_UNLOADED_NULLS = ("\\N", "\\\\N")  # As Snowflake, MySQL and PostgreSQL write them.
_NOTHING = frozenset(
    ("", "na", "n/a", "#n/a", "<na>", "nan", "nat", "null", "none", "-", "–", "—")
).union(map(str.lower, _UNLOADED_NULLS))
_FLAGS = dict.fromkeys(("true", "t", "yes", "y", "1", "1.0"), True) | dict.fromkeys(
    ("false", "f", "no", "n", "0", "0.0"), False
)
_EXACT_WHOLE_NUMBERS = 10**15


_PLAIN = re.compile(r"0\.(\d+)", re.ASCII)
# What most programs write. It has one reading, so it needs none of the work below.
_POINTED = re.compile(r"-?(?:0\.\d{1,30}|\d{1,15}\.(?:\d\d?|\d{4,30}))(?:e-\d\d)?", re.ASCII)
_WHOLE = re.compile(r"\d{1,15}", re.ASCII)
_NUMBER = re.compile(
    r"([+-]?)([\d.,' ]*\d[.,]?)(?:e([+-]?\d{1,4}))? ?(%?)", re.ASCII | re.IGNORECASE
)
_TWO_READINGS = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")
_GROUPED = re.compile(r"[1-9]\d{0,2}(?:([.,' ])\d{2,3}(?:\1\d{2,3})*)?(?<=\d{3})")
# Marks of weak results are read like stars: refusing only those would select on results.
_P_VALUE = re.compile(
    r"(?:p ?(?=[<=≤]))?(<=|<|≤|=)? ?(.*?)(?: ?\**| ?†| \.| ?\(?n\.?s\.?\)?)",
    re.IGNORECASE | re.DOTALL,
)
_MARKED_EFFECT = re.compile(
    r"(.*?) ?(?:(pp|p\.p\.|ppts?|%? ?pts?|percentage points?)|(bps?))?"
    r"(?: ?\**| ?†| ?\(?n\.?s\.?\)?)",
    re.IGNORECASE | re.DOTALL,
)
_UNDEFINED = re.compile(r"\s*(#[A-Z/0]+[!?]|[+-]?inf(inity)?)\s*", re.IGNORECASE)
_CURRENCY = re.compile(r"^([(+-]?)[$€£¥] ?| ?[$€£¥]$")
_TYPOGRAPHY = str.maketrans(
    {"−": "-", "–": "-", "’": "'", "\xa0": " ", "\u202f": " ", "\u2009": " "}
    | {chr(code + 0xFEE0): chr(code) for code in range(0x21, 0x7F)}  # Full-width forms.
)
_LONGEST = 400


class AmbiguousError(SettingNeededError):
    """A cell has two readings and its column does not settle which; the whole table is refused."""

    @property
    def setting(self) -> str:
        return str(self).rpartition(". Set ")[2]


def is_empty(cell: object) -> bool:
    """Say whether a number, time or flag is absent. Not for names: NA may be North America."""
    if isinstance(cell, str):
        return not cell[-1:].isdigit() and cell.strip().lower() in _NOTHING
    if isinstance(cell, Decimal):
        return cell.is_nan()
    return cell is None or cell != cell


def parse_name(cell: object) -> str:
    """Return a cell as text, whatever type its file gave it."""
    if isinstance(cell, str):
        cell = cell.rstrip("\0")  # Fixed-width exports pad with it.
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


def flag_of(cell: object) -> bool | None:
    return _FLAGS.get(str(cell).strip().lower())


def parse_flag(cell: object) -> bool:
    if (flag := flag_of(cell)) is None:
        raise ValueError(f"{quoted(cell)} is neither true nor false")
    return flag


def parse_role(cell: object) -> str:
    role = str(cell).strip().lower()
    if role not in ROLES:
        raise ValueError(
            f"{quoted(cell)} is not one of {', '.join(ROLES)}. Write one of those, or set "
            '`columns = { role = "" }` and give the roles under [metrics]'
        )
    return role


class PValue(NamedTuple):
    value: float
    is_bound: bool
    step: float
    """The unit of its last digit, or 0 where the spelling says nothing of rounding."""


def decimal_mark_of(cells: Iterable[object]) -> str | None:
    """Return the decimal mark that these cells show beyond doubt, if they agree on one."""
    marks: set[str | None] = set()
    for cell in cells:
        if not isinstance(cell, str):
            continue
        if _POINTED.fullmatch(cell):
            marks.add(".")
        elif match := _NUMBER.fullmatch(_tidy(cell).strip("<*$€£¥ ")):
            marks.add(None if _TWO_READINGS.fullmatch(match[2]) else _own_mark(match[2]))
    marks.discard(None)
    return marks.pop() if len(marks) == 1 else None


def plain_number(cell: object) -> float | None:
    """Return a number that is spelt so that its column's decimal mark cannot matter."""
    if isinstance(cell, str) and (_POINTED.fullmatch(cell) or _WHOLE.fullmatch(cell)):
        return float(cell)
    return None


def parse_number(cell: object, decimal_mark: str | None) -> float:
    if (plain := plain_number(cell)) is not None:
        return plain
    number = float(_decimal(cell, decimal_mark, money=True))
    if not math.isfinite(number):
        raise ValueError(f"{quoted(cell)} is not a finite number")
    return number


def is_undefined(cell: object) -> bool:
    """Say whether a cell holds an undefined lift, as over a control of 0.

    Such a row is not held back, since that would select on results.
    """
    return bool(_UNDEFINED.fullmatch(str(cell)))


def parse_effect(cell: object, decimal_mark: str | None) -> float | None:
    """Read an effect, which may carry the stars of its significance, or be in points."""
    try:
        return parse_number(cell, decimal_mark)
    except ValueError as error:
        if is_undefined(cell):
            return None
        parts = _MARKED_EFFECT.fullmatch(_tidy(str(cell))[: _LONGEST + 30])
        assert parts is not None
        try:
            number = _decimal(parts[1], decimal_mark, money=True)
        except ValueError:
            raise error from None
        effect = float(number.scaleb(-2 if parts[2] else -4 if parts[3] else 0))
        if not math.isfinite(effect):
            raise
        return effect


def parse_count(cell: object, decimal_mark: str | None) -> float:
    if (
        decimal_mark is None
        and _TWO_READINGS.fullmatch(text := str(cell).strip())
        and isinstance(cell, str)
    ):
        cell = re.sub("[.,]", "", text)  # A count has no fraction, so the mark groups thousands.
    count = parse_number(cell, decimal_mark)
    if not 0 <= count < 1e15 or not count.is_integer():
        raise ValueError(f"{quoted(cell)} is not a count")
    return count


def parse_p_value(cell: object, *, percent: bool = False) -> PValue:
    """Read a p-value. It may lie outside [0, 1]: the range is a check of its own."""
    if (
        isinstance(cell, str)
        and not percent
        and (plain := _PLAIN.fullmatch(cell))
        and cell != "0.0"
    ):
        return PValue(float(cell), False, _step(len(plain[1])))
    parts = _P_VALUE.fullmatch(_tidy(str(cell))[: _LONGEST + 9])
    assert parts is not None
    # No p-value has thousands, so 1,000 is 1.
    text = parts[2]
    try:
        number = _decimal(text, "," if "," in text else ".")
    except ValueError:
        raise ValueError(f"{quoted(cell)} is not a number") from None
    if percent and not text.endswith("%"):
        number = number.scaleb(-2)
    is_bound = parts[1] in ("<", "<=", "≤")
    if is_bound and number == 0:
        raise ValueError(f"{quoted(cell)} is not a usable bound")
    exponent = int(number.as_tuple().exponent)
    # 0, 0.0 and 1 are how exact values are printed; 0.000 has been rounded.
    exact = is_bound or (number in (0, 1) and exponent >= -1)
    return PValue(float(number) + 0.0, is_bound, 0.0 if exact else 10.0 ** min(exponent, 0))


def last_digit(number: float) -> float:
    """Return the unit of a number's last digit. A whole number may be rounded to that."""
    return 10.0 ** min(int(Decimal(repr(number)).normalize().as_tuple().exponent), 0)


def parse_split(cell: object, decimal_mark: str | None) -> float:
    """Return the treatment's planned share of the two arms, from 0.1, 10% or 90/10."""
    arms = re.split("[/:]", cell) if isinstance(cell, str) else [cell]
    parts = [parse_number(arm, decimal_mark) for arm in arms]
    share = parts[1] / sum(parts) if len(parts) == 2 and min(parts) > 0 else parts[0]
    if len(parts) > 2 or min(parts) <= 0 or share >= 1:
        raise ValueError(
            f"{quoted(cell)} is not a share like 0.5 or a control/treatment split like 90/10"
        )
    return share


@lru_cache(maxsize=64)
def _step(decimals: int) -> float:
    return 10.0**-decimals


def _tidy(text: str) -> str:
    return (text if text.isascii() else text.translate(_TYPOGRAPHY)).strip().removeprefix("'")


def _own_mark(digits: str) -> str | None:
    """Return the decimal mark among `digits`: the last point or comma, unless it repeats."""
    last = max(digits.rfind("."), digits.rfind(","))
    return digits[last] if last >= 0 and digits.count(digits[last]) == 1 else None


def _decimal(cell: object, decimal_mark: str | None, *, money: bool = False) -> Decimal:
    if isinstance(cell, int | float | Decimal) and not isinstance(cell, bool):
        return Decimal(str(cell))
    text = _tidy(str(cell))
    if money and not text.replace(".", "").lstrip("-").isdigit():
        text = _CURRENCY.sub(r"\1", text)
    if text.startswith("(") and text.endswith(")"):  # An accountant's negative.
        text = "-" + text[1:-1]
    match = _NUMBER.fullmatch(text) if len(text) <= _LONGEST else None
    if match is None:
        raise ValueError(f"{quoted(cell)} is not a number")
    sign, digits, exponent, percent = match.groups()
    mark = _own_mark(digits)
    if _TWO_READINGS.fullmatch(digits):
        if decimal_mark is None and mark == ",":
            raise AmbiguousError(
                f"{quoted(cell)} could have a decimal comma or thousands. "
                'Set `decimal = ","` or `"."`'
            )
        mark = mark if decimal_mark in (None, mark) else None
    whole, _, fraction = digits.rpartition(mark) if mark else (digits, "", "")
    if not (whole.isdigit() or not whole or _GROUPED.fullmatch(whole)) or (
        fraction and not fraction.isdigit()
    ):
        raise ValueError(f"{quoted(cell)} is not a number")
    scale = int(exponent or 0) - (2 if percent else 0)
    return Decimal(f"{sign}{re.sub(r'[^0-9]', '', whole) or 0}.{fraction}e{scale}")
