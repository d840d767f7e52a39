"""The nightly run as a Prefect flow. Deployments run it, and `fdrflow.nightly` calls it."""

import re
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from datetime import UTC, datetime
from functools import partial
from pathlib import Path
from typing import Any, ParamSpec, TypeVar

import prefect
from prefect import Flow, State, Task
from prefect.assets import materialize
from prefect.cache_policies import NO_CACHE
from prefect.runtime import flow_run
from prefect.task_runners import TaskRunner, ThreadPoolTaskRunner

from fdrflow import preflight
from fdrflow.config import secrets
from fdrflow.config.keys import Config
from fdrflow.config.loading import config_path, load_config, project_block
from fdrflow.deliver.publish import publish
from fdrflow.job import Job
from fdrflow.model.errors import Error, StorageError, UnavailableError, UnexpectedError
from fdrflow.model.summary import Summary
from fdrflow.model.wording import printable
from fdrflow.night import (
    Call,
    Failed,
    RunListener,
    StepRunner,
    current_listener,
    failed,
    listened_to_by,
    run_night,
)
from fdrflow.orchestration import assets
from fdrflow.orchestration.outputs import conclude, keep_digest, send_events

_P = ParamSpec("_P")
_T = TypeVar("_T")
_LONGEST_HEAD_START = 60


def _run_name() -> str:
    """Name a run by its project and its day, as in "checkout 2025-03-01"."""
    path = config_path(flow_run.parameters.get("config") or "fdrflow.toml")
    project = project_block(path) or (path.parent.name if path.stem == "fdrflow" else path.stem)
    day = str(flow_run.parameters.get("as_of") or flow_run.scheduled_start_time)[:10]
    return re.sub(r"[^\w .-]", "-", f"{project} {day}")


def as_nightly_flow(function: Callable[_P, _T], **options: Any) -> Flow[_P, _T]:
    """Make a flow of a function that takes `nightly`'s parameters."""
    return Flow(
        function,
        name="fdrflow",
        flow_run_name=_run_name,
        persist_result=False,
        retries=0,
        **options,
    )


class Withheld:
    """An argument that Prefect neither stores nor walks through, looking for futures.

    Prefect stores only the type's name of a parameter that has no `__dict__` to encode. Its own
    `opaque` is a tuple, which it would store, and which Dask would deliver as a plain one.
    """

    __slots__ = ("value",)

    def __init__(self, value: Any) -> None:
        self.value = value


def _perform(withheld: Withheld) -> Any:
    """Make one call of a step. Every task is this function, under its step's name."""
    call: Call = withheld.value
    return _without_secrets(lambda: call.step(*call.arguments))


def _prepared(
    config: Path, as_of: str | datetime | None, reconcile: bool, results: object
) -> tuple[Job, RunListener]:
    """Return the run's job and who hears of its progress, which by default is Prefect's log."""
    # Prefect starts a run some seconds early, and one due at midnight would miss the day's close.
    early = (flow_run.scheduled_start_time - datetime.now(UTC)).total_seconds()
    time.sleep(early if 0 < early < _LONGEST_HEAD_START else 0)
    logger = prefect.get_run_logger()
    listener = current_listener.get() or RunListener(logger.debug, logger.info)
    try:
        prepare = partial(preflight.prepare, as_of=as_of, reconcile=reconcile, results=results)
        job = _without_secrets(lambda: prepare(load_config(config_path(config))))
    except Error as error:
        listener.show(f"Error: {error}")
        raise
    return job, replace(listener, keep_digest=keep_digest)


class Tasks(StepRunner):
    """Performs each of the night's steps as a task."""

    def __init__(self, config: Config) -> None:
        super().__init__(config)
        self._settings, self._config = config.runner, config

    def perform(self, call: Call) -> Any:
        try:
            return self._task(call)(Withheld(call))
        except Exception as error:
            return failed(error)

    def spread(self, calls: Sequence[Call]) -> Iterator[Any]:
        """Decide shards side by side on the task runner, and yield each result or failure."""
        done = 0
        try:
            if calls:
                with self._runner() as runner:
                    futures = [
                        runner.submit(self._task(call), {"withheld": Withheld(call)})
                        for call in calls
                    ]
                    for future in futures:
                        result, done = _resolved(future), done + 1
                        yield result
        except Exception as error:
            name = "the Dask cluster" if self._settings.kind == "dask" else "the task runner"
            yield from [Failed(f"{name} failed: {secrets.describe(error)}")] * (len(calls) - done)

    def _task(self, call: Call) -> Task[..., Any]:
        title = printable(secrets.scrub(f"{call.step.__name__} {call.subject}".strip()))
        makes = assets.published(self._config) if call.step is publish else []
        as_task: Any = partial(materialize, *makes, by="fdrflow") if makes else prefect.task
        task: Task[..., Any] = as_task(
            name=call.step.__name__,
            asset_deps=[*assets.read(self._config)] if makes else None,
            # The name is a template, in which a source's braces would be fields.
            task_run_name=title.replace("{", "{{").replace("}", "}}"),
            retries=len(self.pauses),
            retry_delay_seconds=self.pauses or 0,
            retry_condition_fn=_may_pass,
            cache_policy=NO_CACHE,
            persist_result=False,
        )(_perform)
        return task

    def _runner(self) -> TaskRunner[Any]:
        if self._settings.kind == "threads":
            return ThreadPoolTaskRunner(max_workers=self._settings.shards)
        from prefect_dask.task_runners import DaskTaskRunner

        if self._settings.address:
            return DaskTaskRunner(address=secrets.expand(self._settings.address, secret=True))
        return DaskTaskRunner(cluster_kwargs={"dashboard_address": None})


def _without_secrets(work: Callable[[], _T]) -> _T:
    """Do the work, and keep secrets out of any error, since Prefect stores it."""
    try:
        return work()
    except Exception as error:
        kind = type(error) if isinstance(error, Error) else UnexpectedError
        # A fresh exception keeps the frames, and drops the causes and their texts.
        safe = kind.__new__(kind)
        safe.args = (secrets.describe(error),)
        frames = error.__traceback__
    raise safe.with_traceback(frames)


def _may_pass(task: object, task_run: object, state: State[Any]) -> bool:
    return isinstance(state.data, UnavailableError)


def _resolved(future: Any) -> Any:
    try:
        return future.result()
    except Exception as error:
        return failed(error)


@as_nightly_flow
def nightly(
    config: str | Path = "fdrflow.toml",
    as_of: str | datetime | None = None,
    reconcile: bool = False,
    results: Any = None,
) -> dict[str, Any]:
    """Decide every family's closed windows, and return the run's summary.

    Args:
        config: The path of fdrflow.toml on the machine that runs the flow, or
            prefect-block://fdrflow-project/NAME.
        as_of: Decide the windows that have closed by this time. The default is now.
        reconcile: Read every source in full.
        results: A DataFrame or a path, read beside the configuration's sources.
    """
    results = results.value if isinstance(results, Withheld) else results
    job, listener = _prepared(Path(config), as_of, reconcile, results)
    summary = run_night(job, Tasks(job.config), listener, send_events)
    listener.finish(summary)
    return conclude(job, summary)


def run_flow(config: Path, as_of: str | None, reconcile: bool, listener: RunListener) -> Summary:
    """Run the flow for the command line, or raise StorageError if Prefect could not."""
    finished: list[Summary] = []
    try:
        with listened_to_by(replace(listener, finish=finished.append)):
            state = nightly(str(config_path(config)), as_of, reconcile, return_state=True)
        trouble = None if state.is_completed() else secrets.scrub(state.message or str(state.name))
    except Exception as error:  # Steps raise nothing, so this is between Prefect and its server.
        trouble = secrets.describe(error)
    if not finished:
        raise StorageError(
            f"Prefect could not run the flow: {trouble}\n"
            "Check its server and your access to it, or pass --direct to run without it"
        )
    [summary] = finished
    if trouble and not summary.failures:
        summary.failures.append(f"the work is done, but Prefect did not record it: {trouble}")
    return summary
