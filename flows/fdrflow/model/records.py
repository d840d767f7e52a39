"""The business's facts as typed values. Each field is a column of the ledger's table for it."""

from dataclasses import dataclass, field, fields
from datetime import datetime
from enum import StrEnum
from functools import cache
from typing import Any, NamedTuple

from fdrflow.model.reasons import Reason

ROW_COUNTS = ("decided", "waiting", "context", "running", "duplicate", "revision", "quarantined")
"""What can become of a row that was read."""

ORDER_OF_TESTING = ("completed_at", "experiment_id", "variant", "metric")
"""Names go by code point. The order must never depend on a result."""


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


class CopyStatus(StrEnum):
    """Where one copy of an undecided hypothesis stands among the others."""

    WAITING = "waiting"
    """The copy that will be decided."""
    CONTEXT = "context"
    """The chosen copy of a guardrail or secondary metric."""
    SPARE = "spare"
    """The same as the chosen copy, or older."""
    CONFLICT = "conflict"
    """One of several that differ."""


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


class Said(NamedTuple):
    """A row's direction and role as its source gave them, before [metrics] has any say."""

    row_higher: bool | None = None
    source_higher: bool | None = None
    row_role: str | None = None
    source_role: str | None = None
    exact: bool = True
    """False for a row of an earlier release, whose `source_` fields hold whatever it concluded."""


@dataclass(slots=True)
class Named:
    """Whose row this is and where it was read. A name that was not given is empty."""

    family: str
    team: str
    experiment_id: str
    variant: str
    metric: str
    experiment_key: str
    source: str
    position: str


@dataclass(slots=True)
class Result(Named):
    completed_at: datetime
    p_value: float
    p_is_bound: bool
    p_step: float
    """The unit of the p-value's last digit, or 0 where its spelling shows no rounding."""
    test: str | None
    """The test that gave the p-value, where fdrflow worked it out."""
    e_value: float | None
    effect: float | None
    relative_effect: float | None
    """The treatment's level over the control's, less 1, where the source gave both."""
    std_error: float | None
    """The effect's, where the source gave it, its interval or the arms' variances."""
    relative_error: float | None
    control_share: float | None
    """The part of the effect's variance that is the control's, which other arms share."""
    started_at: datetime | None
    planned_end: datetime | None
    is_look: bool
    """Whether its experiment was still running. `completed_at` then dates the look."""
    is_sequential: bool
    """Whether its platform has made the p-value one that may be watched."""
    said: Said
    role: str
    """This and the next three fields are what `Metrics` makes of `said`."""
    higher_is_better: bool
    direction_stated: bool
    doubt: Reason | None
    """Why the effect's sign cannot be acted on."""
    version: float | None
    read_by: str
    """The run that first read these values."""


@dataclass(slots=True)
class Copy(Result):
    """A valid row that no decision has used."""

    copy_id: str
    hypothesis_id: str
    unit_id: str
    raw: str
    status: str
    withdrawn: bool
    """Its source no longer has it."""
    run_id: str


@dataclass(slots=True)
class Member(Result):
    """One row of an experiment whose rows were combined."""

    hypothesis_id: str
    decision_id: str
    quarantined: bool
    """It could not be read, and stands in at p = 1."""
    cautions: tuple[Reason, ...]
    """For a claim, why its arm is not clear."""
    share: float | None
    """The share of its plan that had passed, if its p-value has to allow for being watched."""


@dataclass(slots=True)
class Look(Result):
    """An arm's results on one metric, from its experiment's start up to `completed_at`."""

    look_id: str
    treatment_users: float | None
    added: list[float | None] | None
    """Where a source gives only each day's new users, the arms' figures for that day."""
    is_last: bool
    """Whether that day ended the experiment."""
    seen_at: datetime
    number: int
    """This and the rest follow from the looks before it. It is 0 for one that does not count."""
    totals: list[float | None] | None
    jumped: bool
    alarms: list[list[float]] | None
    """The time and the size of each new record in the evidence of harm."""
    superseded_at: datetime | None


@dataclass(slots=True)
class Watch(Named):
    """An experiment that is followed while it runs. Its plan froze when it was first seen."""

    watch_id: str
    """The id that its decision will have."""
    started_at: datetime
    planned_end: datetime | None
    first_seen_at: datetime
    read_by: str
    threshold: float | None = None
    """A copy of its deposit's."""
    next_look_by: datetime | None = None
    is_silent: bool = False


@dataclass(slots=True)
class Hypothesis(Result):
    """What spends budget once: a result, or the one that speaks for an experiment's rows."""

    decision_id: str
    direction: str | None
    """The budget that it spends, where the family has one for each direction."""
    members: int
    """How many rows it combines; 0 where the family does not combine."""
    claims: int
    """Under `unit = "experiment"`, how many of those are on a primary metric; otherwise 0."""


@dataclass(slots=True)
class Decision(Hypothesis):
    epoch: int
    sequence: int
    batch: int
    window_start: datetime
    late: bool
    decided_at: datetime
    level: float
    threshold: float
    discovery: bool
    effect_low: float | None
    effect_high: float | None
    cautions: tuple[Reason, ...]
    """What the experiment's other rows say against shipping it."""
    notes: tuple[Reason, ...]
    """What an experiment's verdict says of its other arms, and a ship of its guardrails."""
    verdict: str
    procedure: str
    alpha: float
    place: int | None
    """Its registration's place, where its threshold was fixed beforehand."""
    announced: bool
    """Whether it was recent enough for digests to list, and for an event."""
    run_id: str
    commit_id: str

    @property
    def is_conclusive(self) -> bool:
        """Where an experiment is the unit, a roll-back or a review is no discovery."""
        return self.verdict != "inconclusive"

    @property
    def is_significant(self) -> bool:
        """Whether it would pass with no correction. An experiment's p-value is one-sided."""
        return self.p_value <= self.alpha / (2 if self.claims else 1)


@dataclass(slots=True)
class Retraction(Decision):
    """A decision that was taken back. Its `run_id` and `commit_id` are the undo's."""

    retraction_id: str
    decided_run_id: str
    decided_commit_id: str
    undone_run_id: str
    reason: str
    retracted_at: datetime
    combined_rows: list[list[Any]]
    """Each member's variant, metric, p-value and effect."""


@dataclass(slots=True)
class Registration(Named):
    registration_id: str
    registered_at: datetime
    started_at: datetime | None
    status: str
    run_id: str
    commit_id: str
    """The transaction that set its threshold, which is when its team is told."""
    withdrawn_at: datetime | None = None
    epoch: int | None = None
    threshold: float | None = None
    fixed: bool = False
    """Whether the result is judged against that threshold, which is otherwise an estimate."""
    level: float | None = None
    place: int | None = None
    """With a fixed threshold, its place among the tests that the epoch has started."""
    decision_id: str | None = None


@dataclass(slots=True)
class Revision(Result):
    """A different result for a hypothesis or a guardrail whose experiment was already decided."""

    revision_id: str
    hypothesis_id: str
    decision_id: str
    decided_p_value: float | None
    """None for a row that turned up after its experiment was decided as a whole."""
    decided_effect: float | None
    rerun: bool
    """It completed so long after the decided result that it is likely a new experiment."""
    withdrawn: bool
    """Its file or table has since given another result."""
    announced: bool
    """False where only the direction is now read otherwise, or the decision was on a look."""
    seen_at: datetime
    run_id: str
    commit_id: str


@dataclass(slots=True)
class Quarantined(Named):
    quarantine_id: str
    hypothesis_id: str
    unit_id: str
    version: float | None
    role: str
    fault: str
    reason: str
    raw: str
    seen_at: datetime
    run_id: str
    commit_id: str
    resolved_at: datetime | None = None
    resolution: str | None = None


@dataclass(slots=True)
class Running(Named):
    """An experiment that a file or table lists with no result yet."""

    running_id: str
    unit_id: str
    started_at: datetime | None


@dataclass(slots=True)
class SourceResult:
    """One arm and metric as a source gave it. A correction is another one."""

    result_id: str
    family: str
    team: str
    experiment_id: str
    variant: str
    metric: str
    role: str
    completed_at: datetime
    p_value: float
    p_is_bound: bool
    test: str | None
    effect: float | None
    std_error: float | None
    control_users: float | None
    treatment_users: float | None
    control_conversions: float | None
    treatment_conversions: float | None
    control_mean: float | None
    treatment_mean: float | None
    control_variance: float | None
    treatment_variance: float | None
    source: str
    position: str
    higher_is_better: bool
    relative_effect: float | None
    e_value: float | None
    started_at: datetime | None
    planned_end: datetime | None
    direction_stated: bool
    doubt: str | None
    """As JSON: the reason's code, and then its arguments."""
    file_hash: str | None
    seen_at: datetime
    run_id: str


@dataclass(slots=True)
class Action:
    """What a person did about an experiment. It never touches a budget."""

    action_id: str
    experiment_key: str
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
class Lost:
    """A verdict, or an alarm, that the warehouse held and that a restored ledger did not."""

    decision_id: str
    experiment_key: str
    variant: str
    verdict: str
    p_value: float


@dataclass(slots=True)
class Experiment:
    """All that the ledger holds under one experiment's name, in any spelling and any family."""

    decisions: list[Decision] = field(default_factory=list)
    members: list[Member] = field(default_factory=list)
    copies: list[Copy] = field(default_factory=list)
    revisions: list[Revision] = field(default_factory=list)
    quarantine: list[Quarantined] = field(default_factory=list)
    registrations: list[Registration] = field(default_factory=list)
    running: list[Running] = field(default_factory=list)
    watches: list[Watch] = field(default_factory=list)
    looks: list[Look] = field(default_factory=list)
    """Only those that still count, unless more were asked for."""
    retractions: list[Retraction] = field(default_factory=list)
    actions: list[Action] = field(default_factory=list)
    lost: list[Lost] = field(default_factory=list)
    awaited: list[Copy] = field(default_factory=list)
    """The rows that an undo took away, and that no source has given again."""


@dataclass(slots=True)
class Standing:
    """What to do about one experiment. The ledger keeps a copy only to publish it."""

    standing_id: str
    experiment_key: str
    family: str
    experiment_id: str
    team: str
    verdict: str
    reason: str
    reason_code: str
    variant: str = ""
    reconsider: bool = False
    advice: str | None = None
    p_value: float | None = None
    threshold: float | None = None
    effect: float | None = None
    relative_effect: float | None = None
    started_at: datetime | None = None
    planned_end: datetime | None = None
    evidence_at: datetime | None = None
    action: str | None = None
    action_by: str | None = None
    action_at: datetime | None = None
    day: float | None = None
    chance_to_ship: float | None = None
    run_id: str = ""
    """The run that first published it."""
    is_open: bool = False
    remind_at: datetime | None = None

    @property
    def answer(self) -> str:
        """It changes whenever a note on its platform should."""
        return self.question or self.verdict * (self.verdict == "inconclusive")

    @property
    def question(self) -> str:
        """What it asks of a person, or nothing."""
        is_asked = self.reconsider or self.advice or self.verdict in ("ship", "roll_back", "review")
        doubt = self.reason_code if self.reconsider else self.advice or ""
        return f"{self.verdict} {doubt} {self.variant}" if is_asked else ""


@dataclass(slots=True)
class Batch:
    family: str
    epoch: int
    batch: int
    window_start: datetime
    decided_at: datetime
    tests: int
    discoveries: int
    budget: float
    harm_budget: float | None
    places: int
    """The epoch's `places` just before this batch was tested."""
    run_id: str
    commit_id: str
    night: datetime | None = None
    """While experiments hold deposits, the time on their clock. A registration's batch has none."""
    opened: dict[str, float] | None = None
    """The planned end, in days, of each experiment that got its deposit."""
    through: datetime | None = None
    """The epoch's `decided_through` after it."""


@dataclass(slots=True)
class Epoch:
    """One budget of a family. Its settings and state are None until its first decision.

    With separate directions, `state`, `next_threshold` and `budget` are the improvements'.
    """

    family: str
    epoch: int
    started_at: datetime
    reason: str | None = None
    settings: dict[str, Any] | None = None
    state: dict[str, Any] | None = None
    harm_state: dict[str, Any] | None = None
    decided_through: datetime | None = None
    batches: int = 0
    tests: int = 0
    discoveries: int = 0
    next_threshold: float | None = None
    budget: float | None = None
    stopped: str | None = None
    tally: dict[str, float] = field(default_factory=dict)
    places: int = 0
    """Where thresholds are fixed beforehand, how many tests have started; otherwise 0."""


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


@cache
def field_names(kind: type) -> tuple[str, ...]:
    return tuple(one.name for one in fields(kind))


def part_of(record: object, kind: type) -> dict[str, Any]:
    """Return the fields that `record` has as a `kind`, to build another record from."""
    return {name: getattr(record, name) for name in field_names(kind)}


def order_of_reading(row: Named) -> tuple[str, int, str]:
    """Order rows by source and position. The length puts line 9 before line 10."""
    return row.source, len(row.position), row.position
