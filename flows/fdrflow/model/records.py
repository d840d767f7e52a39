"""What the ledger holds, as typed values: facts, and all that is derived from them."""

from dataclasses import dataclass, field, fields
from datetime import datetime
from enum import StrEnum
from functools import cache
from typing import Any, NamedTuple

from fdrflow.model.reasons import Reason

ROW_COUNTS = ("decided", "waiting", "context", "running", "duplicate", "revision", "quarantined")
"""What can become of a row that was read."""

WIN, NO_HARM = AIMS = "win", "no_harm"
"""What an experiment sets out to show."""


class Stamp(NamedTuple):
    """Marks the rows of one transaction, so that a digest can be drawn from exactly those."""

    run_id: str
    commit_id: str
    at: datetime


class Verdict(StrEnum):
    SHIP = "ship"
    ROLL_BACK = "roll_back"
    REVIEW = "review"
    INCONCLUSIVE = "inconclusive"


class Stage(StrEnum):
    """The standings that come before a verdict."""

    RUNNING = "running"
    WAITING = "waiting"


class Progress(StrEnum):
    """What has become of a registered experiment."""

    RUNNING = "running"
    REPORTED = "reported"
    WITHDRAWN = "withdrawn"
    EXPIRED = "expired"


class Fault(StrEnum):
    """What kind of row is in quarantine."""

    CONFLICT = "conflict"
    """A valid one that differs from another copy."""
    NO_P_VALUE = "no_p_value"
    MALFORMED = "malformed"
    """Even its role could not be read."""
    OTHER = "other"


class FactKind(StrEnum):
    RESULT = "result"
    """An arm's figures on one metric, when its experiment ended."""
    LOOK = "look"
    """The same while it runs. A look may have no figures."""
    ABANDONED = "abandoned"
    """Its platform has deleted or archived the running experiment."""
    REGISTERED = "registered"
    WITHDRAWN = "withdrawn"
    REMOVED = "removed"
    """The file or table no longer has this series. Its last valid row still counts."""
    RENAMED = "renamed"
    """The file or table now gives this series under other names."""
    ARCHIVED = "archived"
    """A result that a migration keeps for the warehouse. It is no evidence."""


class TurnKind(StrEnum):
    NIGHT = "night"
    REGISTRATION = "registration"
    """It fixes thresholds, and closes no window."""
    RESTART = "restart"
    MIGRATED = "migrated"
    """It holds decisions from before the ledger kept facts, and cannot be replayed."""


class SourceValues(NamedTuple):
    """A row's direction and role as its source gave them, before [metrics] has any say."""

    row_higher: bool | None = None
    source_higher: bool | None = None
    """Only a migrated row has both directions, as it is not known which of the two gave it."""
    row_role: str | None = None
    source_role: str | None = None
    is_primary: bool | None = None


class Margin(NamedTuple):
    """How much worse a metric may get."""

    size: float
    is_relative: bool
    """Whether `size` is a share of the control's mean, and not in the effect's own units."""

    def spelled(self, size: float) -> str:
        return f"{100 * size:.3g}%" if self.is_relative else f"{size:.3g}"


NO_SOURCE_VALUES = SourceValues()


@dataclass(slots=True)
class Reading:
    """One run's reading of one file, table or frame, or one command that states a fact.

    Readings and turns are ordered by their ticks: microseconds that never go back.
    """

    tick: int
    run_id: str
    unit_id: str
    source: str
    file_hash: str | None
    seen_at: datetime


@dataclass(slots=True)
class Fact:
    """What a source or a person said. It never changes; a later one supersedes it.

    A name that was not given is empty. The last three fields are those of its reading.
    """

    reading: int = 0
    number: int = 0
    kind: str = ""
    experiment_key: int = 0
    family: str = ""
    team: str = ""
    experiment_id: str = ""
    variant: str = ""
    metric: str = ""
    series: int = 0
    """Identifies what it speaks of. A unit's latest reading of a series is what that unit says."""
    content: int = 0
    """A digest of what it says, by which to tell a change. It is 0 for a migrated fact."""
    position: str = ""
    completed_at: datetime | None = None
    """The date of the result, the look or the command. Only a row with a `problem` has none."""
    result_id: str | None = None
    """Set on the first fact to give these figures, which is the one that `fdr_results` shows."""
    likeness: int | None = None
    """A digest of its date and its counts, by which to know it under another id."""
    repeats: str | None = None
    """The decided experiment that had the very same date and counts."""
    said: SourceValues = NO_SOURCE_VALUES
    role: str = "primary"
    """This and the next three fields are what `Metrics` makes of `said`."""
    higher_is_better: bool = True
    direction_stated: bool = False
    doubt: Reason | None = None
    """Why its figures cannot be acted on."""
    p_value: float | None = None
    p_is_bound: bool = False
    p_step: float = 0.0
    """The unit of the p-value's last digit, or 0 where its spelling shows no rounding."""
    sides: str | None = None
    """`greater` or `less` if the p-value is one-sided."""
    is_sequential: bool = False
    """Whether its platform has made the p-value one that may be watched."""
    test: str | None = None
    """The test that gave the p-value, where fdrflow worked it out."""
    e_value: float | None = None
    effect: float | None = None
    relative_effect: float | None = None
    """The treatment's level over the control's, less 1."""
    std_error: float | None = None
    relative_error: float | None = None
    control_share: float | None = None
    """The part of the effect's variance that is the control's, which other arms share."""
    control_users: float | None = None
    treatment_users: float | None = None
    control_conversions: float | None = None
    treatment_conversions: float | None = None
    control_mean: float | None = None
    treatment_mean: float | None = None
    control_variance: float | None = None
    treatment_variance: float | None = None
    planned_split: float | None = None
    is_daily: bool = False
    """Whether its figures are those of one day's new users alone."""
    is_last: bool = False
    """Whether that day ended the experiment."""
    is_undated: bool = False
    """Whether `completed_at` is only the time at which it was first read."""
    started_at: datetime | None = None
    planned_end: datetime | None = None
    planned_days: float | None = None
    aim: str | None = None
    margin: Margin | None = None
    weight: float | None = None
    version: float | None = None
    problem: str | None = None
    """Why it cannot be used, if it cannot."""
    fault: str | None = None
    raw: str | None = None
    """The row as it was read, where it has a problem or a rival in its own file."""
    advice: str | None = None
    """How to tell it from those rivals."""
    unit_id: str = ""
    source: str = ""
    run_id: str = ""


@dataclass(slots=True)
class Turn:
    """One transaction's work on one family. With the facts before it, it can be taken again."""

    family: str
    tick: int
    kind: str
    epoch: int
    run_id: str
    commit_id: str
    at: datetime
    as_of: datetime
    """Windows that end by this time were closed."""
    rules_id: str | None = None
    procedure: str | None = None
    alpha: float | None = None
    has_unread: bool = False
    """Whether a file or table had failed, which might hold guardrails."""
    announce_from: datetime | None = None
    """Decisions on experiments that ended earlier are only counted in digests."""
    reason: str | None = None
    """Why the family was restarted."""


@dataclass(slots=True)
class Entry:
    """What a family has fixed for an experiment before its result: its design and registration.

    A later turn's entry supersedes it. The last two fields are those of its turn.
    """

    registration_id: str
    turn: int
    experiment_key: int
    family: str
    team: str
    experiment_id: str
    variant: str = ""
    """This and `metric` are set only on a migrated registration of one row."""
    metric: str = ""
    started_at: datetime | None = None
    planned_end: datetime | None = None
    """It is None until the experiment has a plan, and the next five fields are fixed with it."""
    extend: bool = False
    min_days: float | None = 0.0
    """A migrated entry has none, and follows its family's."""
    aim: str = WIN
    weight: float = 1.0
    claims: list[list[str]] | None = None
    """The keys of each claim's arm and metric, from its first look on."""
    spent_on: list[int] | None = None
    """The days of the calendar, from its start, whose looks have had a large share."""
    registered_at: datetime | None = None
    withdrawn_at: datetime | None = None
    status: str = Progress.RUNNING.value
    epoch: int | None = None
    threshold: float | None = None
    """The one that it was told on registering."""
    fixed: bool = False
    """Whether its result is judged against exactly that threshold."""
    level: float | None = None
    place: int | None = None
    """With a fixed threshold, its place among the tests that the epoch has started."""
    decision_id: str | None = None
    is_news: bool = False
    """Whether this turn set its threshold, which is when its team is told."""
    run_id: str = ""
    commit_id: str = ""


@dataclass(slots=True)
class Decision:
    """An experiment's test and verdict, with the figures of the row that drove that.

    If the experiment resumes, a later turn's decision supersedes it. The last six fields are
    those of its turn.
    """

    decision_id: str
    turn: int
    experiment_key: int
    family: str
    team: str
    experiment_id: str
    variant: str
    metric: str
    epoch: int
    sequence: int
    batch: int
    window_start: datetime
    late: bool
    completed_at: datetime
    claims: int
    """Their number, or 0 where the p-value was tested as its source gave it."""
    p_value: float
    level: float
    threshold: float
    discovery: bool
    verdict: str
    announced: bool
    """Whether it was recent enough for digests to list, and for an event."""
    aim: str = WIN
    given_p: float | None = None
    """The driving row's p-value as its source gave it. It is None if no result ever came."""
    p_is_bound: bool = False
    higher_is_better: bool = True
    effect: float | None = None
    relative_effect: float | None = None
    effect_low: float | None = None
    effect_high: float | None = None
    needed_effect: float | None = None
    """What would have shipped, in the terms of `relative_effect` where there is one."""
    more_users: float | None = None
    """For a near miss, the users in each arm that a follow-up needs."""
    cautions: tuple[Reason, ...] = ()
    """What speaks against shipping it."""
    notes: tuple[Reason, ...] = ()
    """What its verdict says of its other arms, and a ship of its other metrics."""
    direction: str | None = None
    """Set only on a migrated decision from a family with a budget for each direction."""
    kind: str = TurnKind.NIGHT.value
    procedure: str = ""
    alpha: float = 0.05
    decided_at: datetime = datetime.min
    run_id: str = ""
    commit_id: str = ""

    @property
    def is_migrated(self) -> bool:
        return self.kind == TurnKind.MIGRATED

    @property
    def is_conclusive(self) -> bool:
        """Whether it asks somebody to act."""
        return self.verdict != "inconclusive"

    @property
    def is_significant(self) -> bool:
        """Whether it would pass with no correction. A p-value with claims is one-sided."""
        return self.aim == WIN and self.p_value <= self.alpha / (2 if self.claims else 1)


@dataclass(slots=True)
class Batch:
    """One batch of a family's tests. The last three fields are those of its turn."""

    family: str
    epoch: int
    batch: int
    turn: int
    window_start: datetime
    tests: int
    discoveries: int
    budget: float
    harm_budget: float | None = None
    """Set only on a migrated batch from a family with a budget for each direction."""
    decided_at: datetime = datetime.min
    run_id: str = ""
    commit_id: str = ""


@dataclass(slots=True)
class Epoch:
    """One budget of a family. Its settings and state are None until its first turn."""

    family: str
    epoch: int
    started_at: datetime
    reason: str | None = None
    settings: dict[str, Any] | None = None
    state: dict[str, Any] | None = None
    decided_through: datetime | None = None
    batches: int = 0
    tests: int = 0
    discoveries: int = 0
    next_threshold: float | None = None
    budget: float | None = None
    stopped: str | None = None
    tally: dict[str, Any] = field(default_factory=dict)
    is_signed: bool = False
    """Whether it has tested a result with a direction, and so takes one-sided p-values."""
    metrics: dict[str, bool] = field(default_factory=dict)
    """Each metric that the family has ever reported, and whether that was as a guardrail."""
    registers_since: datetime | None = None
    """When the family's first registration was made."""
    checkpoint: dict[str, Any] | None = None
    """For an epoch that a migration left, its other fields as they were then, in JSON."""


@dataclass(slots=True)
class Retraction:
    """A decision that an undo, or its experiment's resuming, took back."""

    retraction_id: str
    decision_id: str
    experiment_key: int
    family: str
    team: str
    experiment_id: str
    variant: str
    metric: str
    epoch: int
    direction: str | None
    completed_at: datetime
    decided_at: datetime
    p_value: float
    threshold: float
    discovery: bool
    effect: float | None
    verdict: str
    announced: bool
    decided_run_id: str
    decided_commit_id: str
    undone_run_id: str | None
    reason: str
    retracted_at: datetime
    run_id: str
    commit_id: str


@dataclass(slots=True)
class Revision:
    """A changed result that came after its experiment's decision."""

    revision_id: str
    decision_id: str
    experiment_key: int
    family: str
    team: str
    experiment_id: str
    variant: str
    metric: str
    decided_p_value: float | None
    """None for a row that turned up after the decision."""
    decided_effect: float | None
    p_value: float
    effect: float | None
    higher_is_better: bool
    rerun: bool
    """Whether it completed so long after the decided result that it is likely a new experiment."""
    source: str
    position: str
    seen_at: datetime
    run_id: str
    commit_id: str


@dataclass(slots=True)
class Quarantined:
    quarantine_id: str
    experiment_key: int
    family: str
    team: str
    experiment_id: str
    variant: str
    metric: str
    unit_id: str
    source: str
    position: str
    fault: str
    reason: str
    raw: str
    seen_at: datetime
    run_id: str
    commit_id: str
    resolved_at: datetime | None = None
    resolution: str | None = None


@dataclass(slots=True)
class Action:
    """What a person did about an experiment. It never touches a budget."""

    action_id: str
    experiment_key: int
    family: str
    team: str
    experiment_id: str
    variant: str
    action: str
    reason: str
    action_by: str
    action_at: datetime
    verdict: str
    question: str
    """The standing's, so that a new one opens the experiment again."""
    run_id: str
    commit_id: str


@dataclass(slots=True)
class Standing:
    """What to do about one experiment. It is stored when it is derived, and all else reads it."""

    standing_id: str
    experiment_key: int
    family: str
    experiment_id: str
    team: str
    verdict: str
    reason: str
    reason_code: str
    variant: str = ""
    metric: str = ""
    aim: str = WIN
    reconsider: bool = False
    advice: str | None = None
    p_value: float | None = None
    threshold: float | None = None
    effect: float | None = None
    relative_effect: float | None = None
    needed_effect: float | None = None
    adjusted_effect: float | None = None
    started_at: datetime | None = None
    planned_end: datetime | None = None
    evidence_at: datetime | None = None
    action: str | None = None
    action_by: str | None = None
    action_at: datetime | None = None
    day: float | None = None
    chance_to_ship: float | None = None
    more_days: float | None = None
    more_users: float | None = None
    run_id: str = ""
    """The run that first published it."""
    is_open: bool = False
    """Whether it needs a person, and has had none."""
    is_pending: bool = False
    """Whether a night may change it with no new fact."""
    remind_at: datetime | None = None

    @property
    def answer(self) -> str:
        """Return a key that changes whenever the experiment's note on its platform should."""
        return self.question or (self.verdict if self.verdict == "inconclusive" else "")

    @property
    def question(self) -> str:
        """What it asks of a person, or nothing."""
        if self.reconsider:
            return f"{self.verdict} {self.reason_code} {self.variant}"
        if self.advice:
            arm = self.variant if self.advice == "stop_harm" else ""
            return f"{self.verdict} {self.advice} {arm}"
        if self.verdict in ("ship", "roll_back", "review"):
            return f"{self.verdict}  {self.variant}"
        return ""


@dataclass(slots=True)
class Dossier:
    """All that is known under one experiment's name, in any spelling and any family."""

    facts: list[Fact] = field(default_factory=list)
    """In the order of their recording."""
    entries: list[Entry] = field(default_factory=list)
    decisions: list[Decision] = field(default_factory=list)
    """Only a migrated experiment has several."""
    first_rules: dict[tuple[str, str], str] = field(default_factory=dict)
    """By family and id, the stored rules of the turn that fixed an experiment's claims."""


@dataclass(slots=True)
class Notice:
    """A warning or a failure. Its id is derived from its subject, so it is announced once."""

    notice_id: str
    kind: str
    family: str
    team: str
    text: str
    subject: Any
    cause: str | None
    """It stands for as long as some unit's marker lists this."""
    seen_at: datetime = datetime.min
    run_id: str = ""
    commit_id: str = ""
    resolved_at: datetime | None = None


Named = Fact | Entry | Decision | Retraction | Revision | Quarantined | Standing
"""Any record that has a family, a team, an experiment, a variant and a metric."""


@cache
def field_names(kind: type) -> tuple[str, ...]:
    return tuple(column.name for column in fields(kind))


def part_of(record: object, kind: type) -> dict[str, Any]:
    """Return the fields that `record` shares with a `kind`, to build another record from."""
    return {name: getattr(record, name) for name in field_names(kind) if hasattr(record, name)}


def order_of_reading(row: Fact | Quarantined | Revision) -> tuple[str, int, str]:
    """Order rows by source and position. The length puts line 9 before line 10."""
    return row.source, len(row.position), row.position
