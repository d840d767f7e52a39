"""The share of real effects that each procedure finds."""

import math

import numpy as np

from benchmarks.pacing.study import (
    NINE_SETTINGS,
    RECOMMENDED,
    Study,
    decimal,
    describe,
    percent,
    table,
)
from fdrcore.simulation import Estimate, Performance, Scenario

_TRIALS = 1000
_BH_RULES = (RECOMMENDED, "paced-batch-bh", "batch-bh", "lord++")
_ADAPTIVE_RULES = ("paced-batch-st-bh", "batch-st-bh", "saffron", "addis")
_SMALL_TRIALS = 2000
_SMALL_SETTINGS = tuple(
    Scenario(per_night=per_night, real_share=real_share, effect=effect, nights=nights)
    for per_night, real_share, effect, nights in (
        (1, 0.1, 2.8, 50),
        (1, 0.2, 2.0, 100),
        (1, 0.2, 2.8, 100),
        (2, 0.2, 2.8, 150),
        (4, 0.3, 3.5, 225),
        (20, 0.3, 2.8, 1),
        (2, 0.3, 2.8, 5),
        (2, 0.3, 2.8, 20),
        (8, 0.1, 2.8, 20),
        (2, 0.1, 2.8, 60),
    )
)

Results = dict[str, Performance]


def over_a_year(study: Study) -> list[str]:
    return [
        f"The share of real effects found in 250 nights; {study.trials(_TRIALS):,} trials a row. "
        "Offline BH sees all the nights at once, which no nightly job can. The last row averages "
        "the nine ratios to it.",
        _power_table(study, _long_settings(), _BH_RULES, _TRIALS),
    ]


def in_small_families(study: Study) -> list[str]:
    settings = {
        f"{describe(each)}, effect {each.effect:g}, to night {each.nights}": each
        for each in _SMALL_SETTINGS
    }
    return [
        "Every family starts small, and budget that is kept for later is wasted on one that ends "
        f"early. The same figures, in {study.trials(_SMALL_TRIALS):,} trials a row:",
        _power_table(study, settings, _BH_RULES[:3], _SMALL_TRIALS),
    ]


def of_adaptive_rules(study: Study) -> list[str]:
    return [
        "These rules estimate the share of nulls, which pays where many effects are real. The "
        "streams are those of the first table.",
        _power_table(study, _long_settings(), _ADAPTIVE_RULES, _TRIALS),
    ]


def _long_settings() -> dict[str, Scenario]:
    return {describe(scenario): scenario for scenario in NINE_SETTINGS}


def _power_table(
    study: Study, settings: dict[str, Scenario], names: tuple[str, ...], trials: int
) -> str:
    shown = (*names, "offline-bh")
    results = [
        study.measure(shown, scenario, trials, seed)
        for seed, scenario in enumerate(settings.values())
    ]
    rows = [
        [label, *(decimal(each[name].power) for name in shown)]
        for label, each in zip(settings, results, strict=True)
    ]
    averages = [percent(_share_of_offline(results, name)) for name in names]
    return table(["Setting", *shown], [*rows, ["Share of offline BH", *averages, ""]])


def _ratio(results: Results, name: str, rival: str) -> Estimate:
    """Return the ratio of two powers. The trials are paired; the error is the delta method's."""
    ours, theirs = results[name].power_by_trial, results[rival].power_by_trial
    ours, theirs = ours[~np.isnan(ours)], theirs[~np.isnan(theirs)]
    if not theirs.any():
        return Estimate(math.nan, math.nan)
    ratio = float(ours.mean() / theirs.mean())
    spread = np.std(ours - ratio * theirs, ddof=1) / theirs.mean()
    return Estimate(ratio, float(spread) / math.sqrt(len(ours)))


def _share_of_offline(results: list[Results], name: str) -> Estimate:
    values, errors = zip(*(_ratio(each, name, "offline-bh") for each in results), strict=True)
    return Estimate(sum(values) / len(values), math.hypot(*errors) / len(errors))
