"""Deciding an epoch again from its stored p-values."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from datetime import datetime
from itertools import groupby
from typing import Any, TypeVar

import fdrcore
from fdrflow.deciding.advance import add_intervals
from fdrflow.deciding.budget import Budget
from fdrflow.deciding.hypotheses import combine, lone, window_of
from fdrflow.model.names import Direction, combined_id, hypothesis_id
from fdrflow.model.records import (
    Batch,
    Decision,
    Epoch,
    Hypothesis,
    Member,
    Registration,
    order_of_testing,
)
from fdrflow.model.settings import Settings
from fdrflow.model.verdicts import verdict_of
from fdrflow.model.wording import quoted, row_name
from fdrstore.ledger import history, registrations
from fdrstore.ledger.database import Connection

# Sums are taken in another order on another processor or NumPy.
_TOLERANCE = 1e-9
_R = TypeVar("_R", Batch, Decision, Epoch, Registration)


@dataclass
class Replay:
    epoch: Epoch
    """As it should be."""
    decisions: int = 0
    differences: list[str] = field(default_factory=list)
    """In decisions and batches, which nothing can mend."""
    state_differences: list[str] = field(default_factory=list)


def replay(connection: Connection, epoch: Epoch) -> Replay:
    result = Replay(epoch)
    place = f"{epoch.family}, epoch {epoch.epoch}"
    try:
        differences = list(_replay_batches(connection, result, Settings(**epoch.settings or {})))
    except (TypeError, ValueError) as error:
        result.differences.append(f"{place}: it cannot be replayed: {error}")
        return result
    result.differences = [f"{place}, {text}" for text in differences]
    # A procedure's state is too long to show.
    but_for_state = replace(result.epoch, state=epoch.state, harm_state=epoch.harm_state)
    texts = list(_differences(epoch, but_for_state))
    if any(_differences(but_for_state, result.epoch)):
        texts.insert(0, "its stored state is not what the replay gives")
    result.state_differences = [f"{place}: {text}" for text in texts]
    return result


def _replay_batches(connection: Connection, result: Replay, settings: Settings) -> Iterator[str]:
    budget, key = Budget.fresh(settings), (result.epoch.family, result.epoch.epoch)
    summaries = {one.batch: one for one in history.batches_in_order(connection, *key)}
    stored = history.decisions_in_order(connection, *key)
    started: dict[int, fdrcore.Started] = {}
    decided_places: dict[str, int | None] = {}
    number = 0
    previous_start: datetime | None = None
    for number, (_, rows) in enumerate(groupby(stored, lambda row: row.batch), 1):
        batch = list(rows)
        result.decisions += len(batch)
        decided_places.update((row.decision_id, row.place) for row in batch if settings.register)
        wholes = (combined_id(row.family, row.experiment_id) for row in batch if settings.combined)
        members = history.members_of(connection, wholes)
        _start(budget, summaries[number].places if number in summaries else 0, started)
        for row, expected in zip(
            batch, _replayed(batch, number, budget, settings, members), strict=True
        ):
            for text in _differences(row, expected):
                yield f"{quoted(row_name(row))} (decision {row.decision_id}): {text}"
        start = batch[0].window_start
        if batch != sorted(batch, key=order_of_testing) or start < (previous_start or start):
            yield f"batch {number}: it was not tested in order of completion"
        previous_start = start
        if summary := summaries.pop(number, None):
            for text in _differences(summary, _summed(summary, batch, budget)):
                yield f"batch {number}: {text}"
        else:
            yield f"batch {number}: it is missing"
    yield from (f"batch {missing}: its decisions are missing" for missing in summaries)
    registered = registrations.of_family(connection, key[0]) if settings.register else []
    registered = [one for one in registered if one.epoch == key[1]]
    _start(budget, max([result.epoch.places, *(one.place or 0 for one in registered)]), started)
    yield from _registrations(registered, started, decided_places)
    places = budget.gains.tests if settings.fixes_thresholds else 0
    result.epoch = replace(budget.saved_in(result.epoch, number), places=places)


def _registrations(
    registered: Sequence[Registration],
    started: Mapping[int, fdrcore.Started],
    decided_places: Mapping[str, int | None],
) -> Iterator[str]:
    """Check each fixed threshold, and that registrations and decisions name one another."""
    for one in registered:
        name = f"the registration of {quoted(row_name(one))}"
        if one.place:
            _, level, threshold = started.get(one.place, (None, None, None))
            for text in _differences(one, replace(one, level=level, threshold=threshold)):
                yield f"{name}: {text}"
        if one.decision_id is None:
            continue
        if one.decision_id not in decided_places:
            yield f"{name}: its decision {one.decision_id} is missing"
        elif decided_places[one.decision_id] != one.place:
            yield f"{name}: its decision was not judged against its threshold"
    closed = {one.decision_id for one in registered}
    for decision_id, place in decided_places.items():
        if place is not None and decision_id not in closed:
            yield f"decision {decision_id}: the registration that fixed its threshold is missing"


def _start(budget: Budget, places: int, started: dict[int, fdrcore.Started]) -> None:
    """Fix thresholds, as the registrations did, until so many tests have started."""
    while budget.gains.tests < places:
        one = budget.start()
        started[one.position] = one


def _replayed(
    batch: Sequence[Decision],
    number: int,
    budget: Budget,
    settings: Settings,
    members: Mapping[str, list[Member]],
) -> list[Decision]:
    hypotheses = [_hypothesis(row, settings, members) for row in batch]
    first, replayed = budget.tests + 1, []
    # The stored p-values are tested, so that one damaged member does not spoil every later level.
    tested = budget.test(
        [
            replace(one, result=row, place=row.place)
            for one, row in zip(hypotheses, batch, strict=True)
        ]
    )
    for sequence, (row, hypothesis, outcome) in enumerate(
        zip(batch, hypotheses, tested, strict=True), first
    ):
        on_time = settings.batch != "run" and not row.late
        expected = replace(
            row,
            **outcome._asdict(),
            decision_id=hypothesis.id,
            p_value=hypothesis.result.p_value,
            direction=hypothesis.direction,
            sequence=sequence,
            batch=number,
            procedure=settings.procedure,
            alpha=settings.alpha,
            window_start=window_of(row.completed_at, settings, None)[0]
            if on_time
            else row.window_start,
            effect_low=None,
            effect_high=None,
        )
        expected.verdict = verdict_of(expected)
        replayed.append(expected)
    add_intervals(replayed, settings)
    return replayed


def _hypothesis(
    row: Decision, settings: Settings, members: Mapping[str, list[Member]]
) -> Hypothesis:
    """Return what follows from a decision's names, its sign and its members."""
    if not settings.combined:
        key = hypothesis_id(row.family, row.experiment_id, row.variant, row.metric, "primary")
        found = list(lone(key, row, settings))
    elif theirs := members.get(combined_id(row.family, row.experiment_id)):
        found = list(combine(theirs, settings))
    else:
        raise ValueError(f"the rows that were combined for {quoted(row.experiment_id)} are missing")
    return found[-1] if row.direction == Direction.WORSE else found[0]


def _summed(summary: Batch, batch: Sequence[Decision], budget: Budget) -> Batch:
    return replace(
        summary,
        window_start=batch[0].window_start,
        tests=len(batch),
        discoveries=sum(row.discovery for row in batch),
        budget=budget.gains.budget,
        harm_budget=budget.harm_budget,
    )


def _differences(stored: _R, expected: _R) -> Iterator[str]:
    # An interval's near end is a difference of nearly equal numbers, so it is as exact as they are.
    effect = abs(getattr(stored, "effect", None) or 0)
    for name in (one.name for one in fields(stored)) if stored != expected else ():
        ours, theirs = getattr(stored, name), getattr(expected, name)
        if not _agrees(ours, theirs, effect * _TOLERANCE if name.startswith("effect_") else 0):
            yield f"{name} is {ours} and the replay gives {theirs}"


def _agrees(stored: Any, expected: Any, slack: float = 0) -> bool:
    if isinstance(expected, float) and isinstance(stored, int | float):
        return math.isclose(stored, expected, rel_tol=_TOLERANCE, abs_tol=slack)
    if isinstance(expected, dict) and isinstance(stored, dict):
        same_keys = stored.keys() == expected.keys()
        return same_keys and all(_agrees(stored[key], expected[key]) for key in stored)
    if isinstance(expected, list) and isinstance(stored, list):
        return len(stored) == len(expected) and all(map(_agrees, stored, expected))
    return bool(stored == expected)
