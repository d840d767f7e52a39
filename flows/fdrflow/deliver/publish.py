"""The publish step, and noticing that the ledger has lost decisions which the warehouse holds."""

from collections import defaultdict
from contextlib import ExitStack, nullcontext

from fdrflow.audiences import paying
from fdrflow.config.databases import open_warehouse
from fdrflow.job import Job, release_memory
from fdrflow.model.errors import StorageError
from fdrflow.model.summary import Findings
from fdrflow.model.wording import counted
from fdrstore.ledger import outbox, runs

_ANNOUNCED = {"decisions": "decision_id", "quarantine": "quarantine_id", "revisions": "revision_id"}


def publish(job: Job) -> Findings:
    """After a crash, writing the same decisions again is harmless."""
    with job.ledger.exclusive(outbox.WAREHOUSE), ExitStack() as reading:
        # The debts and the rows come from one state of the ledger, whatever other runs commit.
        connection = reading.enter_context(job.ledger.read())
        entries = outbox.owed(connection, [outbox.WAREHOUSE])
        if not entries:
            return Findings()
        owed = defaultdict(set)
        for entry in entries:
            owed[entry.topic].add(entry.reference)
        with paying(job, entries), reading:
            published = open_warehouse(job.config).publish(connection, owed)
    release_memory(published.decisions)
    return Findings(published=published.decisions, remarks=published.repairs)


def refuse_lost_ledger(job: Job) -> None:
    if lost := lost_runs(job):
        raise StorageError(
            f"the warehouse holds decisions of {counted(len(lost), 'run')} that this ledger does "
            "not know, so the ledger was lost, replaced or restored from an old backup. Nothing "
            "was decided or sent. Put the right ledger back. If it is gone, run `fdrflow run "
            "--reconcile` and then `fdrflow verify --rebuild-warehouse`"
        )


def lost_runs(job: Job) -> set[str]:
    """Return none if the warehouse is away: digests need not wait, and publish reports it."""
    ledger = job.ledger
    if open_warehouse(job.config).is_absent():
        return set()  # Reading a ledger that does not exist yet would build one in memory.
    # A publish meanwhile would put the warehouse ahead of our view. A dry run holds every lock.
    with (
        nullcontext() if job.rehearsal else ledger.exclusive(outbox.WAREHOUSE),
        ledger.read() as connection,
    ):
        try:
            return open_warehouse(job.config).foreign_runs(connection)
        except StorageError:
            return set()


def mark_what_was_announced(job: Job) -> None:
    """Keep out of digests and events whatever the warehouse holds, unless its verdict changes."""
    if not lost_runs(job):
        return
    with job.ledger.read() as connection:
        known = runs.finished_ids(connection)
    for table, key in _ANNOUNCED.items():
        rows = (row for row in open_warehouse(job.config).rows(table) if row["run_id"] not in known)
        heard = {row[key]: row.get("verdict") or "" for row in rows if row[key]}
        with job.ledger.write() as connection:
            runs.leave_marks(connection, heard)
