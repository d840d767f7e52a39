"""The statistics of a comparison's two arms, whether they stand in one row or in two."""

import math
from collections.abc import Callable
from contextlib import suppress
from functools import cached_property
from typing import NamedTuple

from fdrcore import summary_tests
from fdrcore.arm_sums import Moments, Sums
from fdrcore.summary_tests import Computed, Method
from fdrcore.two_sample import Alternative
from fdrflow.model import fields
from fdrflow.model.precision import Pair, note_precision
from fdrflow.read.cells import AmbiguousError
from fdrflow.read.rows import Row
from fdrflow.read.values import Values

_LARGEST_DEVIATION = 1e150
_UNBALANCED_P = 1e-5


class MissingStatisticError(ValueError):
    pass


class FromSums(NamedTuple):
    """What the arms' sums come to. `method` is set for a ratio and for CUPED."""

    means: Pair
    variances: Pair
    conversions: Pair | None = None
    method: Method | None = None


class Arms:
    """The figures of a comparison's two arms.

    Each pair is (control, treatment). Unless they are `per_arm`, one row holds both arms.
    """

    def __init__(self, values: Values, row: Row, *, per_arm: bool) -> None:
        self._values, self._row = values, row
        self._fault = row.why_unpaired if per_arm else ""
        self._sides = (row, "control_"), (row, "treatment_")
        if per_arm:
            self._sides = (row.control or row, ""), (row, "")
        self.has_sums = self.has("sum_squares") or (
            self.has("sum") and not (self.has("mean") or self.has("conversions"))
        )
        base = row.control if per_arm else None
        self.have_own_errors = base is not None and any(
            values.glance(base, name, values.effect) for name in ("std_error", *fields.INTERVAL)
        )
        """Whether a standard error or an interval is each arm's, and not the effect's."""

    def has(self, statistic: str) -> bool:
        (control, control_prefix), (row, prefix) = self._sides
        return prefix + statistic in row.filled or control_prefix + statistic in control.filled

    def users(self) -> Pair:
        return self._need("users", self._values.count)

    def rest_on_deviations(self) -> bool:
        """Say whether the variances come from `sd`, which may hold standard errors by mistake."""
        return self.has("sd") and not (self.has_sums or self.has("variance"))

    def is_ratio(self) -> bool:
        """Say whether the metric has a denominator. GrowthBook writes 0 for one that has none."""
        return self.has_sums and self._has_any(fields.DENOMINATOR)

    def compare(self, alternative: Alternative) -> Computed:
        """Test the difference. Raise ValueError, and MissingStatisticError for a bad cell."""
        values = self._values
        if self.has_sums:
            means, variances, conversions, method = self._from_sums
            if conversions:
                return summary_tests.from_rates(self.users(), conversions, alternative)
            found = summary_tests.from_means(self.users(), means, variances, alternative)
            return found._replace(method=method or found.method)
        if self._rest_on_errors() and not self.has("users"):
            means = self._need("mean", values.number)
            error = math.hypot(*self._deviations("std_error"))
            return summary_tests.from_standard_error(means[1] - means[0], error, alternative)
        users = self.users()
        lacks_means = not (self.has("mean") or "mean" in values.given)
        if (self.has("conversions") or lacks_means) and not self.has("variance"):
            conversions = self._need("conversions", values.count)
            return summary_tests.from_rates(users, conversions, alternative)
        means = self._need("mean", values.number)
        return summary_tests.from_means(users, means, self._variances(), alternative)

    def levels(self, *, with_rates: bool = False) -> list[Pair]:
        """Return the arms' means and their rates, as far as they can be read."""
        means = self._glance("mean", self._values.number)
        found = [means] if means else []
        if sums := self._known_sums():
            found.insert(0, sums.means)
        conversions = self._glance("conversions", self._values.count)
        if conversions and (users := self._glance("users", self._values.count)) and min(users) > 0:
            found.append((conversions[0] / users[0], conversions[1] / users[1]))
        rates = self._glance("rate", self._values.number)
        return [*found, rates] if rates and with_rates else found

    def keep_in(self, row: Row) -> None:
        """Give the row the arms' figures, as far as they can be read, and its precision by them."""
        values, nothing = self._values, (None, None)
        users = self._glance("users", values.count)
        conversions = self._glance("conversions", values.count)
        means, variances = self._glance("mean", values.number), None
        if sums := self._known_sums():
            means, variances, conversions, _ = sums
            # One day's values may all be 0 or 1 though another's are not, so days keep both forms.
            if conversions and not row.is_daily:
                means = variances = None
        elif means:
            with suppress(ValueError, AmbiguousError):
                variances = self._variances()
        row.control_users, row.treatment_users = users or nothing
        row.control_conversions, row.treatment_conversions = conversions or nothing
        row.control_mean, row.treatment_mean = means or nothing
        row.control_variance, row.treatment_variance = variances or nothing
        if not users and self._rest_on_errors():
            with suppress(ValueError, AmbiguousError):
                errors = self._deviations("std_error")
                users, variances = (1, 1), (errors[0] ** 2, errors[1] ** 2)
        note_precision(row, users, conversions, means, variances)

    @cached_property
    def _from_sums(self) -> FromSums:
        users, is_ratio = self.users(), self.is_ratio()
        # Adjusting a ratio would take the covariate's cross sum with the denominator too.
        second = fields.DENOMINATOR if is_ratio else fields.COVARIATE
        names = ("sum", "sum_squares", *(second if self._has_any(second) else ()))
        figures = [self._need(name, self._values.number) for name in names]
        control, treatment = map(Sums, users, *figures)
        if is_ratio:
            return FromSums(*_paired(control.ratio(), treatment.ratio()), method=Method.RATIO)
        if control.xx or treatment.xx:
            _refuse_unbalanced(control, treatment)
            joint = control + treatment
            adjusted = _paired(control.adjusted(joint), treatment.adjusted(joint))
            return FromSums(*adjusted, method=Method.CUPED)
        counts = (control.y, treatment.y) if control.is_count and treatment.is_count else None
        return FromSums(*_paired(control.mean(), treatment.mean()), counts)

    def _known_sums(self) -> FromSums | None:
        with suppress(ValueError):
            return self._from_sums if self.has_sums else None
        return None

    def _has_any(self, statistics: tuple[str, ...]) -> bool:
        """Say whether either arm has a cell in these columns that is neither empty nor 0."""
        values = self._values
        return any(
            row.has(name) and values.glance(row, name, values.number) != 0
            for row, _ in self._sides
            for name in statistics
        )

    def _rest_on_errors(self) -> bool:
        others = ("variance", "sd", "conversions")
        return self.have_own_errors and self.has("std_error") and not any(map(self.has, others))

    def _variances(self) -> Pair:
        given, of_means = self._values.given, self._values.reading.spread == "standard_error"
        only_deviations = "sd" in given and not given & {"variance", "control_variance"}
        if self._rest_on_errors():
            deviations, of_means = self._deviations("std_error"), True
        elif self.has("variance") or not (self.has("sd") or only_deviations):
            return self._need("variance", self._values.number)
        else:
            deviations = self._deviations("sd")
        scale = self.users() if of_means else (1, 1)
        return deviations[0] ** 2 * scale[0], deviations[1] ** 2 * scale[1]

    def _deviations(self, statistic: str) -> Pair:
        deviations = self._need(statistic, self._values.number)
        if min(deviations) < 0:
            raise ValueError("a standard deviation is negative")
        if max(deviations) > _LARGEST_DEVIATION:
            raise ValueError("a standard deviation is out of range")
        return deviations

    def _need(self, statistic: str, parse: Callable[[object], float]) -> Pair:
        if self._fault:
            raise ValueError(self._fault)
        found = []
        for row, prefix in self._sides:
            try:
                found.append(self._values.need(row, prefix + statistic, parse))
            except ValueError as error:
                place = "" if row is self._row else f"in its baseline row ({row.position}), "
                raise MissingStatisticError(f"{place}{error}") from None
        return found[0], found[1]

    def _glance(self, statistic: str, parse: Callable[[object], float]) -> Pair | None:
        (control_row, control_prefix), (treatment_row, prefix) = self._sides
        glance = self._values.glance
        if (
            self._fault
            or (control := glance(control_row, control_prefix + statistic, parse)) is None
        ):
            return None
        treatment = glance(treatment_row, prefix + statistic, parse)
        return None if treatment is None else (control, treatment)


def _paired(control: Moments, treatment: Moments) -> tuple[Pair, Pair]:
    return (control.mean, treatment.mean), (control.variance, treatment.variance)


def _refuse_unbalanced(control: Sums, treatment: Sums) -> None:
    """Refuse a covariate that the treatment has moved, as adjusting by it would add bias."""
    users = control.users, treatment.users
    means, variances = _paired(control.mean_of_x(), treatment.mean_of_x())
    if min(users) < 2 or not max(variances):
        return
    if summary_tests.from_means(users, means, variances, "two-sided").p_value < _UNBALANCED_P:
        raise ValueError(
            f"the covariate's mean is {means[0]:.4g} in the control and {means[1]:.4g} in the "
            "treatment, which is too far apart for chance. Measure it before each user's first "
            "exposure, or look for a fault in assignment"
        )
