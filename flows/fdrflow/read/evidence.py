"""A row's p-value and effect, as given on any scale or as worked out from its statistics."""

import math
import re
from collections.abc import Sequence
from datetime import tzinfo
from typing import NamedTuple

from fdrcore import summary_tests
from fdrcore.summary_tests import Computed, Method
from fdrcore.two_sample import Alternative
from fdrflow.model import fields
from fdrflow.model.reasons import Code, because
from fdrflow.model.wording import quoted
from fdrflow.read import platform_exports, sides
from fdrflow.read.adjustment import Unadjusted, widen_arms
from fdrflow.read.arms import Arms, MissingStatisticError
from fdrflow.read.baselines import has_a_row_for_each_arm
from fdrflow.read.cells import parse_flag, parse_split
from fdrflow.read.crosscheck import Crosscheck
from fdrflow.read.p_scales import PColumn
from fdrflow.read.rows import Row
from fdrflow.read.values import Values

_WITNESSES = {"statistic", "significant"}
_UNTESTED_SIDES = {"greater": -1, "less": 1}
_SEQUENTIAL_INTERVAL = ("sequential_ci_lower", "sequential_ci_upper")
_OF_A_STATED_EFFECT = (Method.STANDARD_ERROR, Method.INTERVAL, Method.RATIO_INTERVAL)

_RELATIVE = re.compile("%|lift|rel|improve|pct|percent", re.IGNORECASE)


class FamilyRules(NamedTuple):
    """What a family's settings say about reading its rows."""

    zone: tzinfo
    alternative: Alternative
    takes_e_values: bool


class Evidence:
    def __init__(self, values: Values) -> None:
        self._values = values
        self._layout = layout = values.layout
        self._is_ratio = layout.effect_scale == "ratio"
        self._is_growthbook = bool(layout.preset and layout.preset.name == "growthbook")
        self._per_arm = has_a_row_for_each_arm(values)
        wide = (*fields.USERS, *fields.CONVERSIONS, *fields.MEANS, "planned_split", "control_rate")
        self._has_arms = self._per_arm or not values.given.isdisjoint(wide)
        self._has_error = not values.given.isdisjoint(("std_error", *fields.INTERVAL))
        self._parse_effect = self._ratio_less_one if self._is_ratio else values.effect
        self.p_column = PColumn(values)
        self.crosscheck = Crosscheck(values, self._parse_effect)
        self._has_witnesses = self._has_arms or self._has_error or bool(values.given & _WITNESSES)

    def read(self, row: Row, rules: FamilyRules) -> None:
        """Give a row its p-value, effect and precision, or else the reason that it has none."""
        row.effect = self._values.read(row, "effect", self._parse_effect)
        arms = None
        if self._has_arms:
            arms = Arms(self._values, row, per_arm=self._per_arm)
            self._read_split(row, arms)
            arms.keep_in(row)
        if rules.takes_e_values and row.role == "primary":
            self._read_e_value(row)
        else:
            # A guardrail is harmed in either direction, depending on its metric.
            alternative = rules.alternative if row.role == "primary" else "two-sided"
            is_growthbook = self._is_growthbook and row.control
            if is_growthbook and platform_exports.read_growthbook(row, self._values, alternative):
                return
            self._read_p_value(row, alternative, arms)
            if is_growthbook and row.test:
                row.suspect(because(Code.NO_VALID_TEST))
        if row.p_value is not None and (self._has_witnesses or row.control):
            self.crosscheck.against_the_effect(row, arms)
        if arms or self._has_error:
            is_stated = row.has("effect")
            if is_stated and row.effect is not None:
                self._read_precision(row, row.effect, arms)
            elif not is_stated and row.effect is None:
                row.effect = self.crosscheck.effect_of_interval(row)
        is_given = not row.test and row.e_value is None
        if is_given and row.p_value is not None and 0 <= row.p_value <= 1:
            self._weigh_given(row, rules)
        if row.is_daily and not row.unreadable and (fault := self._why_unpoolable(row, arms)):
            row.p_value = None
            row.blame("p_value", f"with `cumulative = false`, {fault}")

    def _why_unpoolable(self, row: Row, arms: Arms | None) -> str | None:
        """Return why one day's row cannot be added to the other days', if it cannot."""
        unadjusted = Unadjusted.of(row)
        if not (arms and unadjusted and unadjusted.parts):
            return "each arm needs its users, with their conversions, sums, or mean and variance"
        if arms.is_ratio():
            return "a ratio metric's days cannot be added up. Export its running totals instead"
        is_stated = row.effect and row.has("effect") and self._has_error
        if self._is_growthbook or (is_stated and not unadjusted.gives_effect(row.effect or 0)):
            return (
                "adjusted effects cannot be added up. Export running totals, or each day's sums "
                "with their covariate's and no effect"
            )
        return None

    def _read_precision(self, row: Row, effect: float, arms: Arms | None) -> None:
        """Give a row with a stated effect its stated error, and both as shares of the control."""
        error = self._given_error(row, effect) if self._has_error else None
        row.std_error = error or row.std_error
        if not arms or self._is_growthbook:
            return
        unadjusted = Unadjusted.of(row)
        if row.relative_effect is None:
            level = self._values.glance(row, "control_mean", self._values.number)
            self._relate_to_control(row, level)
        elif unadjusted and error and unadjusted.gives_effect(effect):
            widen_arms(row, unadjusted)
        elif unadjusted and error:
            is_relative = unadjusted.is_relative(error)
            if is_relative:
                row.relative_effect, row.relative_error = effect, error
            elif max(abs(effect), error) < unadjusted.control:
                self._relate_to_control(row, unadjusted.control, is_absolute=is_relative is False)

    def _weigh_given(self, row: Row, rules: FamilyRules) -> None:
        """Make a source's own p-value a test of no change, and check it against the row's rest."""
        values = self._values
        witnesses = self.crosscheck.witnesses(row) if self._has_witnesses else []
        exact = witnesses[0].least if witnesses and witnesses[0].is_exact else None
        if margin := values.glance(row, "margin", values.number):
            sides.drop_margin(row, margin, abs(row.effect or 0) / exact if exact else None)
            return
        is_primary, one_sided = row.role == "primary", values.reading.one_sided
        untested_side = _UNTESTED_SIDES.get(rules.alternative, 0) * is_primary
        if untested_side * (row.effect or 0) > 0 and (row.p_value or 0) > 0.5:
            return  # It is what its family's own one-sided test should give.
        if one_sided is None and "reach" in values.given:
            one_sided = platform_exports.is_one_sided(row, values)
        elif one_sided is None and self._has_error:
            ends = (sides.is_infinite(row.filled.get(end)) for end in fields.INTERVAL)
            one_sided = sum(ends) == 1 and not self._is_ratio
        is_two_sided = not one_sided and rules.alternative == "two-sided"
        needs_two = not is_primary or rules.alternative == "two-sided"
        is_doubled = bool(one_sided and needs_two and sides.make_two_sided(row, exact))
        self.crosscheck.against_the_p_value(
            row, witnesses, is_two_sided=is_two_sided or is_doubled, is_as_given=not is_doubled
        )

    def _given_error(self, row: Row, effect: float) -> float | None:
        values, level = self._values, self._layout.confidence_level
        if row.test not in _OF_A_STATED_EFFECT and row.control_has("std_error", *fields.INTERVAL):
            return None  # They are each arm's own.
        error = None
        if row.has("std_error") and not self._is_ratio:
            error = values.glance_in_effects_unit(row, "std_error", values.effect)
        elif level:
            low, high = (
                values.glance_in_effects_unit(row, end, self._parse_effect)
                for end in fields.INTERVAL
            )
            if low is not None and high is not None and low <= effect <= high:
                error = max(high - effect, effect - low) / sides.z_of((1 - level) / 2)
        return error if error and 0 < error < math.inf else None

    def _relate_to_control(
        self, row: Row, level: float | None, *, is_absolute: bool = False
    ) -> None:
        """Take an effect as a share of the control's level, unless it may be one already."""
        values = self._values
        if row.effect is None or not level or level < 0 or self._is_ratio:
            return
        written = f"{values.header('effect')} {row.filled.get('effect')}"
        looks_a_share = level > 1 > max(abs(row.effect), row.std_error or 0)
        if is_absolute or not (looks_a_share or _RELATIVE.search(written)):
            row.relative_effect = row.effect / level
            row.relative_error = row.std_error and row.std_error / level

    def _ratio_less_one(self, cell: object) -> float | None:
        ratio = self._values.effect(cell)
        if ratio is not None and ratio < 0:
            raise ValueError(f"{quoted(cell)} is negative, so it is no ratio")
        # Without the noise that 0.91 - 1 has in binary.
        return None if ratio is None else round(ratio - 1, 15)

    def _read_split(self, row: Row, arms: Arms) -> None:
        values = self._values
        row.planned_split = values.read(
            row, "planned_split", lambda cell: parse_split(cell, values.decimal_mark)
        )
        if row.planned_split is not None:
            try:
                row.control_users, row.treatment_users = arms.users()
            except ValueError as error:
                row.blame("planned_split", _needed(error, "planned_split"))

    def _read_p_value(self, row: Row, alternative: Alternative, arms: Arms | None) -> None:
        values, preset = self._values, self._layout.preset
        sequential = "sequential_p_value" in row.filled
        p = values.read(row, "sequential_p_value" if sequential else "p_value", self.p_column.parse)
        if p is not None:
            row.p_value, row.p_is_bound, row.p_step = p
            is_adjusted = sequential and not platform_exports.ran_to_its_target(row, values)
            row.is_sequential = is_adjusted or bool(preset and preset.is_sequential)
            lacks_one = not sequential and values.glance(row, "is_sequential", parse_flag)
            if lacks_one and not platform_exports.ran_to_its_target(row, values):
                row.suspect(because(Code.NOT_SEQUENTIAL))
            return
        if "p_value" not in row.unreadable and not sequential:
            self._compute_p_value(row, alternative, arms)
        if row.p_value is None and row.has("e_value"):
            if row.role != "primary":
                self._read_e_value(row)
            elif "p_value" not in row.unreadable:
                row.blame(
                    "p_value",
                    "there is an e_value but no p_value; "
                    'set `procedure = "e-lond"` for a family of e-values',
                )

    def _compute_p_value(self, row: Row, alternative: Alternative, arms: Arms | None) -> None:
        try:
            found = self._from_statistics(row, alternative, arms)
        except ValueError as error:
            row.blame("p_value", _needed(error, "p_value"))
            return
        if found is None:
            return
        row.p_value, row.test = found.p_value, found.method.value
        if row.effect is None or (arms and "effect" in self._values.optional):
            row.effect = found.effect
        if arms and found.method in _OF_A_STATED_EFFECT:
            self.crosscheck.against_the_arms(row, is_two_sided=alternative == "two-sided")

    def _from_statistics(
        self, row: Row, alternative: Alternative, arms: Arms | None
    ) -> Computed | None:
        if row.effect is not None and row.has(*_SEQUENTIAL_INTERVAL):
            row.is_sequential = True
            return self._from_interval(row, row.effect, alternative, _SEQUENTIAL_INTERVAL)
        has_error = row.has("std_error", *fields.INTERVAL)
        is_stated = row.effect is not None and has_error
        if arms and is_stated and not (arms.have_own_errors or self._is_growthbook):
            return self._from_error_or_arms(row, alternative, arms)
        # With no column of p-values, a row that lacks its statistics is told which.
        needs_them = "p_value" not in self._values.given
        has_levels = arms and (arms.has_sums or arms.has("conversions") or arms.has("mean"))
        if arms and (has_levels or (self._per_arm and needs_them)):
            try:
                return arms.compare(alternative)
            except MissingStatisticError:
                # Means with no deviations are often shown beside the effect's standard error.
                if not is_stated or any(map(arms.has, ("conversions", "sd", "variance", "sum"))):
                    raise
        if has_error or (self._has_error and needs_them):
            return self._from_error(row, alternative)
        return None

    def _from_error_or_arms(
        self, row: Row, alternative: Alternative, arms: Arms
    ) -> Computed | None:
        """Test the stated effect, unless it restates the arms, whose test suits rare events."""
        assert row.effect is not None
        unadjusted = Unadjusted.of(row)
        if unadjusted and unadjusted.parts:
            error = self._given_error(row, row.effect)
            is_restated = self._is_ratio or unadjusted.gives_effect(row.effect)
            if is_restated and (error is None or unadjusted.gives_error(error)):
                return arms.compare(alternative)
        return self._from_error(row, alternative)

    def _from_error(self, row: Row, alternative: Alternative) -> Computed | None:
        values = self._values
        if row.effect is None:
            if "p_value" in values.given:
                return None
            raise MissingStatisticError(row.take_blame("effect", "effect is missing"))
        if row.control and self.crosscheck.has_own_level(row):
            raise ValueError(
                f"its baseline row ({row.control.position}) has an effect too, so the column "
                f"{values.header('effect')!r} seems to hold each arm's own level. Export the "
                "difference, or each arm's users, mean and sd"
            )
        has_interval = row.has(*fields.INTERVAL) or "std_error" not in values.given
        if has_interval and (self._is_ratio or not row.has("std_error")):
            return self._from_interval(row, row.effect, alternative)
        if self._is_ratio:
            raise ValueError(
                "the standard error of a ratio may be that of its logarithm. "
                "Export the interval or the p-value"
            )
        error = self._beside_the_effect(row, "std_error")
        return summary_tests.from_standard_error(row.effect, error, alternative)

    def _from_interval(
        self,
        row: Row,
        effect: float,
        alternative: Alternative,
        ends: Sequence[str] = fields.INTERVAL,
    ) -> Computed:
        if (level := self._layout.confidence_level) is None:
            raise ValueError(
                "the interval's level is not known. If it is 95%, set `confidence_level = 0.95`"
            )
        low, high = (self._beside_the_effect(row, end) for end in ends)
        estimate = (
            self._values.need(row, "effect", self._values.effect) if self._is_ratio else effect
        )
        return summary_tests.from_interval(
            low, high, level, alternative, estimate=estimate, ratio=self._is_ratio
        )

    def _beside_the_effect(self, row: Row, field: str) -> float:
        """Read a number that must be in the effect's own unit."""
        values = self._values
        try:
            number = values.need(row, field, values.effect)
        except ValueError as error:
            raise MissingStatisticError(error) from None
        if number is None:
            raise MissingStatisticError(f"{field} is undefined")
        if not values.is_in_effects_unit(row, field):
            effect, other = (str(row.filled.get(name)) for name in ("effect", field))
            raise ValueError(
                f"only one of the effect {quoted(effect)} and the {field} {quoted(other)} is in "
                "percent or points. Give both in the same unit"
            )
        return number

    def _read_e_value(self, row: Row) -> None:
        e = self._values.read(row, "e_value", self._values.number)
        if e is not None and e >= 0:
            row.e_value, row.p_value = e, 1.0 if e <= 1 else 1.0 / e
        else:
            absent = "this family needs an e_value, and 1/p is not one"
            fault = absent if e is None else f"e_value {e:g} is negative"
            row.blame("p_value", row.take_blame("e_value", fault))


def _needed(error: ValueError, field: str) -> str:
    if isinstance(error, MissingStatisticError):
        return f"{error}, and {field} needs it"
    return f"no p-value can be computed: {error}" if field == "p_value" else str(error)
