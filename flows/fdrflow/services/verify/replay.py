"""Deciding an epoch again from its stored p-values."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from datetime import datetime
from itertools import groupby
from typing import Any

import sqlalchemy as sa

import fdrcore
from fdrcore.combining import COMBINATIONS
from fdrflow.config.settings import Settings
from fdrflow.domain.advance import standing
from fdrflow.domain.batches import run_procedure
from fdrflow.domain.hypotheses import combined_id, hypothesis_id, order_of_testing
from fdrflow.domain.verdicts import verdict
from fdrflow.domain.windows import window_of
from fdrflow.domain.wording import quoted, row_name
from fdrstore.bulk import Record
from fdrstore.ledger import history

# Sums are taken in another order on another processor or NumPy.
_TOLERANCE = 1e-9


@dataclass
class Replay:
    epoch: Record
    decisions: int = 0
    differences: list[str] = field(default_factory=list)
    """In decisions and batches, which nothing can mend."""
    state_differences: list[str] = field(default_factory=list)
    standing: Record = field(default_factory=dict)
    """The epoch's columns as they should be."""


def replay(connection: sa.Connection, epoch: Record) -> Replay:
    result = Replay(epoch)
    place = f"{epoch['family']}, epoch {epoch['epoch']}"
    try:
        settings = Settings(**epoch["settings"])
        procedure = fdrcore.create(settings.procedure, **settings.params)
        differences = list(_replay_batches(connection, result, settings, procedure))
    except (TypeError, ValueError) as error:
        result.differences.append(f"{place}: it cannot be replayed: {error}")
        return result
    result.differences = [f"{place}, {text}" for text in differences]
    result.state_differences = [
        f"{place}: its stored state is not what the replay gives"
        if key == "state"
        else f"{place}: {_difference(key, epoch[key], value)}"
        for key, value in result.standing.items()
        if not _agrees(epoch[key], value)
    ]
    return result


def _replay_batches(
    connection: sa.Connection, result: Replay, settings: Settings, procedure: fdrcore.Procedure
) -> Iterator[str]:
    key = result.epoch["family"], result.epoch["epoch"]
    summaries = {row["batch"]: row for row in history.batches_in_order(connection, *key)}
    stored = history.decisions_in_order(connection, *key)
    number, previous_start = 0, None
    for number, (_, rows) in enumerate(groupby(stored, lambda row: row["batch"]), 1):
        batch = list(rows)
        result.decisions += len(batch)
        combined = settings.combine != "none"
        members = history.members_of(connection, (row["decision_id"] for row in batch if combined))
        for row, expected in zip(batch, _expected(batch, number, procedure), strict=True):
            expected |= _identity(row, settings, members.get(row["decision_id"], []))
            name = quoted(row_name(row))
            for text in _differences(row, expected):
                yield f"{name} (decision {row['decision_id']}): {text}"
        start: datetime = batch[0]["window_start"]
        if batch != sorted(batch, key=order_of_testing) or start < (previous_start or start):
            yield f"batch {number}: it was not tested in order of completion"
        previous_start = start
        found = sum(row["discovery"] for row in batch)
        summary = {"tests": len(batch), "discoveries": found, "budget": procedure.budget}
        for text in _differences(summaries.pop(number, {}), summary | {"window_start": start}):
            yield f"batch {number}: {text}"
    yield from (f"batch {missing}: its decisions are missing" for missing in summaries)
    result.standing = standing(procedure, number)


def _expected(batch: list[Record], number: int, procedure: fdrcore.Procedure) -> Iterator[Record]:
    first = procedure.tests + 1
    outcome = run_procedure(procedure, batch)
    for index, row in enumerate(batch):
        expected = {
            "sequence": first + index,
            "batch": number,
            "level": float(outcome.levels[index]),
            "threshold": float(outcome.thresholds[index]),
            "discovery": bool(outcome.rejected[index]),
            "procedure": procedure.name,
            "alpha": procedure.alpha,
        }
        yield expected | {"verdict": verdict(row | expected)}


def _identity(row: Record, settings: Settings, members: list[Record]) -> Record:
    """Return what follows from a decision's names and time."""
    names = row["family"], row["experiment_id"]
    expected: Record
    if settings.combine == "none":
        expected = {"decision_id": hypothesis_id(*names, row["variant"], row["metric"], "primary")}
    else:
        p_values = [member["p_value"] for member in members]
        combined = COMBINATIONS[settings.combine](p_values) if members else None
        expected = {"decision_id": combined_id(*names), "p_value": combined}
    if settings.batch != "run" and not row["late"]:
        expected["window_start"] = window_of(row["completed_at"], settings, None)[0]
    return expected


def _differences(stored: Record, expected: Record) -> list[str]:
    return [
        _difference(key, stored.get(key), value)
        for key, value in expected.items()
        if not _agrees(stored.get(key), value)
    ]


def _difference(key: str, stored: object, expected: object) -> str:
    return f"{key} is {stored} and the replay gives {expected}"


def _agrees(stored: Any, expected: Any) -> bool:
    if isinstance(expected, float) and isinstance(stored, int | float):
        return math.isclose(stored, expected, rel_tol=_TOLERANCE)
    if isinstance(expected, dict) and isinstance(stored, dict):
        return stored.keys() == expected.keys() and all(
            _agrees(stored[k], expected[k]) for k in stored
        )
    if isinstance(expected, list) and isinstance(stored, list):
        return len(stored) == len(expected) and all(map(_agrees, stored, expected))
    return bool(stored == expected)
