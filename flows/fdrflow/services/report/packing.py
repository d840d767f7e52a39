"""Long tables in a form that is small both in memory and in the page. `data.js` unpacks them."""

import base64
import json
import math
import zlib
from collections.abc import Iterable, Iterator
from itertools import islice
from typing import NamedTuple

_ROWS_PER_PIECE = 20_000


class Packed(NamedTuple):
    columns: tuple[str, ...]
    pieces: list[str]
    """Each has some rows as a JSON list of columns, deflated and in base 64."""


def pack(columns: tuple[str, ...], rows: Iterable[tuple[object, ...]]) -> Packed:
    return Packed(columns, list(_pieces(iter(rows))))


def brief(number: float | None, digits: int = 6) -> float | None:
    """Drop the digits that the page has no use for, since they do not compress."""
    rounded = math.nan if number is None else float(f"{number:.{digits}g}")
    return rounded if math.isfinite(rounded) else None


def _pieces(rows: Iterator[tuple[object, ...]]) -> Iterator[str]:
    while some := list(islice(rows, _ROWS_PER_PIECE)):
        text = json.dumps(list(zip(*some, strict=True)), separators=(",", ":"))
        yield base64.b64encode(zlib.compress(text.encode())).decode()
