"""All of the configuration that a family's verdicts depend on, as one value that can be stored."""

import json
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property, lru_cache
from typing import Any, Self
from zoneinfo import ZoneInfo

import fdrcore
from fdrcore.two_sample import Alternative
from fdrflow.model.metrics import Metrics, MetricSection
from fdrflow.model.names import derive_id
from fdrflow.model.records import Margin


@dataclass(frozen=True)
class Settings:
    """The settings that freeze at a family's first decision."""

    params: dict[str, Any]
    cap: float
    """The largest threshold for a one-sided p-value."""
    procedure: str = fdrcore.StepDownInvesting.name
    batch: str = "day"
    alternative: Alternative = "two-sided"
    timezone: str = "UTC"
    register: bool = False

    @cached_property
    def alpha(self) -> float:
        return float(self.params["alpha"])

    @cached_property
    def zone(self) -> ZoneInfo:
        return ZoneInfo(self.timezone)

    @property
    def takes_deposits(self) -> bool:
        """Whether an experiment may ship early, and be extended."""
        return self.procedure == fdrcore.StepDownInvesting.name

    @cached_property
    def takes_e_values(self) -> bool:
        return fdrcore.lookup(self.procedure).takes_e_values

    @cached_property
    def fixes_thresholds(self) -> bool:
        """Whether a registration fixes the threshold, as the rules for overlapping tests allow."""
        procedure = fdrcore.lookup(self.procedure)
        return self.register and issubclass(procedure, fdrcore.OverlapProcedure)

    def for_one_comparison(self, threshold: float, comparisons: int = 1) -> float:
        """Return the p-value, as a source gives it, at which one claim passes a threshold."""
        if threshold <= 0:
            return threshold
        is_halved = self.alternative == "two-sided" and not self.takes_e_values
        return threshold / comparisons * (2 if is_halved else 1)


@dataclass(frozen=True)
class Rules:
    """A family's frozen settings, with those that may change from one night to the next."""

    settings: Settings
    shared_metrics: dict[str, MetricSection] = field(default_factory=dict)
    own_metrics: dict[str, MetricSection] = field(default_factory=dict)
    min_days: float = 7
    planned_days: float = 14
    extend: bool = True
    overdue_days: float = 90
    has_guardrail_source: bool = False
    """Whether some source gives nothing but guardrails."""
    team_weights: dict[str, float] = field(default_factory=dict)

    @cached_property
    def metrics(self) -> Metrics:
        return Metrics(self.shared_metrics, self.own_metrics)

    @cached_property
    def text(self) -> str:
        """The rules as JSON, from which `parse` makes them again."""
        return json.dumps(asdict(self), sort_keys=True)

    @cached_property
    def id(self) -> str:
        return derive_id(self.text)

    @classmethod
    def parse(cls, text: str) -> Self:
        values = json.loads(text)
        values["settings"] = Settings(**values["settings"])
        for key in ("shared_metrics", "own_metrics"):
            values[key] = {name: _section(given) for name, given in values[key].items()}
        return cls(**values)


@lru_cache(maxsize=1000)
def metrics_in(text: str) -> Metrics:
    """Return the sections of [metrics] in some stored rules."""
    return Rules.parse(text).metrics


def _section(given: dict[str, Any]) -> MetricSection:
    margin = Margin(*given["margin"]) if given["margin"] else None
    return replace(MetricSection(**given), margin=margin, aliases=tuple(given["aliases"]))
