"""The commands that run a night: `run` and `serve`."""

from contextlib import nullcontext
from typing import Annotated

import typer

from fdrflow.cli.options import DEFAULT_CONFIG, ConfigOption, load_config
from fdrflow.cli.output import progress, say, show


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
    from fdrflow import preflight
    from fdrflow.night import RunListener, rehearsed, run_night
    from fdrflow.orchestration import server

    server.quieten_prefect()
    job = preflight.prepare(load_config(config), as_of, reconcile=reconcile)
    if direct or dry_run:
        blocks = server.prefect_server(_say_starting_for_blocks)
        with (
            blocks if preflight.uses_blocks(job.config) else nullcontext(),
            progress() as step,
            rehearsed(job) if dry_run else nullcontext(job) as job,
        ):
            summary = run_night(job, listener=RunListener(step, show))
    else:
        with server.prefect_server(_say_starting):
            server.refuse_unreachable("pass --direct to run without it")
            from fdrflow.orchestration.nightly import run_flow

            with progress() as step:
                summary = run_flow(config, as_of, reconcile, RunListener(step, show))
    print(summary.as_text())
    if summary.failures:
        raise typer.Exit(1)


def _say_starting() -> None:
    say("No Prefect server is configured, so a temporary one is starting (--direct needs none)…")


def _say_starting_for_blocks() -> None:
    say("The configuration names Prefect blocks, so a temporary Prefect server is starting…")


def serve(
    config: ConfigOption = DEFAULT_CONFIG,
    cron: Annotated[
        str, typer.Option(metavar="SCHEDULE", help="When to run: minute hour day month weekday.")
    ] = "0 2 * * *",
    timezone: Annotated[
        str | None,
        typer.Option(metavar="ZONE", help="The schedule's zone; the configuration's unless given."),
    ] = None,
) -> None:
    """Run the nightly job on a schedule, until stopped."""
    from fdrflow.orchestration import serving

    try:
        serving.serve(config, cron, timezone, say=say, show=show)
    except KeyboardInterrupt:
        say("Stopped.")
