"""What the launches are worth. See docs/impact.md."""

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from datetime import date, datetime
from operator import attrgetter
from typing import NamedTuple

from fdrstore.ledger.history import OF_A_RESULT, Measurement, measurements_of

from fdrflow.config.databases import open_ledger
from fdrflow.config.keys import Config
from fdrflow.deciding.standings import assessed
from fdrflow.job import parse_as_of
from fdrflow.model.actions import Launch, corrected_away, launches
from fdrflow.model.errors import UsageError
from fdrflow.model.metrics import is_better
from fdrflow.model.names import name_key, stored_name
from fdrflow.model.records import Copy, Epoch
from fdrflow.model.sentences import change
from fdrflow.model.standing import Assessment
from fdrflow.model.wording import counted, hypothesis_name, suggestion
from fdrflow.reports.luck import MetricHistory, by_metric, settings_of
from fdrstore.ledger import evidence, families
from fdrstore.ledger.database import Connection

_Key = tuple[str, str, str]
"""An experiment, an arm and a metric."""


@dataclass(frozen=True)
class Impact:
    """One family's launches on one metric. Sums are in its own units, unless they are relative."""

    family: str
    metric: str
    shipped: int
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

    @property
    def lift(self) -> str:
        """The best figure that there is, for people."""
        figures = self.relative_sum, self.relative_low, self.relative_high
        form: Callable[[float], str] = "{:+.1%}".format
        if self.relative_sum is None:
            best = self.effect_sum if self.adjusted_sum is None else self.adjusted_sum
            figures, form = (best, self.adjusted_low, self.adjusted_high), signed
        if figures[0] is None or not self.shipped:
            return ""
        if figures[1] is None or figures[2] is None:
            return f"{form(figures[0])} as measured"
        return f"{form(figures[0])} ({form(figures[1])} to {form(figures[2])})"


class Scope(NamedTuple):
    family: str | None = None
    since: str | date | None = None
    until: str | date | None = None
    by: str | None = None


class _Period(NamedTuple):
    start: datetime | None
    end: datetime | None

    def holds(self, row: Measurement | Copy) -> bool:
        at = row.completed_at
        return (self.start is None or self.start <= at) and (self.end is None or at < self.end)


def impact(config: Config, scope: Scope) -> list[Impact]:
    with open_ledger(config).read() as connection:
        found = assessed(connection, config, evidence.keys_with_verdicts(connection))
        return impact_of(connection, config, found, scope)


def impact_of(
    connection: Connection, config: Config, found: Iterable[Assessment], scope: Scope
) -> list[Impact]:
    times = ("--since", scope.since), ("--until", scope.until)
    period = _Period(*(None if at is None else parse_as_of(at, config, name) for name, at in times))
    if period.start and period.end and period.end <= period.start:
        raise UsageError("--until must be after --since")
    if scope.by not in (None, "team"):
        raise UsageError(f"launches can be added up by 'team', and not by {scope.by!r}")
    epochs, theirs, holdouts = epochs_by_family(connection), defaultdict(list), defaultdict(list)
    known = {*epochs, *config.families}
    if scope.family is not None and stored_name(scope.family) not in known:
        raise UsageError(
            f"no family {scope.family!r} has decisions{suggestion(scope.family, known)}"
        )
    for one in found:
        theirs[one.standing.family].append(one)
    for copy in sorted(
        filter(period.holds, evidence.holdouts(connection)), key=attrgetter("completed_at")
    ):
        holdouts[name_key(copy.metric)].append(copy)
    rows = []
    for family in sorted(epochs):
        if scope.family is None or family == stored_name(scope.family):
            ledger = _Launches(connection, epochs[family], theirs[family])
            for metric, history in ledger.histories.items():
                # A holdout in a family of its own measures everybody's launches.
                held = [
                    c
                    for c in holdouts[name_key(metric)]
                    if c.family == family or c.family not in epochs
                ]
                for team, places in _groups(history, period, by_team=bool(scope.by)).items():
                    own = [
                        c for c in held if team is None or stored_name(c.team) == stored_name(team)
                    ]
                    rows.append(ledger.impact(history, places, team, own[-1:]))
    return rows


def epochs_by_family(connection: Connection) -> dict[str, list[Epoch]]:
    found = defaultdict(list)
    for epoch in families.all_epochs(connection):
        found[epoch.family].append(epoch)
    return dict(found)


def signed(number: float) -> str:
    for size, letter in ((1e9, "B"), (1e6, "M"), (1e3, "k")):
        if size <= abs(number) < 1e12:
            return f"{number / size:+.3g}{letter}"
    return f"{number:+.3g}"


class _Launches:
    """One family's results, with those that were launched against advice as they now stand."""

    def __init__(
        self, connection: Connection, epochs: Sequence[Epoch], found: Sequence[Assessment]
    ) -> None:
        self._family = epochs[0].family
        self._launched: dict[_Key, Launch] = {
            (one.standing.experiment_id, launch.variant, launch.metric): launch
            for one in found
            for launch in launches(one)
        }
        self._left_out = {
            (decision.experiment_id, decision.variant, decision.metric)
            for one in found
            for decision in one.decisions
            if decision.decision_id in corrected_away(one)
        } - self._launched.keys()
        rows = {_key(row): row for row in measurements_of(connection, self._family)}
        for key, launch in self._launched.items():
            if launch.latest:
                epoch = rows[key].epoch if key in rows else epochs[-1].epoch
                rows[key] = Measurement._make((*attrgetter(*OF_A_RESULT)(launch.latest), epoch))
        self.histories = by_metric(rows.values(), settings_of(epochs))

    def impact(
        self, history: MetricHistory, places: list[int], team: str | None, holdouts: list[Copy]
    ) -> Impact:
        chosen = [place for place in places if _key(history.rows[place]) in self._launched]
        rows, every = ([history.rows[place] for place in some] for some in (chosen, places))
        total, obstacle = history.total(chosen), history.obstacle(chosen)
        one_scale = len({row.higher_is_better for row in rows}) < 2
        notes = [obstacle] if obstacle else list(_cautions(rows))
        if rows and one_scale and not rows[0].higher_is_better:
            notes.insert(0, "lower is better")
        if left_out := sum(_key(row) in self._left_out for row in every):
            notes.insert(0, f"{counted(left_out, 'ship')} to reconsider left out")
        shares = [row.relative_effect for row in rows if row.relative_effect is not None]
        is_relative = one_scale and 0 < len(shares) == len(rows)
        relative = history.total(chosen, relative=True) if is_relative else None
        return Impact(
            family=self._family,
            metric=history.rows[0].metric,
            shipped=len(rows),
            effect_sum=math.fsum(row.effect or 0 for row in rows) if one_scale else None,
            adjusted_sum=total.adjusted if total else None,
            adjusted_low=total.low if total else None,
            adjusted_high=total.high if total else None,
            results=len(history.rows),
            note="; ".join(notes) or None,
            team=team or None,
            experiments=len({row.experiment_id for row in every}),
            overridden=sum(not self._launched[_key(row)].is_advised for row in rows),
            relative_sum=relative.adjusted if relative else sum(shares) if is_relative else None,
            relative_low=relative.low if relative else None,
            relative_high=relative.high if relative else None,
            likely_false=_likely_false(history, chosen),
            holdout=next(
                (
                    f"{hypothesis_name(c.experiment_id, c.variant, None)}: {change(c)}"
                    for c in holdouts
                ),
                None,
            ),
        )


def _likely_false(history: MetricHistory, chosen: Sequence[int]) -> float | None:
    """A launch that measured worse is counted as doing no good."""
    losses = [place for place in chosen if is_better(history.rows[place]) is False]
    wins = history.total(sorted(set(chosen) - set(losses)))
    return wins.false + len(losses) if wins else None


def _groups(
    history: MetricHistory, period: _Period, *, by_team: bool
) -> Mapping[str | None, list[int]]:
    places = [place for place, row in enumerate(history.rows) if period.holds(row)]
    if not by_team:
        return {None: places}
    teams = defaultdict(list)
    for place in places:
        teams[stored_name(history.rows[place].team)].append(place)
    return {history.rows[teams[key][0]].team: teams[key] for key in sorted(teams)}


def _key(row: Measurement) -> _Key:
    return row.experiment_id, row.variant, row.metric


def _cautions(shipped: Sequence[Measurement]) -> Iterator[str]:
    if bounds := sum(row.p_is_bound for row in shipped):
        yield (
            f"{counted(bounds, 'shipped p-value is', 'shipped p-values are')} only a bound, "
            "which makes the estimate rougher"
        )
    if rivals := sum(n > 1 for n in Counter(row.experiment_id for row in shipped).values()):
        yield (
            f"{counted(rivals, 'experiment')} shipped several arms, and all are added until "
            "`fdrflow resolve` says which was launched"
        )
