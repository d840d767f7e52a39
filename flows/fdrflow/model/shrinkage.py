"""One metric's history, and what it says of the luck in any choice of its results."""

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from datetime import datetime
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fdrcore.shrinkage import FEWEST_RESULTS, AdjustedEffects, Total, adjust_effects
from fdrflow.model.facts import date_of
from fdrflow.model.metrics import is_unstated
from fdrflow.model.names import name_key
from fdrflow.model.records import Fact


class Measurement(NamedTuple):
    """One arm's result on one primary metric."""

    experiment_id: str
    variant: str
    metric: str
    completed_at: datetime
    effect: float | None
    relative_effect: float | None
    higher_is_better: bool
    p_is_bound: bool
    two_sided_p: float | None
    """None if its figures are in doubt, or come from an e-value."""
    is_e_value: bool = False


def measurement_of(row: Fact, experiment_id: str) -> Measurement:
    """Return what a row measured, for fitting the prior.

    A bound stands for its p-value: to drop it would take the winners out of the prior.
    """
    # Not knowing which way a metric should go casts no doubt on how far it went.
    is_trusted = not row.doubt or is_unstated(row.doubt)
    two_sided_p = None
    if is_trusted and row.e_value is None and row.p_value is not None:
        tail = min(row.p_value, 1 - row.p_value) if row.sides else row.p_value
        # "0.000" is no proof of an effect that is measured exactly.
        two_sided_p = min(max(tail, row.p_step / 2) * (2 if row.sides else 1), 1.0)
    return Measurement(
        experiment_id,
        row.variant,
        row.metric,
        date_of(row),
        row.effect,
        row.relative_effect,
        row.higher_is_better,
        row.p_is_bound,
        two_sided_p,
        is_e_value=row.e_value is not None,
    )


class MetricHistory:
    """All of a family's results on one metric. They are chosen by their places in `rows`."""

    def __init__(self, rows: Sequence[Measurement]) -> None:
        self.rows = rows

    def obstacle(self, chosen: Sequence[int]) -> str | None:
        """Say why these results have no adjusted sum, if they have none."""
        rows = [self.rows[place] for place in chosen]
        if len({row.higher_is_better for row in rows}) > 1:
            return (
                "the results disagree on whether higher is better, so they may be different "
                "metrics; give each metric a name of its own"
            )
        if any(row.is_e_value for row in rows or self.rows):
            return "an e-value does not say how precisely an effect was measured"
        if any(row.effect is None or row.two_sided_p is None for row in rows):
            return "an effect is missing or in doubt"
        if self._fitted is None:
            return (
                f"too few results: an estimate needs {FEWEST_RESULTS} on the metric that have a "
                "p-value and an effect other than 0"
            )
        return None

    def total(self, chosen: Sequence[int], *, relative: bool = False) -> Total | None:
        """Add up some results with their luck taken out, unless there is an `obstacle`."""
        fitted = self._fitted_relative if relative else self._fitted
        if self.obstacle(chosen) or fitted is None:
            return None
        mask = np.zeros(len(self.rows), dtype=np.bool_)
        mask[list(chosen)] = True
        return fitted.total(mask)

    def adjusted(self, place: int, *, relative: bool = False) -> float | None:
        """Return one result's effect with its luck taken out, if the history allows that."""
        fitted = self._fitted_relative if relative else self._fitted
        found = float(fitted.adjusted[place]) if fitted else math.nan
        return None if math.isnan(found) else found

    @cached_property
    def _fitted(self) -> AdjustedEffects | None:
        return self._fit([row.effect for row in self.rows])

    @cached_property
    def _fitted_relative(self) -> AdjustedEffects | None:
        return self._fit([row.relative_effect for row in self.rows])

    def _fit(self, effects: list[float | None]) -> AdjustedEffects | None:
        p_values = np.array([row.two_sided_p for row in self.rows], dtype=np.float64)
        return adjust_effects(np.array(effects, dtype=np.float64), p_values)


def by_metric(rows: Iterable[Measurement]) -> dict[str, MetricHistory]:
    """Return each metric's history, by the key of its name."""
    metrics = defaultdict(list)
    for row in rows:
        metrics[name_key(row.metric)].append(row)
    return {metric: MetricHistory(metrics[metric]) for metric in sorted(metrics)}
