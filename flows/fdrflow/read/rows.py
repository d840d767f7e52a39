"""One row of results as far as it could be read, and the warnings about its table."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import datetime
from typing import NamedTuple

from fdrflow.config.keys import ReadSettings
from fdrflow.model.fields import segment_fields
from fdrflow.model.metrics import OF_SIGN
from fdrflow.model.reasons import Reason
from fdrflow.model.records import NO_SOURCE_VALUES, Margin, SourceValues
from fdrflow.model.wording import quoted
from fdrstore.sources.table import RawRow, RawTable

_ALL_READ: Mapping[str, str] = {}
_MOST_EXAMPLES = 3


@dataclass(frozen=True, eq=False)
class Origin:
    """The table that rows came from. `columns` gives the index of each field that it has."""

    label: str
    table: RawTable
    columns: dict[str, int]
    reading: ReadSettings
    named_by_file: bool


class ReadWarning(NamedTuple):
    """A doubt about a whole table, or about one family's rows in it. It holds nothing back."""

    kind: str
    text: str
    family: str = ""


@dataclass(slots=True, eq=False)
class Row:
    """The reader fills one for each line."""

    origin: Origin
    raw: RawRow
    family: str = ""
    team: str = ""
    experiment_id: str = ""
    variant: str = ""
    metric: str = ""
    said: SourceValues = NO_SOURCE_VALUES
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
    baseline: str = ""
    """The arm that it is compared with, where its table names one."""
    started_at: datetime | None = None
    planned_end: datetime | None = None
    planned_days: float | None = None
    """The start and the plan are only ever the source's own, and never the family's default."""
    margin: Margin | None = None
    aim: str | None = None
    budget_weight: float | None = None
    is_daily: bool = False
    """Whether its figures are of one day's new users, and not running totals."""
    abandoned: bool = False
    """Whether its platform says that the experiment was given up."""
    is_look: bool = False
    """A running row whose figures are read. `completed_at` then dates the look."""
    is_last: bool = False
    is_sequential: bool = False
    first_seen: bool = False
    """Whether `completed_at` is only the time of this reading."""
    taken_at: datetime | None = None
    """The time in its `snapshot` column."""
    version: float | None = None
    control_users: float | None = None
    treatment_users: float | None = None
    control_conversions: float | None = None
    treatment_conversions: float | None = None
    control_mean: float | None = None
    treatment_mean: float | None = None
    control_variance: float | None = None
    treatment_variance: float | None = None
    relative_effect: float | None = None
    std_error: float | None = None
    relative_error: float | None = None
    control_share: float | None = None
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
    source: str = ""
    position: str = ""
    unit_id: str = ""

    def suspect(self, doubt: Reason | None) -> None:
        """Keep the first doubt, unless this one is about more than the sign."""
        if doubt and (not self.doubt or (self.doubt.code in OF_SIGN and doubt.code not in OF_SIGN)):
            self.doubt = doubt

    @property
    def is_result(self) -> bool:
        return not (self.running or self.is_context)

    @property
    def segment(self) -> tuple[str, ...]:
        """Return the row's cells in the source's `add_up` columns."""
        cells = map(self.cell, segment_fields(self.origin.reading.add_up))
        return tuple("" if cell is None else str(cell).strip() for cell in cells)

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
