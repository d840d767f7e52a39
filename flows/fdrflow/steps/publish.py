"""The publish step: paying what the outbox owes to the warehouse."""

from collections import defaultdict

from fdrflow.config.databases import open_warehouse
from fdrflow.config.secrets import describe
from fdrflow.steps.job import Job
from fdrstore.ledger import outbox


def publish(job: Job) -> int:
    """Return the number of decisions written. After a crash, writing them again is harmless."""
    with job.ledger.exclusive(outbox.WAREHOUSE):
        entries = []
        try:
            with job.ledger.read() as connection:
                entries = outbox.owed(connection, [outbox.WAREHOUSE])
                owed = defaultdict(set)
                for entry in entries:
                    owed[entry["topic"]].add(entry["reference"])
                written = open_warehouse(job.config).publish(connection, owed) if owed else 0
        except Exception as error:
            if entries:
                with job.ledger.write([]) as connection:
                    outbox.note_failure(connection, entries, describe(error))
            raise
        with job.ledger.write([]) as connection:
            outbox.remove(connection, entries)
    return written
