"""Step-down investing against its definition, and each step of its proof."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import brentq

import fdrcore
from fdrcore import StepDownInvesting
from tests.fdrcore.streams import gaussian_stream, p_values, run, seeded, streams

NO_RESERVE = {"reserve": 0, "reserve_growth": 0, "reserve_batches": 0}
PARAMS = [{}, {"max_p": 1}, {"max_p": 0.004}, {"alpha": 0.3, "reserve": 50}, NO_RESERVE]
thorough = settings(seeded, max_examples=300)


def literal(batches, alpha, reserve, reserve_growth, reserve_batches, max_p):
    """Yield each batch's threshold and wealth as the manual states them, by a numerical root."""
    wealth, tests = alpha, 0
    for count, p in enumerate(batches, 1):
        tests += len(p)
        horizon = reserve + reserve_growth * tests + reserve_batches * tests / (count + 10)

        def excess(odds, misses, total, horizon=horizon):
            return misses * odds + odds * horizon / 2 + math.sqrt(alpha * odds * horizon) - total

        for k, following in enumerate([*sorted(p), math.inf]):
            odds = brentq(excess, 0, 1e6, args=(len(p) - k, wealth + alpha * k), xtol=1e-18)
            threshold = min(odds / (1 + odds), max_p)
            if following > threshold:
                break
        wealth += alpha * k - (len(p) - k) * threshold / (1 - threshold)
        yield threshold, wealth


def history(params, batches):
    procedure = StepDownInvesting(**params)
    return [(procedure.test(batch), procedure.budget) for batch in batches]


@pytest.mark.parametrize("params", PARAMS[:-1])
@pytest.mark.parametrize("real_share", [0, 0.2, 0.95])
def test_thresholds_and_wealth_equal_the_definition(params, real_share):
    rng = np.random.default_rng(0)
    batches = [gaussian_stream(rng, n, real_share)[0] for n in rng.integers(1, 9, 60)]
    found = [(outcome.thresholds[0], wealth) for outcome, wealth in history(params, batches)]
    expected = list(literal(batches, **StepDownInvesting(**params).params))
    np.testing.assert_allclose(found, expected, rtol=1e-9)


@pytest.mark.parametrize("seed", range(20))
def test_one_batch_with_no_reserve_is_the_test_of_gavrilov_benjamini_and_sarkar(seed):
    p = np.sort(gaussian_stream(np.random.default_rng(seed), 30, 0.5)[0])
    ranks = np.arange(1, 31)
    expected = np.logical_and.accumulate(p <= ranks * 0.05 / (31 - ranks * 0.95))
    assert StepDownInvesting(max_p=1, **NO_RESERVE).test(p).rejected.tolist() == expected.tolist()


@thorough
@given(stream=streams, params=st.sampled_from(PARAMS), data=st.data())
def test_lowering_p_values_loses_no_discovery_threshold_or_wealth(stream, params, data):
    lowered = [[min(p, data.draw(st.just(1.0) | p_values)) for p in batch] for batch in stream]
    for (before, had), (after, has) in zip(
        history(params, stream), history(params, lowered), strict=True
    ):
        assert (after.rejected >= before.rejected).all()
        assert (after.thresholds >= before.thresholds).all()
        assert has >= had


@pytest.mark.parametrize("params", PARAMS)
@pytest.mark.parametrize("p", [[0.9], [0.0, 0.9, 0.9], [0.0, 0.0]])
def test_the_last_bit_of_wealth_never_lowers_a_threshold_or_the_next_wealth(params, p):
    saved = StepDownInvesting(**params).to_dict()
    for wealth in np.geomspace(1e-6, 3, 12).tolist():
        results = []
        for _ in range(40):
            wealth = math.nextafter(wealth, math.inf)
            procedure = fdrcore.restore(saved | {"state": {"batches": 0, "wealth": wealth}})
            results.append((procedure.test(p).thresholds[0], procedure.budget))
        assert (np.diff(results, axis=0) >= 0).all()


@thorough
@given(stream=streams, params=st.sampled_from(PARAMS), data=st.data())
def test_a_test_is_decided_by_the_threshold_that_holds_without_it(stream, params, data):
    night = data.draw(st.integers(0, len(stream) - 1))
    position = sum(map(len, stream[:night]))

    def with_first(value):
        changed = [*stream[:night], [value, *stream[night][1:]], *stream[night + 1 :]]
        return run(StepDownInvesting(**params), changed)

    without = with_first(1.0)
    threshold = without.thresholds[position]
    assert threshold < 1
    above = with_first(max(math.nextafter(threshold, 1), 0))
    np.testing.assert_array_equal(above.thresholds, without.thresholds)
    np.testing.assert_array_equal(above.rejected, without.rejected)
    if threshold > 0:
        at = with_first(threshold)
        assert at.rejected[position]
        assert at.rejected.sum() > without.rejected.sum()


@pytest.mark.parametrize("params", PARAMS)
def test_a_batch_that_is_wholly_rejected_pays_nothing(params):
    procedure = StepDownInvesting(**params)
    assert procedure.test([0.0] * 3).rejected.all()
    assert procedure.budget == pytest.approx(4 * procedure.alpha)


def test_only_a_family_with_no_reserve_can_stop():
    kept, spent = StepDownInvesting(), StepDownInvesting(**NO_RESERVE)
    for procedure in (kept, spent):
        run(procedure, [[0.9] * 50] * 500)
    assert (kept.stopped, kept.test([0.0]).rejected[0]) == (None, True)
    assert "no reserve" in spent.stopped
    assert not spent.test([0.0]).rejected[0]
