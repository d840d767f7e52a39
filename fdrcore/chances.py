"""The chance that a running experiment goes on to pass, under a prior for its true effect.

Time is in plans, and an effect is in standard errors of a test that runs for its plan. The score
z * sqrt(time) is then a Brownian motion whose drift is the effect.
"""

import math
from collections.abc import Sequence
from typing import Final, NamedTuple

import numpy as np

from fdrcore.validation import Floats

FEWEST_EXPERIMENTS: Final = 50
"""With fewer than this, `fit_prior` fits nothing."""

LONGEST_PLAN: Final = 60
"""In days. The grid is too coarse for a longer plan, so scale one down to this."""

_EFFECTS = np.arange(-16, 21) / 2
_SCORE_STEP = 0.08
_SCORES = np.arange(-75, 151) * _SCORE_STEP
# A fit counts the usual prior as this many experiments, and takes only the latest of its history.
_PRIOR_EXPERIMENTS = 20
_LONGEST_HISTORY = 2000
_FITTING_ROUNDS = 100


class EffectPrior(NamedTuple):
    """How common each true effect is in a family, from -8 to 10 standard errors in halves."""

    weights: tuple[float, ...]


def _usual_prior() -> EffectPrior:
    """Seven changes in ten do nothing. The rest are gamma(2, 1.4), and three in five are good."""
    weights = np.abs(_EFFECTS) * np.exp(-np.abs(_EFFECTS) / 1.4) * np.where(_EFFECTS > 0, 3, 2)
    weights *= 0.3 / weights.sum()
    weights[_EFFECTS == 0] = 0.7
    return EffectPrior(tuple(weights.tolist()))


USUAL_PRIOR: Final = _usual_prior()


def fit_prior(
    z_scores_at_planned_end: Sequence[float], plans_run: Sequence[float] | None = None
) -> EffectPrior | None:
    """Fit a prior to a family's claims, oldest first. Return None if there are too few.

    Give every claim, whatever became of it: those that reach their planned end are the promising
    ones, and alone they make every chance too high. For one that stopped sooner or ran on, give the
    z-score of its last look, and in `plans_run` that look's day over its planned days.
    """
    z = np.array(z_scores_at_planned_end, dtype=np.float64)
    times = np.ones_like(z) if plans_run is None else np.array(plans_run, dtype=np.float64)
    if z.ndim != 1 or z.shape != times.shape:
        raise ValueError("The z-scores and plans_run must be flat lists of one length.")
    usable = np.flatnonzero(np.isfinite(z) & np.isfinite(times) & (times > 0))[-_LONGEST_HISTORY:]
    if len(usable) < FEWEST_EXPERIMENTS:
        return None
    # The likelihood of a last look is the same under any rule for stopping.
    gaps = np.clip(z[usable, None], -40, 40) - np.sqrt(times[usable, None]) * _EFFECTS
    squares = gaps * gaps
    likelihood = np.exp((squares.min(axis=1, keepdims=True) - squares) / 2)
    weights = usual = np.array(USUAL_PRIOR.weights)
    for _ in range(_FITTING_ROUNDS):
        counts = weights * ((1 / (likelihood @ weights)) @ likelihood)
        weights = (counts + _PRIOR_EXPERIMENTS * usual) / (len(usable) + _PRIOR_EXPERIMENTS)
    return EffectPrior(tuple(weights.tolist()))


class ChanceTable:
    """The chance of a later pass, from every score on every day, worked out from the last day back.

    Args:
        planned_days: The days in a plan.
        passes: For each day from the first, the z-score that passes.
        stops: For each day, the z-score under which the experiment is stopped.
        prior: The true effects.
    """

    def __init__(
        self, planned_days: int, passes: Floats, stops: Floats, prior: EffectPrior
    ) -> None:
        self._planned_days = planned_days
        self._chances = np.zeros((len(passes) + 1, len(_SCORES)))
        moves = _moves(planned_days)
        tilts = np.exp(np.outer(_SCORES, _EFFECTS)) * np.array(prior.weights)
        for day in range(len(passes), 0, -1):
            time = day / planned_days
            passed = _share_above(passes[day - 1] * math.sqrt(time))
            goes_on = np.maximum(_share_above(stops[day - 1] * math.sqrt(time)) - passed, 0)
            ships = passed + goes_on * self._chances[day]
            # A day's move is that of no effect, weighted by how much likelier the prior makes it.
            likelier = tilts @ np.exp(-(_EFFECTS**2) * time / 2)
            self._chances[day - 1] = (moves @ (likelier * ships)) / (moves @ likelier)

    def chance(self, z: float, day: int) -> float:
        """Return the chance of a pass after this day, if the experiment goes on."""
        score = z * math.sqrt(day / self._planned_days) if day else 0.0
        return min(float(np.interp(score, _SCORES, self._chances[day])), 1.0)


def ends_by_day(
    effect: float, planned_days: int, passes: Floats, stops: Floats
) -> tuple[Floats, Floats]:
    """Return the chance that a known effect passes on each day, and that it ends there unpassed.

    The other arguments are those of `ChanceTable`.
    """
    moves = _moves(planned_days)
    moves /= moves.sum(axis=0)
    # The grid holds the score less its drift, so that a large effect does not leave it.
    running = (_SCORES == 0).astype(np.float64)
    passed, stopped = np.zeros(len(passes)), np.zeros(len(passes))
    for index, limits in enumerate(zip(passes, stops, strict=True)):
        time = (index + 1) / planned_days
        above_pass, above_stop = (_share_above(z * math.sqrt(time) - effect * time) for z in limits)
        running = moves @ running
        passed[index] = running @ above_pass
        stopped[index] = running @ (1 - np.maximum(above_pass, above_stop))
        running *= np.maximum(above_stop - above_pass, 0)
    stopped[-1] += running.sum()
    return passed, stopped


def _moves(planned_days: int) -> Floats:
    """Return how likely a day's move between any two scores is with no effect, up to a factor."""
    exponents: Floats = planned_days * (_SCORES[:, None] - _SCORES) ** 2 / 2
    # exp is many times slower where it underflows.
    return np.exp(-np.minimum(exponents, 300))


def _share_above(score: float) -> Floats:
    """Return how much of each cell of the grid lies above a score."""
    return np.clip((_SCORES - score) / _SCORE_STEP + 0.5, 0, 1)
