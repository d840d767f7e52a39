"""What a row's own cells and its source's constants say of its metric's role and direction."""

from collections.abc import Callable
from functools import cache

from fdrflow.model.metrics import Metrics
from fdrflow.model.records import SourceValues
from fdrflow.model.wording import quoted
from fdrflow.read.cells import flag_of, parse_flag, parse_role
from fdrflow.read.headers import header_key, pasteable
from fdrflow.read.rows import Row
from fdrflow.read.values import Values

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
    def __init__(self, values: Values, metrics_of: Callable[[str], Metrics]) -> None:
        self._values = values
        self._metrics_of = metrics_of
        self._has_direction = bool(values.given & _FIELDS)

    def read_role(self, row: Row) -> None:
        """Set what the row and its source say of its role, and the role that follows."""
        values = self._values
        if "role" in values.given:
            own = values.is_own(row, "role")
            read = values.glance if not own and self._has_setting(row, "role") else values.read
            role = read(row, "role", parse_role)
            row.said = _shared(
                SourceValues(row_role=role) if own else SourceValues(source_role=role)
            )
        if "is_primary" in values.given:
            self._read_is_primary(row)
        row.role = self._metrics_of(row.family).meaning(row.metric, row.said).role

    def _read_is_primary(self, row: Row) -> None:
        is_primary = self._values.read(row, "is_primary", parse_flag)
        if is_primary is None:
            return
        if role := row.said.row_role:
            if is_primary != (role == "primary"):
                flag = str(is_primary).lower()
                row.blame("is_primary", f"is_primary is {flag}, but the role is {role}. Keep one")
        elif is_primary:
            row.said = _shared(row.said._replace(row_role="primary"))
        else:
            row.said = _shared(row.said._replace(is_primary=False))

    def read_direction(self, row: Row) -> None:
        if not self._has_direction:
            return
        own = [name for name in _FIELDS if self._values.is_own(row, name)]
        found = self._stated_direction(row)
        if found is not None and own and own != ["direction"]:
            row.said = _shared(row.said._replace(row_higher=found))
            return
        if found is None and "direction" in own:
            found = self._implied_direction(row)
        row.said = _shared(row.said._replace(source_higher=found))

    def _has_setting(self, row: Row, key: str) -> bool:
        return self._metrics_of(row.family).setting(row.metric, key) is not None

    def _stated_direction(self, row: Row) -> bool | None:
        higher = self._values.read(row, "higher_is_better", parse_direction)
        if higher is None:
            lower = self._values.read(row, "lower_is_better", parse_flag)
            return None if lower is None else not lower
        return higher

    def _implied_direction(self, row: Row) -> bool | None:
        """Read a column called "direction", unless it may only say which way the metric went."""
        key = header_key(str(row.filled.get("direction")))
        is_up = _WORDS.get(key)
        if is_up is None or key.endswith(("better", "good")):
            return is_up
        if row.effect and is_up != (row.effect > 0):
            return is_up
        if not is_up and not self._has_setting(row, "higher_is_better"):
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


@cache
def _shared(said: SourceValues) -> SourceValues:
    """Let all the rows that say the same hold one object."""
    return said


def names_a_direction(cell: str) -> bool:
    return _WORDS.get(header_key(cell)) is not None


def parse_direction(cell: object) -> bool | None:
    if (flag := flag_of(cell)) is not None:
        return flag
    if (key := header_key(str(cell))) in _WORDS:
        return _WORDS[key]
    raise ValueError(f"{quoted(cell)} is neither true nor false, nor increase or decrease")
