"""A row's p-value and effect, as given on any scale or as worked out from its statistics."""

import math
import re
import statistics
from collections.abc import Sequence
from contextlib import suppress
from datetime import tzinfo
from decimal import Decimal
from functools import cached_property
from typing import NamedTuple

from fdrcore import summary_tests
from fdrcore.summary_tests import Computed
from fdrcore.two_sample import Alternative
from fdrflow.config.keys import PScale
from fdrflow.model import fields
from fdrflow.model.errors import SettingNeededError
from fdrflow.model.wording import quoted
from fdrflow.read.baselines import Baseline, has_a_row_for_each_arm
from fdrflow.read.cells import AmbiguousError, PValue, is_empty, parse_p_value, parse_split
from fdrflow.read.columns import Layout
from fdrflow.read.doubts import Arms, Doubts, MissingStatisticError
from fdrflow.read.rows import Row
from fdrflow.read.values import Values

_HUNDREDTHS = re.compile("[%pP]")

_RELATIVE = re.compile("%|lift|rel|improve|pct|percent", re.IGNORECASE)
_EXPONENT = re.compile(r"\d[eE]")
_ROUNDED_ZERO = re.compile(r"[.,]00|%")
_STEPS_OF_ROUNDING = (0.9e-6, 1.1e-2)
_AT_LEAST = re.compile(r"\s*(>=|>|≥)")
_STAND_INS = (-1, -9, -99, -999, 99, 999)  # For a missing value.
_LARGEST_LOGARITHM = 330
_SLIP = 1e-6
_FEWEST_ODD = 3
_SHARE_ODD = 0.08  # Even with no real effect, a tenth of all −log10 p are above 1.


class FamilyRules(NamedTuple):
    """What a family's settings say about reading its rows."""

    zone: tzinfo
    alternative: Alternative
    takes_e_values: bool
    follows: bool
    """Whether its running rows are looks."""
    planned_days: float | None


class Evidence:
    def __init__(self, values: Values, layout: Layout) -> None:
        self._values = values
        self._layout = layout
        self._is_ratio = layout.effect_scale == "ratio"
        self._per_arm = has_a_row_for_each_arm(values)
        wide = (*fields.USERS, *fields.CONVERSIONS, *fields.MEANS, "planned_split")
        self._has_arms = self._per_arm or not values.given.isdisjoint(wide)
        self._has_error = not values.given.isdisjoint(("std_error", *fields.INTERVAL))
        self._has_sequential = "sequential_p_value" in values.given
        self._parse_effect = self._ratio_less_one if self._is_ratio else values.effect
        self.p_column = PColumn(values, layout.p_scale)
        self.doubts = Doubts(values, layout, self._parse_effect)

    def read(self, row: Row, rules: FamilyRules, baseline: Baseline | None) -> None:
        row.effect = self._values.read(row, "effect", self._parse_effect)
        arms = None
        if self._has_arms:
            arms = Arms(self._values, row, baseline if self._per_arm else None)
            self._read_split(row, arms)
            arms.keep_in(row)
        if rules.takes_e_values and row.role == "primary":
            self._read_e_value(row)
        else:
            # A guardrail is harmed in either direction, depending on its metric.
            alternative = rules.alternative if row.role == "primary" else "two-sided"
            self._read_p_value(row, alternative, arms, baseline)
        if row.p_value is not None and (arms or baseline or self.doubts.has_checks):
            self.doubts.weigh(row, arms, baseline)
        if row.effect is not None and self._values.has(row, "effect") and self._has_error:
            row.std_error = self._given_error(row, row.effect, baseline) or row.std_error
        if arms and row.relative_effect is None:
            self._relate_to_control(row)

    def _given_error(self, row: Row, effect: float, baseline: Baseline | None) -> float | None:
        values, level = self._values, self._layout.confidence_level
        base = None if row.test or not baseline else baseline.row
        if base and values.has(base, "std_error", *fields.INTERVAL):
            return None  # They are each arm's own.
        with suppress(MissingStatisticError, AmbiguousError):
            if values.has(row, "std_error") and not self._is_ratio:
                error = self._glance_beside(row, "std_error")
            elif level:
                low, high = (
                    self._glance_beside(row, end) - self._is_ratio for end in fields.INTERVAL
                )
                reach = max(high - effect, effect - low) if low <= effect <= high else 0
                error = reach / statistics.NormalDist().inv_cdf((1 + level) / 2)
            else:
                return None
            return error if 0 < error < math.inf else None
        return None

    def _glance_beside(self, row: Row, field: str) -> float:
        """A figure that the p-value does not need is no reason to quarantine its row."""
        values = self._values
        number = values.glance(row, field, values.effect)
        units = {bool(_HUNDREDTHS.search(str(values.cell(row, one)))) for one in ("effect", field)}
        if number is None or len(units) > 1:
            raise MissingStatisticError(field)
        return number

    def _relate_to_control(self, row: Row) -> None:
        """Take an effect as a share of the control's mean, if it cannot be such a share already."""
        values = self._values
        level = values.glance(row, "control_mean", values.number)
        if row.effect is None or not level or level < 0 or not values.has(row, "effect"):
            return
        written = f"{values.header('effect')} {values.cell(row, 'effect')}"
        looks_a_share = level > 1 > max(abs(row.effect), row.std_error or 0)
        if not (self._is_ratio or looks_a_share or _RELATIVE.search(written)):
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

    def _read_p_value(
        self, row: Row, alternative: Alternative, arms: Arms | None, baseline: Baseline | None
    ) -> None:
        values = self._values
        sequential = self._has_sequential and values.has(row, "sequential_p_value")
        p = values.read(row, "sequential_p_value" if sequential else "p_value", self.p_column.parse)
        if p is not None:
            row.p_value, row.p_is_bound, row.p_step = p
            row.is_sequential = sequential
            return
        if "p_value" not in row.unreadable and not sequential:
            self._compute_p_value(row, alternative, arms, baseline)
        if row.p_value is None and values.has(row, "e_value"):
            if row.role != "primary":
                self._read_e_value(row)
            elif "p_value" not in row.unreadable:
                row.blame(
                    "p_value",
                    "there is an e_value but no p_value; "
                    'set `procedure = "e-lond"` for a family of e-values',
                )

    def _compute_p_value(
        self, row: Row, alternative: Alternative, arms: Arms | None, baseline: Baseline | None
    ) -> None:
        try:
            found = self._from_statistics(row, alternative, arms, baseline)
        except ValueError as error:
            row.blame("p_value", _needed(error, "p_value"))
            return
        if found is None:
            return
        row.p_value, row.test = found.p_value, found.method.value
        if row.effect is None or (arms and "effect" in self._values.optional):
            row.effect = found.effect
        if self._layout.preset and (warning := self._layout.preset.without_p_value):
            self._values.concerns.note("no_p_value", warning)

    def _from_statistics(
        self, row: Row, alternative: Alternative, arms: Arms | None, baseline: Baseline | None
    ) -> Computed | None:
        has_own_error = row.effect is not None and self._values.has(
            row, "std_error", *fields.INTERVAL
        )
        if arms and (arms.has("conversions") or arms.has("mean") or self._needs_arms):
            try:
                return arms.compare(alternative)
            except MissingStatisticError:
                # Means with no deviations are often shown beside the effect's standard error.
                complete = arms.has("conversions") or arms.has("sd") or arms.has("variance")
                if complete or not has_own_error:
                    raise
        if self._values.has(row, "std_error", *fields.INTERVAL) or self._needs_an_error:
            return self._from_error(row, alternative, baseline)
        return None

    @property
    def _needs_arms(self) -> bool:
        return self._per_arm and "p_value" not in self._values.given

    @property
    def _needs_an_error(self) -> bool:
        return self._has_error and "p_value" not in self._values.given

    def _from_error(
        self, row: Row, alternative: Alternative, baseline: Baseline | None
    ) -> Computed | None:
        values = self._values
        if row.effect is None:
            if "p_value" in values.given:
                return None
            raise MissingStatisticError(row.take_blame("effect", "effect is missing"))
        if baseline and baseline.row and self.doubts.has_own_level(baseline.row, row):
            raise ValueError(
                f"its baseline row ({baseline.row.raw.position}) has an effect too, so the column "
                f"{values.header('effect')!r} seems to hold each arm's own level. Export the "
                "difference, or each arm's users, mean and sd"
            )
        has_interval = values.has(row, *fields.INTERVAL) or "std_error" not in values.given
        if has_interval and (self._is_ratio or not values.has(row, "std_error")):
            return self._from_interval(row, row.effect, alternative)
        if self._is_ratio:
            raise ValueError(
                "the standard error of a ratio may be that of its logarithm. "
                "Export the interval or the p-value"
            )
        error = self._beside_the_effect(row, "std_error")
        return summary_tests.from_standard_error(row.effect, error, alternative)

    def _from_interval(self, row: Row, effect: float, alternative: Alternative) -> Computed:
        if (level := self._layout.confidence_level) is None:
            raise ValueError(
                "the interval's level is not known. If it is 95%, set `confidence_level = 0.95`"
            )
        low, high = (self._beside_the_effect(row, end) for end in fields.INTERVAL)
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
        effect, other = (str(values.cell(row, name)) for name in ("effect", field))
        if bool(_HUNDREDTHS.search(effect)) != bool(_HUNDREDTHS.search(other)):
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


class PColumn:
    def __init__(self, values: Values, scale: PScale | None) -> None:
        self._values = values
        self._scale = scale
        scaled = {"confidence": self._from_confidence, "log10": _from_logarithm}
        self.parse = scaled.get(scale or "", self._plain)

    def refuse_another_scale(self, rows: Sequence[Row]) -> None:
        """Where many values are out of range, those that are in range are no p-values either."""
        if self._scale is not None:
            return
        given = [row.p_value for row in rows if row.p_value is not None]
        odd = [
            p
            for p in given
            if not -_SLIP <= p <= 1 + _SLIP and abs(p) <= _LARGEST_LOGARITHM and p not in _STAND_INS
        ]
        # One wrong value, however often it is repeated, is no scale.
        if len(set(odd)) < _FEWEST_ODD or len(odd) < _SHARE_ODD * len(given):
            return
        fixes = [
            '`p_scale = "log10"` if it holds logarithms of p',
            '`p_scale = "percent"` if 3 means p = 0.03',
            '`p_scale = "confidence"` if 97 does',
        ]
        if min(odd) < 0 or max(odd) > 100:
            del fixes[1:]
        elif statistics.median(given) > 10:
            del fixes[0]
        raise SettingNeededError(
            f"{len(odd):,} of the {len(given):,} values in {self._values.header('p_value')!r} are "
            f"outside [0, 1], such as {odd[0]:g}, so none is taken for a p-value. Set "
            f'{", or ".join(fixes)}. If only those rows are wrong, set `p_scale = "fraction"`'
        )

    def _plain(self, cell: object) -> PValue:
        p = parse_p_value(cell, percent=self._scale == "percent")
        if p.value != 0 or _EXPONENT.search(text := str(cell)):
            return p
        # 0.00 says only that p is below 0.005. Some programs write it as 0, beside 0.31 and 0.07.
        step = p.step if _ROUNDED_ZERO.search(text) else self._step_of_rounding
        return PValue(step / 2, True, step) if step else p

    def _from_confidence(self, cell: object) -> PValue:
        text = str(cell)
        at_least = _AT_LEAST.match(text)
        try:
            given = parse_p_value(text[at_least.end() if at_least else 0 :], percent=self._percent)
        except ValueError:
            raise ValueError(f"{quoted(cell)} is not a number") from None
        if given.is_bound:  # Less than some confidence: p may be anything up to 1.
            return PValue(1.0, False, 0.0)
        p = float(1 - Decimal(repr(given.value)))
        if p == 0:  # Certainty is always a rounding.
            return PValue(min(given.step or self._finest_step, 0.01) / 2, True, 0.0)
        return PValue(p, bool(at_least), 0.0 if at_least else given.step)

    @cached_property
    def _percent(self) -> bool:
        """Say whether a confidence is written from 0 to 100."""
        above_one = (p.value > 1 for p in self._parsed(percent=False))
        return "%" in self._values.header("p_value") or any(above_one)

    @cached_property
    def _finest_step(self) -> float:
        return min((p.step for p in self._parsed(percent=self._percent) if p.step), default=1)

    @cached_property
    def _step_of_rounding(self) -> float:
        """Return the last decimal place of a column that is rounded to a few, or else 0."""
        parsed = self._parsed(percent=self._scale == "percent")
        steps = [p.step for p in parsed if p.step and p.value]
        finest = min(steps, default=0)
        agree = steps.count(finest) >= max(2, len(steps) / 2)
        return finest if agree and _STEPS_OF_ROUNDING[0] < finest < _STEPS_OF_ROUNDING[1] else 0

    def _parsed(self, *, percent: bool) -> list[PValue]:
        found = []
        for cell in self._values.cells("p_value"):
            try:
                found += [] if is_empty(cell) else [parse_p_value(cell, percent=percent)]
            except ValueError:
                continue  # Its own row is told why.
        return found


def _from_logarithm(cell: object) -> PValue:
    text = str(cell).strip()
    at_least = _AT_LEAST.match(text)
    if text.lstrip("+-").lower() in ("inf", "infinity"):
        return PValue(0.0, False, 0.0)
    try:
        given = parse_p_value(text[at_least.end() if at_least else 0 :])
    except ValueError:
        raise ValueError(f"{quoted(cell)} is not a number") from None
    is_bound = given.is_bound or bool(at_least)
    if is_bound and given.is_bound == (given.value > 0):  # It bounds p from below.
        return PValue(1.0, False, 0.0)
    return PValue(math.pow(10, -abs(given.value)), is_bound, 0.0)
