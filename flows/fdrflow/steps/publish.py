"""The publish step: paying what the outbox owes to the warehouse."""

from collections import defaultdict

from fdrflow.config.databases import open_warehouse
from fdrflow.domain.summary import Findings
from fdrflow.steps.job import Job
from fdrflow.steps.paying import paying
from fdrstore.ledger import outbox


def publish(job: Job) -> Findings:
    """After a crash, writing the same decisions again is harmless."""
    with job.ledger.exclusive(outbox.WAREHOUSE):
        with job.ledger.read() as connection:
            entries = outbox.owed(connection, [outbox.WAREHOUSE])
        owed = defaultdict(set)
        for entry in entries:
            owed[entry.topic].add(entry.reference)
        with paying(job, entries), job.ledger.read() as connection:
            written = open_warehouse(job.config).publish(connection, owed) if owed else 0
    return Findings(published=written)
