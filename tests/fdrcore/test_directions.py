"""A budget for each direction: who suits it, one-sided p-values, and its simulation."""

import math
from dataclasses import replace

import numpy as np
import pytest
from scipy.special import ndtr, ndtri

import fdrcore
from fdrcore import combining
from fdrcore.simulation import Scenario, Stream, simulate
from tests.fdrcore.streams import run

RULE = "step-down-investing"
MIXED = Scenario(nights=20, per_night=3, real_share=0.2, harmful_share=0.3, effect=1.5)


def test_only_e_values_and_the_rules_for_overlapping_tests_do_not_suit_it():
    unsuited = {n for n in fdrcore.names() if not fdrcore.lookup(n).suits_separate_directions}
    assert unsuited == {"e-lond", *(name for name in fdrcore.names() if name.endswith("-star"))}


def test_one_sided_p_values_are_the_two_tails():
    z = np.array([-6, -0.3, 0.2, 2.5, 9])
    sides = combining.one_sided((2 * ndtr(-np.abs(z))).tolist(), z.tolist())
    np.testing.assert_allclose(sides, [ndtr(-z), ndtr(z)], rtol=1e-12)


@pytest.mark.parametrize("effect", [None, 0.0, -0.0, math.nan])
def test_an_arm_with_no_sign_is_not_halved_and_is_no_evidence_of_harm(effect):
    assert combining.one_sided([0.01], [effect]) == ([0.01], [1.0])


@pytest.mark.parametrize("directions", ["shared", "separate"])
@pytest.mark.parametrize("name", [RULE, "saffron"])
def test_the_figures_equal_a_plain_loop(name, directions):
    streams, figures = [], []

    def remembered(rng):
        streams.append(replace(MIXED, directions=directions)(rng))
        return streams[-1]

    result = simulate([name], remembered, alpha=0.4, trials=23, workers=1)[name]
    for stream in streams:
        nights = np.split(np.arange(len(stream.p)), stream.sizes.cumsum()[:-1])
        separate, rejected = directions == "separate", np.zeros_like(stream.real)
        for side in (stream.better, ~stream.better) if separate else (np.ones_like(rejected),):
            batches = [stream.p[night[side[night]]] for night in nights]
            rejected[side] = run(fdrcore.create(name, alpha=0.4), batches).rejected
        helps, ships = stream.real & ~stream.harmful, rejected & stream.better
        true = np.where(stream.better, helps, stream.harmful) if separate else stream.real
        figures.append(
            [
                (rejected & ~true).sum() / max(rejected.sum(), 1),
                (ships & ~helps).sum() / max(ships.sum(), 1),
                ships[helps].mean(),
            ]
        )
    found = [result.fdr.value, result.ships.fdr.value, result.ships.power.value]
    assert found == pytest.approx(np.mean(figures, axis=0))


@pytest.mark.parametrize("one_sided", [False, True])
def test_ships_come_at_the_rate_that_theory_gives(one_sided):
    scenario = replace(MIXED, one_sided=one_sided)
    [result] = simulate("uncorrected", scenario, alpha=0.2, trials=1000, workers=1).values()
    point = ndtri(0.2 if one_sided else 0.1)
    expected = 60 * (0.2 * ndtr(point + 1.5) + 0.5 * ndtr(point) + 0.3 * ndtr(point - 1.5))
    ships = result.ships.discoveries
    assert abs(ships.value - expected) <= 3 * ships.error < 0.5


@pytest.mark.parametrize("arms", [{}, {"arms": 3, "correlation": 0.5, "combine": "simes"}])
def test_only_separate_budgets_bound_the_false_ships(arms):
    def false_ships(directions):
        scenario = replace(MIXED, real_share=0.02, effect=3, directions=directions, **arms)
        return simulate(RULE, scenario, alpha=0.1, trials=400, workers=1)[RULE].ships.fdr

    shared, separate = false_ships("shared"), false_ships("separate")
    assert separate.value - 3 * separate.error <= 0.1 < shared.value - 3 * shared.error


def test_a_combined_experiment_is_a_hypothesis_for_each_direction():
    scenario = replace(MIXED, effect=30, arms=2, combine="bonferroni", directions="separate")
    stream = scenario(np.random.default_rng(0))
    assert stream.better.tolist() == [True, False] * (len(stream.p) // 2)
    np.testing.assert_array_equal(stream.p < 1e-50, stream.real)
    np.testing.assert_array_equal(stream.harmful, stream.real & ~stream.better)


def test_a_stream_with_no_signs_has_no_ships():
    stream = Stream(np.array([0.01]), np.array([True]), np.array([1]))
    assert simulate(RULE, lambda rng: stream, trials=2, workers=1)[RULE].ships is None
    with pytest.raises(ValueError, match="needs `better`"):
        replace(stream, separate=True)


@pytest.mark.parametrize(
    ("name", "change", "message"),
    [
        (RULE, {"harmful_share": 0.9}, "add up to more than 1"),
        (RULE, {"harmful_share": -0.1}, "from 0 to 1"),
        (RULE, {"directions": "seperate"}, "Did you mean 'separate'"),
        (RULE, {"directions": "separate", "one_sided": True}, "need two-sided tests"),
        ("e-lond", {"directions": "separate"}, "cannot keep a budget for each direction"),
    ],
)
def test_refuses_what_makes_no_sense(name, change, message):
    with pytest.raises(ValueError, match=message):
        simulate(name, replace(MIXED, **change), trials=2, workers=1)
