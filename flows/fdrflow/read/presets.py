"""The exports of experiment platforms. docs/platforms.md says how each was checked.

Besides fdrflow's own columns, a preset may name these:
- `snapshot`, as the source's key of that name.
- `sequential_p_value`, which outranks `p_value`, since such an experiment may be stopped at will.
- `compared_with`, the arm that the row's effect is measured from.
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
    without_p_value: str | None = None
    """The warning for rows whose p-value fdrflow has to work out."""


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
        },
        baseline_comes_first=True,
        without_p_value=(
            "GrowthBook's Bayesian engine gives no p-value, and its chance to win is not 1 − p, "
            "so p-values were worked out from each arm's mean and deviation"
        ),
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
        },
    ),
)

PRESETS = {preset.name: preset for preset in _ALL}


def detect(header: Sequence[str]) -> Preset | None:
    keys = set(map(header_key, header))
    return next((one for one in _ALL if keys.issuperset(map(header_key, one.signature))), None)
