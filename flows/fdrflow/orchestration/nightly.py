"""The nightly run as a Prefect flow. It is `fdrflow.nightly`, and what deployments run."""

from dataclasses import replace
from datetime import datetime
from pathlib import Path
from typing import Any

from fdrflow.config import secrets
from fdrflow.model.errors import StorageError
from fdrflow.model.summary import Summary
from fdrflow.night import Onlooker, run_night, watched_by
from fdrflow.orchestration.outputs import conclude, send_events
from fdrflow.orchestration.tasks import Tasks, flow, prepared


@flow(name="fdrflow")
def nightly(
    config: str | Path = "fdrflow.toml",
    as_of: str | datetime | None = None,
    reconcile: bool = False,
    results: Any = None,
) -> dict[str, Any]:
    """Decide every family's closed windows, and return the run's summary.

    Args:
        config: The path of fdrflow.toml on the machine that runs the flow.
        as_of: Decide the windows that have closed by this time. The default is now.
        reconcile: Read every source in full.
        results: A DataFrame or a path, read beside the configuration's sources.
    """
    job, watching = prepared(Path(config), as_of, reconcile, results)
    summary = run_night(job, Tasks(job.config), watching, send_events)
    watching.finish(summary)
    return conclude(job, summary)


def run_flow(config: Path, as_of: str | None, reconcile: bool, watching: Onlooker) -> Summary:
    finished: list[Summary] = []
    try:
        with watched_by(replace(watching, finish=finished.append)):
            state = nightly(str(config.resolve()), as_of, reconcile, return_state=True)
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
