"""The p-values benchmark runs, simulates what it says, and its exact figures hold."""

import math

import numpy as np
import pytest

from benchmarks import p_values
from fdrcore.summary_tests import from_means, from_rates
from fdrcore.two_sample import compare_means, compare_rates


def test_a_short_run_writes_every_table(tmp_path, monkeypatch):
    small = p_values.Conversion((90, 10), 0.1), p_values.Revenue((90, 10), 0.05, 0.5)
    monkeypatch.setattr(p_values, "SETTINGS", small)
    monkeypatch.setattr(p_values, "EDGES", (*small, p_values.Normal((90, 10), 2)))
    p_values.main(["--trials", "2000", "--out", str(tmp_path / "page.md")])
    assert (tmp_path / "page.md").read_text("utf-8").count("| Conversion 10.0%; 90 to 10 |") == 3


@pytest.mark.parametrize("setting", p_values.SETTINGS[:2], ids=str)
def test_the_exact_test_keeps_its_level_where_the_z_test_does_not(setting):
    outcomes = setting.outcomes(0, 0, None)
    assert outcomes.chances.sum() == pytest.approx(1)
    assert outcomes.rejections(compare_rates, "two-sided")[1].value > 2 * 0.0001
    assert 0 < outcomes.rejections(from_rates, "two-sided")[1].value <= 0.0001


def test_the_guard_keeps_its_level_on_revenue_where_welchs_test_does_not():
    outcomes = p_values.SETTINGS[2].outcomes(0, 20_000, np.random.default_rng(0))
    assert outcomes.rejections(compare_means, "two-sided")[0].value > 10 * 0.001
    assert outcomes.rejections(from_means, "two-sided")[0].value < 0.001


def test_simulated_revenue_has_the_right_moments_even_when_nobody_buys():
    arm = p_values.Revenue((50, 50), 0.02, 0.5)._arm(50, 0.02, np.random.default_rng(0))
    mean = 0.02 * math.exp(0.125)
    assert np.mean(arm[0] == 0) == pytest.approx(0.98**50, abs=0.04)
    assert arm.mean(axis=1) == pytest.approx([mean, 0.02 * math.exp(0.5) - mean**2], rel=0.12)
