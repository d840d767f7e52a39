"""One row of results as far as it could be read, and the warnings about its table."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import datetime
from typing import NamedTuple

from fdrflow.config.keys import PScale, ReadSettings
from fdrflow.model.fields import segment_fields
from fdrflow.model.metrics import OF_SIGN
from fdrflow.model.reasons import Reason
from fdrflow.model.records import Fact
from fdrflow.model.wording import examples
from fdrflow.read.presets import Preset
from fdrstore.sources.table import RawRow, RawTable

NOTHING: Mapping[str, str] = {}
"""Rows share it, so their mappings are only ever replaced."""


@dataclass(frozen=True)
class Layout:
    """What a table's header and its source's settings say together."""

    columns: dict[str, int]
    optional: frozenset[str]
    """Columns in which a value that cannot be read is a warning, and holds no row back."""
    preset: Preset | None
    id_from_filename: bool
    completed_at_from: str | None
    p_scale: PScale | None
    effect_scale: str | None
    confidence_level: float | None
    subtracts_either_way: bool
    """Whether its differences may be the control less the treatment."""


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
class Row(Fact):
    """A fact in the making, with what only reading and checking need. Each line has one."""

    origin: Origin = field(kw_only=True)
    original: RawRow = field(kw_only=True)
    place: int = 0
    """Its index among its table's rows."""
    filled: Mapping[str, object] = field(default_factory=lambda: NOTHING)
    """By field, its cell or else the source's constant, unless empty. Only reading keeps these."""
    control: "Row | None" = None
    """Its baseline's row, where that has one of its own. Only reading keeps this too."""
    why_unpaired: str = ""
    """Why it has no such row, if it needs one."""
    baseline: str = ""
    """The arm that it is compared with, where its table names one."""
    abandoned: bool = False
    """Whether its platform says that the experiment was given up."""
    is_look: bool = False
    """A running row whose figures are read. `completed_at` then dates the look."""
    taken_at: datetime | None = None
    """The time in its `snapshot` column."""
    running: bool = False
    is_baseline: bool = False
    """Set on a running baseline arm too, which is counted as running and not as context."""
    is_context: bool = False
    """A row with no comparison to test: the baseline arm's own, a footer, or one filtered out."""
    unreadable: Mapping[str, str] = field(default_factory=lambda: NOTHING)
    """Why a field has no value, by field."""
    reasons: tuple[str, ...] = ()
    """Why the checks quarantine the row."""

    # Two lines that say the same are still two rows.
    __eq__ = object.__eq__
    __hash__ = object.__hash__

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

    def has(self, *names: str) -> bool:
        """Say whether any of these fields is filled."""
        return not self.filled.keys().isdisjoint(names)

    def control_has(self, *names: str) -> bool:
        """Say whether its baseline's row fills any of these, which are then each arm's own."""
        return self.control is not None and self.control.has(*names)

    def cell(self, name: str) -> object:
        """Return a field's cell as the source gave it, or None."""
        return self.original.cell(self.origin.columns.get(name))


class Concerns:
    def __init__(self) -> None:
        self._examples: dict[ReadWarning, set[str]] = defaultdict(set)

    def note(self, kind: str, text: str, example: object = "", family: str = "") -> None:
        """Add a warning. The examples of all that share its text stand in for {examples}."""
        self._examples[ReadWarning(kind, text, family)].add(str(example))

    def warnings(self) -> list[ReadWarning]:
        return [
            warning._replace(text=warning.text.replace("{examples}", examples(sorted(seen))))
            for warning, seen in self._examples.items()
        ]
