"""What the shipped changes are worth. See docs/impact.md."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from datetime import date, datetime
from functools import cached_property

import numpy as np

import fdrcore
from fdrcore.shrinkage import FEWEST_RESULTS, AdjustedEffects, Total, adjust_effects
from fdrflow.config.databases import open_ledger
from fdrflow.config.keys import Config
from fdrflow.deciding.standings import assessed
from fdrflow.job import parse_as_of
from fdrflow.model.errors import UsageError
from fdrflow.model.metrics import is_unstated
from fdrflow.model.names import stored_name
from fdrflow.model.reasons import Reason
from fdrflow.model.records import Epoch
from fdrflow.model.settings import Settings
from fdrflow.model.standing import Assessment
from fdrflow.model.verdicts import Verdict
from fdrflow.model.wording import counted, suggestion
from fdrstore.ledger import evidence, families
from fdrstore.ledger.database import Connection
from fdrstore.ledger.history import Measurement, measurements_of

Doubted = dict[tuple[str, str, str], tuple[Reason, ...]]
"""What speaks against a family's ships, by their experiment, variant and metric."""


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

    def total(self, chosen: Sequence[int]) -> Total | None:
        if self.obstacle(chosen) or self._fitted is None:
            return None
        mask = np.zeros(len(self.rows), dtype=np.bool_)
        mask[list(chosen)] = True
        return self._fitted.total(mask)

    def adjusted(self, place: int) -> float:
        """Return one result's adjusted effect, which is NaN where there is an `obstacle`."""
        return float(self._fitted.adjusted[place]) if self._fitted else math.nan

    @cached_property
    def _fitted(self) -> AdjustedEffects | None:
        effects = np.array([row.effect for row in self.rows], dtype=np.float64)
        return adjust_effects(effects, [self._two_sided_p(row) for row in self.rows])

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
    settings = {epoch.epoch: Settings(**epoch.settings) for epoch in epochs if epoch.settings}
    return by_metric(measurements_of(connection, epochs[0].family, metric), settings)


def _is_trusted(row: Measurement) -> bool:
    # Not knowing which way a metric should go casts no doubt on how far it went.
    return not row.doubt or is_unstated(row.doubt)


@dataclass(frozen=True)
class Impact:
    """One family's shipped changes on one metric. Sums are in the metric's own units."""

    family: str
    metric: str
    shipped: int
    effect_sum: float | None
    adjusted_sum: float | None
    adjusted_low: float | None
    adjusted_high: float | None
    results: int
    """All that the family has on the metric, shipped or not."""
    note: str | None


def impact(
    config: Config, family: str | None = None, since: str | date | None = None
) -> list[Impact]:
    start = None if since is None else parse_as_of(since, config, "--since")
    with open_ledger(config).read() as connection:
        epochs = epochs_by_family(connection)
        if family is not None:
            known = {*epochs, *config.families}
            if stored_name(family) not in known:
                raise UsageError(f"no family {family!r} has decisions{suggestion(family, known)}")
            epochs = {
                name: theirs for name, theirs in epochs.items() if name == stored_name(family)
            }
        doubted = doubted_ships(
            assessed(connection, config, evidence.keys_with_verdicts(connection))
        )
        return [
            impact_of(name, history, *shipped_in(history, doubted[name], start))
            for name in sorted(epochs)
            for history in stored_histories(connection, epochs[name]).values()
        ]


def epochs_by_family(connection: Connection) -> dict[str, list[Epoch]]:
    found = defaultdict(list)
    for epoch in families.all_epochs(connection):
        found[epoch.family].append(epoch)
    return dict(found)


def doubted_ships(found: Iterable[Assessment]) -> dict[str, Doubted]:
    by_family: dict[str, Doubted] = defaultdict(dict)
    for assessment in found:
        for one, why in assessment.doubted:
            if one.verdict == Verdict.SHIP:
                by_family[one.family][one.experiment_id, one.variant, one.metric] = why
    return by_family


def shipped_in(
    history: MetricHistory, doubted: Doubted, start: datetime | None = None
) -> tuple[list[int], int]:
    """Return the places of the ships that stand, and how many others are to be reconsidered."""
    ships = {
        place: (row.experiment_id, row.variant, row.metric) in doubted
        for place, row in enumerate(history.rows)
        if row.shipped and (start is None or row.completed_at >= start)
    }
    return [place for place, in_doubt in ships.items() if not in_doubt], sum(ships.values())


def impact_of(family: str, history: MetricHistory, shipped: Sequence[int], left_out: int) -> Impact:
    rows = [history.rows[place] for place in shipped]
    total, obstacle = history.total(shipped), history.obstacle(shipped)
    one_scale = len({row.higher_is_better for row in rows}) < 2
    notes = [obstacle] if obstacle else list(_cautions(rows))
    if rows and one_scale and not rows[0].higher_is_better:
        notes.insert(0, "lower is better")
    if left_out:
        notes.insert(0, f"{counted(left_out, 'ship')} to reconsider left out")
    return Impact(
        family=family,
        metric=history.rows[0].metric,
        shipped=len(rows),
        effect_sum=math.fsum(row.effect or 0 for row in rows) if one_scale else None,
        adjusted_sum=total.adjusted if total else None,
        adjusted_low=total.low if total else None,
        adjusted_high=total.high if total else None,
        results=len(history.rows),
        note="; ".join(notes) or None,
    )


def _cautions(shipped: Sequence[Measurement]) -> Iterator[str]:
    if bounds := sum(row.p_is_bound for row in shipped):
        yield (
            f"{counted(bounds, 'shipped p-value is', 'shipped p-values are')} only a bound, "
            "which makes the estimate rougher"
        )
    if rivals := sum(n > 1 for n in Counter(row.experiment_id for row in shipped).values()):
        yield (
            f"{counted(rivals, 'experiment')} shipped several arms, and all are added although "
            "you may launch only one"
        )
