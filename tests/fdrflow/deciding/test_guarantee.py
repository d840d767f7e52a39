"""The properties on which the guarantee rests, tried on the engine with seeded histories."""

import math

import numpy as np
import pandas as pd
import pytest

import fdrflow
from tests.support.engine import Family, look, result

PLAN = 4
MARGIN = 0.05


def looks(name, z, start=0, **fields):
    return [
        look(name, start + n, z=value, start=start, plan=PLAN, is_final=n == len(z), **fields)
        for n, value in enumerate(z.tolist(), 1)
    ]


def path(rng, days):
    return rng.standard_normal(days).cumsum() / np.sqrt(np.arange(1, days + 1))


def history(seed, lifted=None):
    """Return complete, stopped and extended experiments. `lifted` gets a larger effect."""
    rng, facts = np.random.default_rng(seed), []
    for number in range(24):
        name, start, days = f"e{number}", int(rng.integers(30)), int(rng.integers(2, 3 * PLAN + 1))
        effect = rng.choice([0, 2, 3]) + 3 * (name == lifted)
        z = path(rng, days) + effect * np.sqrt(np.arange(1, days + 1) / PLAN)
        team = str(rng.choice(["", "flagship", "flood"]))
        if number % 3:
            facts += looks(name, z, start, team=team)
        else:
            facts.append(result(name, start + 1, z=z[-1], team=team))
    return facts


def decided(facts, **metrics):
    teams = {"flagship": {"budget_weight": 5}, "flood": {"budget_weight": 0.125}}
    family = Family(metrics, teams, min_days=2)
    family.night(60, facts)
    return family.decisions


def ships(decisions):
    return {name for name, decision in decisions.items() if decision.verdict == "ship"}


def test_a_lower_p_value_loses_no_ship_with_extensions_and_weights():
    raised = extended = 0
    for seed in range(12):
        facts = history(seed)
        before, ends = decided(facts), {fact.experiment_id: fact.planned_end for fact in facts}
        extended += sum(bool(ends[n]) and before[n].completed_at > ends[n] for n in ships(before))
        for lifted in (f"e{seed}", f"e{seed + 7}", f"e{seed + 11}"):
            after = decided(history(seed, lifted))
            assert ships(before) <= ships(after), (seed, lifted)
            raised += any(after[n].threshold > before[n].threshold for n in before if n != lifted)
    assert raised >= 5 and extended >= 5


def migrations(rng, count, loss):
    facts = []
    for number in range(count):
        days = np.arange(1, 3 * PLAN + 1)
        z = path(rng, len(days)) - loss / np.sqrt(2 / (1000 * days))
        facts += looks(f"m{number}", z, number % 30, aim="no_harm")
    return facts


def test_a_no_harm_arm_at_its_margin_passes_at_most_alpha_of_the_time():
    facts = migrations(np.random.default_rng(0), 600, loss=MARGIN)
    decisions = decided(facts, conv={"role": "primary", "margin": MARGIN})
    assert len(decisions) == 600
    assert 0 < len(ships(decisions)) <= 0.05 * 600


def test_no_number_of_no_harm_passes_moves_a_threshold():
    metric = {"role": "primary", "margin": MARGIN}
    alone = decided(history(0), conv=metric)
    beside = decided([*history(0), *migrations(np.random.default_rng(0), 100, 0)], conv=metric)
    assert len(ships(beside) - ships(alone)) > 80
    for name, decision in alone.items():
        assert beside[name].threshold == pytest.approx(decision.threshold, rel=1e-12)
        assert beside[name].verdict == decision.verdict


def test_with_no_settings_false_ships_are_within_alpha_where_most_real_effects_are_harms():
    rng, families, size = np.random.default_rng(0), 120, 40
    place = np.arange(families * size)
    truth = rng.choice([4, -4, 0], len(place), p=[0.03, 0.37, 0.6])
    rows = {
        "family": place // size,
        "experiment_id": place,
        "completed_at": np.datetime64("2024-01-01") + place % size // 4,
        "effect": rng.normal(truth),
        "std_error": 1.0,
    }
    found = fdrflow.decide(pd.DataFrame(rows))

    shipped = found[found.verdict == "ship"]
    is_false = pd.Series(truth[shipped.experiment_id.astype(int)] <= 0)
    assert math.fsum(is_false.groupby(shipped.family.to_numpy()).mean()) / families <= 0.05
    assert len(shipped) > (truth > 0).sum() / 2
    assert (found.verdict == "roll_back").sum() > len(shipped)
