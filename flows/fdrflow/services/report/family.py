"""One family's part of the report."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import asdict
from typing import NamedTuple

import sqlalchemy as sa

from fdrflow.domain import reasons
from fdrflow.domain.errors import FamilyError
from fdrflow.domain.hypotheses import Direction, name_key
from fdrflow.domain.registration import UNREPORTED
from fdrflow.domain.settings import Settings
from fdrflow.domain.standing import guarantee_text
from fdrflow.domain.wording import row_name
from fdrflow.services.impact import Impact, impact_of, shipped_in
from fdrflow.services.metric_history import stored_histories
from fdrflow.services.report.packing import brief
from fdrflow.services.status import FamilyStatus
from fdrflow.services.threshold import where_it_stands
from fdrstore.bulk import Record
from fdrstore.ledger import history
from fdrstore.records import Decision, Epoch

KINDS = ("ship", "roll_back", "review", "near_miss", "inconclusive")
"""The verdicts, with the near misses set apart from the other inconclusive results."""


class DecisionRow(NamedTuple):
    """Families, teams, kinds and a family's impacts are referred to by their numbers."""

    family: int
    team: int
    name: str
    time: int
    p: float | None
    threshold: float | None
    harm: int
    """1 if it drew on the budget for harms."""
    effect: float | None
    low: float | None
    high: float | None
    impact: int | None
    """For a shipped change, the sum that it is part of."""
    adjusted: float | None
    kind: int
    uncorrected: int
    why: str
    """Empty where the page can say it from the p-value and the threshold."""


class BatchRow(NamedTuple):
    family: int
    epoch: int
    time: int
    budget: float | None
    harm_budget: float | None


class _Shipped(NamedTuple):
    impact: int | None = None
    adjusted: float | None = None


class Teams:
    """Numbers the teams as they are met, each under its first spelling."""

    def __init__(self) -> None:
        self.spellings: list[str] = []
        self._numbers: dict[str, int] = {}

    def number(self, team: str) -> int:
        number = self._numbers.setdefault(name_key(team), len(self._numbers))
        if number == len(self.spellings):
            self.spellings.append(team)
        return number


class Family:
    """`counts` and the summary are complete once `decisions` has been read to its end."""

    def __init__(self, number: int, status: FamilyStatus, epochs: Sequence[Epoch]) -> None:
        self.counts: Counter[str] = Counter()
        self._number, self._status = number, status
        self._epochs = [epoch for epoch in epochs if epoch.settings]
        self._impacts: list[Impact] = []

    def decisions(self, connection: sa.Connection, teams: Teams) -> Iterator[DecisionRow]:
        shipped = self._appraise(connection) if self._epochs else {}
        for epoch in self._epochs:
            for one in history.decisions_in_order(connection, epoch.family, epoch.epoch):
                key = one.experiment_id, one.variant, one.metric
                worth = shipped.get(key) if one.verdict == "ship" else None
                row = self._row(one, teams.number(one.team), worth or _Shipped())
                self.counts["tests"] += 1
                self.counts["discoveries"] += one.discovery
                self.counts[KINDS[row.kind]] += 1
                yield row

    def batches(self, connection: sa.Connection) -> Iterator[BatchRow]:
        for epoch in self._epochs:
            for one in history.batches_in_order(connection, epoch.family, epoch.epoch):
                time, left = int(one.window_start.timestamp()), (one.budget, one.harm_budget)
                yield BatchRow(self._number, one.epoch, time, *(brief(x, 3) for x in left))

    def summary(self) -> Record:
        status, last = self._status, self._epochs[-1] if self._epochs else None
        return asdict(status) | {
            "counts": self.counts,
            "last_alpha": last and Settings(**last.settings or {}).alpha,
            "impacts": [asdict(one) for one in self._impacts],
            "outlook": _outlook(last) if last and last.epoch == status.epoch else [],
            "guarantee": status.alpha
            and guarantee_text(status.procedure, status.alpha, status.directions),
        }

    def _appraise(self, connection: sa.Connection) -> dict[tuple[str, str, str], _Shipped]:
        found = {}
        for metric, theirs in stored_histories(connection, self._epochs).items():
            if not (places := shipped_in(theirs)):
                continue
            impact = impact_of(self._status.family, theirs, places)
            for place in places:
                row = theirs.rows[place]
                adjusted = None if impact.adjusted_sum is None else brief(theirs.adjusted(place))
                found[row.experiment_id, row.variant, metric] = _Shipped(
                    len(self._impacts), adjusted
                )
            self._impacts.append(impact)
        return found

    def _row(self, one: Decision, team: int, shipped: _Shipped) -> DecisionRow:
        kind = "near_miss" if reasons.is_near_miss(one) else one.verdict
        why = reasons.grounds(one) if kind != "inconclusive" or one.p_is_bound else ""
        return DecisionRow(
            family=self._number,
            team=team,
            name=row_name(one),
            time=int(max(one.completed_at, one.window_start).timestamp()),
            p=brief(one.p_value),
            threshold=brief(one.threshold, 3),
            harm=int(one.direction == Direction.WORSE),
            effect=brief(one.effect, 3 if shipped.impact is None else 6),
            low=brief(one.effect_low, 3),
            high=brief(one.effect_high, 3),
            impact=shipped.impact,
            adjusted=shipped.adjusted,
            kind=KINDS.index(kind),
            uncorrected=int(one.p_value <= one.alpha),
            why=reasons.NEVER_REPORTED if one.source == UNREPORTED else why,
        )


def _outlook(epoch: Epoch) -> list[str]:
    try:
        return list(where_it_stands(epoch, Settings(**epoch.settings or {})))
    except FamilyError as error:
        return [f"The threshold is not known: {error}."]
