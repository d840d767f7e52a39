"""Verifying the whole ledger and warehouse, and rebuilding what can be derived."""

import gc
import math
import multiprocessing
import os
from collections.abc import Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, field, fields, replace
from datetime import UTC, datetime
from itertools import repeat
from typing import Any

from fdrflow.admin import warehouse_copy
from fdrflow.config.databases import open_ledger
from fdrflow.config.keys import Config
from fdrflow.config.settings import rules_in_force
from fdrflow.deciding.nights import FamilyState
from fdrflow.deciding.replay import History, Replay, histories, replay
from fdrflow.deciding.step import have_metrics_changed, refresh
from fdrflow.deliver.publish import publish_if_possible
from fdrflow.job import Job
from fdrflow.model.actions import take_action
from fdrflow.model.errors import FamilyError, StorageError
from fdrflow.model.experiment import experiments_in
from fdrflow.model.records import Batch, Decision, Entry, Epoch, TurnKind
from fdrflow.model.standing import standing_of
from fdrflow.model.wording import quoted
from fdrstore.bulk import pieces
from fdrstore.ledger import facts, families, outbox, standings, turns
from fdrstore.ledger.database import Connection

# Sums are taken in another order on another processor or NumPy.
_TOLERANCE = 1e-9
_TESTS_PER_WORKER = 10_000
_MOST_WORKERS = 4
_Made = Batch | Entry | Decision
_SETTLED = ("verdict", "variant", "reconsider", "p_value", "threshold", "action", "is_open")


@dataclass
class Audit:
    decisions: int = 0
    ledger: list[str] = field(default_factory=list)
    """Differences in decisions, entries and batches, which only a backup can mend."""
    state: list[str] = field(default_factory=list)
    """Differences in budgets and standings, which can be derived again."""
    mended_epochs: list[Epoch] = field(default_factory=list)
    warehouse: warehouse_copy.CopyDifferences = field(
        default_factory=warehouse_copy.CopyDifferences
    )


def audit(config: Config) -> Audit:
    """Compare everything. A large ledger's families are shared out among a few processes."""
    shares, found = _shares(config), Audit()
    if len(shares) < 2:
        return replace(_audit_families(config), warehouse=warehouse_copy.compare(config))
    spawning = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(len(shares), spawning, gc.set_threshold, gc.get_threshold()) as pool:
        parts = pool.map(_audit_families, repeat(config), shares)
        found.warehouse = warehouse_copy.compare(config)
        for part in parts:
            found.decisions += part.decisions
            found.ledger += part.ledger
            found.state += part.state
    return found


def _shares(config: Config) -> list[Sequence[str]]:
    """Return the families for each process, or nothing where one process should take them all."""
    ledger = open_ledger(config)
    if not ledger.is_current():
        return []  # Each reading would migrate it afresh, under a lock for which the others wait.
    with ledger.read() as connection:
        tests = sum(epoch.tests for epoch in families.current_epochs(connection).values())
        names = turns.families_with_turns(connection)
    workers = min(tests // _TESTS_PER_WORKER, os.cpu_count() or 1, _MOST_WORKERS, len(names))
    return list(pieces(names, math.ceil(len(names) / workers))) if workers else []


def _audit_families(config: Config, names: Sequence[str] = ()) -> Audit:
    with open_ledger(config).read() as connection:
        return _audit_ledger(connection, config, names)


def rebuild_warehouse(config: Config) -> None:
    with open_ledger(config).read() as connection:
        _refuse_if_damaged(_audit_ledger(connection, config))
    warehouse_copy.rebuild(config)


def rebuild_state(config: Config) -> None:
    """Write each budget as its replay gives it, and derive every standing afresh."""
    job = Job(config, datetime.now(UTC))
    job.ledger.prepare()
    with job.ledger.write() as connection:
        _refuse_if_damaged(found := _audit_ledger(connection, config))
        families.save_epochs(connection, found.mended_epochs)
        facts.mark_stale(connection, facts.keys_by_family(connection))
        refresh(job, connection, job.stamp())
        # A standing that was lost cannot say which run had published it.
        outbox.queue_for_warehouse(connection, outbox.EVERYTHING, [job.run_id], job.started_at)
    publish_if_possible(job)


def _refuse_if_damaged(found: Audit) -> None:
    if found.ledger:
        raise StorageError(
            "the ledger's own decisions differ from their replay, so nothing was rebuilt from "
            "them. Run `fdrflow verify` to see which, and restore the ledger from a backup"
        )


def _audit_ledger(connection: Connection, config: Config, only: Sequence[str] = ()) -> Audit:
    found = Audit()
    # The next run derives these standings afresh in any case.
    stale, are_all_stale = facts.count_stale(connection), have_metrics_changed(connection, config)
    for history in histories(connection, only or turns.families_with_turns(connection)):
        try:
            replayed = replay(history)
        except (FamilyError, KeyError, TypeError, ValueError) as error:
            found.ledger.append(f"{history.family}: it cannot be replayed: {error}")
            continue
        found.decisions += len({decision.decision_id for decision in history.decisions})
        found.ledger += (f"{history.family}, {text}" for text in _wrong_records(history, replayed))
        stored = {epoch.epoch: epoch for epoch in history.epochs}
        for epoch in replayed.epochs:
            if texts := list(_wrong_state(stored.get(epoch.epoch), epoch)):
                found.state += (f"{epoch.family}, epoch {epoch.epoch}: {text}" for text in texts)
                found.mended_epochs.append(epoch)
        if not (are_all_stale or history.family in stale or found.ledger):
            found.state += _wrong_standings(connection, config, replayed)
    return found


def _wrong_standings(connection: Connection, config: Config, replayed: Replay) -> Iterator[str]:
    """Compare what each standing asks of people. Its wording may be an earlier release's."""
    epoch, keys = replayed.epochs[-1], replayed.dossiers.keys()
    family = epoch.family
    rules = rules_in_force(config, family, epoch)
    experiments = [
        experiment
        for dossier in replayed.dossiers.values()
        for experiment in experiments_in(dossier, family, rules)
    ]
    state, stored = FamilyState(epoch, rules, experiments), standings.by_names(connection, keys)
    actions = {(a.family, a.experiment_id): a for a in standings.actions_on(connection, keys)}
    for experiment in experiments:
        names = family, experiment.experiment_id
        derived = standing_of(experiment, state.threshold_of(experiment), datetime.now(UTC))
        if derived is None or (experiment.decision and experiment.decision.is_migrated):
            continue
        subject = f"{family}, the standing of {quoted(experiment.experiment_id)}"
        if names not in stored:
            yield f"{subject}: it is missing"
            continue
        take_action(derived, actions.get(names))
        # One that a night may still change also depends on the time of the last run.
        compared = ["is_pending"] if derived.is_pending or not experiment.decision else _SETTLED
        yield from (f"{subject}: {text}" for text in _differences(stored[names], derived, compared))


def _wrong_records(history: History, replayed: Replay) -> Iterator[str]:
    migrated = {turn.tick for turn in history.turns if turn.kind == TurnKind.MIGRATED}
    every: list[_Made] = [*history.decisions, *history.entries, *history.batches]
    stored = {_key(record): record for record in every if record.turn not in migrated}
    for outcome in replayed.outcomes:
        made: list[_Made] = [
            *outcome.decisions.values(),
            *outcome.entries.values(),
            *outcome.batches,
        ]
        for record in made:
            if (found := stored.pop(_key(record), None)) is None:
                yield f"{_named(record)}: it is missing"
            else:
                yield from (f"{_named(record)}: {text}" for text in _differences(found, record))
    yield from (f"{_named(record)}: the replay does not give it" for record in stored.values())


def _key(record: _Made) -> tuple[object, ...]:
    if isinstance(record, Batch):
        return record.epoch, record.batch
    if isinstance(record, Decision):
        return record.turn, record.decision_id
    return record.turn, record.registration_id


def _named(record: _Made) -> str:
    if isinstance(record, Batch):
        return f"epoch {record.epoch}, batch {record.batch}"
    if isinstance(record, Entry):
        return f"the plan or registration of {quoted(record.experiment_id)}"
    return f"epoch {record.epoch}, {quoted(record.experiment_id)} (decision {record.decision_id})"


def _wrong_state(stored: Epoch | None, expected: Epoch) -> Iterator[str]:
    if stored is None:
        yield "it is missing"
        return
    if not _agrees(stored.state, expected.state):
        yield "its stored state is not what the replay gives"  # It is too long to show.
    yield from _differences(stored, replace(expected, state=stored.state))


def _differences(stored: Any, expected: Any, names: Sequence[str] = ()) -> Iterator[str]:
    if stored == expected:
        return
    for name in names or [column.name for column in fields(stored)]:
        ours, replayed = getattr(stored, name), getattr(expected, name)
        if not _agrees(ours, replayed):
            yield f"{name} is {ours} and the replay gives {replayed}"


def _agrees(stored: Any, expected: Any) -> bool:
    if isinstance(expected, float) and isinstance(stored, int | float):
        return math.isclose(stored, expected, rel_tol=_TOLERANCE, abs_tol=1e-300)
    if isinstance(expected, dict) and isinstance(stored, dict):
        return stored.keys() == expected.keys() and all(
            _agrees(stored[k], expected[k]) for k in stored
        )
    if isinstance(expected, list | tuple) and isinstance(stored, list | tuple):
        return len(stored) == len(expected) and all(map(_agrees, stored, expected))
    return bool(stored == expected)
