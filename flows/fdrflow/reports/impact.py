"""What the launches are worth. See docs/impact.md."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from datetime import date, datetime
from typing import NamedTuple

from fdrcore.shrinkage import Total
from fdrflow.config.databases import open_ledger
from fdrflow.config.keys import Config
from fdrflow.deciding.history import FamilyHistory, LaunchedArm, histories
from fdrflow.job import parse_as_of
from fdrflow.model.errors import UsageError
from fdrflow.model.facts import date_of
from fdrflow.model.metrics import is_better
from fdrflow.model.names import name_key, stored_name
from fdrflow.model.records import Fact
from fdrflow.model.sentences import change, lift
from fdrflow.model.shrinkage import MetricHistory
from fdrflow.model.wording import counted, hypothesis_name, suggestion
from fdrstore.ledger import families, measurements
from fdrstore.ledger.database import Connection


@dataclass(frozen=True)
class Impact:
    """One family's launches on one metric. Sums are in its own units, unless they are relative."""

    family: str
    metric: str
    shipped: int
    """The launches that aimed at a win, which are those that are added up."""
    effect_sum: float | None
    adjusted_sum: float | None
    adjusted_low: float | None
    adjusted_high: float | None
    results: int
    """All that the family has on the metric, launched or not."""
    note: str | None
    team: str | None
    experiments: int
    overridden: int
    relative_sum: float | None
    relative_low: float | None
    relative_high: float | None
    likely_false: float | None
    holdout: str | None
    no_harm: int
    """The launches that aimed at no harm."""

    @property
    def figures(self) -> tuple[float | None, float | None, float | None]:
        """The best sum that there is, with the ends of its interval."""
        if self.relative_sum is not None:
            return self.relative_sum, self.relative_low, self.relative_high
        total = self.effect_sum if self.adjusted_sum is None else self.adjusted_sum
        return total, self.adjusted_low, self.adjusted_high

    @property
    def lift(self) -> str:
        """Spell out the total lift and its interval for people."""
        is_relative, figures = self.relative_sum is not None, self.figures
        spelled = [lift(size, is_relative=is_relative) for size in figures if size is not None]
        if not (spelled and self.shipped):
            return ""
        return "{} ({} to {})".format(*spelled) if spelled[1:] else f"{spelled[0]} as measured"


class Period(NamedTuple):
    start: datetime | None = None
    end: datetime | None = None

    def holds(self, at: datetime) -> bool:
        return (self.start is None or self.start <= at) and (self.end is None or at < self.end)


@dataclass
class Group:
    """What one row adds up."""

    metric: str
    team: str | None
    holdout: Fact | None
    """The latest in the period."""
    experiments: set[str] = field(default_factory=set)
    launches: list[LaunchedArm] = field(default_factory=list)
    doubted: int = 0


def impact(
    config: Config,
    family: str | None,
    since: str | date | None,
    until: str | date | None,
    by: str | None,
) -> list[Impact]:
    """Return a row for each family and metric."""
    times = ("--since", since), ("--until", until)
    period = Period(*(None if at is None else parse_as_of(at, config, name) for name, at in times))
    if period.start and period.end and period.end <= period.start:
        raise UsageError("--until must be after --since")
    if by not in (None, "team"):
        raise UsageError(f"launches can be added up by 'team', and not by {by!r}")
    only = None if family is None else [stored_name(family)]
    with open_ledger(config).read() as connection:
        tally = Tally(connection)
        known = {*tally.deciding, *config.families}
        if family is not None and stored_name(family) not in known:
            raise UsageError(f"no family {family!r} has decisions{suggestion(family, known)}")
        return [
            impact_of(history, group)
            for history in histories(connection, config, only)
            for group in tally.groups(history, period, by_team=bool(by))
        ]


class Tally:
    """Sorts a family's launches into groups, each with the holdout that measures it."""

    def __init__(self, connection: Connection) -> None:
        epochs = families.current_epochs(connection)
        self.deciding = {name for name, epoch in epochs.items() if epoch.settings}
        self._holdouts = measurements.holdouts(connection)

    def groups(
        self, history: FamilyHistory, period: Period, *, by_team: bool, only_launches: bool = False
    ) -> list[Group]:
        """Return a group for each metric. With `only_launches`, no `experiments` are counted."""
        groups: dict[tuple[str, str], Group] = {}

        def group_of(metric: str, team: str) -> Group:
            key = name_key(metric), stored_name(team) if by_team else ""
            if key not in groups:
                its_team = team if by_team else None
                holdout = self._latest_holdout(history.family, period, metric, its_team)
                groups[key] = Group(metric, its_team, holdout)
            return groups[key]

        for experiment_id, trial in () if only_launches else history.trials.items():
            for row in trial.rows:
                if period.holds(trial.completed_at):
                    group_of(row.metric, trial.team).experiments.add(experiment_id)
                elif not by_team:
                    group_of(row.metric, "")  # A metric with nothing in the period has its row.
        for launch in history.launches:
            if period.holds(launch.completed_at):
                group_of(launch.result.metric, launch.team).launches.append(launch)
        for standing in history.doubted:
            if standing.evidence_at and period.holds(standing.evidence_at):
                group_of(standing.metric, standing.team).doubted += 1
        return [groups[key] for key in sorted(groups)]

    def _latest_holdout(
        self, family: str, period: Period, metric: str, team: str | None
    ) -> Fact | None:
        for row in reversed(self._holdouts):
            # A holdout in a family of its own measures everybody's launches.
            is_its_family = row.family == family or row.family not in self.deciding
            is_its_team = team is None or stored_name(row.team) == stored_name(team)
            is_its_metric = name_key(row.metric) == name_key(metric)
            if is_its_family and is_its_team and is_its_metric and period.holds(date_of(row)):
                return row
        return None


def impact_of(family: FamilyHistory, group: Group) -> Impact:
    history = family.metrics.get(name_key(group.metric), MetricHistory([]))
    wins = [launch for launch in group.launches if launch.history]
    places, rows = [win.place for win in wins], [win.result for win in wins]
    has_one_scale = len({row.higher_is_better for row in rows}) < 2
    total, relative, relative_sum = history.total(places), None, None
    if wins and has_one_scale and all(win.is_relative for win in wins):
        relative = history.total(places, relative=True)
        relative_sum = relative.adjusted if relative else math.fsum(w.lift or 0 for w in wins)
    return Impact(
        family=family.family,
        metric=group.metric,
        shipped=len(wins),
        effect_sum=math.fsum(row.effect or 0 for row in rows) if has_one_scale else None,
        adjusted_sum=total.adjusted if total else None,
        adjusted_low=total.low if total else None,
        adjusted_high=total.high if total else None,
        results=len(history.rows),
        note="; ".join(_notes(history, places, group.doubted)) or None,
        team=group.team or None,
        experiments=len(group.experiments),
        overridden=sum(launch.is_against_advice for launch in group.launches),
        relative_sum=relative_sum,
        relative_low=relative.low if relative else None,
        relative_high=relative.high if relative else None,
        likely_false=_likely_false(history, places, total),
        holdout=_holdout_text(group.holdout) if group.holdout else None,
        no_harm=len(group.launches) - len(wins),
    )


def _notes(history: MetricHistory, places: Sequence[int], doubted: int) -> Iterator[str]:
    rows = [history.rows[place] for place in places]
    if doubted:
        yield f"{counted(doubted, 'ship')} to reconsider left out"
    if rows and not any(row.higher_is_better for row in rows):
        yield "lower is better"
    if history.rows and (obstacle := history.obstacle(places)):
        yield obstacle
    elif bounds := sum(row.p_is_bound for row in rows):
        yield (
            f"{counted(bounds, 'shipped p-value is', 'shipped p-values are')} only a bound, "
            "which makes the estimate rougher"
        )


def _likely_false(
    history: MetricHistory, places: Sequence[int], total: Total | None
) -> float | None:
    """Estimate how many of these launches do no good, counting each that measured worse."""
    losses = {place for place in places if is_better(history.rows[place]) is False}
    wins = history.total([place for place in places if place not in losses]) if losses else total
    return wins.false + len(losses) if wins else None


def _holdout_text(row: Fact) -> str:
    return f"{hypothesis_name(row.experiment_id, row.variant, None)}: {change(row)}"
