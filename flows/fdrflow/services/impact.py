"""What the shipped changes are worth. See docs/impact.md."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import date, datetime

import sqlalchemy as sa

from fdrflow.config.databases import open_ledger
from fdrflow.config.model import Config
from fdrflow.domain.errors import UsageError
from fdrflow.domain.hypotheses import name_key
from fdrflow.domain.wording import counted, suggestion
from fdrflow.services.metric_history import MetricHistory, stored_histories
from fdrflow.steps.job import parse_as_of
from fdrstore.ledger import families
from fdrstore.ledger.measurements import Measurement
from fdrstore.records import Epoch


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
    start = None if since is None else _start(since, config)
    with open_ledger(config).read() as connection:
        epochs = epochs_by_family(connection)
        if family is not None:
            known = {*epochs, *config.families}
            if name_key(family) not in known:
                raise UsageError(f"no family {family!r} has decisions{suggestion(family, known)}")
            epochs = {name: theirs for name, theirs in epochs.items() if name == name_key(family)}
        return [
            impact_of(name, history, shipped_in(history, start))
            for name in sorted(epochs)
            for history in stored_histories(connection, epochs[name]).values()
        ]


def epochs_by_family(connection: sa.Connection) -> dict[str, list[Epoch]]:
    found = defaultdict(list)
    for epoch in families.all_epochs(connection):
        found[epoch.family].append(epoch)
    return dict(found)


def shipped_in(history: MetricHistory, start: datetime | None = None) -> list[int]:
    return [
        place
        for place, row in enumerate(history.rows)
        if row.shipped and (start is None or row.completed_at >= start)
    ]


def impact_of(family: str, history: MetricHistory, shipped: Sequence[int]) -> Impact:
    rows = [history.rows[place] for place in shipped]
    total, obstacle = history.total(shipped), history.obstacle(shipped)
    one_scale = len({row.higher_is_better for row in rows}) < 2
    notes = [obstacle] if obstacle else list(_cautions(rows))
    if rows and one_scale and not rows[0].higher_is_better:
        notes.insert(0, "lower is better")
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


def _start(since: str | date, config: Config) -> datetime:
    try:
        return parse_as_of(since, config)
    except UsageError as error:
        raise UsageError(str(error).replace("--as-of", "--since", 1)) from None
