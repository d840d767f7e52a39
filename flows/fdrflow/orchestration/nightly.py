"""The nightly run as a Prefect flow. Deployments name `fdrflow.orchestration.nightly.nightly`."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

from prefect import Flow, State, Task, flow, get_run_logger, states
from prefect.artifacts import create_markdown_artifact
from prefect.cache_policies import NO_CACHE
from prefect.task_runners import TaskRunner, ThreadPoolTaskRunner

from fdrflow.config import secrets
from fdrflow.config.loading import load_config
from fdrflow.config.model import Config
from fdrflow.domain.errors import EXPLAINED
from fdrflow.domain.escaping import printable
from fdrflow.domain.summary import Summary
from fdrflow.domain.wording import counted
from fdrflow.services import preflight
from fdrflow.services.night import Failed, Step, Steps, failed
from fdrflow.services.run import run_night
from fdrflow.steps.job import Job, parse_as_of
from fdrstore.errors import UnavailableError

_T = TypeVar("_T")


@dataclass(frozen=True)
class Onlooker:
    """Whoever wants a run's progress, printed digests and summary on a terminal."""

    progress: Callable[[str], None]
    show: Callable[[str], None]
    finish: Callable[[Summary], None]


def build_flow(onlooker: Onlooker | None) -> Flow[..., Any]:
    """Return the flow. With no onlooker, all that it has to say goes to Prefect's log."""

    @flow(name="fdrflow", persist_result=False, retries=0)
    def nightly(
        config: str = "fdrflow.toml", as_of: str | None = None, reconcile: bool = False
    ) -> Any:
        """Decide every family's closed windows.

        Args:
            config: The absolute path of fdrflow.toml on the machine that runs the flow.
            as_of: Decide the windows that have closed by this time. The default is now.
            reconcile: Read every source in full.
        """
        return _run(Path(config).absolute(), as_of, reconcile, onlooker)

    return nightly


nightly = build_flow(None)


def _run(config: Path, as_of: str | None, reconcile: bool, onlooker: Onlooker | None) -> Any:
    logger = get_run_logger()
    onlooker = onlooker or Onlooker(logger.debug, logger.info, lambda summary: None)
    try:
        loaded = load_config(config)
        preflight.refuse_unusable(loaded)
        job = Job(loaded, parse_as_of(as_of, loaded), reconcile)
    except EXPLAINED as error:
        onlooker.show(f"Error: {secrets.describe(error)}")
        return states.Failed(message=secrets.describe(error))
    summary = run_night(job, _Tasks(loaded, onlooker.progress), onlooker.show)
    onlooker.finish(summary)
    logger.info(summary.as_text())
    create_markdown_artifact(summary.as_markdown(), "fdrflow-summary", f"Run {job.run_id}")
    if summary.failures:
        failures = counted(len(summary.failures), "failure")
        return states.Failed(message=f"{failures}, first: {printable(summary.failures[0])}")
    return summary.to_dict()


class _Tasks(Steps):
    def __init__(self, config: Config, progress: Callable[[str], None]) -> None:
        super().__init__(config, progress)
        self._settings = config.runner

    def run(self, step: Step[_T]) -> _T | Failed:
        try:
            result: _T = self._task(step)(step)
        except Exception as error:
            return failed(error)
        return result

    def spread(self, steps: Sequence[Step[_T]]) -> Iterator[_T | Failed]:
        results: list[_T | Failed] = []
        try:
            if steps:
                with self._runner() as runner:
                    futures = [runner.submit(self._task(step), {"step": step}) for step in steps]
                    for future in futures:
                        results.append(_resolved(future))
                        yield results[-1]
        except Exception as error:
            runner_name = "the Dask cluster" if self._settings.kind == "dask" else "the task runner"
            failure = Failed(f"{runner_name} failed: {secrets.describe(error)}")
            yield from [failure] * (len(steps) - len(results))

    def _task(self, step: Step[Any]) -> Task[..., Any]:
        title = printable(secrets.scrub(f"{step.name} {step.subject}".strip()))
        return Task(
            _perform,
            name=step.name,
            # The name is a template, in which a source's braces would be fields.
            task_run_name=title.replace("{", "{{").replace("}", "}}"),
            retries=len(self._pauses),
            retry_delay_seconds=self._pauses or None,
            retry_condition_fn=_may_pass,
            cache_policy=NO_CACHE,
            persist_result=False,
        )

    def _runner(self) -> TaskRunner[Any]:
        if self._settings.kind == "threads":
            return ThreadPoolTaskRunner(max_workers=self._settings.shards)
        from prefect_dask.task_runners import DaskTaskRunner

        if self._settings.address:
            return DaskTaskRunner(address=secrets.expand(self._settings.address, secret=True))
        return DaskTaskRunner(cluster_kwargs={"dashboard_address": None})


def _perform(step: Any) -> Any:
    return step()


def _may_pass(task: object, task_run: object, state: State[Any]) -> bool:
    return isinstance(state.data, UnavailableError)


def _resolved(future: Any) -> Any:
    try:
        return future.result()
    except Exception as error:
        return failed(error)
