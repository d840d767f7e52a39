"""One metric's history, and what it says of the luck in any choice of its results."""

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property

import numpy as np
from fdrstore.ledger.history import Measurement, measurements_of

import fdrcore
from fdrcore.shrinkage import FEWEST_RESULTS, AdjustedEffects, Total, adjust_effects
from fdrflow.model.metrics import is_unstated
from fdrflow.model.records import Epoch
from fdrflow.model.settings import Settings
from fdrstore.ledger.database import Connection


class MetricHistory:
    """Results are chosen by their places in `rows`. `settings` has each epoch's."""

    def __init__(self, rows: Sequence[Measurement], settings: Mapping[int, Settings]) -> None:
        self.rows = rows
        self._one_sided = {n for n, one in settings.items() if one.alternative != "two-sided"}
        self._on_e_values = {
            n for n, one in settings.items() if fdrcore.lookup(one.procedure).takes_e_values
        }

    def obstacle(self, chosen: Sequence[int]) -> str | None:
        """Say why these results have no adjusted sum, if they have none."""
        rows = [self.rows[place] for place in chosen]
        if len({row.higher_is_better for row in rows}) > 1:
            return (
                "the results disagree on whether higher is better, so they may be different "
                "metrics; give each metric a name of its own"
            )
        if any(row.epoch in self._on_e_values for row in rows or self.rows):
            return "an e-value does not say how precisely an effect was measured"
        if any(row.effect is None or not _is_trusted(row) for row in rows):
            return "an effect is missing or in doubt"
        if self._fitted is None:
            return (
                f"too few results: an estimate needs {FEWEST_RESULTS} on the metric that have a "
                "p-value and an effect other than 0"
            )
        return None

    def total(self, chosen: Sequence[int], *, relative: bool = False) -> Total | None:
        fitted = self._fitted_relative if relative else self._fitted
        if self.obstacle(chosen) or fitted is None:
            return None
        mask = np.zeros(len(self.rows), dtype=np.bool_)
        mask[list(chosen)] = True
        return fitted.total(mask)

    def adjusted(self, place: int) -> float:
        """Return one result's adjusted effect, which is NaN where there is an `obstacle`."""
        return float(self._fitted.adjusted[place]) if self._fitted else math.nan

    @cached_property
    def _fitted(self) -> AdjustedEffects | None:
        return self._fit([row.effect for row in self.rows])

    @cached_property
    def _fitted_relative(self) -> AdjustedEffects | None:
        return self._fit([row.relative_effect for row in self.rows])

    def _fit(self, effects: list[float | None]) -> AdjustedEffects | None:
        p_values = [self._two_sided_p(row) for row in self.rows]
        return adjust_effects(np.array(effects, dtype=np.float64), p_values)

    def _two_sided_p(self, row: Measurement) -> float:
        """A bound stands for its p-value: to drop it would take the winners out of the prior."""
        if row.epoch in self._on_e_values or not _is_trusted(row):
            return math.nan
        one_sided = row.epoch in self._one_sided
        tail = min(row.p_value, 1 - row.p_value) if one_sided else row.p_value
        # "0.000" is no proof of an effect that is measured exactly.
        return min(max(tail, row.p_step / 2) * (2 if one_sided else 1), 1.0)


def by_metric(
    rows: Iterable[Measurement], settings: Mapping[int, Settings]
) -> dict[str, MetricHistory]:
    metrics = defaultdict(list)
    for row in rows:
        metrics[row.metric].append(row)
    return {metric: MetricHistory(metrics[metric], settings) for metric in sorted(metrics)}


def stored_histories(
    connection: Connection, epochs: Sequence[Epoch], metric: str | None = None
) -> dict[str, MetricHistory]:
    """Take all the epochs of one family: a restart renews the budget, and not the effects."""
    return by_metric(measurements_of(connection, epochs[0].family, metric), settings_of(epochs))


def settings_of(epochs: Iterable[Epoch]) -> dict[int, Settings]:
    return {epoch.epoch: Settings(**epoch.settings) for epoch in epochs if epoch.settings}


def _is_trusted(row: Measurement) -> bool:
    # Not knowing which way a metric should go casts no doubt on how far it went.
    return not row.doubt or is_unstated(row.doubt)
