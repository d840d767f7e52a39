"""The exports of experiment platforms. docs/platforms.md says how each was checked.

Besides fdrflow's own columns, a preset may name these:
- `snapshot`, as the source's key of that name.
- `sequential_p_value`, which outranks `p_value`, since such an experiment may be stopped at will.
- `sequential_ci_lower` and `sequential_ci_upper`, the interval to test where there is no p-value.
- `is_sequential`, which says that there should be a sequential p-value.
- `target_duration` and `actual_duration`. One that ran to its target needs no sequential p-value.
- `reach`, half the width of the effect's interval, which shows whether the p-value is one-sided.
- `total`, an arm's sum, and `chance_to_win`, which gives a Bayesian result's precision.
- `slice`, the part of the users or events that the row is about.
- `metric_kind`, which tells apart metrics that share a name.
- `margin`, the effect that the p-value tests against.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from fdrflow.config.keys import Format, PScale
from fdrflow.read.headers import header_key


@dataclass(frozen=True, eq=False)
class Preset:
    name: Format
    signature: tuple[str, ...]
    """Columns that only this platform writes together."""
    columns: Mapping[str, str]
    p_scale: PScale | None = None
    timezone: str | None = None
    baseline_comes_first: bool = False
    has_sample_ratio_row: bool = False
    """Whether a row with two counts and no effect is a check of the split, and no metric."""
    is_sequential: bool = False
    copies_lag: bool = False
    """Whether a copy from the last 24 hours of an experiment may be its last."""


_ALL = (
    Preset(
        "growthbook",
        signature=("variation", "totalValue", "perUserValue"),
        columns={
            "variant": "variation",
            "users": "users",
            "mean": "perUserValue",
            "sd": "perUserValueStdDev",
            "effect": "percentChange",
            "p_value": "percentChangePValue",
            "chance_to_win": "chanceToBeatControl",
            "total": "totalValue",
        },
        baseline_comes_first=True,
    ),
    Preset(
        "statsig",
        signature=("experimentName", "testGroupName", "absoluteDeltaPValue"),
        columns={
            "experiment_id": "experimentName",
            "snapshot": "ds",
            "started_at": "experimentStartTs",
            "completed_at": "experimentEndTs",
            "variant": "testGroupName",
            "compared_with": "controlGroupName",
            "effect": "absoluteDelta",
            "p_value": "absoluteDeltaPValue",
            "sequential_p_value": "sequentialTestingAbsoluteDeltaPValue",
            "control_users": "controlUnits",
            "treatment_users": "testUnits",
            "team": "experimentTeam",
            "is_sequential": "useSequential",
            "metric_kind": "metricType",
            "reach": "absoluteDeltaCI",
            "target_duration": "targetDuration",
            "actual_duration": "actualDuration",
        },
        copies_lag=True,
    ),
    Preset(
        "statsig-pulse",
        signature=("metric_dimension", "abs_delta", "abs_stderr"),
        columns={
            "experiment_id": "name",
            "variant": "rule",
            "metric_kind": "metric_type",
            "slice": "metric_dimension",
            "effect": "abs_delta",
            "std_error": "abs_stderr",
            "control_users": "ctrl_units",
            "treatment_users": "test_units",
        },
    ),
    Preset(
        "optimizely",
        signature=("Is Baseline Variation", "Statistical Significance"),
        columns={
            "started_at": "Start Time (UTC)",
            "completed_at": "End Time (UTC)",
            "variant": "Variation Name",
            "is_baseline": "Is Baseline Variation",
            "metric": "Metric Event Name",
            "metric_kind": "Metric Numerator Type",
            "higher_is_better": "Metric Winning Direction",
            "mean": "Metric Value",
            "effect": "Improvement Value from Baseline",
            "p_value": "Statistical Significance",
        },
        p_scale="confidence",
        timezone="UTC",
        is_sequential=True,
    ),
    Preset(
        "tea-tasting",
        signature=("metric", "control", "treatment", "rel_effect_size", "pvalue"),
        columns={
            "variant": "variants",
            "control_mean": "control",
            "treatment_mean": "treatment",
            "effect": "rel_effect_size",
            "p_value": "pvalue",
        },
        has_sample_ratio_row=True,
    ),
    Preset(
        "spotify-confidence",
        signature=("level_1", "level_2", "difference", "p-value"),
        columns={
            "variant": "level_2",
            "compared_with": "level_1",
            "effect": "difference",
            "p_value": "p-value",
            "higher_is_better": "preference",
            "margin": "null_hypothesis",
            "sequential_ci_lower": "adjusted ci_lower",
            "sequential_ci_upper": "adjusted ci_upper",
        },
    ),
)

PRESETS = {preset.name: preset for preset in _ALL}


def detect(header: Sequence[str]) -> Preset | None:
    keys = set(map(header_key, header))
    return next(
        (preset for preset in _ALL if keys.issuperset(map(header_key, preset.signature))), None
    )
