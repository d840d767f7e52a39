"""What the cells of a column look like, which limits what the column can mean."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from fdrflow.model.wording import quoted
from fdrflow.read.cells import AmbiguousError, flag_of, is_empty, parse_effect
from fdrflow.read.headers import header_key, is_bayesian, stated_p_scale
from fdrflow.read.times import parse_time
from fdrstore.sources.table import RawRow

IGNORED = "(ignored)"
"""Stands in a header for a column that the source ignores."""

_MOST_VALUES = 200
_LARGEST_LABEL = 100
_LONGEST_NAME = 4
_SHOWN = 3
# The least of several p-values, or an adjusted one, is not the p-value of one test.
_NO_PLAIN_P = re.compile(r"min|max|best|least|lowest|smallest|adj|corr|fdr|srm|lift|rate|effect")


@dataclass(frozen=True)
class Column:
    """A sample of a table's column: its first distinct cells as text, without empty ones."""

    name: str
    values: tuple[str, ...]
    has_gaps: bool = False

    @classmethod
    def of(cls, name: str, cells: Iterable[object]) -> "Column":
        values: dict[str, None] = {}
        has_gaps = False
        for cell in cells:
            if is_empty(cell):
                has_gaps = True
            else:
                values[str(cell).strip()] = None
                if len(values) == _MOST_VALUES:
                    break
        return cls(name, tuple(values), has_gaps)

    def __str__(self) -> str:
        shown = [*map(quoted, self.values[:_SHOWN])]
        if len(self.values) > _SHOWN:
            shown.append("and so on")
        return f"{quoted(self.name)} ({', '.join(shown) or 'empty'})"

    @cached_property
    def numbers(self) -> list[float]:
        """Return the column's values as numbers, or nothing unless they all are."""
        # A comma is a decimal mark unless it can separate thousands.
        for mark in (".", ","):
            try:
                parsed = [parse_effect(value, mark) for value in self.values]
            except (ValueError, AmbiguousError):
                continue
            return [number for number in parsed if number is not None]
        return []

    @property
    def is_whole(self) -> bool:
        """Whether it holds whole numbers from 0 up, as counts and numbered ids are."""
        whole = all(number >= 0 and number % 1 == 0 for number in self.numbers)
        return bool(self.numbers) and whole and not self.is_time

    @cached_property
    def is_flag(self) -> bool:
        return bool(self.values) and None not in map(flag_of, self.values)

    @cached_property
    def is_time(self) -> bool:
        # A number of five digits is a count more often than a spreadsheet's day.
        if self.numbers and not all(len(value) >= 8 and value.isdigit() for value in self.values):
            return False
        return bool(self.values) and all(map(_is_time, self.values))

    @property
    def is_text(self) -> bool:
        return bool(self.values) and not (self.numbers or self.is_flag or self.is_time)

    @property
    def is_label(self) -> bool:
        """Whether it holds short names, flags or small whole numbers, and no remarks or figures."""
        if self.numbers:
            return self.is_whole and max(self.numbers) <= _LARGEST_LABEL
        return not self.is_time and all(len(text.split()) <= _LONGEST_NAME for text in self.values)

    def can_be(self, field: str) -> bool:
        """Say whether it could hold the arm's name, or one of the figures of a result."""
        if field == "variant":
            return self.is_text or self.is_flag or (self.is_whole and min(self.numbers) == 0)
        if self.is_flag or self.is_time:
            return False
        if field == "p_value":
            key = header_key(self.name)
            if _NO_PLAIN_P.search(key) or is_bayesian(self.name) or stated_p_scale(self.name):
                return False
            are_fractions = self.numbers and all(0 <= number <= 1 for number in self.numbers)
            return bool(are_fractions) or "pval" in key
        return self.is_whole if field.endswith(("users", "conversions")) else bool(self.numbers)


class Outline(NamedTuple):
    """A table's columns, and the index of the one that each of our fields is read from."""

    columns: Sequence[Column]
    found: Mapping[str, int]

    @classmethod
    def of(
        cls, header: Sequence[str], rows: Sequence[RawRow], found: Mapping[str, int]
    ) -> "Outline":
        sound = [row.cells for row in rows if not row.defect]
        columns = [
            Column.of(name, (cells[index] for cells in sound if index < len(cells)))
            for index, name in enumerate(header)
        ]
        return cls(columns, found)

    @property
    def unplaced(self) -> list[Column]:
        taken = set(self.found.values())
        return [
            column
            for index, column in enumerate(self.columns)
            if column.name not in ("", IGNORED) and index not in taken
        ]


def _is_time(text: str) -> bool:
    try:
        parse_time(text)
    except AmbiguousError:
        return True
    except ValueError:
        return False
    return True
