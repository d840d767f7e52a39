"""The nightly sequence. It is the same with Prefect, without it, and in a dry run."""

from collections.abc import Callable, Collection
from dataclasses import replace
from datetime import UTC, datetime
from typing import TypeVar

from fdrflow.config.secrets import scrub
from fdrflow.domain.escaping import storable
from fdrflow.domain.notices import notice
from fdrflow.domain.summary import Summary
from fdrflow.domain.wording import counted
from fdrflow.services.night import Failed, Step, Steps
from fdrflow.steps.check.suite import Checked, check
from fdrflow.steps.decide import decide_shard, find_shards
from fdrflow.steps.job import Job
from fdrflow.steps.notify import audiences, delivery
from fdrflow.steps.publish import publish
from fdrflow.steps.pull import Pull, pull
from fdrflow.steps.record.record import record
from fdrflow.steps.watch import watch
from fdrstore.ledger import families, intake, runs

_T = TypeVar("_T")


def run_night(job: Job, steps: Steps, show: Callable[[str], None]) -> Summary:
    """Run every step. A failure is noted in the summary, and whatever can go on does."""
    night = _Night(job, steps, show)
    if night.attempt("start", "", _start, job):
        night.decide()
        night.deliver()
    return night.summary


def rehearse_night(job: Job, steps: Steps, show: Callable[[str], None]) -> Summary:
    """Run the real steps in a transaction that is rolled back, and show their digest."""
    ledger = job.ledger.rehearsal()
    with ledger.write():
        night = _Night(replace(job, rehearsal=ledger), steps, show)
        night.decide()
        if preview := delivery.preview(night.job):
            show(preview)
    return night.summary


class _Night:
    def __init__(self, job: Job, steps: Steps, show: Callable[[str], None]) -> None:
        self.job = job
        self.summary = Summary(job.run_id, job.as_of, dry_run=job.rehearsal is not None)
        self._steps = steps
        self._show = show
        self._reported = 0

    def attempt(
        self, name: str, subject: str, function: Callable[..., _T], *args: object
    ) -> _T | None:
        result = self._steps.run(Step(name, subject, function, *args))
        if isinstance(result, Failed):
            self._fail(subject, result.reason)
            return None
        return result

    def decide(self) -> None:
        job, summary = self.job, self.summary
        if job.as_of > job.started_at:
            summary.remarks.append(
                "--as-of is in the future: rows that arrive for the windows it closes will be late"
            )
        accepted, held = self._take_in(self._pull())
        self._decide_families(held)
        self._steps.progress("Checking families and sources")
        results = self.attempt("watch", "the checks on families", watch, job)
        summary.checks += [result.to_dict() for result in results or ()]
        self.attempt("count", "", _count, job, summary, accepted)

    def deliver(self) -> None:
        self._steps.progress("Publishing to the warehouse")
        written = self.attempt("publish", "", publish, self.job)
        self.summary.published = written or 0
        self._report_failures()
        self._steps.progress("Sending digests")
        unreachable = self._notify(None, ())
        if self._report_failures():
            self._notify(audiences.OPERATORS, unreachable)
        if self.attempt("finish", "", _finish, self.job, self.summary) and written is not None:
            self.attempt("publish", "", publish, self.job)  # The run's own row.

    def _pull(self) -> Pull:
        pulled = Pull()
        for source in self.job.config.sources:
            self._steps.progress(f"Reading {source.name}")
            if found := self.attempt("pull", f"source {source.name}", pull, self.job, source):
                pulled.units += found.units
                pulled.gone |= found.gone
                self.summary.remarks += found.remarks
                for failure in found.failures:
                    self._fail("", failure)
        return pulled

    def _take_in(self, pulled: Pull) -> tuple[int, Collection[str]]:
        """Return how many rows now wait in the ledger, and the families to leave undecided."""
        rows = pulled.rows
        self._steps.progress(f"Checking {counted(len(rows), 'row')}")
        checked: Checked | None = self.attempt("check", "the checks", check, self.job, rows)
        if checked is None:
            return 0, {row.family for row in rows}
        self.summary.checks += [result.to_dict() for result in checked.results]
        self.summary.remarks += checked.remarks
        for family, reason in checked.held.items():
            self._fail(f"family {family}", reason)
        self._steps.progress(f"Recording {counted(len(rows), 'row')}")
        recorded = self.attempt("record", "", record, self.job, pulled, checked.held.keys())
        if recorded is None:
            # Closing their windows now would make these rows late when they are read again.
            return 0, {row.family for row in rows}
        self.summary.read, self.summary.rows = len(rows), recorded.rows
        return recorded.accepted, checked.held.keys()

    def _decide_families(self, held: Collection[str]) -> None:
        shards, failures = self.attempt("shard", "", find_shards, self.job, held) or ([], {})
        total, done = sum(map(len, shards)), 0
        steps = [
            Step("decide", counted(len(shard), "family", "families"), decide_shard, self.job, shard)
            for shard in shards
        ]
        self._steps.progress(f"Deciding {counted(total, 'family', 'families')}")
        for shard, result in zip(shards, self._steps.spread(steps), strict=True):
            failures |= (
                dict.fromkeys(shard, result.reason) if isinstance(result, Failed) else result
            )
            done += len(shard)
            self._steps.progress(f"Deciding families: {done:,} of {total:,}")
        for family, reason in sorted(failures.items()):
            self._fail(f"family {family}", reason)

    def _notify(self, topic: str | None, unreachable: Collection[str]) -> set[str]:
        """Return the destinations that failed."""
        owed = self.attempt("address", "", delivery.recipients, self.job, topic) or []
        owed = [recipient for recipient in owed if recipient.destinations.isdisjoint(unreachable)]
        steps = [
            Step("notify", one.label, delivery.deliver, self.job, one, self._show) for one in owed
        ]
        failing = set()
        for recipient, result in zip(owed, self._steps.side_by_side(steps), strict=True):
            if isinstance(result, Failed):
                reason = f"{result.reason.rstrip('.')}. The next run will send it"
                self._fail(f"the digest for {recipient.label}", reason)
                failing |= recipient.destinations
            elif recipient.template != audiences.PRINTED:
                self.summary.digests += result
        return failing

    def _fail(self, subject: str, reason: str) -> None:
        text = storable(scrub(f"{subject}: {reason}" if subject else reason))
        if text not in self.summary.failures:
            self.summary.failures.append(text)

    def _report_failures(self) -> bool:
        new, self._reported = self.summary.failures[self._reported :], len(self.summary.failures)
        return bool(new and self.attempt("alert", "", _owe_operators, self.job, new))


def _start(job: Job) -> bool:
    job.ledger.prepare()
    with job.ledger.write([]) as connection:
        runs.start_run(connection, job.run_id, job.started_at, job.as_of)
    return True


def _count(job: Job, summary: Summary, accepted: int) -> None:
    """Take the figures from the ledger, which is right even if a step was tried twice."""
    with job.ledger.read() as connection:
        summary.verdicts = runs.verdict_counts(connection, job.run_id)
        summary.batches, summary.families = runs.batch_counts(connection, job.run_id)
        summary.warnings = runs.count_warnings(connection, job.run_id)
        summary.still_waiting = sum(families.count_waiting(connection).values())
        decided = max(accepted - intake.count_waiting_from(connection, job.run_id), 0)
    summary.rows.update(decided=decided, waiting=-decided)


def _owe_operators(job: Job, failures: list[str]) -> bool:
    stamp = job.stamp()
    raised = [notice(runs.FAILURE, [job.run_id, text], text) | stamp for text in failures]
    with job.ledger.write([]) as connection:
        audiences.announce(connection, job.config, stamp, runs.add_notices(connection, raised))
    return True


def _finish(job: Job, summary: Summary) -> bool:
    status = "failed" if summary.failures else "completed"
    with job.ledger.write([]) as connection:
        runs.finish_run(connection, job.run_id, datetime.now(UTC), status, summary.to_dict())
    return True
