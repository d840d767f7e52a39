"""A night: the one sequence of steps, with its retries, its progress and its log."""

import time
from collections import Counter
from collections.abc import Callable, Collection, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from contextvars import ContextVar, copy_context
from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta
from typing import Any, NamedTuple, TypeVar

from fdrflow import audiences
from fdrflow.audiences import raise_notices
from fdrflow.config.keys import Config
from fdrflow.config.secrets import describe, scrub
from fdrflow.deciding.history import adjust
from fdrflow.deciding.launches import take_launches
from fdrflow.deciding.recovery import recover
from fdrflow.deciding.step import Shard, decide, find_shards, note_changed_metrics
from fdrflow.deciding.watch import watch
from fdrflow.deliver.digest import Digest
from fdrflow.deliver.events import Sender, emit
from fdrflow.deliver.notes import has_pending_notes, write_back
from fdrflow.deliver.notify import Recipient, notify, preview, recipients, whole_digest
from fdrflow.deliver.publish import is_behind, publish, refuse_lost_ledger
from fdrflow.intake.check_step import check
from fdrflow.intake.pull import pull
from fdrflow.intake.record import record, unrecorded
from fdrflow.job import Job, release_memory
from fdrflow.model.errors import UnavailableError, UsageError
from fdrflow.model.notices import notice
from fdrflow.model.summary import Findings, Summary
from fdrflow.model.wording import counted, moment, storable
from fdrflow.read.units import Pull
from fdrflow.reports.publishing import publish_report, queue_report
from fdrstore.ledger import families, notices, runs, standings, turns
from fdrstore.ledger.database import Connection

_T = TypeVar("_T")
_MOST_THREADS = 16
_LONGEST_PAUSE = 30.0
_FURTHEST_AHEAD = timedelta(days=2)
_DOING = {
    "check": "Checking the rows",
    "record": "Recording the rows",
    "watch": "Checking families and sources",
    "publish": "Publishing to the warehouse",
    "publish_report": "Writing the report",
}


def _ignore(told: object) -> None:
    pass


@dataclass(frozen=True)
class RunListener:
    """Whoever wants a run's progress, its printed digests and its summary."""

    progress: Callable[[str], None] = _ignore
    show: Callable[[str], None] = _ignore
    finish: Callable[[Summary], None] = _ignore
    keep_digest: Callable[[Digest], None] | None = None
    """Is called with all of the run's news as one digest."""


current_listener: ContextVar[RunListener | None] = ContextVar("current_listener", default=None)


@contextmanager
def listened_to_by(listener: RunListener) -> Iterator[None]:
    token = current_listener.set(listener)
    try:
        yield
    finally:
        current_listener.reset(token)


class Call(NamedTuple):
    """A step with its arguments. `subject` tells it from the step's other calls."""

    step: Callable[..., Any]
    subject: str
    arguments: tuple[object, ...]


class Failed(NamedTuple):
    reason: str


def failed(error: BaseException) -> Failed:
    return Failed(describe(error))


class StepRunner:
    """Calls steps in this process. One that raises UnavailableError is tried again."""

    def __init__(self, config: Config) -> None:
        self.pauses = [min(2.0**n, _LONGEST_PAUSE) for n in range(config.delivery.attempts - 1)]

    def perform(self, call: Call) -> Any:
        """Return the step's result, or Failed."""
        try:
            for pause in self.pauses:
                with suppress(UnavailableError):
                    return call.step(*call.arguments)
                time.sleep(pause)
            return call.step(*call.arguments)
        except Exception as error:
            return failed(error)

    def spread(self, calls: Sequence[Call]) -> Iterator[Any]:
        """Perform calls that any worker could."""
        return map(self.perform, calls)


class Night:
    """One run. Each step gets the job first; what it finds, or its failure, joins `summary`."""

    def __init__(
        self, job: Job, runner: StepRunner | None = None, listener: RunListener | None = None
    ) -> None:
        self.job = job
        self.summary = Summary(job.run_id, job.as_of, dry_run=job.rehearsal is not None)
        self.listener = listener or current_listener.get() or RunListener()
        self.failed_sources: set[str] = set()
        self._plain = StepRunner(job.config)
        self._runner = runner or self._plain

    def once(self, step: Callable[..., _T], *arguments: object) -> _T | None:
        """Return the step's result, or None if it failed."""
        if doing := _DOING.get(step.__name__):
            self.listener.progress(doing)
        call = Call(step, "", (self.job, *arguments))
        result: _T | None = self._noted(self._runner.perform(call))
        return result

    def for_each_source(self, pull: Callable[..., Pull]) -> list[Pull]:
        pulls = []
        for source in self.job.sources:
            self.listener.progress(f"Reading {source.name}")
            call = Call(pull, f"source {source.name}", (self.job, source))
            pulls.append(self._noted(self._runner.perform(call), call.subject))
            if not pulls[-1] or pulls[-1].failures:
                self.failed_sources.add(source.name)
        return [pulled for pulled in pulls if pulled]

    def for_each_shard(self, decide: Callable[..., Findings], held: Collection[str]) -> None:
        shards: list[Shard] = self.between(find_shards, held) or []
        job = replace(self.job, results=None)  # A worker needs no frame.
        calls = [
            Call(decide, counted(len(shard), "family", "families"), (job, shard))
            for shard in shards
        ]
        total, done = sum(map(len, shards)), 0
        found = Findings()
        self.listener.progress(f"Deciding {counted(total, 'family', 'families')}")
        for shard, result in zip(shards, self._runner.spread(calls), strict=True):
            if isinstance(result, Failed):
                result = Findings(failures=[f"family {name}: {result.reason}" for name in shard])
            found.add(result)
            done += len(shard)
            self.listener.progress(f"Deciding families: {done:,} of {total:,}")
        found.failures.sort()
        self._noted(found)

    def for_each_recipient(self, notify: Callable[..., Findings]) -> None:
        """Send every digest, and then tell the operators of those that could not be sent."""
        self.listener.progress("Sending digests")
        if told := list(self.summary.failures):
            self.between(alert, told)
        unreachable = self._send(notify, None, ())
        if len(self.summary.failures) > len(told):
            self.between(alert, self.summary.failures)
            self._send(notify, audiences.OPERATORS, unreachable)

    def _send(
        self, notify: Callable[..., Findings], topic: str | None, skipped: Collection[str]
    ) -> set[str]:
        """Return the destinations that failed. They go side by side, so none holds another up."""
        pending: list[Recipient] = self.between(recipients, topic) or []
        pending = [recipient for recipient in pending if recipient.destinations.isdisjoint(skipped)]
        calls = [
            Call(notify, recipient.label, (self.job, recipient, self.listener.show))
            for recipient in pending
        ]
        with ThreadPoolExecutor(_MOST_THREADS) as pool:
            futures = [pool.submit(copy_context().run, self._runner.perform, c) for c in calls]
        failing = set()
        for recipient, future in zip(pending, futures, strict=True):
            if isinstance(result := future.result(), Failed):
                result = Failed(f"{result.reason.rstrip('.')}. The next run will send it")
                failing |= recipient.destinations
            self._noted(result, f"the digest for {recipient.label}")
            self._noted(Findings(failures=recipient.refusals))
            failing |= recipient.destinations if recipient.refusals else set()
        return failing

    def between(self, function: Callable[..., Any], *arguments: object) -> Any:
        """Do the bookkeeping between two steps, which is no step of its own."""
        return self._noted(self._plain.perform(Call(function, "", (self.job, *arguments))))

    def _noted(self, result: Any, subject: str = "") -> Any:
        if isinstance(result, Failed):
            self._noted(
                Findings(failures=[f"{subject}: {result.reason}" if subject else result.reason])
            )
            return None
        if isinstance(result, Findings):
            result.failures = [storable(scrub(text)) for text in result.failures]
            self.summary.add(result)
        return result


def run_night(
    job: Job,
    runner: StepRunner | None = None,
    listener: RunListener | None = None,
    send_events: Sender | None = None,
) -> Summary:
    """Run every step. A failure is noted in the summary, and whatever can go on does."""
    night = Night(replace(job, emits_events=True) if send_events else job, runner, listener)
    if started := night.once(start):
        pulls = night.for_each_source(pull)
        checked = night.once(check, pulls)
        recorded = night.once(record, pulls, checked) or unrecorded(pulls)
        is_taken_in = checked and not recorded.held
        # A platform gives an experiment's metrics together, so its own failure hides none.
        tables = {source.name for source in job.sources if not source.api}
        has_unread = bool(tables & night.failed_sources if is_taken_in else tables)
        del pulls, checked
        release_memory(recorded.read)
        night.job = replace(night.job, has_unread=has_unread, undos=started.undos)
        night.for_each_shard(decide, recorded.held)
        if any(source.api for source in job.sources):
            night.once(take_launches)
        night.once(watch, list(night.summary.failures))
        night.once(count)
        if job.rehearsal:
            night.once(preview, night.listener.show)
            return night.summary
        night.once(adjust)
        release_memory(recorded.read)
        published = night.once(publish)
        if send_events:
            night.once(emit, send_events)
        if night.between(has_pending_notes):
            night.once(write_back)
        if night.between(queue_report):
            night.once(publish_report, list(night.summary.failures))
        if night.listener.keep_digest:
            night.between(whole_digest, night.listener.keep_digest)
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


@dataclass(eq=False)
class Started(Findings):
    undos: int = 0


def start(job: Job) -> Started:
    """Check that the run may go ahead, and record its start.

    A run that raises here has touched nothing.
    """
    if job.as_of > job.started_at + _FURTHEST_AHEAD and not job.rehearsal:
        raise UsageError(
            f"--as-of {moment(job.as_of)} is over two days ahead, and would close every running "
            "experiment. Correct it, or add --dry-run"
        )
    if not job.reconcile:
        refuse_lost_ledger(job)
    elif is_behind(job):
        recover(job)
    job.ledger.prepare()
    with job.ledger.write() as connection:
        _refuse_going_back(connection, job)
        runs.start_run(connection, job.run_id, job.started_at, job.as_of)
        note_changed_metrics(connection, job.config)
        undos = runs.count_undos(connection)
    future = "--as-of is in the future: rows that arrive for the windows it closes will be late"
    return Started(undos, remarks=[future] if job.as_of > job.started_at else [])


def _refuse_going_back(connection: Connection, job: Job) -> None:
    epochs = families.current_epochs(connection).values()
    registering = (epoch.family for epoch in epochs if epoch.registers_since)
    for family, last in turns.last_times(connection, registering, job.latest_completion).items():
        # What happened since this run began is no fault of its time.
        if job.as_of < last < job.started_at:
            raise UsageError(
                f"{moment(job.as_of)} is before {family}'s last registration or decision, on "
                f"{moment(last)}. Give a later --as-of, or none"
            )


def count(job: Job) -> Findings:
    """Take the figures from the ledger, which is right even if a step was tried twice."""
    with job.ledger.read() as connection:
        batches, decided_families, discoveries = runs.batch_counts(connection, job.run_id)
        return Findings(
            verdicts=Counter(runs.verdict_counts(connection, job.run_id)),
            batches=batches,
            discoveries=discoveries,
            families=decided_families,
            still_waiting=sum(standings.count_pending(connection, "waiting").values()),
            warnings=notices.warnings(connection, job.run_id),
        )


def alert(job: Job, failures: Sequence[str]) -> None:
    """Queue for the operators a digest of the failures that they have not been told of."""
    raised = [notice(notices.FAILURE, [job.run_id, text], text) for text in failures]
    with job.ledger.write([]) as connection:
        raise_notices(connection, job.config, job.stamp(), raised)


def finish(job: Job, summary: Summary) -> Findings:
    status = "failed" if summary.failures else "completed"
    with job.ledger.write([]) as connection:
        runs.finish_run(connection, job.run_id, datetime.now(UTC), status, summary.to_dict())
    return Findings()
