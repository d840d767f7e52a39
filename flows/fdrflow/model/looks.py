"""An experiment's looks over time: its plan, its jumps, and its evidence of harm."""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from datetime import datetime, timedelta
from typing import Any, NamedTuple

from fdrcore import summary_tests, watching
from fdrflow.model.comparisons import note_precision, score
from fdrflow.model.metrics import Margin, Metrics
from fdrflow.model.names import name_key
from fdrflow.model.reasons import Code, Reason, because
from fdrflow.model.records import Look, Member, Named, Result, Watch
from fdrflow.model.settings import Settings
from fdrflow.model.wording import hypothesis_name

DAY = timedelta(days=1)
_DAYS_WITH_NO_PLAN = 14
# Between these the evidence of harm can matter, for any alpha and number of rows.
_ALARMS = 0.5, 25.0

Series = tuple[str, ...]


def series_of(row: Result) -> Series:
    """Name the looks at one arm and metric, however they spell them."""
    return (
        row.family,
        row.experiment_id,
        name_key(row.variant),
        name_key(row.metric) or f" {row.role}",
    )


class Plan(NamedTuple):
    start: datetime
    end: datetime | None

    @classmethod
    def of(cls, watch: Watch) -> "Plan":
        return cls(watch.started_at, watch.planned_end)

    def day(self, at: datetime) -> float:
        return max((at - self.start) / DAY, 0.0)

    def share(self, at: datetime) -> float:
        """It is above 1 past the planned end."""
        return self.day(at) / (self.day(self.end) if self.end else _DAYS_WITH_NO_PLAN)

    def is_over(self, at: datetime) -> bool:
        return self.end is not None and at >= self.end

    def is_past(self, at: datetime) -> bool:
        """A day's grace lets the last look be dated by the end of its day, or by the next run."""
        return self.end is not None and at > self.end + DAY


class Path(NamedTuple):
    """What the looks up to a result say."""

    jumped: bool = False
    alarms: list[list[float]] | None = None


def path_to(
    row: Result, before: Look | None, plan: Plan, margin: Margin | None, settings: Settings
) -> Path:
    share, z = plan.share(row.completed_at), score(row, settings)
    jumped, alarms = (before.jumped, before.alarms or []) if before else (False, [])
    if before and z is not None and (z_before := score(before, settings)) is not None:
        jumped |= watching.jumps(z_before, plan.share(before.completed_at), z, share)
    if not row.doubt and (z := score(row, settings, margin) if margin else z) is not None:
        record, harm = alarms[-1][1] if alarms else _ALARMS[0], watching.harm_evidence(z, share)
        if record < min(harm, _ALARMS[1]):
            alarms = [*alarms, [row.completed_at.timestamp(), harm]]
    return Path(jumped, alarms or None)


def chained(
    looks: Sequence[Look],
    plan: Plan,
    metrics: Metrics,
    settings: Settings,
    *,
    kept: Sequence[Look] = (),
) -> list[Look]:
    """Put one series' looks in order, and work out all that follows from that.

    `kept` are its latest looks, where these all come after them. They are returned too.
    """
    done = sorted(map(replace, kept), key=lambda one: one.completed_at)
    counting = [one for one in done if one.number]
    # Of two for one time the later version counts, or else the later to be read.
    ordered = sorted(
        (metrics.applied(replace(one)) for one in looks),
        key=lambda o: (
            o.completed_at,
            is_usable(o),
            o.version or 0,
            o.seen_at,
            len(o.position),
            o.position,
        ),
    )
    newest = {one.completed_at: one for one in ordered}
    for look in ordered:
        look.number, look.jumped, look.alarms, look.totals = 0, False, None, None
        look.superseded_at = look.completed_at
        before = counting[-1] if counting else None
        usable = before if before and is_usable(before) else None
        if look.added:
            _add_up(look, usable, metrics, settings)
        # One that cannot be read only stands in, so that its arm is not forgotten.
        if newest[look.completed_at] is not look or (usable and not is_usable(look)):
            continue
        margin = metrics.setting(look.metric, "margin") if look.role == "guardrail" else None
        look.jumped, look.alarms = path_to(look, usable, plan, margin, settings)
        look.number, look.superseded_at = usable.number + 1 if usable else 1, None
        ends = next((o for o in counting if is_usable(o) and plan.is_over(o.completed_at)), None)
        if before and (before is not ends or plan.is_past(before.completed_at)):
            before.superseded_at = look.completed_at
        counting.append(look)
    return done + ordered


def is_usable(look: Look) -> bool:
    return bool(look.added) or not is_blank(look)


def is_blank(row: Result) -> bool:
    return row.effect is None and row.doubt is not None and row.doubt.code == Code.LOOK_UNUSABLE


def _add_up(look: Look, before: Look | None, metrics: Metrics, settings: Settings) -> None:
    """Give a day's figures the results of all the users so far."""
    assert look.added
    days = [one for one in (before and before.totals, look.added) if one]
    arms = [_pooled([one[side::2] for one in days]) for side in (0, 1)]
    look.totals = [figure for pair in zip(*arms, strict=True) for figure in pair]
    pairs: list[Any] = [None if None in pair else pair for pair in zip(*arms, strict=True)]
    users, conversions, means, variances = pairs
    look.treatment_users, look.effect, look.p_value = users[1], None, 1.0
    look.p_is_bound, look.p_step, look.is_sequential, look.e_value = False, 0.0, False, None
    look.relative_effect = look.std_error = look.relative_error = look.control_share = None
    sides = settings.alternative if look.role == "primary" else "two-sided"
    note_precision(look, *pairs)
    try:
        if means and variances:
            found = summary_tests.from_means(users, means, variances, sides)
        else:
            found = summary_tests.from_rates(users, conversions or (-1, -1), sides)
    except ValueError as error:
        look.doubt = because(Code.LOOK_UNUSABLE, str(error))
        return
    look.p_value, look.effect, look.test = found.p_value, found.effect, found.method.value
    metrics.apply(look)


def _pooled(days: list[list[Any]]) -> list[float | None]:
    """Take one arm's users, conversions, mean and variance on each day, and return them for all."""
    users, conversions, means, variances = zip(*days, strict=True)
    count, mean, variance = sum(users), None, None
    if None not in means and count:
        mean = math.fsum(n * m for n, m in zip(users, means, strict=True)) / count
        if None not in variances and count > 1:
            parts = zip(users, means, variances, strict=True)
            variance = math.fsum(max(n - 1, 0) * v + n * (m - mean) ** 2 for n, m, v in parts)
            variance /= count - 1
    return [count, None if None in conversions else sum(conversions), mean, variance]


class Timeline:
    """The looks under one experiment's name, up to some time."""

    def __init__(
        self, watches: Iterable[Watch], looks: Iterable[Look], until: datetime | None
    ) -> None:
        self.watches = {(one.family, one.experiment_id): one for one in watches}
        self._series: dict[Series, list[Look]] = defaultdict(list)
        for look in sorted(looks, key=lambda one: one.completed_at):
            if look.number and (until is None or look.completed_at < until):
                self._series[series_of(look)].append(look)

    def plan_of(self, row: Result) -> Plan | None:
        if watch := self.watch_of(row):
            return Plan.of(watch)
        return Plan(row.started_at, row.planned_end) if row.started_at and row.planned_end else None

    def watch_of(self, row: Named) -> Watch | None:
        return self.watches.get((row.family, row.experiment_id))

    def among(self, results: list[Result], *, decided: bool) -> list[Result]:
        """Add a look for each arm and metric that has no final result, or none within its plan."""
        if not self._series:
            return results
        chosen = {
            series: looks[-1] if decided else next(filter(self._is_at_end, looks), looks[-1])
            for series, looks in self._series.items()
        }

        def gives_way(row: Result, look: Look) -> bool:
            if row.is_look:
                return isinstance(row, Member) and look.completed_at >= row.completed_at
            plan = self.plan_of(row)
            is_late = plan is not None and plan.is_past(row.completed_at)
            return is_late and not decided and self._is_at_end(look)

        kept = [
            row
            for row in results
            if series_of(row) not in chosen or not gives_way(row, chosen[series_of(row)])
        ]
        for row in kept:
            if not row.is_look or isinstance(row, Member):
                chosen.pop(series_of(row), None)
        return [*kept, *chosen.values()]

    def _is_at_end(self, look: Look) -> bool:
        plan, at = self.plan_of(look), look.completed_at
        return plan is not None and plan.is_over(at) and not plan.is_past(at) and is_usable(look)

    def before(self, row: Result) -> Look | None:
        earlier = (o for o in reversed(self._series.get(series_of(row), ())) if is_usable(o))
        return next((one for one in earlier if one.completed_at < row.completed_at), None)

    def share_of(self, row: Result) -> float | None:
        """Return None where an ordinary p-value is valid."""
        plan = self.plan_of(row)
        if row.is_sequential or row.e_value is not None or not (plan and plan.end):
            return None
        if not plan.is_over(row.completed_at):
            return plan.share(row.completed_at)
        if isinstance(row, Member):
            return row.share
        looks = [row] if isinstance(row, Look) else self._series.get(series_of(row), [])
        was_seen = any(one.number > 1 or one.completed_at < row.completed_at for one in looks)
        return 1.0 if was_seen else None

    def path_of(self, row: Result, margin: Margin | None, settings: Settings) -> Path:
        if isinstance(row, Look):
            return Path(row.jumped, row.alarms)
        before, plan = self.before(row), self.plan_of(row)
        if before and plan:
            return path_to(row, before, plan, margin, settings)
        # A look of its own day is the only one that is still to hand.
        same_day = self._series.get(series_of(row))
        return Path(same_day[-1].jumped, same_day[-1].alarms) if same_day else Path()

    def has_ended(self, row: Result) -> bool:
        plan = self.plan_of(row)
        is_last = isinstance(row, Look) and row.is_last
        return not row.is_look or is_last or bool(plan and plan.is_over(row.completed_at))

    def holds(self, row: Result, min_days: float) -> Iterator[Reason]:
        """Yield why a claim is no ground for a ship at this time."""
        plan, at = self.plan_of(row), row.completed_at
        if not (plan and plan.end):
            if not self.has_ended(row):
                yield because(Code.UNFINISHED, hypothesis_name(None, row.variant, row.metric))
        elif plan.is_past(at):
            yield past_plan(plan)
        elif not plan.is_over(at) and plan.day(at) < min_days:
            yield because(Code.TOO_EARLY, plan.day(at), min_days)


def past_plan(plan: Plan) -> Reason:
    return because(Code.PAST_PLAN, f"{plan.end:%Y-%m-%d}")
