"""BatchBY against its definition, and under dependence that BatchPRDS does not allow."""

import math

import numpy as np
import pytest
from scipy.special import ndtr

import fdrcore
from fdrcore import offline
from fdrcore.simulation import Stream, simulate
from fdrcore.step_up import harmonic_sum
from tests.fdrcore.streams import gaussian_stream

ALPHA, BATCHES, SIZE = 0.2, 4, 5
GAMMA = [1 / BATCHES] * BATCHES


def fdr(name, draw, gamma=GAMMA):
    procedure = fdrcore.create(name, alpha=ALPHA, gamma=gamma)
    return simulate(procedure, draw, trials=2000, workers=1)[name].fdr


def test_each_batch_is_benjamini_yekutieli_at_the_level_of_batch_prds():
    rng = np.random.default_rng(0)
    procedure = fdrcore.create("batch-by", gamma=[0.02] * 50)
    for size in rng.integers(1, 30, 50):
        p = gaussian_stream(rng, size, 0.3, 4)[0]
        level = 0.05 * 0.02 * (size + procedure.discoveries) / size
        assert procedure.test(p).rejected.tolist() == offline.by(p, level).tolist()
    assert procedure.discoveries > 50


@pytest.mark.parametrize("size", [1, 7, 10_000, 10_001, 200_000])
def test_the_harmonic_sum(size):
    expected = math.fsum(1 / k for k in range(1, size + 1))
    assert harmonic_sum(size) == pytest.approx(expected, rel=1e-15)


@pytest.mark.parametrize("real_share", [0, 0.3])
def test_the_fdr_holds_under_the_most_negative_equal_correlation(real_share):
    def draw(rng):
        noise = rng.standard_normal((BATCHES, SIZE))
        z = (noise - noise.mean(axis=1, keepdims=True)).ravel() / math.sqrt(1 - 1 / SIZE)
        real = rng.random(len(z)) < real_share
        return Stream(ndtr(-z - 3 * real), real, np.full(BATCHES, SIZE))

    value, error = fdr("batch-by", draw)
    assert 0 < value <= ALPHA + 3 * error


def test_the_fdr_holds_under_a_dependence_that_breaks_batch_prds():
    def draw(rng):
        # With chance ALPHA / k, exactly k uniform p-values lie just under BH's k-th threshold.
        chances = ALPHA / np.arange(1, SIZE + 1)
        k = rng.choice(SIZE + 1, p=[1 - chances.sum(), *chances])
        p = rng.uniform(ALPHA, 1, SIZE)
        p[rng.permutation(SIZE)[:k]] = rng.uniform(k - 1, k, k) * ALPHA / SIZE
        return Stream(p, np.zeros(SIZE, dtype=bool), np.array([SIZE]))

    by, prds = fdr("batch-by", draw, [1]), fdr("batch-prds", draw, [1])
    assert by.value - 3 * by.error <= ALPHA < prds.value - 3 * prds.error
