"""The decide step: plan and commit a shard of families, under their locks."""

from collections import defaultdict
from collections.abc import Collection

import sqlalchemy as sa

from fdrflow.config.secrets import describe
from fdrflow.config.settings import settings_for
from fdrflow.domain.advance import Plan, plan_family
from fdrflow.domain.errors import FamilyError
from fdrflow.steps.job import Job
from fdrflow.steps.notify.audiences import announce
from fdrstore.bulk import Record
from fdrstore.errors import StorageError, UnavailableError
from fdrstore.ledger import families, outbox
from fdrstore.ledger.database import family_lock

Failures = dict[str, str]
"""Why each of some families was not decided."""


def find_shards(job: Job, held: Collection[str]) -> tuple[list[list[str]], Failures]:
    """Group the families that have waiting rows, and name those whose settings changed."""
    with job.ledger.read() as connection:
        waiting = families.count_waiting(connection)
        epochs = families.current_epochs(connection)
    failures = {}
    for family, epoch in epochs.items():
        if epoch["settings"] and family not in waiting:
            try:
                settings_for(job.config, family, epoch["settings"])
            except FamilyError as error:
                failures[family] = str(error)
    shards = defaultdict(list)
    for family in sorted(waiting.keys() - set(held)):
        # By lock, so that one run's shards never wait for each other.
        shards[family_lock(family) % job.config.runner.shards].append(family)
    return list(shards.values()), failures


def decide_shard(job: Job, names: list[str]) -> Failures:
    try:
        with job.ledger.write(names) as connection:
            return _decide(job, connection, names)
    except UnavailableError:
        raise
    except StorageError as error:
        if len(names) == 1:
            return {names[0]: str(error)}
    # The database refused some family's rows, and the others must not go down with it.
    middle = len(names) // 2
    return decide_shard(job, names[:middle]) | decide_shard(job, names[middle:])


def _decide(job: Job, connection: sa.Connection, names: list[str]) -> Failures:
    stamp = job.stamp()
    epochs = families.epochs_with_state(connection, names)
    rows = families.waiting_rows(connection, names)
    waiting, companions = defaultdict(list), defaultdict(list)
    for row in rows:
        waiting[row["family"]].append(row)
    for row in families.companions(connection, {row["experiment_key"] for row in rows}):
        companions[row["experiment_id"]].append(row)
    plans, failures = [], {}
    for family, theirs in waiting.items():
        epoch = epochs.get(family) or families.new_epoch(family, stamp["decided_at"])
        try:
            settings = settings_for(job.config, family, epoch["settings"])
            if plan := plan_family(epoch, settings, theirs, companions, job.as_of, stamp):
                plans.append(plan)
        except Exception as error:  # Even a fault of ours is only this family's failure.
            failures[family] = describe(error)
    if plans:
        _apply(job, connection, plans, stamp)
    return failures


def _apply(job: Job, connection: sa.Connection, plans: list[Plan], stamp: Record) -> None:
    decisions = [decision for plan in plans for decision in plan.decisions]
    families.save_epochs(connection, [plan.epoch for plan in plans])
    families.add_decisions(
        connection,
        [batch for plan in plans for batch in plan.batches],
        decisions,
        [member for plan in plans for member in plan.members],
    )
    for table in ("decisions", "batches"):
        outbox.owe_warehouse(connection, table, [job.run_id], stamp["decided_at"])
    announce(connection, job.config, stamp, decisions)
