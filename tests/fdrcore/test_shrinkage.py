import math
import tracemalloc

import numpy as np
import pytest
from scipy import stats

from fdrcore.shrinkage import FEWEST_RESULTS, adjust_effects, false_wins_from_p_values


def measure(truths, spread=0.3, seed=0):
    chance = np.random.default_rng(seed)
    errors = chance.lognormal(0, spread, len(truths))
    effects = chance.normal(truths, errors)
    return effects, 2 * stats.norm.sf(abs(effects) / errors), errors


def sparse(size):
    return np.where(np.arange(size) % 10 == 0, 2.8, 0.0)


@pytest.mark.parametrize("spread", [0.3, 2.0])
def test_many_results_recover_the_posterior_of_a_normal_prior(spread):
    effects, p, errors = measure(np.random.default_rng(1).normal(0, 1.5, 20_000), spread)
    kept = 1.5**2 / (1.5**2 + errors**2)
    gaps = (adjust_effects(effects, p).adjusted - kept * effects) / (np.sqrt(kept) * errors)
    assert np.sqrt(np.mean(gaps**2)) < 0.1  # In posterior standard deviations.


def test_the_sum_of_the_shipped_is_corrected_and_false_wins_are_counted():
    truths = sparse(20_000)
    effects, p, _ = measure(truths)
    fit, shipped, wins = (
        adjust_effects(effects, p),
        *((p <= x) & (effects > 0) for x in (3e-3, 0.05)),
    )
    total, truth = fit.total(shipped), truths[shipped].sum()

    assert total.results == shipped.sum()
    assert total.measured == effects[shipped].sum() > 1.2 * truth
    assert total.adjusted == fit.adjusted[shipped].sum() == pytest.approx(truth, rel=0.05)
    assert 0.9 * truth < total.low < truth < total.high < 1.1 * truth
    assert fit.total(wins).false == pytest.approx(np.sum(truths[wins] == 0), rel=0.25)


def test_the_interval_allows_for_doubt_about_the_prior():
    # Over all results the sum is known no better than the measured sum is, though each result's
    # own posterior, with the prior taken as true, is far narrower than its standard error.
    effects, p, _ = measure(np.random.default_rng(1).normal(0, 0.5, 2000), spread=0)
    total = adjust_effects(effects, p).total(np.ones(2000, bool))
    assert total.high - total.adjusted == pytest.approx(1.96 * math.sqrt(2000), rel=0.15)


def test_a_lone_lucky_result_does_not_vouch_for_itself():
    z = np.append(stats.norm.ppf((np.arange(200) + 0.5) / 200) * 0.9, 3.1)
    assert adjust_effects(z, 2 * stats.norm.sf(abs(z))).adjusted[-1] < 3.1 / 2


def test_a_lone_result_in_a_long_history_has_an_interval_of_a_few_standard_errors():
    z = np.append(stats.norm.ppf((np.arange(5000) + 0.5) / 5000), 7)
    total = adjust_effects(z, 2 * stats.norm.sf(abs(z))).total(z == 7)
    assert 2 < total.low < 5 < 8 < total.high < 11


@pytest.mark.parametrize("unit", [1e-200, -1.0, 1e200])
def test_neither_the_unit_nor_the_order_matters(unit):
    effects, p, _ = measure(sparse(200))
    plain = adjust_effects(effects, p).total(p < 0.01)
    other = adjust_effects(unit * effects[::-1], p[::-1]).total(p[::-1] < 0.01)
    assert other.adjusted / unit == pytest.approx(plain.adjusted, rel=1e-3)
    assert (other.high - other.low) / abs(unit) == pytest.approx(plain.high - plain.low, rel=1e-3)


def test_one_sided_p_values_give_the_same_estimates():
    effects, p, errors = measure(sparse(200))
    expected = adjust_effects(effects, p).adjusted
    for alternative, tail in (("greater", stats.norm.sf), ("less", stats.norm.cdf)):
        found = adjust_effects(effects, tail(effects / errors), alternative).adjusted
        np.testing.assert_allclose(found, expected, atol=1e-6)


@pytest.mark.parametrize(
    ("effect", "p_value"),
    [(1e12, 1e-300), (40, 0), (-40, 5e-324), (1e12, 0.5), (1e-12, 0.5), (3, 1), (0, 0.3), (0, 0)],
)
def test_one_wild_result_hardly_moves_the_others(effect, p_value):
    effects, p, _ = measure(sparse(200))
    before = adjust_effects(effects, p).total(p < 0.003)
    fit = adjust_effects([*effects, effect], [*p, p_value])
    assert np.isfinite(fit.total(np.ones(201, bool))).all()
    assert fit.total([*(p < 0.003), False]).adjusted == pytest.approx(before.adjusted, rel=0.03)


def test_a_result_far_beyond_luck_stands_as_measured():
    effects, p, _ = measure(sparse(200))
    fit = adjust_effects([*effects, 500], [*p, 2 * stats.norm.sf(20)])
    expected = (1, 500, 500, 500 - 1.96 * 25, 500 + 1.96 * 25, 0)
    assert fit.total(np.arange(201) == 200) == pytest.approx(expected, rel=1e-5)


def test_dead_heats_count_as_evidence_that_effects_are_rare():
    effects, p, _ = measure(sparse(50))
    alone = adjust_effects(effects, p).total(p < 0.05)
    among = adjust_effects([*effects, *[0] * 200], [*p, *[1] * 200])
    assert among.total([*(p < 0.05), *[False] * 200]).false > 1.5 * alone.false


def test_results_with_something_missing_are_left_out():
    effects, p, _ = measure(sparse(50))
    fit = adjust_effects([*effects, None, 1, math.inf], [*p, 0.001, None, 0.001])
    assert np.isnan(fit.adjusted[50:]).all()
    assert fit.total([True] * 53) == adjust_effects(effects, p).total([True] * 50)
    assert fit.total([False] * 53) == (0, 0, 0, 0, 0, 0)


def test_too_few_results_give_no_figure():
    effects, p, _ = measure(sparse(FEWEST_RESULTS))
    assert adjust_effects(effects, p) is not None
    assert adjust_effects([0, *effects[1:]], p) is None
    assert adjust_effects([], []) is None
    assert false_wins_from_p_values(p[1:], 0.05) is None


def test_memory_stays_small_however_widely_standard_errors_differ():
    effects, p, _ = measure(sparse(100_000), spread=8)
    tracemalloc.start()
    try:
        total = adjust_effects(effects, p).total(p < 0.003)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert np.isfinite(total).all()
    assert peak < 100e6  # A row for each result and a column for each grid point is 210 MB.


def test_mistaken_arguments_are_refused():
    effects, p, _ = measure(sparse(50))
    with pytest.raises(ValueError, match="one length"):
        adjust_effects(effects, p[1:])
    with pytest.raises(ValueError, match="position 0"):
        adjust_effects(effects, [1.5, *p[1:]])
    with pytest.raises(ValueError, match="50 booleans"):
        adjust_effects(effects, p).total(np.arange(50))


def test_false_wins_from_p_values_follow_the_share_with_no_effect():
    nulls = (np.arange(800) + 0.5) / 800
    assert false_wins_from_p_values([*nulls, *[1e-6] * 200], 0.05) == pytest.approx(40.1)
    assert false_wins_from_p_values(nulls, 0.05) == 40
    assert false_wins_from_p_values([0.9] * 99 + [0.01], 0.05) == 1  # Never more than the wins.
