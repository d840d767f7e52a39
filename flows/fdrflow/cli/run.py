"""`fdrflow run`"""

from collections.abc import Callable
from contextlib import nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from fdrflow.cli.options import DEFAULT_CONFIG, ConfigOption
from fdrflow.cli.output import progress, say, show
from fdrflow.config import secrets
from fdrstore.errors import StorageError

if TYPE_CHECKING:
    from fdrflow.domain.summary import Summary


def run(
    config: ConfigOption = DEFAULT_CONFIG,
    as_of: Annotated[
        str | None,
        typer.Option(metavar="TIME", help="Decide the windows that closed by this time, not now."),
    ] = None,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Show what a run would do; write and send nothing.")
    ] = False,
    direct: Annotated[
        bool, typer.Option("--direct", help="Run the same steps with no Prefect server.")
    ] = False,
    reconcile: Annotated[
        bool, typer.Option("--reconcile", help="Read every source in full, changed or not.")
    ] = False,
) -> None:
    """Pull new results, check and decide them, publish the decisions and send the digests."""
    from fdrflow.config.loading import load_config
    from fdrflow.orchestration import server
    from fdrflow.services import preflight
    from fdrflow.services import run as nightly
    from fdrflow.services.night import Steps
    from fdrflow.steps.job import Job, parse_as_of

    server.quieten_prefect()
    loaded = load_config(config)
    job = Job(loaded, parse_as_of(as_of, loaded), reconcile)
    preflight.refuse_unusable(loaded)
    if direct or dry_run:
        night = nightly.rehearse_night if dry_run else nightly.run_night
        blocks = server.prefect_server(_say_starting_for_blocks)
        with blocks if preflight.uses_blocks(loaded) else nullcontext(), progress() as step:
            summary = night(job, Steps(loaded, step), show)
    else:
        with server.prefect_server(_say_starting):
            server.refuse_unreachable("pass --direct to run without it")
            with progress() as step:
                summary = _run_flow(config, as_of, reconcile, step)
    print(summary.as_text())
    if summary.failures:
        raise typer.Exit(1)


def _run_flow(
    config: Path, as_of: str | None, reconcile: bool, step: Callable[[str], None]
) -> "Summary":
    from fdrflow.orchestration.nightly import Onlooker, build_flow

    finished: list[Summary] = []
    nightly = build_flow(Onlooker(step, show, finished.append))
    try:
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


def _say_starting() -> None:
    say("No Prefect server is configured, so a temporary one is starting (--direct needs none)…")


def _say_starting_for_blocks() -> None:
    say("The configuration names Prefect blocks, so a temporary Prefect server is starting…")
