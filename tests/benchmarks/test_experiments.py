"""The benchmark of verdicts counts what it says it does."""

import numpy as np
import pytest

from benchmarks.experiments import Setting, asos, draw, shares


def test_arms_share_a_control_and_an_overwhelming_effect_always_ships():
    rows = draw(Setting(arms=2, trials=1, nights=5000, good=0), 0).rows
    arms = rows.pivot(index="experiment_id", columns="variant", values="effect")
    assert np.cov(arms.T) == pytest.approx(np.array([[1, 0.5], [0.5, 1]]), abs=0.05)
    sure = Setting(arms=3, trials=2, nights=6, effect=50, one_good_arm=True)
    assert shares(sure).tolist() == [[0, 0], [0, 0], [1, 1]]


def test_each_asos_experiment_has_one_standing_that_says_what_to_do(public_data):
    standings = asos()
    assert len(standings) == standings.experiment_id.nunique() == 78
    assert standings[standings.verdict.isin(["ship", "roll_back"])].variant.notna().all()
    assert standings.reason.str.match(
        "(Ship|Roll back|Review|Promising|Inconclusive|Waiting)"
    ).all()
