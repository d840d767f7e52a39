"""A night with no Prefect server, and a dry run. The flow takes the same steps, as tasks."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

from fdrflow.domain.summary import Summary
from fdrflow.services.night import Night
from fdrflow.steps.check.suite import check
from fdrflow.steps.decide import decide
from fdrflow.steps.job import Job
from fdrflow.steps.log import count, finish, start
from fdrflow.steps.notify.delivery import notify, preview
from fdrflow.steps.publish import publish
from fdrflow.steps.pull import pull
from fdrflow.steps.record.step import record, unrecorded
from fdrflow.steps.watch import watch


def run_night(job: Job) -> Summary:
    """Run every step. A failure is noted in the summary, and whatever can go on does."""
    night = Night(job)
    if night.once(start):
        pulls = night.for_each_source(pull)
        checked = night.once(check, pulls)
        recorded = night.once(record, pulls, checked) or unrecorded(pulls)
        del pulls
        night.for_each_shard(decide, recorded.held)
        night.once(watch)
        night.once(count, recorded.accepted)
        if job.rehearsal:
            night.once(preview, night.onlooker.show)
            return night.summary
        published = night.once(publish)
        night.for_each_recipient(notify)
        if night.once(finish, night.summary) and published:
            night.once(publish)  # The run's own row.
    return night.summary


@contextmanager
def rehearsed(job: Job) -> Iterator[Job]:
    """Yield the job as a dry run: the real steps, in one transaction that is rolled back."""
    ledger = job.ledger.rehearsal()
    with ledger.write():
        yield replace(job, rehearsal=ledger)
