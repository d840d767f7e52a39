"""One family's wins under a procedure, beside those of uncorrected tests and of offline BH."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from fdrcore import offline
from fdrcore.shrinkage import adjust_effects, false_wins_from_p_values
from fdrflow.deciding.nights import FamilyState
from fdrflow.model.comparisons import tails
from fdrflow.model.experiment import Experiment
from fdrflow.model.looks import Look
from fdrflow.model.metrics import is_better
from fdrflow.model.records import Decision, Fact
from fdrflow.model.shrinkage import measurement_of
from fdrflow.studies.lineup import guarantee_of
from fdrflow.studies.savings import courses_of, planned_look, traffic_of

Wins = Mapping[str, Fact | Decision]
"""By experiment, the record that names its winning arm and metric."""


@dataclass(frozen=True)
class BacktestRow:
    """What one procedure, or one baseline, finds in one family. See docs/planning.md."""

    family: str
    procedure: str
    alpha: float
    hypotheses: int
    discoveries: int
    above_alpha: int
    largest_p: float | None
    min_threshold: float
    max_threshold: float
    guarantee: str
    dependence: str
    conditions: str
    wins: int
    wins_kept: int
    false_wins: float | None
    adjusted_lift: dict[str, float]
    lift_given_up: dict[str, float]
    real_wins: float | None
    traffic: float | None


def compared(state: FamilyState) -> list[Experiment]:
    """Return the experiments that aimed at a win, and have been decided or have run their plan."""
    return [
        experiment
        for experiment in state.experiments
        if experiment.looks
        and not experiment.aims_at_no_harm
        and (experiment.decision or (experiment.is_watched and planned_look(experiment).checkpoint))
    ]


class Yardstick:
    """Values any choice of a family's experiments, under priors that are fitted once.

    With no correction, a team ships its best arm if that has p <= alpha at the planned end, and
    looks at no guardrail.
    """

    def __init__(self, state: FamilyState) -> None:
        self._family, self._settings = state.epoch.family, state.rules.settings
        experiments = compared(state)
        self._claims = {e.experiment_id: _claims(e, planned_look(e)) for e in experiments}
        self._best = {name: min(rows, key=_p_of_gain) for name, rows in self._claims.items()}
        self._is_watched = any(experiment.is_watched for experiment in experiments)
        # The last look knows the most about the truth, whichever look a win was called on.
        self._rows: dict[str, list[Fact]] = defaultdict(list)
        for experiment in experiments:
            for row in _claims(experiment, experiment.looks[-1]):
                self._rows[row.metric].append(row)
        self._fitted = {}
        for metric, rows in sorted(self._rows.items()):
            p_values = np.array([measurement_of(row, "").two_sided_p for row in rows], dtype=float)
            if fitted := adjust_effects(list(map(_gain, rows)), p_values):
                self._fitted[metric] = fitted
        alpha = self._settings.alpha
        self._uncorrected = {
            name: row
            for name, row in self._best.items()
            if _may_win(row) and _given_p(row) <= alpha
        }
        self._lift, _ = self._worth(self._uncorrected)

    def beside(self, name: str, state: FamilyState) -> BacktestRow:
        """Return the row of a procedure that has decided the family."""
        experiments = compared(state)
        decisions = [e.decision for e in experiments if e.decision]
        wins = {made.experiment_id: made for made in decisions if made.discovery}
        thresholds = [made.threshold for made in decisions] or [-1.0]
        traffic = traffic_of(courses_of(experiments))
        return self._row(name, len(experiments), wins, thresholds, traffic)

    def baselines(self) -> list[BacktestRow]:
        alpha, count = self._settings.alpha, len(self._best)
        p_values = [min(_p_of_gain(r) * len(self._claims[n]), 1) for n, r in self._best.items()]
        passed = offline.bh(p_values, alpha)
        found = {
            name: row
            for (name, row), has_passed in zip(self._best.items(), passed, strict=True)
            if has_passed and _may_win(row)
        }
        cut = max(int(passed.sum()), 1) / count * alpha
        traffic = 1.0 if self._is_watched else None
        return [
            self._row("uncorrected", count, self._uncorrected, [alpha] * count, traffic),
            self._row("offline-bh", count, found, [cut] * count, traffic),
        ]

    def _row(
        self, name: str, count: int, wins: Wins, thresholds: Sequence[float], traffic: float | None
    ) -> BacktestRow:
        alpha, p_values = self._settings.alpha, list(map(_given_p, wins.values()))
        lift, false = self._worth(wins)
        if false is None:
            false = self._false_by_p_values(thresholds, len(wins))
        return BacktestRow(
            family=self._family,
            procedure=name,
            alpha=alpha,
            hypotheses=count,
            discoveries=len(wins),
            above_alpha=sum(p > alpha for p in p_values),
            largest_p=max(p_values, default=None),
            min_threshold=min(thresholds),
            max_threshold=max(thresholds),
            **guarantee_of(name)._asdict(),
            wins=len(wins),
            wins_kept=len(wins.keys() & self._uncorrected.keys()),
            false_wins=false,
            adjusted_lift=lift,
            lift_given_up={metric: self._lift[metric] - own for metric, own in lift.items()},
            real_wins=None if false is None else len(wins) - false,
            traffic=traffic,
        )

    def _worth(self, wins: Wins) -> tuple[dict[str, float], float | None]:
        """Return the adjusted lift of each metric with a prior, and the false wins if all have."""
        chosen = {(win.experiment_id, win.variant, win.metric) for win in wins.values()}
        lift, false, valued = {}, 0.0, 0
        for metric, fitted in self._fitted.items():
            rows = self._rows[metric]
            total = fitted.total(
                np.array([(r.experiment_id, r.variant, metric) in chosen for r in rows])
            )
            lift[metric] = total.adjusted
            false, valued = false + total.false, valued + total.results
        return lift, false if valued == len(wins) else None

    def _false_by_p_values(self, thresholds: Sequence[float], wins: int) -> float | None:
        """Estimate the false wins, where each experiment is one bare p-value.

        Each null then passes as often as its threshold.
        """
        rows = [row for claims in self._claims.values() for row in claims]
        is_plain = all(row.effect is None and row.e_value is None for row in rows)
        if not is_plain or len(rows) > len(self._claims):
            return None
        alpha = self._settings.alpha
        at_alpha = false_wins_from_p_values(list(map(_given_p, rows)), alpha)
        usual = float(np.clip(thresholds, 0, 1).mean())
        return None if at_alpha is None else min(at_alpha * usual / alpha, wins)


def _claims(experiment: Experiment, look: Look) -> list[Fact]:
    return [claim.row for claim in experiment.case(look).claims]


def _may_win(row: Fact) -> bool:
    return is_better(row) is not False and not row.doubt


def _given_p(record: Fact | Decision) -> float:
    p_value = record.given_p if isinstance(record, Decision) else record.p_value
    return 1.0 if p_value is None else p_value


def _p_of_gain(row: Fact) -> float:
    if row.doubt:
        return 1.0
    return _given_p(row) if row.effect is None else tails(row)[0]


def _gain(row: Fact) -> float:
    if row.effect is None:
        return math.nan
    return row.effect if row.higher_is_better else -row.effect
