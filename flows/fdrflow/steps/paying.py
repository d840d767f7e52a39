"""The receipt for outbox entries, whichever destination they are owed to."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from fdrflow.config.secrets import describe
from fdrflow.steps.job import Job
from fdrstore.ledger import outbox
from fdrstore.records import OutboxEntry


@contextmanager
def paying(job: Job, entries: Sequence[OutboxEntry]) -> Iterator[None]:
    """Remove the entries if the block ends well; otherwise they stay, with the reason."""
    try:
        yield
    except Exception as error:
        with job.ledger.write([]) as connection:
            outbox.note_failure(connection, entries, describe(error))
        raise
    with job.ledger.write([]) as connection:
        outbox.remove(connection, entries)
