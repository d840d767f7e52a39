import math

import numpy as np
import pytest
from scipy import stats

from fdrcore.exact_test import upper_tail
from fdrcore.summary_tests import Method, from_interval, from_means, from_rates, from_standard_error
from fdrcore.two_sample import compare_means, compare_rates

ALTERNATIVES = ("two-sided", "greater", "less")


@pytest.mark.parametrize("alternative", ALTERNATIVES)
@pytest.mark.parametrize("users", [(5000, 5000), (4500, 5500), (5500, 4500)])
def test_nearly_even_splits_keep_the_plain_tests_exactly(users, alternative):
    rates, means = (users, (200, 270), alternative), (users, (3, 3.2), (30, 20), alternative)
    assert from_rates(*rates) == (*compare_rates(*rates), Method.Z_TEST)
    assert from_means(*means) == (*compare_means(*means), Method.WELCH)


@pytest.mark.parametrize("users", [(4499, 5501), (5501, 4499)])
def test_the_remedies_start_just_outside_45_to_55(users):
    assert from_rates(users, (200, 270), "less").method is Method.EXACT
    assert from_means(users, (3, 3.2), (30, 20), "less").method is Method.GUARDED_WELCH


def test_a_small_arm_gets_twice_fishers_tail():
    p_value, effect, _ = from_rates((19_000, 1000), (95, 14), "two-sided")
    tail = stats.fisher_exact([[14, 986], [95, 18_905]], alternative="greater").pvalue
    assert (p_value, effect) == pytest.approx((2 * tail, 0.009))
    assert from_rates((1000, 19_000), (14, 95), "two-sided")[:2] == (p_value, -effect)


@pytest.mark.parametrize("alternative", ["greater", "less"])
def test_every_tiny_table_agrees_with_scipy(alternative):
    for control, treatment in np.ndindex(10, 5):
        table = [[treatment, 4 - treatment], [control, 9 - control]]
        expected = stats.fisher_exact(table, alternative=alternative).pvalue
        found = from_rates((9, 4), (control, treatment), alternative).p_value
        assert found == pytest.approx(expected, rel=1e-10)


def test_large_tables_agree_with_scipy_from_the_middle_to_the_far_tail():
    chance = np.random.default_rng(0)
    for _ in range(400):
        small = int(10 ** chance.uniform(2, 5))
        large, rate = int(small * chance.uniform(1.3, 30)), 10 ** chance.uniform(-2.5, -0.05)
        gap = chance.choice([0, 1, 4, 15]) * chance.normal() * math.sqrt(small * rate * (1 - rate))
        a, c = int(np.clip(small * rate + gap, 0, small)), int(large * rate)
        expected = stats.hypergeom.sf(a - 1, small + large, a + c, small)
        found = upper_tail(a, small - a, c, large - c)
        assert found == pytest.approx(expected, rel=1e-4, abs=1e-300)


def test_the_tail_is_right_where_the_saddlepoint_formula_is_zero_over_zero():
    a, b, c, d = 201, 2004, 601, 6016  # (a − ½)(d − ½) is all but (b + ½)(c + ½).
    for nudge in range(-3, 4):
        expected = stats.hypergeom.sf(a - 1, a + b + c + d + nudge, a + c, a + b)
        assert upper_tail(a, b, c, d + nudge) == pytest.approx(expected, rel=1e-4)


def test_rare_events_among_trillions_tend_to_the_binomial_test():
    found = from_rates((9e13, 1e13), (90, 25), "greater").p_value
    assert found == pytest.approx(stats.binom.sf(24, 115, 0.1), rel=1e-8)


def test_common_events_among_billions_tend_to_the_z_test():
    arms = (9e9, 1e9), (9e8, 1e8 + 40_000), "two-sided"
    assert from_rates(*arms).p_value == pytest.approx(compare_rates(*arms).p_value, rel=0.01)


def test_fractional_counts_are_rounded_for_the_test_but_not_for_the_effect():
    found = from_rates((19_000.2, 999.9), (95.3, 13.9999), "two-sided")
    assert found.p_value == from_rates((19_000, 1000), (95, 14), "two-sided").p_value
    assert found.effect == 13.9999 / 999.9 - 95.3 / 19_000.2


@pytest.mark.parametrize("alternative", ALTERNATIVES)
def test_arms_that_do_not_vary_are_no_evidence(alternative):
    assert from_rates((10, 90), (0, 0), alternative)[:2] == (1, 0)
    assert from_rates((10, 90), (10, 90), alternative)[:2] == (1, 0)
    assert from_means((10, 90), (3, 3), (0, 0), alternative)[:2] == (1, 0)


@pytest.mark.parametrize("users", [(0, 9), (4, 90), (math.inf, 9), (math.nan, 9), (1e200, 9)])
def test_impossible_counts_are_refused(users):
    with pytest.raises(ValueError, match="an arm"):
        from_rates(users, (5, 5), "two-sided")


def test_a_small_arm_that_missed_the_big_spenders_is_judged_by_the_blend():
    users, means, variances = (18_000, 2000), (0.062, 0.030), (0.5, 0.06)
    arms = [x for i in (1, 0) for x in (means[i], math.sqrt(variances[i]), users[i])]
    pooled, welch = (stats.ttest_ind_from_stats(*arms, equal_var=e) for e in (True, False))
    tail = stats.t.cdf(3 / (2 / pooled.statistic + 1 / welch.statistic), 19_998)

    assert welch.pvalue < 0.0001 < 0.01 < 2 * tail
    assert from_means(users, means, variances, "two-sided").p_value == pytest.approx(2 * tail)
    assert from_means(users, means, variances, "less").p_value == pytest.approx(tail)
    assert from_means(users, means, variances, "greater").p_value > 0.99


@pytest.mark.parametrize("alternative", ALTERNATIVES[:2])
def test_a_small_arm_with_the_larger_variance_keeps_welchs_p_value(alternative):
    arms = (18_000, 2000), (0, 0.1), (1, 2), alternative
    assert from_means(*arms)[:2] == compare_means(*arms)


def test_a_standard_error_gives_a_z_test():
    found = [from_standard_error(1.2, 0.24, side).p_value for side in ALTERNATIVES]
    assert found == pytest.approx([2 * stats.norm.sf(5), stats.norm.sf(5), stats.norm.cdf(5)])


@pytest.mark.parametrize(("effect", "error"), [(1, 0), (1, -1), (1, math.inf), (math.nan, 1)])
def test_an_impossible_standard_error_or_effect_is_refused(effect, error):
    with pytest.raises(ValueError, match="finite"):
        from_standard_error(effect, error, "two-sided")


@pytest.mark.parametrize("level", [0.8, 0.95, 0.99])
@pytest.mark.parametrize("alternative", ALTERNATIVES)
def test_an_interval_gives_back_the_test_that_made_it(level, alternative):
    low, high = stats.norm.interval(level, -0.3, 0.1)
    p_value = pytest.approx(from_standard_error(-0.3, 0.1, alternative).p_value)
    plain = from_interval(low, high, level, alternative)
    ratio = from_interval(math.exp(low), math.exp(high), level, alternative, ratio=True)
    assert plain == (p_value, pytest.approx(-0.3), Method.INTERVAL)
    assert ratio == (p_value, pytest.approx(math.exp(-0.3) - 1), Method.RATIO_INTERVAL)


def test_a_stated_estimate_is_the_effect():
    found = from_interval(0.73, 1.67, 0.95, "two-sided", estimate=1.2)
    assert found[:2] == (pytest.approx(5.6e-7, rel=0.01), 1.2)
    assert from_interval(0.4, 0.625, 0.95, "less", estimate=0.5, ratio=True).effect == -0.5


@pytest.mark.parametrize(("low", "estimate", "high"), [(-0.1, 2, 2.5), (-2.5, -2, 0.1)])
def test_a_lopsided_interval_that_includes_zero_is_not_significant(low, estimate, high):
    assert from_interval(low, high, 0.95, "two-sided", estimate=estimate).p_value > 0.05


@pytest.mark.parametrize(
    ("interval", "options", "message"),
    [
        ((2, 1, 0.95), {}, "lower one below"),
        ((1, 1, 0.95), {}, "lower one below"),
        ((1, math.inf, 0.95), {}, "finite ends"),
        ((1, 2, 95), {}, "confidence level"),
        ((1, 2, 0.95), {"estimate": 3}, "its own estimate"),
        ((0, 2, 0.95), {"ratio": True}, "above 0"),
    ],
)
def test_impossible_intervals_are_refused(interval, options, message):
    with pytest.raises(ValueError, match=message):
        from_interval(*interval, "two-sided", **options)
