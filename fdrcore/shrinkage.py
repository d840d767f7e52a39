"""Corrects measured effects for the luck that made them stand out. See docs/methods.md."""

import math
from collections.abc import Iterator
from typing import NamedTuple, get_args

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fdrcore import validation
from fdrcore.prior import LARGEST_Z, Prior
from fdrcore.two_sample import Alternative
from fdrcore.validation import Floats

FEWEST_RESULTS = 30
"""With fewer results than this there is no estimate."""

# A standard error further than this factor from the median is fitted as if it were at that limit.
_ERROR_RANGE = 300.0
_Z_OF_SMALLEST_P = 38.5
_Z_OF_95_PERCENT = 1.959963984540054
_CHUNK = 1024


class Total(NamedTuple):
    """What some results add up to. `low` and `high` are a 95% interval for their true sum."""

    results: int
    """How many were added: those chosen that have an effect and a p-value."""
    measured: float
    adjusted: float
    low: float
    high: float
    false: float
    """About how many of them have no true effect, or one of the other sign."""


class AdjustedEffects:
    """One metric's results under the prior that was fitted to them. Made by `adjust_effects`.

    Attributes:
        adjusted: Each result's posterior mean, or NaN if it lacks an effect or a p-value.
    """

    def __init__(self, effects: Floats, z: Floats, errors: Floats) -> None:
        self._effects, self._z, self._errors = effects, z, errors
        self._usable = ~np.isnan(z)
        # Luck is a negligible part of a result this far out, so it stands as measured.
        self._clear = np.abs(z) > LARGEST_Z
        fitted_z = np.clip(z, -LARGEST_Z, LARGEST_Z)
        relative = errors / np.median(errors[self._usable]) * np.maximum(np.abs(z) / LARGEST_Z, 1)
        self._relative = np.clip(relative, 1 / _ERROR_RANGE, _ERROR_RANGE)
        self._units = errors / self._relative
        self._prior = Prior.fit(fitted_z[self._usable], self._relative[self._usable])
        self.adjusted: Floats = np.where(self._clear, effects, np.nan)
        for rows, posterior in self._posteriors(self._usable):
            self.adjusted[rows] = posterior @ self._prior.grid * self._units[rows]

    def total(self, chosen: ArrayLike) -> Total:
        """Add up the results for which `chosen` is true, such as those that were shipped."""
        mask = np.asarray(chosen)
        if mask.dtype != np.bool_ or mask.shape != self._usable.shape:
            raise ValueError(
                f"chosen must be {len(self._usable)} booleans, one for each result, "
                f"not {mask.dtype} of shape {mask.shape}."
            )
        mask = mask & self._usable
        grid = self._prior.grid
        # Variances are worked out in this unit, so that squares neither overflow nor vanish.
        unit = float(self._errors[mask].max()) if mask.any() else 1.0
        variance = float(np.sum((self._errors[mask & self._clear] / unit) ** 2))
        shared, false = np.zeros_like(grid), 0.0
        for rows, posterior in self._posteriors(mask):
            own, moves = self._prior.spread(posterior)
            scales = self._units[rows] / unit
            variance += float(scales**2 @ own)
            shared += scales @ moves
            false += float(posterior.sum(where=np.outer(self._z[rows], grid) <= 0))
        margin = _Z_OF_95_PERCENT * unit * math.sqrt(variance + shared @ shared)
        measured, adjusted = float(self._effects[mask].sum()), float(self.adjusted[mask].sum())
        return Total(
            int(mask.sum()), measured, adjusted, adjusted - margin, adjusted + margin, false
        )

    def _posteriors(self, mask: NDArray[np.bool_]) -> Iterator[tuple[NDArray[np.intp], Floats]]:
        positions = np.flatnonzero(mask & ~self._clear)
        for start in range(0, len(positions), _CHUNK):
            rows = positions[start : start + _CHUNK]
            yield rows, self._prior.posterior(self._z[rows], self._relative[rows])


def adjust_effects(
    effects: ArrayLike, p_values: ArrayLike, alternative: Alternative = "two-sided"
) -> AdjustedEffects | None:
    """Fit a prior to all of one metric's results, winners and losers alike.

    A result whose effect or p-value is missing (None or NaN) is left out. Returns None unless
    `FEWEST_RESULTS` imply a standard error, for which an effect must be other than 0.
    """
    effect, p = (np.array(given, dtype=np.float64) for given in (effects, p_values))
    if effect.ndim != 1 or effect.shape != p.shape:
        raise ValueError(
            "effects and p_values must be flat lists of one length, "
            f"not shapes {effect.shape} and {p.shape}."
        )
    validation.p_values(np.where(np.isnan(p), 1.0, p))
    size = np.minimum(np.abs(_z_scores(p, alternative)), _Z_OF_SMALLEST_P)
    z = np.where(np.isfinite(effect), np.sign(effect) * size, np.nan)
    with np.errstate(all="ignore"):
        errors = effect / z
    known = np.isfinite(errors) & (errors > 0)
    if known.sum() < FEWEST_RESULTS:
        return None
    # A dead heat implies no standard error, but to drop it would make real effects look commoner.
    return AdjustedEffects(effect, z, np.where(known, errors, np.median(errors[known])))


def false_wins_from_p_values(p_values: ArrayLike, level: float) -> float | None:
    """Estimate how many of the p-values at or below `level` come from changes with no effect.

    Half of such changes have p above one half, which gives their number (Storey, Taylor and
    Siegmund 2004). Weak real effects land there too, and count as none. Returns None with fewer
    than `FEWEST_RESULTS`.
    """
    p, level = validation.p_values(p_values), validation.fraction("level", level)
    if len(p) < FEWEST_RESULTS:
        return None
    without_effect = min(len(p), 2 * (int(np.sum(p > 0.5)) + 1))
    return min(without_effect * level, float(np.sum(p <= level)))


def _z_scores(p_values: Floats, alternative: Alternative) -> Floats:
    """Return how many standard errors each p-value lies towards the side that was tested."""
    from scipy import special

    validation.refuse_unknown("alternative", [alternative], get_args(Alternative))
    tails = 2 if alternative == "two-sided" else 1
    # Halving the smallest float would give 0.
    tail = np.where(p_values == np.finfo(np.float64).smallest_subnormal, p_values, p_values / tails)
    return np.where(p_values <= 1, -special.ndtri(tail), np.nan)
