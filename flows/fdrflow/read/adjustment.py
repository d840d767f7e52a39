"""Telling an effect that its source has adjusted from one that only restates the arms' figures."""

import math
from typing import NamedTuple

from fdrflow.model.comparisons import arms_of
from fdrflow.read.cells import last_digit
from fdrflow.read.rows import Row

_TOLERANCE = 0.02
# What variance reduction of up to 89% leaves of a standard error.
_LEAST_LEFT, _MOST_LEFT = 1 / 3, 1.1


class Unadjusted(NamedTuple):
    """A comparison by the arms' figures alone. `parts` are the variances of the two levels."""

    control: float
    treatment: float
    parts: tuple[float, float] | None
    pooled_error: float | None = None

    @classmethod
    def of(cls, row: Row) -> "Unadjusted | None":
        """Return it for a row that has its arms' means or counts."""
        users, counts, means, variances = arms_of(row)
        if users and min(users) and counts and not variances:
            rates = counts[0] / users[0], counts[1] / users[1]
            pooled = (counts[0] + counts[1]) / sum(users)
            if max(rates) > 1:
                return None
            parts = rates[0] * (1 - rates[0]) / users[0], rates[1] * (1 - rates[1]) / users[1]
            return cls(*rates, parts, math.sqrt(pooled * (1 - pooled) * sum(1 / n for n in users)))
        if not (means and users and min(users) and variances):
            return means and cls(*means, None)
        parts = variances[0] / users[0], variances[1] / users[1]
        return cls(*means, parts if min(parts) >= 0 else None)

    @property
    def error(self) -> float | None:
        return math.sqrt(sum(self.parts)) if self.parts and sum(self.parts) else None

    def gives_effect(self, effect: float) -> bool:
        """Say whether an effect is the arms' difference, on any of the usual scales."""
        return _is_among(effect, self._on_each_scale(self.treatment - self.control))

    def gives_error(self, error: float) -> bool:
        """Say whether a standard error is the arms' own, by any of the usual formulas."""
        if not self.parts:
            return False
        errors = [self.error or 0, self.pooled_error or 0]
        if self.control:
            ratio = self.treatment / self.control
            errors.append(math.sqrt(ratio * ratio * self.parts[0] + self.parts[1]))
        return _is_among(error, [size for own in errors for size in self._on_each_scale(own)])

    def is_relative(self, error: float) -> bool | None:
        """Say whether an adjusted effect is a share of the control, if its error's size shows."""
        if not self.error or self.control <= 0:
            return None
        as_absolute, as_relative = (
            _LEAST_LEFT <= size / self.error <= _MOST_LEFT for size in (error, error * self.control)
        )
        return None if as_absolute == as_relative else as_relative

    def _on_each_scale(self, size: float) -> list[float]:
        sizes = [size, size / abs(self.control)] if self.control else [size]
        return sizes + [100 * size for size in sizes]


def widen_arms(row: Row, unadjusted: Unadjusted) -> None:
    """Give the arms the variances that a larger stated error implies, as clustering would.

    A margin is tested on the arms' figures where the effect is their difference.
    """
    error, parts = unadjusted.error, unadjusted.parts
    if not (error and parts and row.std_error and row.control_users and row.treatment_users):
        return
    is_difference = _is_among(row.effect or 0, [unadjusted.treatment - unadjusted.control])
    if is_difference and row.std_error > error and not unadjusted.gives_error(row.std_error):
        factor = (row.std_error / error) * (row.std_error / error)
        row.control_mean, row.treatment_mean = unadjusted.control, unadjusted.treatment
        row.control_variance = parts[0] * row.control_users * factor
        row.treatment_variance = parts[1] * row.treatment_users * factor
        row.relative_error = row.relative_error and row.std_error / abs(unadjusted.control)


def _is_among(stated: float, candidates: list[float]) -> bool:
    rounding = min(last_digit(stated) / 2, abs(stated) / 2)
    return any(abs(stated - size) <= rounding + _TOLERANCE * abs(size) for size in candidates)
