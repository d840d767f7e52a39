"""The simulator against figures that theory gives exactly, and against a plain loop."""

import doctest
import math

import numpy as np
import pytest
from scipy.special import ndtr, ndtri

import fdrcore
from fdrcore import simulation
from fdrcore.simulation import Scenario, Stream, simulate
from tests.fdrcore.streams import run

SMALL = Scenario(nights=20, per_night=3, real_share=0.3)


def assert_near(estimate, expected):
    assert abs(estimate.value - expected) <= 3 * estimate.error < 0.02


@pytest.mark.parametrize("one_sided", [False, True])
def test_the_baselines_have_the_rates_that_theory_gives(one_sided):
    scenario = Scenario(nights=20, per_night=3, real_share=0.3, effect=2, one_sided=one_sided)
    results = simulate(simulation.BASELINES, scenario, alpha=0.1, trials=2000, workers=1)
    power = ndtr(2 + ndtri(0.1)) if one_sided else ndtr(2 + ndtri(0.05)) + ndtr(ndtri(0.05) - 2)
    false, true = 60 * 0.7 * 0.1, 60 * 0.3 * power

    assert_near(results["offline-bh"].fdr, 0.7 * 0.1)
    assert_near(results["uncorrected"].power, power)
    assert_near(results["uncorrected"].mfdr, false / (false + true + 1))


def test_with_no_real_effects_the_fdr_is_the_chance_of_any_discovery_so_far():
    scenario = Scenario(nights=10, per_night=1, real_share=0)
    [result] = simulate("uncorrected", scenario, trials=8000, workers=1).values()
    for night in (1, 4, 10):
        assert_near(result.fdr_by_night[night - 1], 1 - 0.95**night)
    assert math.isnan(result.power.value)


@pytest.mark.parametrize("name", fdrcore.names())
def test_equals_a_plain_loop_over_the_nights(name):
    streams = []

    def remembered(rng):
        streams.append(SMALL(rng))
        return streams[-1]

    result = simulate([name], remembered, alpha=0.2, trials=13, workers=1)[name]
    proportions, shares = [], []
    for stream in streams:
        procedure = fdrcore.create(name, alpha=0.2)
        values = stream.e if procedure.takes_e_values else stream.p
        rejected = run(procedure, np.split(values, stream.sizes.cumsum()[:-1])).rejected
        proportions.append((rejected & ~stream.real).sum() / max(rejected.sum(), 1))
        shares.append(rejected[stream.real].mean())

    for estimate, values in ((result.fdr, proportions), (result.power, shares)):
        assert estimate == pytest.approx((np.mean(values), np.std(values, ddof=1) / math.sqrt(13)))
    assert result.power_by_trial.tolist() == pytest.approx(shares)


def test_the_smoothed_fdr_adds_eta_to_the_discoveries():
    # Each of three nulls is a discovery with chance one half.
    scenario = Scenario(nights=3, per_night=1, real_share=0)
    [result] = simulate("uncorrected", scenario, alpha=0.5, trials=3000, workers=1).values()
    assert_near(result.smoothed_fdr(2), (3 * 1 / 3 + 3 * 2 / 4 + 3 / 5) / 8)
    assert result.smoothed_fdr(0) == pytest.approx(result.fdr)


@pytest.mark.parametrize("real_share", [0, 0.3])
def test_lord_keeps_the_smoothed_fdr_under_its_reward(real_share):
    """Theorem 3.4 of Javanmard and Montanari, with all of gamma spent to come close to it."""
    lord = fdrcore.Lord2(alpha=0.3, w0=0.2, b0=0.1, gamma=[0.2] * 5)
    scenario = Scenario(nights=20, real_share=real_share)
    value, error = simulate(lord, scenario, trials=1000, workers=1)["lord-2"].smoothed_fdr(eta=2)
    assert 0.03 < value <= 0.1 + 3 * error


def test_the_error_of_the_mfdr_is_its_spread_over_seeds():
    estimates = [
        simulate("uncorrected", SMALL, trials=30, seed=seed, workers=1)["uncorrected"].mfdr
        for seed in range(200)
    ]
    values, errors = np.transpose(estimates)
    # The spread of 200 draws is itself known to 5%.
    assert values.std(ddof=1) == pytest.approx(errors.mean(), rel=0.15)


def test_a_seed_gives_the_same_figures_with_any_number_of_workers():
    def figures(**options):
        [result] = simulate(["paced-batch-bh"], SMALL, trials=45, **options).values()
        return result.mfdr, result.fdr_by_night, result.power_by_trial.tolist()

    assert figures(workers=1) == figures(workers=3) == figures() != figures(workers=1, seed=1)


def test_reports_progress_up_to_the_last_trial():
    done = []
    simulate("saffron", SMALL, trials=25, workers=2, progress=done.append)
    assert done == [10, 20, 25]


def test_procedures_keep_their_parameters_and_are_left_untouched():
    strict = fdrcore.create("batch-bh", alpha=0.001)
    results = simulate({"strict": strict, "usual": "batch-bh"}, SMALL, trials=20, workers=1)
    assert results["strict"].power.value < results["usual"].power.value
    assert strict.tests == 0


def test_arms_are_correlated_as_asked():
    scenario = Scenario(nights=20_000, real_share=0, arms=2, correlation=0.6, one_sided=True)
    z = ndtri(scenario(np.random.default_rng(0)).p).reshape(-1, 2)
    np.testing.assert_allclose(np.cov(z.T), [[1, 0.6], [0.6, 1]], atol=0.025)


def test_combining_makes_one_hypothesis_of_each_experiment():
    apart, bonferroni, simes = (
        Scenario(arms=3, correlation=0.5, combine=combine)(np.random.default_rng(0))
        for combine in ("none", "bonferroni", "simes")
    )
    ordered = np.sort(apart.p.reshape(-1, 3))
    np.testing.assert_allclose(bonferroni.p, np.minimum(3 * ordered[:, 0], 1))
    np.testing.assert_allclose(simes.p, (3 * ordered / [1, 2, 3]).min(axis=1))
    np.testing.assert_array_equal(simes.sizes * 3, apart.sizes)
    np.testing.assert_array_equal(simes.real.repeat(3), apart.real)


@pytest.mark.parametrize("one_sided", [False, True])
def test_null_e_values_average_one(one_sided):
    scenario = Scenario(nights=20_000, real_share=0, effect=1, one_sided=one_sided)
    e = scenario(np.random.default_rng(0)).e
    assert e.mean() == pytest.approx(1, abs=3 * e.std() / math.sqrt(len(e)))


def test_a_slow_family_has_empty_nights_and_even_empty_trials():
    scenario = Scenario(nights=4, per_night=0.25, real_share=1, effect=40)
    result = simulate("batch-bh", scenario, trials=400, workers=1)["batch-bh"]
    assert result.power == (1, 0)
    assert result.discoveries.value == pytest.approx(1, abs=3 * result.discoveries.error)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Scenario(nights=0), "nights must be a whole number, 1 or more"),
        (lambda: Scenario(per_night=0), "per_night must be above 0"),
        (lambda: Scenario(real_share=10), "real_share must be from 0 to 1"),
        (lambda: Scenario(correlation=0.5), "Set arms to 2 or more"),
        (lambda: Scenario(arms=2, combine="sims"), "Did you mean 'simes'"),
        (lambda: Stream(np.ones(3), np.ones(3), np.array([1, 1])), "add up to 2, but its p has 3"),
        (lambda: simulate([], SMALL), "at least one procedure"),
        (lambda: simulate(["offline"], SMALL), "Did you mean 'offline-bh'"),
        (lambda: simulate(["addis", fdrcore.create("addis")], SMALL), "addis is given twice"),
        (lambda: simulate(["addis"], SMALL, trials=1), "trials must be a whole number, 2 or"),
        (lambda: simulate(["addis"], SMALL, workers=0), "workers must be a whole number"),
    ],
)
def test_says_what_is_wrong(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_the_example_in_the_docstring_holds():
    assert doctest.testmod(simulation) == (0, 3)
