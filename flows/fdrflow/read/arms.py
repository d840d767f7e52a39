"""The statistics of a comparison's two arms, whether they stand in one row or in two."""

from collections.abc import Callable

from fdrcore import summary_tests
from fdrcore.summary_tests import Computed
from fdrcore.two_sample import Alternative
from fdrflow.model.comparisons import Pair, note_precision
from fdrflow.read.baselines import Baseline
from fdrflow.read.rows import Row
from fdrflow.read.values import Values


class MissingStatisticError(ValueError):
    pass


class Arms:
    """Each pair is (control, treatment). `baseline` is None where one row holds both arms."""

    __slots__ = ("_fault", "_row", "_sides", "_values")

    def __init__(self, values: Values, row: Row, baseline: Baseline | None) -> None:
        self._values = values
        self._row = row
        self._fault = baseline.fault if baseline else ""
        self._sides = (
            ((baseline.row or row, ""), (row, ""))
            if baseline
            else ((row, "control_"), (row, "treatment_"))
        )

    def has(self, statistic: str) -> bool:
        (first, before_first), (second, before_second) = self._sides
        has = self._values.has
        return has(second, before_second + statistic) or has(first, before_first + statistic)

    def users(self) -> Pair:
        return self._need("users", self._values.count)

    def known_users(self) -> Pair | None:
        return self._glance("users", self._values.count)

    def compare(self, alternative: Alternative) -> Computed:
        """Test the difference. Raise ValueError, and MissingStatisticError for a bad cell."""
        users = self.users()
        if self.has("conversions") and not self.has("variance"):
            conversions = self._need("conversions", self._values.count)
            return summary_tests.from_rates(users, conversions, alternative)
        if not self.has("mean") and "mean" not in self._values.given and not self.has("variance"):
            self._need("conversions", self._values.count)
        means = self._need("mean", self._values.number)
        return summary_tests.from_means(users, means, self._variances(), alternative)

    def levels(self, *, with_rates: bool = False) -> list[Pair]:
        """Return the arms' means and their rates, as far as they can be read."""
        means = self._glance("mean", self._values.number)
        found = [means] if means else []
        conversions = self._glance("conversions", self._values.count)
        if conversions and (users := self.known_users()) and min(users) > 0:
            found.append((conversions[0] / users[0], conversions[1] / users[1]))
        rates = self._glance("rate", self._values.number)
        return [*found, rates] if rates and with_rates else found

    def keep_in(self, row: Row) -> None:
        """Keep the arms' figures as evidence, as far as they can be read."""
        values, nothing = self._values, (None, None)
        users, conversions = (self._glance(one, values.count) for one in ("users", "conversions"))
        means, variances = (self._glance(one, values.number) for one in ("mean", "variance"))
        if (
            not variances
            and (sd := self._glance("sd", values.number))
            and max(map(abs, sd)) < 1e150
        ):
            variances = self._squared(sd, users)
        row.control_users, row.treatment_users = users or nothing
        row.control_conversions, row.treatment_conversions = conversions or nothing
        row.control_mean, row.treatment_mean = means or nothing
        row.control_variance, row.treatment_variance = variances or nothing
        note_precision(row, users, conversions, means, variances)

    def _variances(self) -> Pair:
        given = self._values.given
        only_deviations = not given & {"variance", "control_variance"} and given & {"sd"}
        if self.has("variance") or not (self.has("sd") or only_deviations):
            return self._need("variance", self._values.number)
        if min(deviations := self._need("sd", self._values.number)) < 0:
            raise ValueError("a standard deviation is negative")
        return self._squared(deviations, self.users())

    def _squared(self, deviations: Pair, users: Pair | None) -> Pair:
        of_means = self._row.origin.reading.spread == "standard_error"
        scale = users if of_means and users else (1, 1)
        return deviations[0] * deviations[0] * scale[0], deviations[1] * deviations[1] * scale[1]

    def _need(self, statistic: str, parse: Callable[[object], float]) -> Pair:
        if self._fault:
            raise ValueError(self._fault)
        found = []
        for row, prefix in self._sides:
            try:
                found.append(self._values.need(row, prefix + statistic, parse))
            except ValueError as error:
                place = "" if row is self._row else f"in its baseline row ({row.raw.position}), "
                raise MissingStatisticError(f"{place}{error}") from None
        return found[0], found[1]

    def _glance(self, statistic: str, parse: Callable[[object], float]) -> Pair | None:
        (first, before_first), (second, before_second) = self._sides
        control = (
            None if self._fault else self._values.glance(first, before_first + statistic, parse)
        )
        if control is None:
            return None
        treatment = self._values.glance(second, before_second + statistic, parse)
        return None if treatment is None else (control, treatment)
