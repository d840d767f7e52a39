"""The rules that take a whole stream."""

import numpy as np
import pytest
from scipy.special import ndtr

import fdrcore
from fdrcore import offline, streams

P = [0.0001, 0.004, 0.3, 0.0009, 0.02, 0.0004, 0.6, 0.011, 0.002, 0.045, 0.8, 0.0015]
PLACES = np.arange(1, 201)


def stream(seed):
    chance = np.random.default_rng(seed)
    real = chance.random(len(PLACES)) < 0.3
    return ndtr(-chance.normal(3.5 * real)), real


@pytest.mark.parametrize("seed", range(5))
def test_each_rule_has_an_older_one_as_a_special_case(seed):
    p, _ = stream(seed)
    lond, lord = (fdrcore.create(name).test(p).rejected for name in ("lond", "lord++"))
    assert lond.any() and lord.any()
    assert (streams.online_bh(p, gamma=[1 / 200] * 200) == offline.bh(p)).all()
    assert (streams.toad(p, PLACES) == lond).all()
    assert (streams.toad(p, [200] * 200) == streams.online_bh(p)).all()
    assert (streams.weighted_gai(p) == lord).all()


def test_a_longer_stream_takes_no_rejection_back():
    p, _ = stream(0)
    for rule in (streams.online_bh, lambda some: streams.toad(some, PLACES[: len(some)] + 20)):
        for size in range(1, 200, 7):
            assert (rule(p[:size]) <= rule(p)[:size]).all()


def test_they_agree_with_online_fdr():
    """These are the rejections of LORDMemoryDecay, Toad and WeightedGaiPlusPlus in its 1.0.0."""
    found = (
        streams.decaying_lord(P),
        streams.toad(P, PLACES[:12] + 3, gamma=[1 / 12] * 12),
        streams.weighted_gai(P, gamma={"name": "jm", "horizon": 9999}),
    )
    assert [np.flatnonzero(one).tolist() for one in found] == [
        [0, 5],
        [0, 1, 3, 4, 5, 7, 8, 11],
        [0, 1, 3, 5, 8, 11],
    ]


def test_weights_move_the_threshold_as_they_say():
    # The initial 0.005 is paid out as 0.0025, 0.0015 and 0.001.
    def passes(p, **weights):
        return streams.weighted_gai([p], gamma=[0.5, 0.3, 0.2], **weights).item()

    for threshold, weights in ((0.004, {"prior": [2]}), (0.00125, {"penalty": [2]})):
        assert passes(threshold * 0.99, **weights) and not passes(threshold * 1.01, **weights)


def test_the_weighted_false_share_is_under_alpha():
    shares = []
    for seed in range(200):
        (p, real), chance = stream(seed), np.random.default_rng([seed, 1])
        prior, penalty = chance.uniform(0.2, 3, 200), chance.uniform(1, 5, 200)
        rejected = streams.weighted_gai(p, prior, penalty, alpha=0.2)
        shares.append(penalty[rejected & ~real].sum() / max(penalty[rejected].sum(), 1))
    assert 0 < np.mean(shares) <= 0.2


@pytest.mark.parametrize(
    ("call", "named"),
    [
        (lambda: streams.toad([0.1, 0.2], [1, 1]), "deadlines.1. must be at least 2"),
        (lambda: streams.weighted_gai([0.1], penalty=[0.5]), "penalty weight must be from 1"),
        (lambda: streams.weighted_gai([0.1], prior=[1, 1]), "one for each p-value"),
        (lambda: streams.decaying_lord([2]), "must be in"),
    ],
)
def test_bad_input_is_refused(call, named):
    with pytest.raises(ValueError, match=named):
        call()
