"""The statistics of a comparison's two arms, and weighing a row's effect against the rest of it."""

import math
from collections import defaultdict
from collections.abc import Callable, Sequence

from fdrcore import summary_tests
from fdrcore.splits import fits_usual_split
from fdrcore.summary_tests import Computed
from fdrcore.two_sample import Alternative
from fdrflow.model import fields
from fdrflow.model.comparisons import Pair, note_precision
from fdrflow.model.reasons import Code, Reason, because
from fdrflow.model.wording import quoted
from fdrflow.read.baselines import Baseline, Sureness, sureness_of
from fdrflow.read.columns import Layout
from fdrflow.read.rows import Row
from fdrflow.read.values import Values

_NEAR_ONE = (0.5, 2)
_SHARE_NEAR_ONE = 2 / 3
# Ten standard errors. A ratio is that far from 0 whether or not anything changed.
_BEYOND_BELIEF = 1e-23
_MISMATCH_P = 0.001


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

    def levels(self) -> list[Pair]:
        """Return the arms' means and their rates, as far as they can be read."""
        means = self._glance("mean", self._values.number)
        found = [means] if means else []
        conversions = self._glance("conversions", self._values.count)
        if conversions and (users := self.known_users()) and min(users) > 0:
            found.append((conversions[0] / users[0], conversions[1] / users[1]))
        return found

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
            variances = sd[0] ** 2, sd[1] ** 2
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
        control, treatment = self._need("sd", self._values.number)
        if min(control, treatment) < 0:
            raise ValueError("a standard deviation is negative")
        return control * control, treatment * treatment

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


class Doubts:
    def __init__(
        self, values: Values, layout: Layout, parse_effect: Callable[[object], float | None]
    ) -> None:
        self._values = values
        self._layout = layout
        self._parse_effect = parse_effect
        self._has_interval = values.given.issuperset(fields.INTERVAL)
        self.has_checks = self._has_interval or layout.preset is not None
        self._known_differences: set[Row] = set()

    def weigh(self, row: Row, arms: Arms | None, baseline: Baseline | None) -> None:
        """Give a row its `doubt`, and the effect that its arms show if it has none."""
        if arms:
            self._against_arms(row, arms)
            self._check_split(row, arms)
        base = baseline.row if baseline else None
        if base and row.effect and self.has_own_level(base, row):
            row.doubt = row.doubt or because(
                Code.BASELINE_HAS_EFFECT, self._values.header("effect")
            )
        # An interval that the baseline has too is each arm's own.
        if self._has_interval and not (base and self._values.has(base, *fields.INTERVAL)):
            row.doubt = row.doubt or self._against_interval(row)
        if self._layout.preset:
            row.doubt = row.doubt or self._against_comparison(row)

    def has_own_level(self, baseline: Row, row: Row) -> bool:
        """Some exports repeat or mirror the treatment's effect on the baseline's row."""
        effect = self._values.glance(baseline, "effect", self._parse_effect)
        repeated = self._values.has(row, "p_value") and abs(effect or 0) == abs(row.effect or 0)
        return bool(effect) and not repeated

    def weigh_table(self, rows: Sequence[Row]) -> None:
        if self._layout.effect_scale is None and "effect" in self._values.columns:
            self._warn_of_ratios(rows)
        if self._layout.preset and self._layout.preset.has_sample_ratio_row:
            self._set_aside_sample_ratios(rows)

    def _against_arms(self, row: Row, arms: Arms) -> None:
        computed = row.test and not self._values.has(row, "effect")
        if computed and (self._layout.released or not arms.has("mean")):
            return
        levels = [pair for pair in arms.levels() if pair[0] != pair[1]]
        rises = {treatment > control for control, treatment in levels}
        if computed:
            if len(rises) > 1:
                row.doubt = because(Code.MEAN_AGAINST_RATE)
        elif row.effect is None:
            if len(rises) == 1 and "effect" not in row.unreadable:
                difference = levels[0][1] - levels[0][0]
                row.effect = difference if math.isfinite(difference) else None
        elif row.effect and rises == {row.effect < 0}:
            row.doubt = because(Code.EFFECT_AGAINST_ARMS, row.effect, *levels[0])
        elif any(_is_difference(row.effect, pair) for pair in levels):
            self._known_differences.add(row)

    def _against_interval(self, row: Row) -> Reason | None:
        values = self._values
        low, high = (values.glance(row, end, self._parse_effect) for end in fields.INTERVAL)
        if low is None or high is None or not row.effect:
            return None
        if max(low, high) < 0 < row.effect or row.effect < 0 < min(low, high):
            ends = " to ".join(str(values.cell(row, end)) for end in fields.INTERVAL)
            return because(Code.EFFECT_AGAINST_INTERVAL, row.effect, quoted(ends))
        return None

    def _against_comparison(self, row: Row) -> Reason | None:
        values = self._values
        if margin := values.glance(row, "margin", values.number):
            return because(Code.TESTS_A_MARGIN, margin)
        other = values.glance(row, "compared_with", str)
        if other and sureness_of(row.variant) >= Sureness.LABELLED > sureness_of(other):
            control, row.variant = row.variant, other.strip()
            return because(Code.REVERSED_COMPARISON, quoted(control), quoted(other))
        return None

    def _check_split(self, row: Row, arms: Arms) -> None:
        users = arms.known_users() if row.planned_split is None and not row.running else None
        if not users or min(users) == 0 or (users[0] - users[1]) ** 2 < 9 * sum(users):
            return  # Within three standard errors of an even split, as nearly all are.
        if not fits_usual_split(users):
            self._values.concerns.note(
                "unplanned_split",
                "the arms of {examples} fit no usual split, such as 50:50 or 90:10. If users were "
                "lost from one arm, the result is biased: look for a fault in assignment or "
                "logging. If the split was meant, give the treatment's share as `planned_split`",
                row.experiment_id or row.raw.position,
                row.family,
            )

    def _warn_of_ratios(self, rows: Sequence[Row]) -> None:
        signed = {row.family for row in rows if row.effect is not None and row.effect < 0}
        by_family = defaultdict(list)
        for row in rows:
            # Some exports give only the sign, as 1.
            sized = row.family not in signed and row.effect not in (None, 0, 1)
            if sized and self._values.has(row, "effect"):
                by_family[row.family].append(row)
        for family, theirs in by_family.items():
            alike = [row for row in theirs if self._may_be_ratio(row)]
            if len(alike) < _SHARE_NEAR_ONE * len(theirs):
                continue
            self._values.concerns.note(
                "ratios",
                f"the effects in {self._values.header('effect')!r} are all positive and lie near "
                "1, as ratios do. They are read as differences, so 0.93 counts as a gain. Set "
                '`effect_scale = "ratio"` if 1 means no change, or `effect_scale = "difference"`',
                family=family,
            )
            for row in alike:
                if row.test and row.p_value is not None and row.p_value < _BEYOND_BELIEF:
                    row.doubt = row.doubt or because(Code.MAY_BE_RATIO)

    def _may_be_ratio(self, row: Row) -> bool:
        if not _NEAR_ONE[0] < (row.effect or 0) < _NEAR_ONE[1] or row in self._known_differences:
            return False
        return set(str(self._values.cell(row, "effect"))).isdisjoint("+$€£¥")

    def _set_aside_sample_ratios(self, rows: Sequence[Row]) -> None:
        """The check of the split is no metric. If it fails, no metric beside it is sound."""
        values = self._values
        failed = {}
        for row in rows:
            counts = [values.glance(row, name, values.count) for name in fields.MEANS]
            if not all(counts) or values.has(row, "effect") or "row" in row.unreadable:
                continue
            row.is_context, row.running = True, False
            if row.p_value is not None and row.p_value < _MISMATCH_P:
                failed[row.family, row.experiment_id, row.variant] = row.p_value
        for row in rows if failed else ():
            if (p := failed.get((row.family, row.experiment_id, row.variant))) is not None:
                row.doubt = because(Code.SAMPLE_RATIO, p)


def _is_difference(effect: float, levels: Pair) -> bool:
    difference = levels[1] - levels[0]
    candidates = (difference, difference / abs(levels[0])) if levels[0] else (difference,)
    return any(math.isclose(effect, one, rel_tol=0.05) for one in candidates)
