"""Turns the counts of simulated trials into error rates and power, with standard errors."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from fdrcore import validation
from fdrcore.validation import Floats


class Estimate(NamedTuple):
    """A Monte Carlo estimate and its standard error; NaN where too few trials give one."""

    value: float
    error: float


@dataclass(frozen=True, kw_only=True, eq=False)
class Performance:
    """How one procedure did over the whole stream, with V false discoveries among R.

    Attributes:
        fdr: The mean of V / max(R, 1).
        mfdr: The mean of V, over the mean of R plus 1.
        power: The mean share of the real effects that were found, in the trials that had any.
        discoveries: The mean of R.
        fdr_by_night: `fdr` for the stream up to each night.
        power_by_night: `power` for the stream up to each night.
        power_by_trial: The share found in each trial, or NaN where there was nothing to find.
            Every procedure sees the same streams, so these can be compared in pairs.
        ships: The same figures for the discoveries that point to an improvement. `ships.fdr` is
            the share of them that do no good, and `ships.power` the share of the improvements
            that ship. None for streams that do not say which way a result points.
    """

    fdr: Estimate
    mfdr: Estimate
    power: Estimate
    discoveries: Estimate
    fdr_by_night: tuple[Estimate, ...] = field(repr=False)
    power_by_night: tuple[Estimate, ...] = field(repr=False)
    power_by_trial: Floats = field(repr=False)
    ships: "Performance | None" = field(default=None, repr=False)
    _false_and_found: Floats = field(default_factory=lambda: np.empty((2, 0)), repr=False)

    def smoothed_fdr(self, eta: float = 1.0) -> Estimate:
        """Return the mean of V / (R + eta), equation 23 of Javanmard and Montanari (2018)."""
        false, found = self._false_and_found
        # With no discovery the share is 0, also where eta is.
        shares = false / (np.maximum(found, 1) + validation.non_negative("eta", eta))
        return _means(_moments(shares[:, np.newaxis]))[0]


@dataclass(frozen=True, eq=False)
class Tally:
    """What some trials add to a `Performance`. Nights are summed over, to keep it small."""

    fdp_moments: Floats
    power_moments: Floats
    endings: Floats
    """A row for each trial: its false discoveries, its discoveries and its power."""

    @classmethod
    def of(cls, counts: NDArray[np.int64]) -> Self:
        """Take running counts by trial, then (false discoveries, discoveries, real), then night."""
        false, found, real = counts.swapaxes(0, 1)
        power = (found - false) / np.where(real > 0, real, np.nan)
        endings = np.column_stack([false[:, -1], found[:, -1], power[:, -1]])
        return cls(_moments(false / np.maximum(found, 1)), _moments(power), endings)


def summarise(tallies: Sequence[Tally]) -> Performance:
    """Add up the tallies of one procedure, in the order given."""
    fdr = _means(np.sum([tally.fdp_moments for tally in tallies], axis=0))
    power = _means(np.sum([tally.power_moments for tally in tallies], axis=0))
    false, found, shares = np.concatenate([tally.endings for tally in tallies]).T
    [discoveries] = _means(_moments(found[:, np.newaxis]))
    return Performance(
        fdr=fdr[-1],
        mfdr=ratio_of_means(false, found + 1),
        power=power[-1],
        discoveries=discoveries,
        fdr_by_night=fdr,
        power_by_night=power,
        power_by_trial=shares,
        _false_and_found=np.array([false, found]),
    )


def ratio_of_means(top: Floats, bottom: Floats) -> Estimate:
    """Return the ratio of two figures' means over the same trials; NaN if the second is 0."""
    scale = float(bottom.mean()) or np.nan
    ratio = float(top.mean()) / scale
    # The delta method: the ratio varies as the mean of these residuals does.
    residuals = (top - ratio * bottom) / scale
    return Estimate(ratio, _means(_moments(residuals[:, np.newaxis]))[0].error)


def _moments(values: Floats) -> Floats:
    """Return the count, the sum and the sum of squares of each column, leaving out NaN."""
    return np.asarray(np.nansum([~np.isnan(values), values, values**2], axis=1))


def _means(moments: Floats) -> tuple[Estimate, ...]:
    count, total, squares = moments
    mean = total / np.where(count > 0, count, np.nan)
    variance = np.maximum(squares - total * mean, 0) / np.where(count > 1, count - 1, np.nan)
    return tuple(map(Estimate, mean.tolist(), np.sqrt(variance / count).tolist()))
