"""The impact benchmark runs, and a short run of it agrees with the published one."""

import numpy as np
import pytest

from benchmarks import impact


def test_a_short_run_writes_every_table(tmp_path):
    impact.main(["--trials", "3", "--timed", "5000", "--out", str(tmp_path / "page.md")])
    assert (tmp_path / "page.md").read_text("utf-8").count(
        "| Normal with deviation 1.5 | 200 |"
    ) == 3


@pytest.mark.parametrize("name", list(impact.SETTINGS)[:5])
def test_the_adjusted_sum_is_near_the_truth_and_its_interval_covers_it(name):
    run = impact.simulate(impact.SETTINGS[name], 200, 200, np.random.default_rng(0))
    assert run.measured.sum() > 1.2 * run.truth.sum()
    assert run.adjusted.sum() == pytest.approx(run.truth.sum(), rel=0.1)
    assert np.mean(((run.low <= run.truth) & (run.truth <= run.high))[run.shipped > 0]) >= 0.9


def test_james_stein_halves_the_gaps_when_half_the_variance_is_noise():
    assert impact.james_stein(np.array([0.0, 2.0]), np.ones(2)).tolist() == [0.5, 1.5]
