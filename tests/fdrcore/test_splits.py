import numpy as np
import pytest

from fdrcore.splits import fits_usual_split


@pytest.mark.parametrize("total", [200, 20_000, 50_000_000])
@pytest.mark.parametrize("share", [0.5, 0.45, 0.4, 1 / 3, 0.25, 0.2, 0.1, 0.05, 33 / 67])
def test_a_usual_split_fits_either_way_round(share, total):
    small = int(np.random.default_rng(0).binomial(total, share))
    assert fits_usual_split((small, total - small))
    assert fits_usual_split((total - small, small))


@pytest.mark.parametrize(
    "users", [(50_000, 45_000), (45_000, 50_000), (900_000, 93_000), (500, 0), (0, 0)]
)
def test_arms_that_lost_users_fit_none(users):
    assert not fits_usual_split(users)


def test_a_negligible_gap_in_a_huge_experiment_fits():
    assert fits_usual_split((100_000_000, 100_200_000))
    assert not fits_usual_split((100_000_000, 101_000_000))
