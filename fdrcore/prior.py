"""Fits a distribution of true effects, on a grid, to many noisy measurements of them.

The prior is a weight on each point of the grid. It starts with half on 0 and half on a Cauchy
curve, and fifty steps of the EM algorithm fit it.

Everything here is in units of the median standard error. See docs/methods.md.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from fdrcore.validation import Floats

LARGEST_Z = 8.0
"""The grid is fine enough for a result up to this many standard errors from 0."""

# Stopping early keeps the prior smooth. Run to the end, EM piles it on a few points.
_EM_STEPS = 50
_GRID_GROWTH = 0.1
_START_AT_ZERO = 0.5
# The starting weights count as this many results, so no size of effect is ever ruled out.
_START_WORTH = 1.0
# The delta method overshoots without bound for a result that has no neighbours, so its shared doubt
# is held to this multiple of its variance. At 1, simulated short histories are covered too rarely.
_MOST_SHARED = 3.0
_Z_BIN = 0.2
_LOG_ERROR_BIN = 0.1


@dataclass(frozen=True, eq=False)
class Prior:
    """The `weights` of the true effects on `grid`, fitted from `start` to so many `results`."""

    grid: Floats
    weights: Floats
    start: Floats
    results: int
    doubt: Floats
    """Times its own transpose, the covariance of the weights' logarithms."""

    @classmethod
    def fit(cls, z: Floats, errors: Floats) -> Self:
        """Fit to z-scores of at most `LARGEST_Z` in size, and their standard errors."""
        grid, start = _start(z, errors)
        z, errors, counts = _binned(z, errors)
        likelihood = _likelihood(z, errors, grid)
        results, weights = int(counts.sum()), start
        for _ in range(_EM_STEPS):
            tally = weights * ((counts / (likelihood @ weights)) @ likelihood)
            weights = (tally + _START_WORTH * start) / (results + _START_WORTH)
        scores = (likelihood / (likelihood @ weights)[:, None] - 1) * np.sqrt(weights)
        precision = (scores.T * counts) @ scores + _START_WORTH * np.eye(len(grid))
        doubt = np.linalg.inv(np.linalg.cholesky(precision)).T / np.sqrt(weights)[:, None]
        return cls(grid, weights, start, results, doubt)

    def posterior(self, z: Floats, errors: Floats) -> Floats:
        """Return a row for each result: the chance that its true effect is at each grid point."""
        likelihood = _likelihood(z, errors, self.grid)
        own = likelihood * self.weights
        own /= own.sum(axis=1, keepdims=True)
        # A lone lucky result would vouch for itself, so its own part in the prior is taken out.
        tally = self.weights * (self.results + _START_WORTH)
        joint: Floats = np.maximum(tally - own, _START_WORTH * self.start)
        joint *= likelihood
        joint /= joint.sum(axis=1, keepdims=True)
        return joint

    def spread(self, posterior: Floats) -> tuple[Floats, Floats]:
        """Return each true effect's posterior variance, and the doubt that the results share.

        The second is doubt about the prior, by the delta method: a row for each result, saying how
        far its estimate moves with each of some independent errors of variance 1.
        """
        gaps = self.grid - (posterior @ self.grid)[:, None]
        variances = np.sum(posterior * gaps**2, axis=1)
        shared = (posterior * gaps) @ self.doubt
        claimed = np.sum(shared**2, axis=1)
        allowed = np.minimum(claimed, _MOST_SHARED * variances)
        shared *= np.sqrt(allowed / np.where(claimed > 0, claimed, 1))[:, None]
        return variances, shared


def _start(z: Floats, errors: Floats) -> tuple[Floats, Floats]:
    """Lay out a grid that is even near 0 and geometric far from it, with its first weights."""
    bend = 3 * errors.min()
    reach = np.max((np.abs(z) + 1) * errors)
    steps = np.ceil(np.arcsinh(reach / bend) / _GRID_GROWTH)
    grid = bend * np.sinh(np.arange(-steps, steps + 1) * _GRID_GROWTH)
    # A Cauchy density, so that an outlier which stretches the grid hardly moves the start.
    weights = np.gradient(grid) / (1 + (grid / 2) ** 2)
    weights *= (1 - _START_AT_ZERO) / weights.sum()
    weights[grid == 0] += _START_AT_ZERO
    return grid, weights


def _binned(z: Floats, errors: Floats) -> tuple[Floats, Floats, Floats]:
    """Merge results that are nearly alike, so that the fit's cost has a ceiling."""
    rows = np.rint(np.log(errors / errors.min()) / _LOG_ERROR_BIN)
    columns = np.rint((z + LARGEST_Z) / _Z_BIN)
    cells = (rows * (columns.max() + 1) + columns).astype(np.intp)
    counts = np.bincount(cells)
    filled = counts > 0
    mean_z, mean_errors = (np.bincount(cells, x)[filled] / counts[filled] for x in (z, errors))
    return mean_z, mean_errors, counts[filled].astype(np.float64)


def _likelihood(z: Floats, errors: Floats, grid: Floats) -> Floats:
    gaps: Floats = np.outer(1 / errors, grid)
    gaps -= z[:, None]
    gaps *= gaps
    gaps *= -0.5
    # exp is many times slower where it underflows.
    np.maximum(gaps, -200, out=gaps)
    return np.exp(gaps, out=gaps)
