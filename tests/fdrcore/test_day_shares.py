"""The shares of the days, the advice, the chances and the guards, each by itself."""

import math
from itertools import product

import numpy as np
import pytest
from scipy.stats import norm

from fdrcore import day_shares
from fdrcore.chances import USUAL_PRIOR
from fdrcore.companies import noise

EFFECTS = np.arange(-16, 21) / 2
USERS = np.arange(1, 43) / 14


@pytest.mark.parametrize(
    ("extend", "expected"),
    [
        (True, {6: 0, 7: 0.1 / 7, 14: 0.5, 15: 0.1 / 26, 28: 0.15, 42: 0.15, 43: 0}),
        (False, {0: 0, 6: 0, 13: 0.2 / 7, 14: 0.8, 15: 0, 28: 0}),
    ],
)
def test_the_shares_of_a_plan_of_two_weeks(extend, expected):
    assert {day: day_shares.share(day, 14, 7, extend) for day in expected} == expected


def test_the_shares_of_any_plan_add_up_to_one():
    for plan in product((1, 2, 7, 8, 30), (0, 1, 7, 100), (True, False)):
        assert sum(day_shares.share(day, *plan) for day in range(-2, 120)) == pytest.approx(1), plan


def test_the_dates_of_a_plan():
    assert [day_shares.checkpoints(14, extend) for extend in (True, False)] == [(14, 28, 42), (14,)]
    assert day_shares.settlement(14) == 46
    with pytest.raises(ValueError, match="planned_days"):
        day_shares.share(1, 0, 7, True)


def test_the_z_score_that_is_needed():
    assert day_shares.z_needed(0.01, 0.15) == pytest.approx(norm.isf(0.0015))
    assert day_shares.z_needed(0.01, 0) == day_shares.z_needed(-1, 0.5) == math.inf


@pytest.mark.parametrize("users", [USERS, USERS**0.3, 10.0 ** np.arange(42)])
def test_a_null_passes_within_its_threshold_however_traffic_grows(users):
    z = noise(np.random.default_rng(0), (40_000, 1), users)
    needed = [day_shares.z_needed(0.05, day_shares.share(day, 14, 7, True)) for day in range(1, 43)]
    assert 0.025 < (z >= needed).any(axis=2).mean() < 0.05 + 3 * math.sqrt(0.05 / len(z))


def test_hope_credits_a_ramp_with_its_coming_traffic():
    def expected(seen, goal=2.8):
        return pytest.approx(norm.cdf((0.5 - goal * math.sqrt(seen)) / math.sqrt(1 - seen)))

    assert day_shares.hope(0.5, 7, 42, None, None, True) == expected(1 / 6)
    assert day_shares.hope(0.5, 7, 42, 1000, 10, True) == expected(1 / 6)
    assert day_shares.hope(0.5, 7, 42, 1000, 500, True) == expected(1000 / 18_500)
    assert day_shares.hope(0.5, 7, 14, 1000, 0, False) == expected(1 / 2, 2.24)
    assert [day_shares.hope(z, 42, 42, 9, 1, True) for z in (2.7, 2.9)] == [0, 1]


@pytest.mark.parametrize(
    ("hopes", "day", "extend", "expected"),
    [
        ([0.0], 6, True, False),
        ([0.09], 7, True, True),
        ([0.09, 0.11], 7, True, False),
        ([0.19], 14, True, True),
        ([0.19], 15, True, False),
        ([0.21], 28, True, False),
        ([0.0], 42, True, False),
        ([0.03], 7, False, False),
        ([0.01], 7, False, True),
        ([0.0], 14, False, False),
        ([], 7, True, False),
    ],
)
def test_when_an_experiment_is_futile(hopes, day, extend, expected):
    assert day_shares.is_futile(hopes, day, 14, 7, extend) is expected


@pytest.mark.parametrize(("day", "extend"), [(7, True), (14, True), (30, True), (9, False)])
def test_z_futile_is_where_the_advice_turns(day, extend):
    edge, last_day = day_shares.z_futile(day, 14, 7, extend), 42 if extend else 14
    hopes = [
        day_shares.hope(edge + gap, day, last_day, None, None, extend) for gap in (-1e-6, 1e-6)
    ]
    assert [day_shares.is_futile([hope], day, 14, 7, extend) for hope in hopes] == [True, False]


@pytest.mark.parametrize(("z", "day"), [(1.0, 7), (1.5, 14), (2.3, 14), (2.5, 28)])
def test_the_chance_is_that_of_paths_drawn_from_the_posterior(z, day):
    rng, time, threshold = np.random.default_rng(0), day / 14, 2**-7
    posterior = USUAL_PRIOR.weights * norm.pdf(z - EFFECTS * math.sqrt(time))
    effects = rng.choice(EFFECTS, 20_000, p=posterior / posterior.sum())
    score, running, ships = z * math.sqrt(time), np.ones(len(effects), bool), 0
    for later in range(day + 1, 43):
        score = score + effects / 14 + rng.standard_normal(len(effects)) / math.sqrt(14)
        now = score / math.sqrt(later / 14)
        passes = now >= day_shares.z_needed(threshold, day_shares.share(later, 14, 7, True))
        ships += (running & passes).mean()
        running &= ~passes & (now >= day_shares.z_futile(later, 14, 7, True))
    stated = day_shares.chance_to_ship(z, day, 14, 7, True, threshold)
    assert stated == pytest.approx(ships, abs=0.012)


@pytest.mark.parametrize(
    ("z", "day", "threshold", "expected"),
    [(2.6, 14, 0.01, 1), (2.9, 42, 0.01, 0), (9, 14, -1, 0), (-50, 9, 0.01, 0), (50, 3, 0.01, 1)],
)
def test_the_chance_at_the_extremes(z, day, threshold, expected):
    assert day_shares.chance_to_ship(z, day, 14, 7, True, threshold) == pytest.approx(expected)


def test_a_long_plan_has_the_chance_of_a_short_one():
    short, long = (day_shares.chance_to_ship(2, days, days, 7, True, 0.01) for days in (14, 700))
    assert long == pytest.approx(short, abs=0.02)


@pytest.mark.parametrize("real_share", [0.05, 0.4])
def test_a_prior_fitted_to_last_looks_is_not_misled_by_the_stop_advice(real_share):
    rng = np.random.default_rng(0)
    effects = 3.0 * (rng.random((2000, 1)) < real_share)
    z = noise(rng, (2000, 1), USERS)[:, 0] + effects * np.sqrt(USERS)
    days = np.where(z[:, 6] < 0, 7, 14)
    prior = day_shares.fit_prior(z[np.arange(2000), days - 1], days / 14)
    assert EFFECTS @ prior.weights == pytest.approx(effects.mean(), abs=0.08)


def test_too_little_history_gives_no_prior():
    assert day_shares.fit_prior([0.0] * 49 + [math.nan]) is None
    assert sum(day_shares.fit_prior([0.0] * 49 + [1e9]).weights) == pytest.approx(1)


def test_a_follow_up_has_four_chances_in_five_at_the_measured_effect():
    users = day_shares.follow_up_users(2.0, 1000, 0.005)
    assert norm.cdf(2.0 * math.sqrt(users / 1000) - norm.isf(0.005)) == pytest.approx(0.8)
    assert day_shares.follow_up_users(0.0, 1000, 0.005) == math.inf


def test_a_spike_jumps_and_a_steady_effect_does_not():
    assert not day_shares.jumps(40 * math.sqrt(0.2), 40, kept=0.2)
    assert [day_shares.jumps(0, z, 0.5) for z in (3.99, 4.01, -4.01)] == [False, True, True]
    assert not day_shares.jumps(0, 9, 1.0)


def test_a_split_that_moves_is_found_and_one_that_holds_seldom_is():
    assert day_shares.split_gap([9e3, 18e3, 23e3], [1e3, 2e3, 7e3]) == (18 / 23 - 2 / 7, 1)
    assert day_shares.split_gap([], []) is day_shares.split_gap([5], [0]) is None
    counts = np.random.default_rng(0).poisson([[900], [100]], (2000, 2, 14)).cumsum(axis=2)
    assert sum(day_shares.split_gap(*arms) is not None for arms in counts.tolist()) <= 2


def test_days_are_weighted_by_their_users_alone():
    assert day_shares.within_days([2, -1], [1, 1], [900, 100]) == pytest.approx(
        50 / math.sqrt(1000)
    )
    assert day_shares.within_days([2, 0], [1, 0], [100, 300]) == pytest.approx(1)
    assert day_shares.within_days([], [], []) == 0
