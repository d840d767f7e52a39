"""The rules for overlapping tests against the formulas of Zrnic, Ramdas and Jordan (2021)."""

import numpy as np
import pandas as pd
import pytest

import fdrcore
from fdrcore.gamma import read_gamma
from tests.fdrcore.streams import assert_identical, gaussian_stream, joined, run, through_json

every_rule = pytest.mark.parametrize(
    "name", [name for name in fdrcore.names() if fdrcore.lookup(name).conflict_keywords]
)
SIZE = 120
POSITIONS = np.arange(1, SIZE + 1)


def overlapping_stream(seed):
    rng = np.random.default_rng(seed)
    lags = [0]
    while len(lags) < SIZE:
        lags.append(lags[-1] + 1 if rng.random() < 0.7 else rng.integers(lags[-1] + 1))
    conflicts = {"lags": np.array(lags), "decision_times": POSITIONS + rng.geometric(0.2, SIZE) - 1}
    return gaussian_stream(rng, SIZE, 0.4, 4)[0], conflicts


def literal_levels(name, params, p, lags=0 * POSITIONS, decision_times=POSITIONS):
    alpha, lam, gamma = params["alpha"], params.get("lam"), read_gamma(params["gamma"]).term
    levels, rejected, usable_from = [], set(), {}
    for t in range(1, len(p) + 1):
        usable = {j for j in range(1, t) if decision_times[j - 1] < t and j < t - lags[t - 1]}
        for j in usable & rejected:
            usable_from.setdefault(j, t)
        tau = params.get("tau", 1)
        candidates = [j for j in usable if lam and not lam < p[j - 1] <= tau]
        if name == "addis-spending":
            level = alpha * (tau - lam) * gamma(t - len(candidates))
        elif name == "lond-star":
            level = alpha * gamma(t) * max(len(usable_from), 1)
        else:
            starts = [1, *sorted(usable_from.values())]
            rewards = [params["w0"], alpha - params["w0"]] + [alpha] * len(starts)
            due = sum(
                reward * gamma(1 + t - start - sum(j >= start for j in candidates))
                for start, reward in zip(starts, rewards, strict=False)
            )
            level = min(lam, (tau - lam) * due) if lam else due
        levels.append(level)
        if level and p[t - 1] <= min(level, params["max_p"] or 1):
            rejected.add(t)
    return levels


@every_rule
@pytest.mark.parametrize("keywords", [["lags"], ["decision_times"], ["lags", "decision_times"]])
@pytest.mark.parametrize("params", [{}, {"alpha": 0.2, "max_p": 0.001}, {"gamma": [0.1] * 10}])
def test_levels_equal_the_formulas(name, keywords, params):
    p, conflicts = overlapping_stream(0)
    conflicts = {keyword: conflicts[keyword] for keyword in keywords}
    procedure = fdrcore.create(name, **params)
    expected = literal_levels(name, procedure.params, p, **conflicts)
    np.testing.assert_allclose(procedure.test(p, **conflicts).levels, expected, rtol=1e-9, atol=0)


@every_rule
@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("keywords", [["lags"], ["decision_times"], ["lags", "decision_times"]])
def test_stated_conflicts_reach_across_calls_and_restores(name, keywords, seed):
    p, conflicts = overlapping_stream(seed)
    whole, cut, outcomes = fdrcore.create(name), fdrcore.create(name), []
    expected = whole.test(p, **{keyword: conflicts[keyword] for keyword in keywords})
    for piece in np.split(np.arange(SIZE), [1, 2, 2, 17, 18, 60, 99]):
        cut = through_json(cut)
        outcomes.append(cut.test(p[piece], **{key: conflicts[key][piece] for key in keywords}))
    assert_identical(joined(outcomes), expected)
    assert cut.to_dict() == whole.to_dict()


@pytest.mark.parametrize("name", [name for name in fdrcore.names() if name.endswith("-star")])
def test_a_plain_batch_conflicts_with_itself_only(name):
    p, _ = overlapping_stream(0)
    expected = run(fdrcore.create(name), p.reshape(-1, 6))
    assert_identical(fdrcore.create(name).test(p, lags=(POSITIONS - 1) % 6), expected)
    assert_identical(fdrcore.create(name).test(p, decision_times=-(-POSITIONS // 6) * 6), expected)


@pytest.mark.parametrize(
    ("name", "plain"),
    [
        ("lord-star", "lord++"),
        ("saffron-star", "saffron"),
        ("addis-star", "addis"),
        ("addis-spending", "addis-spending"),
    ],
)
def test_with_no_conflicts_it_is_the_plain_rule(name, plain):
    p, _ = gaussian_stream(np.random.default_rng(0), 3000)
    star, expected = fdrcore.create(name), fdrcore.create(plain)
    levels = star.test(p, lags=np.zeros(3000)).levels
    np.testing.assert_allclose(levels, expected.test(p).levels, rtol=1e-9)
    assert star.budget == pytest.approx(expected.budget, rel=1e-9)


@every_rule
def test_no_level_depends_on_a_result_that_it_conflicts_with(name):
    p, conflicts = overlapping_stream(1)
    levels = fdrcore.create(name).test(p, **conflicts).levels
    for j in range(0, SIZE, 7):
        changed = np.where(j + 1 == POSITIONS, float(p[j] < 0.5), p)
        blind = (conflicts["decision_times"][j] >= POSITIONS) | (
            j + 1 >= POSITIONS - conflicts["lags"]
        )
        other = fdrcore.create(name).test(changed, **conflicts).levels
        np.testing.assert_array_equal(other[blind], levels[blind])


def test_addis_star_that_discards_nothing_is_saffron_star():
    p, conflicts = overlapping_stream(2)
    expected = fdrcore.create("saffron-star").test(p, **conflicts)
    assert_identical(fdrcore.create("addis-star", lam=0.5, tau=1).test(p, **conflicts), expected)


def test_addis_spending_with_lags_is_the_rule_of_tian_and_ramdas():
    p, conflicts = overlapping_stream(3)
    gamma, expected = read_gamma("power").term, []
    for i, lag in enumerate(conflicts["lags"], 1):
        paid = sum(0.25 < p[j - 1] <= 0.5 for j in range(1, i - lag))
        expected.append(0.05 * 0.25 * gamma(1 + min(lag, i - 1) + paid))
    levels = fdrcore.create("addis-spending").test(p, lags=conflicts["lags"]).levels
    np.testing.assert_allclose(levels, expected, rtol=1e-12)


def test_addis_spending_takes_plain_calls_between_declared_conflicts():
    p, _ = overlapping_stream(0)
    ends = np.where(POSITIONS <= 10, POSITIONS + 15, POSITIONS)
    procedure = fdrcore.create("addis-spending")
    first = procedure.test(p[:10], decision_times=ends[:10])
    found = joined([first, run(through_json(procedure), [p[10:20], p[20:]])])
    assert_identical(found, fdrcore.create("addis-spending").test(p, decision_times=ends))


def test_addis_spending_saves_only_its_clock_and_spending_until_a_conflict_is_declared():
    procedure = fdrcore.create("addis-spending", gamma=[0.5, 0.5])
    procedure.test([0.3, 0.0])
    assert procedure.to_dict()["state"] == {"clock": 1, "spent": 0.025}


def test_addis_spending_allows_a_rising_gamma_only_without_conflicts():
    procedure = fdrcore.create("addis-spending", gamma=[0.1, 0.9])
    for declare in (procedure.start, lambda: procedure.test([0.0, 0.0], lags=[0, 1])):
        with pytest.raises(ValueError, match="never rises"):
            declare()
    assert procedure.tests == 0
    assert procedure.test([0.0]).rejected.all()


def test_a_discovery_that_still_waits_is_no_stop():
    procedure = fdrcore.create("lord-star", gamma=[1])
    procedure.test([0.0], decision_times=[2])
    assert (procedure.next_threshold(), procedure.stopped) == (fdrcore.REJECT_NOTHING, None)
    assert run(procedure, [[0.0], [0.0]]).rejected.tolist() == [False, True]


@every_rule
def test_takes_conflicts_from_a_data_frame(name):
    frame = pd.DataFrame({"p": [0.0, 0.0, 0.3], "lags": [0.0, 1.0, 0.0]}, index=[5, 3, 4])
    expected = fdrcore.create(name).test([0.0, 0.0, 0.3], lags=[0, 1, 0])
    for lags in (frame["lags"], frame["lags"].astype("Int64"), frame["lags"].astype(object)):
        assert_identical(fdrcore.create(name).test(frame["p"], lags=lags), expected)


@every_rule
@pytest.mark.parametrize(
    ("conflicts", "message"),
    [
        ({"lags": [0]}, "flat list of 2 numbers"),
        ({"lags": 1}, "flat list of 2 numbers"),
        ({"lags": [0, -1]}, r"lags\[1\] must be a whole number"),
        ({"lags": [0, 0.5]}, r"lags\[1\] must be a whole number"),
        ({"lags": [0, np.nan]}, r"lags\[1\] must be a whole number"),
        ({"lags": [0, None]}, r"lags\[1\] must be a number"),
        ({"lags": ["0", "1"]}, r"lags\[0\] must be a number"),
        ({"lags": [0, 2]}, r"lags\[1\] must be at most 1"),
        ({"lags": [2, 0]}, r"lags\[0\] must be at most 1"),
        ({"decision_times": [1, 2]}, r"decision_times\[0\] must be at least 4"),
        ({"decision_times": [4, np.inf]}, r"decision_times\[1\] must be a whole number"),
    ],
)
def test_refuses_conflicts_that_make_no_sense_and_keeps_its_state(name, conflicts, message):
    procedure = fdrcore.create(name)
    procedure.test([0.0, 0.4, 0.0], lags=[0, 1, 0])
    before = procedure.to_dict()
    with pytest.raises(ValueError, match=message):
        procedure.test([0.0, 0.2], **conflicts)
    assert procedure.to_dict() == before


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"waiting": [[9, 9, True]]}, "not a past test's"),
        ({"waiting": [[1, 1, True], [2, 2, True]]}, "more discoveries are waiting"),
        ({"origins": [9]}, "none in the future"),
        ({"starts": []}, "flat list of 1"),
    ],
)
def test_refuses_a_damaged_state(change, message):
    procedure = fdrcore.create("saffron-star")
    procedure.test([0.0, 0.3])
    saved = procedure.to_dict()
    with pytest.raises(ValueError, match=message):
        fdrcore.restore(saved | {"state": saved["state"] | change})
