"""One row of results, as far as it could be read."""

from dataclasses import dataclass, field
from datetime import datetime
from typing import NamedTuple

from fdrflow.domain.escaping import storable
from fdrflow.domain.fields import NAMES
from fdrflow.domain.hypotheses import experiment_key, hypothesis_id
from fdrflow.domain.wording import shortened
from fdrstore.bulk import Record
from fdrstore.sources.table import RawRow, RawTable

_LONGEST_TEXT = 10_000


@dataclass(frozen=True, eq=False)
class Origin:
    """The table that rows came from. `columns` gives the index of each field that it has."""

    label: str
    table: RawTable
    columns: dict[str, int]
    supplied: frozenset[str] = frozenset()
    """The fields that a constant, the file's name or the time of reading supplies."""

    def has(self, name: str) -> bool:
        return name in self.columns or name in self.supplied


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
    doubt: str | None = None
    """Why a discovery would need review, as a clause that follows "but"."""
    test: str | None = None
    """The test that gave the p-value, where fdrflow worked it out."""
    released: Released | None = None
    """Set only where that reading differs from this one."""
    started_at: datetime | None = None
    first_seen: bool = False
    """Whether `completed_at` is only the time of this reading."""
    version: float | None = None
    users: tuple[float, float] | None = None
    planned_split: float | None = None
    running: bool = False
    is_baseline: bool = False
    """Set on a running baseline arm too, which is counted as running and not as context."""
    is_context: bool = False
    """A row with no comparison to test: the baseline arm's own, a footer, or one filtered out."""
    unreadable: dict[str, str] = field(default_factory=dict)
    """Why a field has no value, by field."""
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

    def cell(self, name: str) -> object:
        """Return a field's cell as the source gave it, or None."""
        index = self.origin.columns.get(name)
        return None if index is None or index >= len(self.raw.cells) else self.raw.cells[index]

    def to_record(self) -> Record:
        """Return the columns that the ledger keeps of any row."""
        record: Record = {name: getattr(self, name) for name in NAMES}
        if self.reasons:
            record = {name: shortened(text, _LONGEST_TEXT) for name, text in record.items()}
        record.update(
            hypothesis_id=self.hypothesis_id,
            experiment_key=experiment_key(self.experiment_id),
            source=self.origin.label,
            position=self.raw.position,
            raw=storable(shortened(self.origin.table.text_of(self.raw), _LONGEST_TEXT)),
            role=self.role,
            completed_at=self.completed_at,
            p_value=self.p_value,
            p_is_bound=self.p_is_bound,
            p_step=self.p_step,
            e_value=self.e_value,
            effect=self.effect,
            higher_is_better=self.higher_is_better,
            version=self.version,
        )
        return record
