"""Running the flow from a terminal, where the summary must come back whatever Prefect does."""

from dataclasses import replace
from pathlib import Path

from fdrflow.config import secrets
from fdrflow.domain.summary import Summary
from fdrflow.orchestration.nightly import nightly
from fdrflow.services.night import Onlooker, watched_by
from fdrstore.errors import StorageError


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
