"""Giving a ledger that was lost or rolled back all that the warehouse's journal has."""

from contextlib import nullcontext

from fdrflow.config.databases import open_warehouse
from fdrflow.deciding.replay import histories, replay
from fdrflow.job import Job
from fdrflow.model.errors import StorageError
from fdrflow.model.wording import counted
from fdrstore.ledger import facts, families, outbox, runs, turns
from fdrstore.ledger.database import Connection


def recover(job: Job) -> None:
    """Reload the record and replay it, in one transaction. The run's decide step does the rest.

    Standings, notices, revisions and the quarantine come back as they were published, so deriving
    them afresh tells nobody anything twice.

    Raises:
        StorageError: The result could differ from the ledger that was lost. Nothing is changed.
    """
    warehouse = open_warehouse(job.config)
    # Before any upgrade, since the release that wrote the warehouse may be needed.
    warehouse.check_journal()
    job.ledger.prepare()
    with (
        nullcontext() if job.rehearsal else job.ledger.exclusive(outbox.WAREHOUSE),
        job.ledger.write() as connection,
    ):
        if not warehouse.is_ahead(connection):
            return  # Another run has recovered it meanwhile.
        _refuse_own_history(connection, warehouse.run_ids())
        published = warehouse.reload(connection)
        _replay_all(connection)
        if differing := published ^ turns.conclusive_verdicts(connection):
            raise StorageError(
                "a replay of the warehouse's journal changes "
                f"{counted(len({key for key, *_ in differing}), 'verdict')}, so nothing was "
                "recovered. Recover with the release of fdrflow that made them"
            )
        facts.mark_stale(connection, facts.keys_by_family(connection))
        # The lost ledger may have had rows pending for the other tables.
        outbox.queue_for_warehouse(connection, outbox.EVERYTHING, [job.run_id], job.started_at)


def _refuse_own_history(connection: Connection, published: set[str]) -> None:
    """Refuse a ledger with runs that the warehouse lacks, as both have spent the same budget."""
    own = runs.with_effects(connection) - published
    if not own:
        return
    verdicts = sum(sum(runs.verdict_counts(connection, run_id).values()) for run_id in own)
    raise StorageError(
        f"this ledger went on while the warehouse was away, for {counted(len(own), 'run')} and "
        f"{counted(verdicts, 'decision')}, and the two histories cannot be joined. Nothing was "
        "changed. Tell people that those verdicts are void (`fdrflow decisions` lists them), put "
        "this ledger aside, restore the backup again or start with none, and run `fdrflow run "
        "--reconcile`. Then give again any command, or file, that came in that time"
    )


def _replay_all(connection: Connection) -> None:
    for history in histories(connection, turns.families_with_turns(connection)):
        replayed = replay(history)
        families.save_epochs(connection, replayed.epochs)
        turns.add_made(
            connection,
            [batch for outcome in replayed.outcomes for batch in outcome.batches],
            [entry for outcome in replayed.outcomes for entry in outcome.entries.values()],
            [made for outcome in replayed.outcomes for made in outcome.decisions.values()],
        )
