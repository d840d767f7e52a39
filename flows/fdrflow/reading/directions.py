"""Whether a rise in a row's metric is good, and what its role is."""

from collections.abc import Callable
from functools import cache
from typing import Any

from fdrflow.domain.wording import quoted
from fdrflow.reading.advice import pasteable
from fdrflow.reading.cells import parse_flag, parse_role
from fdrflow.reading.headers import header_key
from fdrflow.reading.rows import Row
from fdrflow.reading.values import Values

_UP = "increase increasing up higher high larger bigger greater more maximize maximise max"
_DOWN = "decrease decreasing down lower low smaller less fewer minimize minimise min"
_WORDS: dict[str, bool | None] = {
    word + ending: is_up
    for words, is_up in ((_UP, True), (_DOWN, False))
    for word in words.split()
    for ending in ("", "isbetter", "better", "isgood")
} | dict.fromkeys(("twosided", "either", "both", "neutral"))
_FIELDS = frozenset(("higher_is_better", "lower_is_better", "direction"))


class MetricTraits:
    """A row's own cell comes first, then [metrics], then the source's constant."""

    def __init__(self, values: Values, metric_setting: Callable[[str, str], Any] | None) -> None:
        self._values = values
        self._setting = cache(metric_setting) if metric_setting else None
        self._has_direction = bool(metric_setting or values.given & _FIELDS)

    def read_role(self, row: Row) -> None:
        values = self._values
        if self._setting and values.own_cell(row, "role") is None:
            row.role = self._setting(row.metric, "role") or self._stated_role(row)
        elif "role" in values.given:
            row.role = self._stated_role(row)

    def read_direction(self, row: Row) -> None:
        if not self._has_direction:
            return
        own = [name for name in _FIELDS if self._values.own_cell(row, name) is not None]
        found = self._stated_direction(row) if own and own != ["direction"] else None
        if found is None and self._setting:
            found = self._setting(row.metric, "higher_is_better")
        if found is None:
            found = self._stated_direction(row)
        if found is None and "direction" in own:
            found = self._implied_direction(row)
        row.higher_is_better, row.direction_stated = found is not False, found is not None

    def _stated_role(self, row: Row) -> str:
        return self._values.read(row, "role", parse_role) or "primary"

    def _stated_direction(self, row: Row) -> bool | None:
        higher = self._values.read(row, "higher_is_better", parse_direction)
        if higher is None:
            lower = self._values.read(row, "lower_is_better", parse_flag)
            return None if lower is None else not lower
        return higher

    def _implied_direction(self, row: Row) -> bool | None:
        """A column that is just called "direction" may say which way the metric went."""
        key = header_key(str(self._values.cell(row, "direction")))
        is_up = _WORDS.get(key)
        if is_up is None or key.endswith(("better", "good")):
            return is_up
        if row.effect and is_up != (row.effect > 0):
            return is_up
        if not is_up:
            name, columns = self._values.header("direction"), row.origin.reading.columns
            self._values.concerns.note(
                "unclear_direction",
                f"the column {name!r} may say which way a metric should go, or which way it went, "
                "so a fall in {examples} counts as a loss. For the first meaning, set "
                f"{pasteable({'columns': {**columns, 'higher_is_better': name}})}; for the second, "
                f"{pasteable({'columns': {**columns, 'direction': ''}})}",
                row.metric or row.experiment_id,
            )
        return None


def parse_direction(cell: object) -> bool | None:
    try:
        return parse_flag(cell)
    except ValueError:
        if (key := header_key(str(cell))) in _WORDS:
            return _WORDS[key]
    raise ValueError(f"{quoted(cell)} is neither true nor false, nor increase or decrease")
