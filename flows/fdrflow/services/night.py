"""Performing a night's steps: retries, progress, and going on past a failure."""

import time
from collections.abc import Callable, Collection, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from contextvars import ContextVar, copy_context
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeVar

from fdrflow.config.model import Config
from fdrflow.config.secrets import describe, scrub
from fdrflow.domain.escaping import storable
from fdrflow.domain.summary import Findings, Summary
from fdrflow.domain.wording import counted
from fdrflow.steps import log
from fdrflow.steps.decide import Shard, find_shards
from fdrflow.steps.job import Job
from fdrflow.steps.notify import audiences, delivery
from fdrflow.steps.pull import Pull
from fdrstore.errors import UnavailableError

_T = TypeVar("_T")
_MOST_THREADS = 16
_LONGEST_PAUSE = 30.0
_DOING = {
    "check": "Checking the rows",
    "record": "Recording the rows",
    "watch": "Checking families and sources",
    "publish": "Publishing to the warehouse",
}


def _ignore(told: object) -> None:
    pass


@dataclass(frozen=True)
class Onlooker:
    """Whoever wants a run's progress, its printed digests and its summary."""

    progress: Callable[[str], None] = _ignore
    show: Callable[[str], None] = _ignore
    finish: Callable[[Summary], None] = _ignore


onlooker: ContextVar[Onlooker | None] = ContextVar("onlooker", default=None)


@contextmanager
def watched_by(watching: Onlooker) -> Iterator[None]:
    token = onlooker.set(watching)
    try:
        yield
    finally:
        onlooker.reset(token)


class Call(NamedTuple):
    """A step with its arguments. `subject` tells it from the step's other calls."""

    step: Callable[..., Any]
    subject: str
    arguments: tuple[object, ...]


class Failed(NamedTuple):
    reason: str


def failed(error: BaseException) -> Failed:
    return Failed(describe(error))


class Performer:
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
        self, job: Job, performer: Performer | None = None, watching: Onlooker | None = None
    ) -> None:
        self.job = job
        self.summary = Summary(job.run_id, job.as_of, dry_run=job.rehearsal is not None)
        self.onlooker = watching or onlooker.get() or Onlooker()
        self._plain = Performer(job.config)
        self._performer = performer or self._plain

    def once(self, step: Callable[..., _T], *arguments: object) -> _T | None:
        """Return the step's result, or None if it failed."""
        if doing := _DOING.get(step.__name__):
            self.onlooker.progress(doing)
        call = Call(step, "", (self.job, *arguments))
        result: _T | None = self._noted(self._performer.perform(call))
        return result

    def for_each_source(self, pull: Callable[..., Pull]) -> list[Pull]:
        pulls = []
        for source in self.job.sources:
            self.onlooker.progress(f"Reading {source.name}")
            call = Call(pull, f"source {source.name}", (self.job, source))
            pulls.append(self._noted(self._performer.perform(call), call.subject))
        return [pulled for pulled in pulls if pulled]

    def for_each_shard(self, decide: Callable[..., Findings], held: Collection[str]) -> None:
        shards: list[Shard] = self._between(find_shards, held) or []
        job = replace(self.job, results=None)  # A worker needs no frame.
        calls = [
            Call(decide, counted(len(one), "family", "families"), (job, one)) for one in shards
        ]
        total, done = sum(map(len, shards)), 0
        failures: list[str] = []
        self.onlooker.progress(f"Deciding {counted(total, 'family', 'families')}")
        for shard, result in zip(shards, self._performer.spread(calls), strict=True):
            whole = isinstance(result, Failed)
            failures += (
                [f"family {name}: {result.reason}" for name in shard] if whole else result.failures
            )
            done += len(shard)
            self.onlooker.progress(f"Deciding families: {done:,} of {total:,}")
        self._noted(Findings(failures=sorted(failures)))

    def for_each_recipient(self, notify: Callable[..., Findings]) -> None:
        """Send every digest, and then tell the operators of those that could not be sent."""
        self.onlooker.progress("Sending digests")
        if told := list(self.summary.failures):
            self._between(log.alert, told)
        unreachable = self._send(notify, None, ())
        if len(self.summary.failures) > len(told):
            self._between(log.alert, self.summary.failures)
            self._send(notify, audiences.OPERATORS, unreachable)

    def _send(
        self, notify: Callable[..., Findings], topic: str | None, skipped: Collection[str]
    ) -> set[str]:
        """Return the destinations that failed. They go side by side, so none holds another up."""
        owed: list[delivery.Recipient] = self._between(delivery.recipients, topic) or []
        owed = [one for one in owed if one.destinations.isdisjoint(skipped)]
        calls = [Call(notify, one.label, (self.job, one, self.onlooker.show)) for one in owed]
        with ThreadPoolExecutor(_MOST_THREADS) as pool:
            futures = [pool.submit(copy_context().run, self._performer.perform, c) for c in calls]
        failing = set()
        for recipient, future in zip(owed, futures, strict=True):
            if isinstance(result := future.result(), Failed):
                result = Failed(f"{result.reason.rstrip('.')}. The next run will send it")
                failing |= recipient.destinations
            self._noted(result, f"the digest for {recipient.label}")
        return failing

    def _between(self, function: Callable[..., Any], *arguments: object) -> Any:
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
