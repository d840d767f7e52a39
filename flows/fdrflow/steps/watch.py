"""The watch step: checks on whole families and sources. They warn, and hold nothing back."""

from collections.abc import Iterable, Iterator
from datetime import datetime

import numpy as np

from fdrflow.domain import tally
from fdrflow.domain.notices import notice
from fdrflow.domain.standing import trouble
from fdrflow.domain.wording import moment
from fdrflow.steps.check import engine
from fdrflow.steps.check.engine import Result
from fdrflow.steps.job import Job
from fdrflow.steps.notify.audiences import announce
from fdrstore.bulk import Record
from fdrstore.ledger import families, intake, runs

_ENOUGH_FOR_A_SHARE = 20
_ENOUGH_FOR_ROUNDING = 5
_WINNERS_ONLY = 0.9


def watch(job: Job) -> list[Result]:
    with job.ledger.read() as connection:
        epochs = [e for e in families.current_epochs(connection).values() if e["tests"]]
        newest = intake.newest_by_source(connection)
    results, raised = _validate(job, epochs, newest) if epochs or newest else ([], [])
    raised += _troubles(epochs)
    if raised:
        with job.ledger.write() as connection:
            stamp = job.stamp()
            new = runs.add_notices(connection, (flag | stamp for flag in raised))
            announce(connection, job.config, stamp, new)
    return results


def _validate(
    job: Job, epochs: list[Record], newest: dict[str, datetime]
) -> tuple[list[Result], list[Record]]:
    sources = [source for source in job.config.sources if source.name in newest]
    ages = [
        (job.as_of - newest[source.name]).total_seconds() / 86_400 / source.stale_after_days
        for source in sources
    ]
    # One table holds both: sources first, then families, each with nulls in the other's columns.
    no_source, no_family = [None] * len(sources), [None] * len(epochs)
    columns = {
        "source_is_fresh": [*ages, *no_family],
        "p_values_are_precise": [*no_source, *map(_coarseness, epochs)],
        "not_only_winners": [*no_source, *map(_share_significant, epochs)],
    }
    limits = (1, 1, _WINNERS_ONLY)
    results = stale, coarse, winners = engine.validate(
        {name: np.array(values, dtype=float) for name, values in columns.items()},
        [engine.between(name, None, limit) for name, limit in zip(columns, limits, strict=True)],
    )
    return results, [
        *(_stale(sources[i].name, newest[sources[i].name]) for i in stale.unexpected),
        *(_coarse(epochs[i - len(sources)]) for i in coarse.unexpected),
        *(_winners_only(epochs[i - len(sources)]) for i in winners.unexpected),
    ]


def _step(epoch: Record) -> float:
    return tally.rounding_step(epoch["tally"], trust_finest=epoch["tests"] >= _ENOUGH_FOR_ROUNDING)


def _coarseness(epoch: Record) -> float | None:
    return _step(epoch) / epoch["next_threshold"] if epoch["next_threshold"] > 0 else None


def _share_significant(epoch: Record) -> float | None:
    enough = epoch["tests"] >= _ENOUGH_FOR_A_SHARE
    return tally.recent_share_significant(epoch["tally"]) if enough else None


def _stale(source: str, newest: datetime) -> Record:
    return notice(
        "stale",
        [source, newest.timestamp()],
        f"The source {source} looks stale: its newest experiment completed at {moment(newest)}. "
        "Check the export that feeds it, or raise its `stale_after_days`.",
    )


def _coarse(epoch: Record) -> Record:
    return notice(
        "coarse",
        [epoch["epoch"], _step(epoch)],
        f"p-values are rounded to {_step(epoch):g}, too coarsely for the threshold of "
        f"{epoch['next_threshold']:.3g}, so rounding can make or cost a discovery. "
        "Export them in full.",
        family=epoch["family"],
    )


def _winners_only(epoch: Record) -> Record:
    return notice(
        "winners_only",
        epoch["epoch"],
        f"{_share_significant(epoch):.0%} of recent p-values are at or under {tally.SIGNIFICANT}, "
        "which suggests that only winners are being reported. The guarantee needs every "
        "completed experiment, whatever its result.",
        family=epoch["family"],
    )


def _troubles(epochs: Iterable[Record]) -> Iterator[Record]:
    for epoch in epochs:
        if found := trouble(epoch):
            yield notice(found.kind, epoch["epoch"], found.text, family=epoch["family"])
