import math

import numpy as np
import pytest
from scipy import stats

from fdrcore.intervals import threshold_intervals


def test_a_two_sided_interval_is_the_normal_one_at_the_threshold():
    effects, errors, thresholds = np.array([1.2, -0.1]), np.array([0.24, 0.3]), [0.003, 0.05]
    found = threshold_intervals(effects, 2 * stats.norm.sf(abs(effects) / errors), thresholds)
    np.testing.assert_allclose(found, stats.norm.interval([0.997, 0.95], effects, errors))


@pytest.mark.parametrize("effect", [1.2, 0.1, -1.2])
def test_a_one_sided_interval_is_open_on_the_side_that_was_tested(effect):
    p, bound = stats.norm.sf(effect / 0.3), effect - 0.3 * stats.norm.isf(0.01)
    assert threshold_intervals(effect, p, 0.01, "greater") == pytest.approx((bound, math.inf))
    assert threshold_intervals(-effect, p, 0.01, "less") == pytest.approx((-math.inf, -bound))


@pytest.mark.parametrize(
    ("alternative", "sign"), [("two-sided", 1), ("two-sided", -1), ("greater", 1), ("less", -1)]
)
def test_zero_is_excluded_exactly_for_a_discovery_even_one_float_away(alternative, sign):
    chance = np.random.default_rng(0)
    thresholds = 0.49 * 10 ** -(300 * chance.random(5000) ** 4)
    effects = sign * 10 ** chance.uniform(-300, 300, 5000)
    for p in (np.nextafter(thresholds, 0), thresholds, np.nextafter(thresholds, 1)):
        low, high = threshold_intervals(effects, p, thresholds, alternative)
        assert np.all((low <= effects) & (effects <= high))
        assert np.array_equal((low > 0) | (high < 0), p <= thresholds)


def test_the_smallest_p_value_that_a_float_holds_has_an_interval():
    low, high = threshold_intervals(2.0, 5e-324, 0.01)
    assert 1.8 < low < 2 < high < 2.2


@pytest.mark.parametrize("alternative", ["two-sided", "greater"])
@pytest.mark.parametrize(
    "row",
    [
        *((effect, 0.01, 0.05) for effect in (None, math.nan, math.inf, 0)),
        *((effect, p, 0.05) for p in (None, 0, 1, 1.5, -1) for effect in (1, -1)),
        *((1, 0.01, threshold) for threshold in (None, 0, -0.1, 1)),
    ],
)
def test_there_is_no_interval_where_it_makes_no_sense(row, alternative):
    low, high = threshold_intervals(*zip(row, (1, 0.01, 0.05), strict=True), alternative)
    assert np.isnan(low).tolist() == np.isnan(high).tolist() == [True, False]


def test_a_one_sided_p_value_that_contradicts_the_effect_has_no_interval():
    assert np.isnan(threshold_intervals([-1, 1], [0.001, 0.9], 0.01, "greater")).all()


def test_an_unknown_alternative_is_refused():
    with pytest.raises(ValueError, match="two-sided"):
        threshold_intervals(1, 0.01, 0.05, "both")
