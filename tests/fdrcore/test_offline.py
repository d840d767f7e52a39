import numpy as np
import pytest
from scipy.stats import false_discovery_control

from fdrcore import offline
from tests.fdrcore.streams import gaussian_stream


def equally_weighted_bh(p, alpha=0.05):
    return offline.weighted_bh(p, np.full(len(p), 7), alpha)


every_test = pytest.mark.parametrize(
    "test", [offline.bh, offline.by, offline.storey_bh, offline.step_down_bh, equally_weighted_bh]
)


@pytest.fixture(params=[(1, 1), (7, 0.5), (200, 0), (200, 0.3), (200, 0.9)])
def p(request):
    return gaussian_stream(np.random.default_rng(0), *request.param)[0]


@pytest.mark.parametrize(
    ("test", "method"), [(offline.bh, "bh"), (offline.by, "by"), (equally_weighted_bh, "bh")]
)
def test_agrees_with_scipy(test, method, p):
    np.testing.assert_array_equal(test(p, 0.1), false_discovery_control(p, method=method) <= 0.1)


def test_storey_is_bh_at_alpha_over_the_share_of_nulls(p):
    pi0 = (1 + np.sum(p > 0.4)) / (len(p) * 0.6)
    expected = false_discovery_control(np.where(p > 0.4, 1, p)) * pi0 <= 0.01
    np.testing.assert_array_equal(offline.storey_bh(p, 0.01, lam=0.4), expected)


def test_storey_rejects_nothing_above_lam():
    assert offline.storey_bh([0.0] * 99 + [0.6]).tolist() == [True] * 99 + [False]


def test_step_down_stops_at_the_first_failure():
    p = [0.04, 0.03, 0.001, 0.045]
    assert offline.bh(p).all()
    assert offline.step_down_bh(p).tolist() == [False, False, True, False]


def test_weights_move_the_thresholds():
    rejected = offline.weighted_bh([0.04, 0.03, 0.0], weights=[9, 1, 0])
    assert rejected.tolist() == [True, False, False]


@every_test
def test_returns_booleans_even_for_no_p_values(test):
    assert (test([]).shape, test([]).dtype) == ((0,), np.bool_)


@every_test
def test_refuses_bad_input(test):
    with pytest.raises(ValueError, match="position 1"):
        test([0.1, np.nan])
    with pytest.raises(ValueError, match="alpha must be above 0"):
        test([0.1], 5)


@pytest.mark.parametrize("weights", [[1], [1, -1], [0, 0], [1, np.nan], [1, np.inf], ["1", "2"]])
def test_refuses_bad_weights(weights):
    with pytest.raises(ValueError, match="weights must be"):
        offline.weighted_bh([0.1, 0.2], weights)


@pytest.mark.parametrize(
    ("alpha", "rejected"),
    # What online_fdr.e_values.e_bh(e, alpha) returns in online-fdr 1.0.0.
    [(0.01, [7]), (0.05, [1, 7]), (0.1, [1, 2, 5, 6, 7, 8]), (0.2, [1, 2, 5, 6, 7, 8, 9])],
)
def test_e_bh_agrees_with_online_fdr(alpha, rejected):
    e = [0, 310, 41, 1, 0.3, 55, 19, 2500, 33, 12]
    assert np.flatnonzero(offline.e_bh(e, alpha)).tolist() == rejected


def test_e_bh_takes_any_e_value_and_nothing_else():
    assert offline.e_bh([np.inf, 0, 30]).tolist() == [True, False, True]
    assert offline.e_bh([]).tolist() == []
    with pytest.raises(ValueError, match="e-value at position 1"):
        offline.e_bh([3, -1])
