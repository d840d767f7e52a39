"""The steps that keep the log of runs: start, count, alert and finish."""

from collections import Counter
from collections.abc import Sequence
from datetime import UTC, datetime

import sqlalchemy as sa

from fdrflow.domain.errors import UsageError
from fdrflow.domain.notices import notice
from fdrflow.domain.summary import Findings, Summary
from fdrflow.domain.wording import moment
from fdrflow.steps import recovery
from fdrflow.steps.job import Job
from fdrflow.steps.memory import release_memory
from fdrflow.steps.notify.audiences import raise_notices
from fdrstore.ledger import families, intake, notices, registrations, runs


def start(job: Job) -> Findings:
    """A run that raises here has touched nothing."""
    if not job.reconcile:
        recovery.refuse_lost_ledger(job)
    job.ledger.prepare()
    if job.reconcile:
        recovery.mark_what_was_announced(job)
    with job.ledger.write([]) as connection:
        _refuse_going_back(connection, job)
        runs.start_run(connection, job.run_id, job.started_at, job.as_of)
    future = "--as-of is in the future: rows that arrive for the windows it closes will be late"
    return Findings(remarks=[future] if job.as_of > job.started_at else [])


def _refuse_going_back(connection: sa.Connection, job: Job) -> None:
    for family in registrations.first_times(connection):
        last = registrations.last_time(connection, family)
        # What happened since this run began is no fault of its time.
        if last and job.as_of < last < job.started_at:
            raise UsageError(
                f"{moment(job.as_of)} is before {family}'s last registration or decision, on "
                f"{moment(last)}. Give a later --as-of, or none"
            )


def count(job: Job, accepted: int) -> Findings:
    """Take the figures from the ledger, which is right even if a step was tried twice."""
    release_memory(accepted)
    with job.ledger.read() as connection:
        batches, decided_families = runs.batch_counts(connection, job.run_id)
        decided = max(accepted - intake.count_waiting_from(connection, job.run_id), 0)
        return Findings(
            rows=Counter(decided=decided, waiting=-decided),
            verdicts=Counter(runs.verdict_counts(connection, job.run_id)),
            batches=batches,
            families=decided_families,
            still_waiting=sum(families.count_waiting(connection).values()),
            warnings=notices.warnings(connection, job.run_id),
        )


def alert(job: Job, failures: Sequence[str]) -> None:
    """Owe the operators a digest of the failures that they have not been told of."""
    raised = [notice(notices.FAILURE, [job.run_id, text], text) for text in failures]
    with job.ledger.write([]) as connection:
        raise_notices(connection, job.config, job.stamp(), raised)


def finish(job: Job, summary: Summary) -> Findings:
    status = "failed" if summary.failures else "completed"
    with job.ledger.write([]) as connection:
        runs.finish_run(connection, job.run_id, datetime.now(UTC), status, summary.to_dict())
    return Findings()
