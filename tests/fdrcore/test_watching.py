"""The rules for running experiments, each by itself, and the deposits of step-down investing."""

import json
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import quad
from scipy.stats import norm

import fdrcore
from fdrcore import watching
from fdrcore.planning import users_per_arm_for_means


def null_paths(looks, count=100_000):
    shares = np.arange(1, looks + 1) / looks
    steps = np.random.default_rng(0).standard_normal((count, looks)) / math.sqrt(looks)
    return shares, steps.cumsum(axis=1) / np.sqrt(shares)


@pytest.mark.parametrize("threshold", [0.025, 0.005])
def test_the_smallest_p_value_of_a_hundred_looks_is_valid_and_not_wasteful(threshold):
    shares, z = null_paths(100)
    needed = [watching.z_needed(threshold, share) for share in shares]
    assert list(map(watching.watched_p_value, needed, shares)) == pytest.approx([threshold] * 100)
    rate = (z >= needed).any(axis=1).mean()
    assert 0.8 * threshold < rate < threshold + 3 * math.sqrt(threshold / len(z))


def test_the_p_value_is_the_formulas():
    assert watching.watched_p_value(3, 1) == pytest.approx(norm.sf(3) + norm.sf(3.5))
    assert watching.watched_p_value(3, 0.25) == pytest.approx(norm.sf(1.25) + norm.sf(1.75))
    assert watching.watched_p_value(0.4, 0.25) == watching.watched_p_value(50, 0) == 1
    for share in (-0.1, 1.1, math.nan):
        with pytest.raises(ValueError, match="share"):
            watching.watched_p_value(3, share)


def test_a_steady_effect_of_any_size_makes_no_jump_and_a_spike_does():
    assert not watching.jumps(40 * math.sqrt(0.2), 0.2, 40 * math.sqrt(0.9), 0.9)
    assert watching.jumps(1, 0.5, 6, 0.55) and watching.jumps(6, 0.55, 0.7, 0.6)
    assert [watching.jumps(0, 0.25, z, 0.5) for z in (3.99, 4.01, -4.01)] == [False, True, True]


@pytest.mark.parametrize(("z", "share"), [(-3, 0.3), (1, 1), (-2, 4)])
def test_the_evidence_of_harm_is_a_half_normal_mixture(z, share):
    def ratio(harm):
        loss = -z * math.sqrt(share)
        return math.exp(harm * loss - harm**2 * share / 2) * 2 * norm.pdf(harm, scale=5)

    assert watching.harm_evidence(z, share) == pytest.approx(math.log(quad(ratio, 0, 60)[0]))


def test_futility_needs_a_quarter_of_the_plan_and_a_chance_under_two_percent():
    edge = 2.24 * math.sqrt(0.5) + norm.ppf(0.02) * math.sqrt(0.5)
    assert [watching.is_futile(edge + d, 0.5) for d in (-0.01, 0.01)] == [True, False]
    assert [watching.is_futile(-3, share) for share in (0.24, 0.25, 1)] == [False, True, False]


def test_means_are_sized_by_the_z_test():
    users = users_per_arm_for_means(mean=50, variance=400, lift=0.02, threshold=0.01)
    assert users == pytest.approx(2 * 400 * (norm.isf(0.005) + norm.ppf(0.8)) ** 2, abs=1)


def new():
    return fdrcore.StepDownInvesting(max_p=0.025)


def test_with_nothing_running_a_night_is_the_released_rule():
    batches = np.random.default_rng(0).random((40, 3)) ** 6
    plain, nightly = new(), new()
    for day, p in enumerate(batches):
        nightly.night(day - 0.5)
        assert nightly.night(day, p=p).thresholds.tolist() == plain.test(p).thresholds.tolist()


def test_a_deposit_is_paid_at_once_and_a_win_is_paid_back_four_days_after_the_planned_end():
    won, dropped = new(), new()
    for one in (won, dropped):
        one.night(0, starts={"a": 10})
    threshold = won.deposits["a"].threshold
    odds = threshold / (1 - threshold)
    assert won.budget == pytest.approx(0.05 - odds)
    assert not won.look("a", threshold * 1.01) and won.look("a", threshold, claims=2)
    for one in (won, dropped):
        one.night(13.9)
    assert won.budget == dropped.budget
    for one in (won, dropped):
        one.night(14)
    assert won.budget - dropped.budget == pytest.approx(0.05 + odds / 2 - 0.025)
    assert not won.deposits and (won.tests, won.discoveries, dropped.discoveries) == (1, 1, 0)


def history(plans, wins, complete, *, saving=False):
    """Return every threshold on every night."""
    procedure, seen = new(), {}
    for day in range(20):
        starts = {str(n): day + days for n, (start, days) in enumerate(plans) if start == day}
        outcome = procedure.night(day, starts=starts, p=complete[day : day + 1])
        seen[day, "complete"] = outcome.thresholds.sum()
        for name, one in list(procedure.deposits.items()):
            seen[day, name] = one.threshold
            if one.is_open and int(name) in wins:
                procedure.look(name, 0, claims=1 + int(name) % 3)
        if saving:
            procedure = fdrcore.restore(json.loads(json.dumps(procedure.to_dict())))
        assert procedure.budget >= 0
    return seen


PLANS = st.lists(st.tuples(st.integers(0, 12), st.integers(0, 6)), min_size=1, max_size=12)


@given(PLANS, st.sets(st.integers(1, 11)), st.lists(st.sampled_from([0.0, 0.003, 1]), max_size=15))
def test_thresholds_only_rise_and_never_depend_on_their_own_experiment(plans, wins, complete):
    missed, won = history(plans, wins, complete), history(plans, wins | {0}, complete)
    assert all(won[key] >= missed[key] * (1 - 1e-12) for key in missed)
    assert all(won[key] == missed[key] for key in missed if key[0] < sum(plans[0]) + 4)
    running = [(day, name) for day, name in won if name != "complete"]
    assert all(won[day, name] >= won.get((day - 1, name), 0) for day, name in running)
    assert history(plans, wins, complete, saving=True) == missed


def test_a_refused_night_changes_nothing():
    procedure = new()
    procedure.night(5, starts={"a": 9})
    before = procedure.to_dict()
    for day, starts in [(4, {}), (6, {"a": 20}), (6, {"b": 5}), (6, {"b": math.nan})]:
        with pytest.raises(ValueError):
            procedure.night(day, starts=starts)
    with pytest.raises(ValueError, match="no deposit"):
        procedure.look("b", 0)
    assert procedure.to_dict() == before
