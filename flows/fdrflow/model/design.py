"""An experiment's design: its plan, aim, weight and claims, which must not follow its results."""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from functools import cached_property
from zoneinfo import ZoneInfo

from fdrcore import day_shares
from fdrflow.model.facts import Series, date_of, series_of
from fdrflow.model.metrics import Metrics
from fdrflow.model.names import name_key, stored_name
from fdrflow.model.records import WIN, Entry, Fact
from fdrflow.model.rules import Rules

DAY = timedelta(days=1)


@dataclass(frozen=True)
class Plan:
    """When an experiment began and is to end. Its days are those of its family's calendar."""

    start: datetime
    end: datetime
    extend: bool
    least_days: float
    zone: ZoneInfo

    def day(self, at: datetime) -> int:
        """Return how many whole days it had run by a time."""
        days = at.astimezone(self.zone).date() - self.start.astimezone(self.zone).date()
        return max(days.days, 0)

    @cached_property
    def days(self) -> int:
        return max(self.day(self.end), 1)

    @cached_property
    def min_days(self) -> int:
        """The first day on which it may ship."""
        return max(min(math.ceil(self.least_days), self.days), 1)

    @cached_property
    def checkpoints(self) -> tuple[int, ...]:
        """The days that have the large shares of the threshold."""
        return day_shares.checkpoints(self.days, self.extend)

    @cached_property
    def settles(self) -> datetime:
        """The time from which an experiment cannot ship, and its deposit is earned or lost."""
        return days_after(self.start, day_shares.settlement(self.days), self.zone)

    def share(self, day: int) -> float:
        return day_shares.share(day, self.days, self.min_days, self.extend)


@dataclass(slots=True)
class Design:
    plan: Plan | None
    aim: str
    weight: float
    claims: list[Series] | None
    """Those of its first look. None leaves them to its result, which is then all that was seen."""
    spent_on: Collection[int] = ()
    """The days of the calendar on whose looks its family has spent a large share."""


def days_after(start: datetime, days: float, zone: ZoneInfo) -> datetime:
    """Add calendar days, which keeps the time of day over a change of the clocks."""
    return (start.astimezone(zone) + days * DAY).astimezone(UTC)


def design_of(
    rows: Sequence[Fact],
    registration: Fact | None,
    entry: Entry | None,
    rules: Rules,
    *,
    is_watched: bool,
) -> Design:
    """Return the design that its entry has frozen, or else the one that its first rows give.

    `rows` are in order of date. A row's own word counts after its registration's, and before the
    configuration's.
    """
    claims = _first_claims(rows, rules.metrics) if is_watched else None
    if entry and entry.started_at and entry.planned_end:
        zone = rules.settings.zone
        least_days = rules.min_days if entry.min_days is None else entry.min_days
        frozen = Plan(entry.started_at, entry.planned_end, entry.extend, least_days, zone)
        if entry.claims is not None:
            claims = [(arm, metric) for arm, metric in entry.claims]
        return Design(frozen, entry.aim, entry.weight, claims, entry.spent_on or ())
    first_look = next((row for row in rows if row.p_value is not None), None)
    if is_watched and first_look:
        rows = [row for row in rows if date_of(row) < date_of(first_look) + DAY]
    statements = [registration, *rows] if registration else rows
    aim, weight, team, declaring = None, None, "", statements
    if registration and registration.planned_end:
        # Its deposit is paid as it is registered, so later rows have no say, even in a catch-up.
        declaring = [fact for fact in statements if date_of(fact) <= date_of(registration)]
    for fact in declaring:
        team = team or fact.team
        # What comes with a final result may have been chosen to suit it.
        is_early = fact.kind != "result"
        aim = aim or (fact.aim if is_early or not registration else None)
        weight = weight or (fact.weight if is_early else None)
    if weight is None and rules.team_weights:
        weight = rules.team_weights.get(stored_name(team))
    return Design(_plan(statements, rules, is_watched), aim or WIN, weight or 1.0, claims)


def _plan(statements: Sequence[Fact], rules: Rules, is_watched: bool) -> Plan | None:
    start = end = days = None
    for fact in statements:
        start, end = start or fact.started_at, end or fact.planned_end
        days = days or fact.planned_days
    if not (is_watched or end or days):
        return None
    if start is None:
        if statements[0].kind == "result" and not is_watched:
            return None
        start = date_of(statements[0])
    zone = rules.settings.zone
    if end is None or end <= start:
        end = days_after(start, days or rules.planned_days, zone)
    # A sequential interval is a boundary's, which has spent all that it has by the planned end.
    has_boundary = any(fact.is_sequential and fact.test for fact in statements)
    extend = rules.extend and rules.settings.takes_deposits and not has_boundary
    return Plan(start, end, extend, rules.min_days, zone)


def _first_claims(rows: Sequence[Fact], metrics: Metrics) -> list[Series] | None:
    """Return the claims of an experiment's first look, or None if it has none yet.

    If no metric is stated to be primary, any that has no role may be chosen, so all count.
    """
    primary = [row for row in rows if row.role == "primary" and row.p_value is not None]
    if not primary:
        return None
    first = [row for row in rows if row.role == "primary" and _is_by(row, primary[0])]
    stated = [row for row in first if metrics.states_role(row)]
    return sorted({series_of(row) for row in stated or first}) or None


def _is_by(row: Fact, first: Fact) -> bool:
    """Say whether a row belongs to the same look as `first`.

    A row with no figures counts too, so that a small arm is a claim before it can be tested.
    """
    is_named = row.p_value is not None or bool(row.variant or row.metric)
    return is_named and abs(date_of(row) - date_of(first)) < DAY


def primary_metrics(
    rows: Sequence[Fact], metrics: Metrics, lone: Collection[str]
) -> tuple[set[str], list[str]]:
    """Return the keys of the primary metrics, and the names of those that nobody gave a role.

    Beside a stated primary, a metric with no role is secondary. `lone` has the key of the metric
    that was once its experiment's only one, if any, which stays primary when others come.
    """
    stated, unstated = set(), {}
    for row in rows:
        if row.role == "primary":
            if metrics.states_role(row):
                stated.add(name_key(row.metric))
            else:
                unstated[name_key(row.metric)] = row.metric
    for key in stated:
        unstated.pop(key, None)
    primary = stated | (unstated.keys() & lone)
    if not primary and len(unstated) == 1:
        primary = set(unstated)
    return primary, sorted(unstated.values())
