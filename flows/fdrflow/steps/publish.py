"""The publish step: paying what the outbox owes to the warehouse."""

from collections import defaultdict
from contextlib import ExitStack

from fdrflow.config.databases import open_warehouse
from fdrflow.domain.summary import Findings
from fdrflow.steps.job import Job
from fdrflow.steps.memory import release_memory
from fdrflow.steps.paying import paying
from fdrstore.ledger import outbox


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
