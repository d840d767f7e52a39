"""The parts of GrowthBook's replies that are read."""

from typing import Annotated, Generic, Literal, TypeVar

from pydantic import AliasChoices, AwareDatetime, BeforeValidator, Field

from fdrflow.read.platforms.platform import Reply, within

Item = TypeVar("Item", bound=Reply)
_Time = Annotated[AwareDatetime | None, BeforeValidator(lambda text: text or None)]


class Page(Reply, Generic[Item]):
    items: list[Item] = Field(
        validation_alias=AliasChoices("experiments", "metrics", "factMetrics", "projects")
    )
    total: int
    has_more: bool
    next_offset: int | None


class Variation(Reply):
    variation_id: str
    name: str


class Weight(Reply):
    variation_id: str
    weight: float


class Phase(Reply):
    date_started: _Time
    date_ended: _Time
    traffic_split: list[Weight]


class ChosenMetric(Reply):
    metric_id: str


class MetricOverride(Reply):
    id: str
    proper_prior_override: bool = False
    proper_prior_enabled: bool | None = None


class Settings(Reply):
    regression_adjustment_enabled: bool = False
    sequential_testing_enabled: bool = False
    goals: list[ChosenMetric]
    guardrails: list[ChosenMetric]
    secondary_metrics: list[ChosenMetric]
    metric_overrides: list[MetricOverride] = Field(default_factory=list)


class Outcome(Reply):
    conclusions: str
    released_variation_id: str
    exclude_from_payload: bool


class Experiment(Reply):
    id: str
    tracking_key: str
    date_updated: AwareDatetime
    type: str
    status: Literal["draft", "running", "stopped"]
    archived: bool
    project: str
    description: str
    tags: list[str]
    owner: str
    owner_email: str = ""
    variations: list[Variation]
    phases: list[Phase]
    settings: Settings
    result_summary: Outcome | None = None
    stop_at: _Time = within("statusUpdateSchedule", "stopAt", default=None)


class Analysis(Reply):
    """GrowthBook writes 0 for whatever is missing or infinite."""

    engine: Literal["bayesian", "frequentist"]
    numerator: float
    denominator: float = 0
    mean: float
    stddev: float
    percent_change: float
    ci_low: float
    ci_high: float
    p_value: float = 0
    chance_to_beat_control: float | None = None


class ArmResult(Reply):
    variation_id: str
    users: float
    analyses: list[Analysis] = Field(min_length=1)


class MetricResult(Reply):
    metric_id: str
    variations: list[ArmResult]


class Dimension(Reply):
    srm: float = within("checks", "srm")
    metrics: list[MetricResult]


class Snapshot(Reply):
    date_updated: AwareDatetime
    phase: int
    results: list[Dimension]


class Results(Reply):
    experiment: Experiment
    result: Snapshot | None = None


class Prior(Reply):
    override: bool = False
    proper: bool = False


class OlderMetric(Reply):
    id: str
    name: str
    kind: str = Field(alias="type")
    goal: Literal["increase", "decrease"] = within("behavior", "goal")

    @property
    def inverse(self) -> bool:
        return self.goal == "decrease"


class FactMetric(Reply):
    id: str
    name: str
    kind: str = Field(alias="metricType")
    inverse: bool
    prior_settings: Prior


class MetricGroup(Reply):
    id: str
    date_updated: AwareDatetime
    metrics: list[str]


class MetricGroups(Reply):
    metric_groups: list[MetricGroup]


class Project(Reply):
    id: str
    name: str
    threshold: float | None = within("settings", "pValueThreshold", default=None)


class Organisation(Reply):
    threshold: float = within("settings", "pValueThreshold")
    prior: Prior = within("settings", "metricDefaults", "priorSettings", default=Prior())
