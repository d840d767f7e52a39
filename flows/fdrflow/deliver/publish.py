"""The publish step, and noticing that the ledger has lost facts which the warehouse holds."""

from collections import defaultdict
from contextlib import ExitStack, nullcontext

from fdrflow.audiences import delivering
from fdrflow.config.databases import open_warehouse
from fdrflow.config.secrets import describe
from fdrflow.job import Job, release_memory
from fdrflow.model.errors import Error, StorageError
from fdrflow.model.summary import Findings
from fdrstore.ledger import outbox, runs


def publish(job: Job) -> Findings:
    """Write what is pending to the warehouse. To write it again after a crash is harmless."""
    with job.ledger.exclusive(outbox.WAREHOUSE), ExitStack() as reading:
        # The entries and the rows come from one state of the ledger, whatever other runs commit.
        connection = reading.enter_context(job.ledger.read())
        entries = outbox.pending(connection, [outbox.WAREHOUSE])
        pending, entry_ids = defaultdict(set), outbox.latest_entry_ids(entries)
        for entry in entries:
            pending[entry.topic].add(entry.reference)
        undelivered = outbox.undelivered_id(connection)
        if undelivered != (runs.mark_of(connection, outbox.JOURNAL) or ""):
            pending[outbox.JOURNAL] = set()
        if not pending:
            return Findings()
        with delivering(job, entries) as receipt, reading:
            stamp = runs.mark_of(connection, outbox.STAMP)
            published = open_warehouse(job.config).publish(
                connection, dict(pending), entry_ids, stamp
            )
            receipt.marks = dict.fromkeys(entry_ids, outbox.DELIVERED) | {
                outbox.STAMP: published.stamp,
                outbox.JOURNAL: undelivered,
            }
    release_memory(published.decisions)
    return Findings(published=published.decisions, remarks=published.repairs)


def publish_if_possible(job: Job) -> str | None:
    """Let the warehouse vouch for a fact at once, or return why the next run must see to that."""
    try:
        publish(job)
    except Error as error:
        return describe(error)
    return None


def refuse_lost_ledger(job: Job) -> None:
    if is_behind(job):
        from fdrstore.warehouse.writer import AHEAD

        raise StorageError(f"{AHEAD}. Nothing was changed or sent")


def is_behind(job: Job) -> bool:
    """Say whether the warehouse holds anything that the ledger has lost.

    If it is away, say no: digests need not wait, and publish reports it. Only a recovery fails.
    """
    ledger = job.ledger
    try:
        warehouse = open_warehouse(job.config)
    except Error:
        if job.reconcile:
            raise
        return False
    if warehouse.is_absent():
        return False  # Reading a ledger that does not exist yet would build one in memory.
    # A publish meanwhile would put the warehouse ahead of our view. A dry run holds every lock.
    with (
        nullcontext() if job.rehearsal else ledger.exclusive(outbox.WAREHOUSE),
        ledger.read() as connection,
    ):
        try:
            return warehouse.is_ahead(connection)
        except StorageError:
            if job.reconcile:
                raise
            return False
