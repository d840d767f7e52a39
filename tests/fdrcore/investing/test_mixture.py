"""The optimal gamma against section 4 and appendix I of Javanmard and Montanari (2018)."""

import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.stats import norm

import fdrcore
from fdrcore.gamma import read_gamma
from fdrcore.investing import optimal_gamma

B0 = 0.045


def mixture(x, real_share, effect, one_sided=False):
    """G, by equation 67."""
    z = norm.isf(x if one_sided else x / 2)
    power = norm.cdf(effect - z) + (0 if one_sided else norm.cdf(-effect - z))
    return (1 - real_share) * x + real_share * power


def objective(gamma, **stated):
    """The reciprocal of the paper's bound on the power."""
    return np.exp(-np.arange(1, len(gamma) + 1) * mixture(B0 * np.asarray(gamma), **stated)).sum()


@pytest.mark.parametrize("one_sided", [False, True])
@pytest.mark.parametrize(("real_share", "effect"), [(0.5, 3), (0.3, 4), (0.02, 2)])
def test_a_general_optimiser_finds_the_same_optimum(real_share, effect, one_sided):
    stated = {"real_share": real_share, "effect": effect, "one_sided": one_sided}
    best = minimize(
        lambda gamma: objective(gamma, **stated),
        np.full(20, 0.05),
        method="SLSQP",
        bounds=[(1e-9, 1)] * 20,
        constraints=[
            {"type": "eq", "fun": lambda gamma: gamma.sum() - 1},
            {"type": "ineq", "fun": lambda gamma: -np.diff(gamma)},
        ],
        options={"ftol": 1e-12, "maxiter": 500},
    )
    assert objective(optimal_gamma(horizon=20, **stated), **stated) == pytest.approx(best.fun)


def test_the_tail_meets_equation_79_and_the_bounds_of_proposition_4_2():
    stated = {"real_share": 0.1, "effect": 3}
    m = np.arange(500, 3001)
    levels = B0 * np.array(optimal_gamma(horizon=3000, **stated))[m - 1]
    chance = mixture(levels, **stated)
    slope = (mixture(levels * 1.0001, **stated) - mixture(levels * 0.9999, **stated)) / 2e-4
    eta = m * slope / levels * np.exp(-m * chance)
    np.testing.assert_allclose(eta, eta[0], rtol=1e-6)

    grid = np.geomspace(1e-15, 0.1, 5000)
    inverse = np.interp(1 / m, mixture(grid, **stated), grid)
    assert (np.log(m * 0.9 / eta) / m <= chance).all()
    assert (chance <= 2 / m * np.log(1 / (eta * inverse))).all()


def test_it_has_a_better_bound_than_the_default_and_lord_takes_it():
    stated = {"real_share": 0.1, "effect": 3}
    gamma = optimal_gamma(horizon=1000, **stated)
    default = read_gamma({"name": "jm", "horizon": 1000}).terms(1, 1000)
    assert objective(gamma, **stated) < objective(default, **stated)
    assert fdrcore.create("lord++", gamma=gamma).params["gamma"] == gamma


@pytest.mark.parametrize("effect", [1e-6, 8, 50])
@pytest.mark.parametrize("horizon", [1, 300])
def test_extreme_mixtures_still_give_a_valid_gamma(effect, horizon):
    gamma = optimal_gamma(real_share=0.5, effect=effect, horizon=horizon)
    assert sum(gamma) == pytest.approx(1)
    assert not read_gamma(gamma).ever_rises()


@pytest.mark.parametrize(
    "change", [{"effect": 0}, {"real_share": 0}, {"b0": 1}, {"horizon": 0}, {"horizon": 10**7}]
)
def test_refuses_a_value_out_of_range(change):
    with pytest.raises(ValueError, match=f"{next(iter(change))} must be"):
        optimal_gamma(**{"real_share": 0.1, "effect": 3} | change)
