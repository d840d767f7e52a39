"""The benchmark of running experiments counts what it says it does."""

import numpy as np
import pytest

from benchmarks.running import Setting, asos_calls, asos_looks, draw, outcomes


@pytest.mark.parametrize("ramps", [False, True])
def test_null_scores_are_standard_normal_on_every_day(ramps):
    drawn = draw(Setting(nights=1500, good=0, harmful=0, ramps=ramps), 0)
    assert np.std([one.z for one in drawn], axis=0) == pytest.approx(1, abs=0.05)


def test_an_overwhelming_effect_ships_on_the_first_day_that_is_allowed():
    sure = Setting(trials=1, nights=3, good=1, harmful=0, effect=50)
    assert outcomes(sure, "as drawn").T.tolist() == [[0, 1, 7, 7]]
    assert outcomes(sure, "waiting").T.tolist() == [[0, 1, 14, 14]]


@pytest.mark.slow
def test_asos_has_its_harm_stopped_in_days_and_no_spike_shipped(public_data):
    calls = asos_calls(asos_looks())
    assert calls.kind["4509ec"] == "stop_harm" and calls.day["4509ec"] <= 5
    assert calls.best[calls.kind == "ship"].min() > 1.96
