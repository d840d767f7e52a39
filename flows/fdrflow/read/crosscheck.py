"""Most rows say the same thing in several ways. Where those disagree, the row gets a doubt.

A doubt holds a ship back, and changes no p-value and no count.
"""

import math
import re
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from typing import NamedTuple

from fdrflow.model import fields
from fdrflow.model.comparisons import arms_of
from fdrflow.model.precision import Pair
from fdrflow.model.reasons import Code, Reason, because
from fdrflow.model.wording import quoted
from fdrflow.read.arms import Arms
from fdrflow.read.cells import last_digit, parse_flag
from fdrflow.read.rows import Row
from fdrflow.read.sides import is_infinite, two_sided, z_of
from fdrflow.read.values import Values

_NEAR_ONE = (0.5, 2)
_SHARE_NEAR_ONE = 2 / 3
_A_DIFFERENCE = re.compile("diff|delta|abs", re.IGNORECASE)

# How many times larger than a witness's z-score an honest p-value's may be. Pooled and unpooled
# errors differ a little, and a sequential p-value outruns its interval once that excludes 0. The
# arms' own figures know nothing of variance reduction: 3 allows for 89% of it, and 5,
# where the effect is plainly an adjusted one, for 96%.
_OWN, _SEQUENTIAL, _RAW, _ADJUSTED, _SLACK = 1.25, 1.6, 3.0, 5.0, 0.5
_BEYOND_ANY_THRESHOLD = 5.0
_UNKNOWN_LEVELS = 0.9, 0.99
_PLAINLY_REAL = {True: 2.0, False: 4.0}
"""The z-score that no two-sided p above 0.5 can go with, by whether it is of the row's effect."""
_MAY_BE_ROUNDED_TO_ZERO = 0.005
_SURELY_SIGNIFICANT = 0.0005
_FEWEST_INEXACT_VOTES, _FEWEST_SIGNS = 5, 7
_MANY_USERS, _LEAST_SPREAD = 500, 0.05


class Witness(NamedTuple):
    """What one part of a row says of its z-score, allowing for rounding."""

    name: str
    least: float
    most: float
    room: float = _OWN
    is_exact: bool = True
    """Whether an honest p-value is the very one that it gives."""

    def __str__(self) -> str:
        return f"{self.name} p = {two_sided((self.least + self.most) / 2):.2g}"


class Crosscheck:
    def __init__(self, values: Values, parse_effect: Callable[[object], float | None]) -> None:
        self._values, self._parse_effect = values, parse_effect
        self._layout = layout = values.layout
        self._has_interval = values.given.issuperset(fields.INTERVAL)
        level = layout.confidence_level
        self._levels = (level, level) if level else _UNKNOWN_LEVELS
        self._is_ratio = layout.effect_scale == "ratio"
        self._known_differences: set[Row] = set()
        self._votes: dict[bool, Counter[str]] = defaultdict(Counter)
        self._examples: dict[str, str] = {}
        self._two_sided: list[Row] = []
        self._sides: Counter[tuple[bool, bool]] = Counter()
        self._signed: set[str] = set()
        self._near_one: dict[str, Counter[bool]] = defaultdict(Counter)
        self._doubt: Reason | None = None
        self._with_ratios: set[str] = set()

    def against_the_effect(self, row: Row, arms: Arms | None) -> None:
        """Doubt an effect that the row's other figures belie. With none, take the arms'."""
        if arms:
            self._against_arms(row, arms)
            row.suspect(self._against_spread(row, arms))
        if row.effect and self.has_own_level(row):
            row.suspect(because(Code.BASELINE_HAS_EFFECT, self._values.header("effect")))
        if self._has_interval and not row.control_has(*fields.INTERVAL):
            row.suspect(self._against_interval(row))

    def against_the_p_value(
        self,
        row: Row,
        witnesses: Sequence[Witness],
        *,
        is_two_sided: bool,
        is_as_given: bool = True,
    ) -> None:
        """Doubt a row whose witnesses belie its p-value, or its stated effect's."""
        p, values = row.p_value, self._values
        assert p is not None
        if is_two_sided and is_as_given and not row.is_sequential:
            self._two_sided.append(row)
            if witnesses and not row.p_is_bound:
                self._vote(row, p, witnesses)
        flag = values.glance(row, "significant", parse_flag)
        if not witnesses and flag is None and p < 0.975:
            return
        largest = p + row.p_step / 2 if p or row.test else _MAY_BE_ROUNDED_TO_ZERO
        claimed = z_of(largest / 2 if is_two_sided else largest)
        for witness in witnesses:
            # Variance reduction would have moved the effect away from the arms' own difference.
            is_own = witness.is_exact or bool(
                witness.room == _RAW and row.effect and row.has("effect")
            )
            if (
                claimed > witness.room * witness.most + _SLACK
                and witness.least < _BEYOND_ANY_THRESHOLD
            ):
                row.suspect(because(Code.P_TOO_SMALL, p, str(witness)))
            elif p > 0.5 and witness.least >= _PLAINLY_REAL[is_own] and not row.is_sequential:
                row.suspect(because(Code.P_TOO_LARGE, p, str(witness)))
        if flag is False and largest < _SURELY_SIGNIFICANT:
            row.suspect(because(Code.P_TOO_SMALL, p, f"{values.header('significant')!r} says no"))
        elif flag and p > 0.5:
            row.suspect(because(Code.P_TOO_LARGE, p, f"{values.header('significant')!r} says yes"))
        is_large = abs(row.relative_effect or 0) >= 0.05 or not is_two_sided
        if p >= 0.975 and row.effect and is_large and not (witnesses or row.is_sequential):
            row.suspect(because(Code.P_TOO_LARGE, p, f"its effect is {row.effect:+.3g}"))

    def against_the_arms(self, row: Row, *, is_two_sided: bool) -> None:
        """Doubt a row whose stated effect and error give a p-value that its arms belie."""
        self.against_the_p_value(row, _of_arms(row), is_two_sided=is_two_sided, is_as_given=False)

    def effect_of_interval(self, row: Row) -> float | None:
        """Return the middle of a row's interval, if its p-value shows that to be a difference.

        The interval could otherwise be an arm's own, or a ratio's.
        """
        values, p, layout = self._values, row.p_value, self._layout
        if not self._has_interval or row.control_has(*fields.INTERVAL):
            return None
        low, high = (values.glance(row, end, values.effect) for end in fields.INTERVAL)
        if low is None or high is None or low >= high or not p or row.p_is_bound:
            return None
        least, most = (z_of((1 - level) / 2) for level in self._levels)
        z_range = z_of((p + row.p_step / 2) / 2), z_of(max(p - row.p_step / 2, 0) / 2)

        def fits(low: float, high: float) -> bool:
            reaches = abs(high + low) / (high - low)
            return 0.9 * least * reaches - 0.05 <= z_range[1] and (
                z_range[0] <= 1.1 * most * reaches + 0.05
            )

        may_be_ratio = self._is_ratio or (low > 0 and fits(math.log(low), math.log(high)))
        if may_be_ratio or layout.subtracts_either_way or not fits(low, high):
            return None
        return low / 2 + high / 2

    def witnesses(self, row: Row) -> list[Witness]:
        """Return what each part of a row says of its z-score, the exact ones first."""
        values, found = self._values, []
        if (statistic := values.glance(row, "statistic", values.number)) is not None:
            name = f"its {values.header('statistic')!r} gives"
            found.append(Witness(name, *_range(statistic)))
        if row.effect is not None and row.has("effect"):
            found += self._of_the_effect(row, row.effect)
        # Deviations may be of events or adjusted, so they speak only where nothing else does.
        if not found or row.control_conversions is not None:
            found += _of_arms(row)
        return found

    def has_own_level(self, row: Row) -> bool:
        """Say whether its baseline has an effect that is no copy or mirror of its own."""
        effect = row.control and self._values.glance(row.control, "effect", self._parse_effect)
        repeated = row.has("p_value") and abs(effect or 0) == abs(row.effect or 0)
        return bool(effect) and not repeated

    def tally(self, rows: Sequence[Row]) -> None:
        """Count what these rows say of their table, and apply what was concluded of it."""
        self._tally_ratios(rows)
        for row in self._two_sided:
            if row.effect and row.p_value is not None and row.p_value != 0.5:
                self._sides[row.effect > 0, row.p_value > 0.5] += 1
            row.doubt = self._doubt or row.doubt
        self._two_sided, self._known_differences = [], set()

    def conclude(self) -> bool:
        """Weigh the whole table, and say whether that puts any of its rows in doubt."""
        self._conclude_on_ratios()
        if self._layout.p_scale is None and self._wins("confidence"):
            self._doubt = because(Code.MAY_BE_CONFIDENCE, self._examples["confidence"])
        elif self._values.reading.one_sided is None and (
            self._wins("one-sided") or self._follows_signs()
        ):
            self._doubt = because(Code.MAY_BE_ONE_SIDED, self._examples["one-sided"])
        if self._doubt:
            text = f"nothing in it can ship, because {self._doubt}"
            self._values.concerns.note("misread_p", text)
        return bool(self._doubt or self._with_ratios)

    def _of_the_effect(self, row: Row, effect: float) -> list[Witness]:
        values, found = self._values, []
        error = values.glance_in_effects_unit(row, "std_error", values.effect)
        if error and error > 0 and not (self._is_ratio or row.control_has("std_error")):
            z = _ratio(_range(effect), _range(error))
            found.append(Witness("its standard error gives", *z))
        if not self._has_interval or row.control_has(*fields.INTERVAL):
            return found
        ends = [
            values.glance_in_effects_unit(row, end, self._parse_effect) for end in fields.INTERVAL
        ]
        is_open = any(is_infinite(row.filled.get(end)) for end in fields.INTERVAL)
        known = [end for end in ends if end is not None]
        if len(known) != 2 - is_open or (len(known) == 2 and not known[0] <= effect <= known[1]):
            return found
        if self._is_ratio and min(known) > -1:
            effect, known = math.log1p(effect), list(map(math.log1p, known))
        quantiles = [z_of((1 - coverage) / (2 - is_open)) for coverage in self._levels]
        reaches, step = [abs(end - effect) for end in known], max(map(last_digit, (effect, *known)))
        least, most = _ratio(_range(effect), (min(reaches) - step, max(reaches) + step))
        z = least * quantiles[0], most * quantiles[-1]
        is_exact = bool(self._layout.confidence_level) or is_open
        room = _SEQUENTIAL if least > 1 else _OWN
        return [*found, Witness("its interval gives about", *z, room, is_exact)]

    def _vote(self, row: Row, p: float, witnesses: Sequence[Witness]) -> None:
        """Note which readings of its p-value the row bears out, if they can be told apart."""
        witness, half_step = witnesses[0], row.p_step / 2
        low, high = (
            two_sided(1.02 * witness.most + 0.01),
            two_sided(max(0.98 * witness.least - 0.01, 0)),
        )
        readings = {
            "two-sided": [(low, high)],
            "one-sided": [(low / 2, high / 2), (1 - high / 2, 1 - low / 2)],
            "confidence": [(1 - high, 1 - low)],
        }
        fitting = [
            name
            for name, ranges in readings.items()
            if any(start - half_step <= p <= end + half_step for start, end in ranges)
        ]
        if "two-sided" in fitting and len(fitting) > 1:
            return
        self._votes[witness.is_exact].update([*fitting, "all"])
        for name in fitting:
            self._examples.setdefault(name, f"{row.position} has {p:.3g}, where {witness}")

    def _wins(self, reading: str) -> bool:
        exact, rough = self._votes[True], self._votes[False]
        if exact["all"]:
            return exact[reading] >= 2 / 3 * exact["all"]
        return rough[reading] >= max(0.8 * rough["all"], _FEWEST_INEXACT_VOTES)

    def _follows_signs(self) -> bool:
        """Say whether p is above 0.5 for just one sign, as two-sided ones almost never are."""
        sides = self._sides
        for rises in (True, False):
            large, small = sides[rises, True], sides[not rises, False]
            if large >= _FEWEST_SIGNS and small and large + small == sides.total():
                way = "rise" if rises else "fall"
                self._examples["one-sided"] = f"they are above 0.5 for every {way}, and only there"
                return not self._votes[True]["two-sided"]
        return False

    def _against_arms(self, row: Row, arms: Arms) -> None:
        computed = row.test and not row.has("effect")
        if computed and (arms.has_sums or not arms.has("mean")):
            return
        levels = [p for p in arms.levels(with_rates=row.effect is not None) if p[0] != p[1]]
        rises = {treatment > control for control, treatment in levels}
        if computed:
            if len(rises) > 1:
                row.suspect(because(Code.MEAN_AGAINST_RATE))
        elif row.effect is None:
            if len(rises) == 1 and "effect" not in row.unreadable:
                difference = levels[0][1] - levels[0][0]
                row.effect = difference if math.isfinite(difference) else None
        elif row.effect and rises == {row.effect < 0}:
            row.suspect(because(Code.EFFECT_AGAINST_ARMS, row.effect, *levels[0]))
        elif row.effect and not arms.has("mean") and (rate := _common_rate(row)) is not None:
            row.suspect(because(Code.EFFECT_AGAINST_ARMS, row.effect, rate, rate))
        elif any(_is_difference(row.effect, pair) for pair in levels):
            self._known_differences.add(row)

    def _against_spread(self, row: Row, arms: Arms) -> Reason | None:
        mean, variance, users = row.control_mean, row.control_variance, row.control_users
        if not (row.test and mean and variance and users and users >= _MANY_USERS):
            return None
        if self._values.reading.spread or self._layout.preset or not arms.rest_on_deviations():
            return None
        least = mean * (1 - mean) / 100 if 0 < mean < 1 else (_LEAST_SPREAD * mean) ** 2
        return because(Code.MAY_BE_ERRORS, math.sqrt(variance), mean) if variance < least else None

    def _against_interval(self, row: Row) -> Reason | None:
        values = self._values
        low, high = (values.glance(row, end, self._parse_effect) for end in fields.INTERVAL)
        if low is None or high is None or not row.effect:
            return None
        if max(low, high) < 0 < row.effect or row.effect < 0 < min(low, high):
            ends = " to ".join(str(row.filled.get(end)) for end in fields.INTERVAL)
            return because(Code.EFFECT_AGAINST_INTERVAL, row.effect, quoted(ends))
        return None

    def _tally_ratios(self, rows: Sequence[Row]) -> None:
        values, layout = self._values, self._layout
        if "effect" not in values.columns or layout.preset or layout.effect_scale is not None:
            return
        self._signed |= {row.family for row in rows if row.effect is not None and row.effect < 0}
        for row in () if _A_DIFFERENCE.search(values.header("effect")) else rows:
            if row.effect and row.family not in self._signed and row.has("effect"):
                if row.effect != 1:  # Some exports give only the sign, as 1.
                    self._near_one[row.family][self._may_be_ratio(row)] += 1
                if row.family in self._with_ratios:
                    row.suspect(because(Code.MAY_BE_RATIO))

    def _conclude_on_ratios(self) -> None:
        # One whose own error or interval gives its p-value settles the column.
        if self._votes[True]["two-sided"] > self._votes[True]["all"] / 2:
            return
        for family, near in self._near_one.items():
            if family not in self._signed and near[True] >= _SHARE_NEAR_ONE * near.total():
                self._with_ratios.add(family)
                self._values.concerns.note(
                    "ratios",
                    f"the effects in {self._values.header('effect')!r} are all positive and lie "
                    'near 1, as ratios do, so none of them ships. Set `effect_scale = "ratio"` if '
                    '1 means no change, or `effect_scale = "difference"`',
                    family=family,
                )

    def _may_be_ratio(self, row: Row) -> bool:
        if not _NEAR_ONE[0] < (row.effect or 0) < _NEAR_ONE[1] or row in self._known_differences:
            return False
        return set(str(row.filled.get("effect"))).isdisjoint("+$€£¥")


def _of_arms(row: Row) -> list[Witness]:
    users, conversions, levels, variances = arms_of(row)
    if not users or not min(users):
        return []
    # Both are rounded alike, so the one with fewer digits has only lost its zeros.
    step = min(map(last_digit, levels)) if levels else 0
    if conversions and not levels:
        pooled = sum(conversions) / sum(users)
        levels = conversions[0] / users[0], conversions[1] / users[1]
        variances = pooled * (1 - pooled), pooled * (1 - pooled)
    variance = variances[0] / users[0] + variances[1] / users[1] if variances else 0
    if not (levels and 0 < variance < math.inf):
        return []
    error, gap = math.sqrt(variance), abs(levels[1] - levels[0])
    least, most, room = max(gap - step, 0) / error, (gap + step) / error, _RAW
    if row.effect and not _is_difference(row.effect, levels):
        # It is an adjusted effect, be it absolute or relative.
        most, room = max(most, abs(row.effect) * max(1, abs(levels[0])) / error), _ADJUSTED
    return [Witness("its arms' figures give", least, most, room, is_exact=False)]


def _common_rate(row: Row) -> float | None:
    """Return the arms' rate if their counts give both the same. Means may just be rounded."""
    users, counts, _, _ = arms_of(row)
    if not (users and counts and min(users)) or counts[0] * users[1] != counts[1] * users[0]:
        return None
    return counts[0] / users[0]


def _range(number: float) -> Pair:
    half_step = last_digit(number) / 2
    return max(abs(number) - half_step, 0), abs(number) + half_step


def _ratio(top: Pair, bottom: Pair) -> Pair:
    return top[0] / bottom[1], top[1] / bottom[0] if bottom[0] > 0 else math.inf


def _is_difference(effect: float, levels: Pair) -> bool:
    difference = levels[1] - levels[0]
    candidates = (difference, difference / abs(levels[0])) if levels[0] else (difference,)
    return any(math.isclose(effect, candidate, rel_tol=0.05) for candidate in candidates)
