"""Cutting a file's rows into batches, and deciding them."""

from collections import defaultdict
from collections.abc import Iterator
from datetime import UTC, datetime

import fdrcore
from fdrflow.config.settings import Settings
from fdrflow.domain.batches import decide_batch, hypotheses_of
from fdrflow.domain.errors import UsageError
from fdrflow.domain.hypotheses import order_of_testing
from fdrflow.domain.windows import closed_windows
from fdrflow.reading.cells import is_empty
from fdrflow.reading.numbers import parse_count, parse_number
from fdrflow.services.history import History
from fdrstore.bulk import Record

_END_OF_TIME = datetime(9999, 1, 1, tzinfo=UTC)


def decide_family(history: History, family: str, settings: Settings) -> list[Record]:
    """Decide one family from a fresh budget. `stopped` is as it stood after a decision's batch."""
    procedure = fdrcore.create(settings.procedure, **settings.params)
    hypotheses = hypotheses_of(history.families[family], settings.combine, history.companions)
    decisions = []
    try:
        conflicts = _conflicts(history, hypotheses, procedure)
        batches = [(None, hypotheses)] if conflicts else _batches(history, hypotheses, settings)
        for number, (start, batch) in enumerate(batches, 1):
            decided = decide_batch(procedure, batch, history.companions, **conflicts)
            shared = {"batch": number, "window_start": start, "stopped": procedure.stopped}
            decisions += [decision | shared for decision in decided]
    except ValueError as error:
        raise UsageError(f"{history.config.sources[0].path}: {error}") from None
    return decisions


def _conflicts(history: History, hypotheses: list[Record], procedure: fdrcore.Procedure) -> Record:
    """Return the lags or decision times, where the file has them and the procedure takes them."""
    given = [name for name in procedure.conflict_keywords if name in history.columns]
    if given and (history.counts or len(history.families) > 1):
        raise ValueError(
            f"{given[0]} counts positions, so every row must be a valid test of one family"
        )
    found: Record = {name: [] for name in given}
    for name in given:
        for row in hypotheses:
            try:
                found[name].append(int(parse_count(row[name], ".")))
            except ValueError as error:
                raise ValueError(f"{row['position']}: {name} {error}") from None
    return found


def _batches(
    history: History, hypotheses: list[Record], settings: Settings
) -> Iterator[tuple[datetime | None, list[Record]]]:
    dated = "completed_at" in history.columns
    if history.follows_batch_column:
        ordered = sorted(hypotheses, key=order_of_testing) if dated else hypotheses
        yield from ((None, batch) for batch in _by_batch_column(ordered))
    elif dated:
        windows = closed_windows(hypotheses, settings, None, _END_OF_TIME)
        yield from ((window.start, window.hypotheses) for window in windows)
    else:
        yield None, hypotheses


def _by_batch_column(hypotheses: list[Record]) -> list[list[Record]]:
    """Return numbered batches in numerical order, and named ones in order of appearance."""
    batches = defaultdict(list)
    for row in hypotheses:
        name = str(row["batch"]).strip()
        if is_empty(row["batch"]):
            raise ValueError(f"{row['position']}: batch is missing")
        batches[name].append(row)
    try:
        return [batches[name] for name in sorted(batches, key=lambda name: parse_number(name, "."))]
    except ValueError:
        return list(batches.values())
