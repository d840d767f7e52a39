"""One row of results as far as it could be read, and the warnings about its table."""

from collections import defaultdict
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from datetime import datetime
from operator import attrgetter
from typing import Any, NamedTuple

from fdrflow.config.keys import Reading
from fdrflow.model.names import experiment_key, hypothesis_id
from fdrflow.model.reasons import Reason
from fdrflow.model.records import Named, Result, Said, field_names
from fdrflow.model.wording import quoted
from fdrstore.sources.table import RawRow, RawTable

_ALL_READ: Mapping[str, str] = {}
_NOTHING_SAID = Said()
_MEASURED: Callable[[Any], Any] = attrgetter(*field_names(Result)[len(field_names(Named)) : -1])


_MOST_EXAMPLES = 3


@dataclass(frozen=True, eq=False)
class Origin:
    """The table that rows came from. `columns` gives the index of each field that it has."""

    label: str
    table: RawTable
    columns: dict[str, int]
    reading: Reading
    named_by_file: bool


class Released(NamedTuple):
    """A row as release 0.1.0 read it. Its decisions must not pass for revised or new ones."""

    hypothesis_id: str
    completed_at: datetime | None
    p_value: float
    effect: float | None
    higher_is_better: bool


class ReadWarning(NamedTuple):
    """A doubt about a whole table, or about one family's rows in it. It holds nothing back."""

    kind: str
    text: str
    family: str = ""


@dataclass(slots=True, eq=False)
class Row:
    origin: Origin
    raw: RawRow
    family: str = ""
    team: str = ""
    experiment_id: str = ""
    variant: str = ""
    metric: str = ""
    said: Said = _NOTHING_SAID
    role: str = "primary"
    completed_at: datetime | None = None
    p_value: float | None = None
    p_is_bound: bool = False
    p_step: float = 0.0
    e_value: float | None = None
    effect: float | None = None
    higher_is_better: bool = True
    direction_stated: bool = False
    """Whether the row, its source or [metrics] gave `higher_is_better`."""
    doubt: Reason | None = None
    """Why a discovery would need review."""
    test: str | None = None
    """The test that gave the p-value, where fdrflow worked it out."""
    released: Released | None = None
    """Set only where that reading differs from this one."""
    started_at: datetime | None = None
    first_seen: bool = False
    """Whether `completed_at` is only the time of this reading."""
    version: float | None = None
    users: tuple[float, float] | None = None
    arms: Any = (None,) * 8
    """The users, conversions, means and variances, each of the control and the treatment."""
    relative_effect: float | None = None
    planned_split: float | None = None
    running: bool = False
    is_baseline: bool = False
    """Set on a running baseline arm too, which is counted as running and not as context."""
    is_context: bool = False
    """A row with no comparison to test: the baseline arm's own, a footer, or one filtered out."""
    unreadable: Mapping[str, str] = field(default_factory=lambda: _ALL_READ)
    """Why a field has no value, by field. Rows share the empty one, so it is only replaced."""
    reasons: tuple[str, ...] = ()
    """Why the checks quarantine the row."""
    _hypothesis_id: str = ""

    @property
    def hypothesis_id(self) -> str:
        if not self._hypothesis_id:
            self._hypothesis_id = hypothesis_id(
                self.family, self.experiment_id, self.variant, self.metric, self.role
            )
        return self._hypothesis_id

    @property
    def is_result(self) -> bool:
        return not (self.running or self.is_context)

    def as_result(self, read_by: str) -> Result:
        """Return a valid row as the ledger keeps it."""
        place = experiment_key(self.experiment_id), self.origin.label, self.raw.position
        names = self.family, self.team, self.experiment_id, self.variant, self.metric
        return Result(*names, *place, *_MEASURED(self), read_by=read_by)  # type: ignore[misc]

    def respell(self, variant: str, metric: str) -> None:
        self.variant, self.metric, self._hypothesis_id = variant, metric, ""

    def blame(self, name: str, why: str) -> None:
        """Note why a field has no value."""
        self.unreadable = {**self.unreadable, name: why}

    def take_blame(self, name: str, otherwise: str) -> str:
        """Remove and return why a field has no value, so that another field can give the reason."""
        rest = dict(self.unreadable)
        why, self.unreadable = rest.pop(name, otherwise), rest
        return why

    def cell(self, name: str) -> object:
        """Return a field's cell as the source gave it, or None."""
        index = self.origin.columns.get(name)
        return None if index is None or index >= len(self.raw.cells) else self.raw.cells[index]


class Concerns:
    def __init__(self) -> None:
        self._examples: dict[ReadWarning, set[str]] = defaultdict(set)

    def note(self, kind: str, text: str, example: object = "", family: str = "") -> None:
        """Add a warning. The examples of all that share its text stand in for {examples}."""
        self._examples[ReadWarning(kind, text, family)].add(quoted(example))

    def warnings(self) -> list[ReadWarning]:
        return [
            warning._replace(text=warning.text.replace("{examples}", _some(sorted(examples))))
            for warning, examples in self._examples.items()
        ]


def _some(examples: list[str]) -> str:
    rest = len(examples) - _MOST_EXAMPLES
    return ", ".join(examples[:_MOST_EXAMPLES]) + (f" and {rest:,} more" if rest > 0 else "")
