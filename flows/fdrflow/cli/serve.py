"""`fdrflow serve`"""

from typing import Annotated

import typer

from fdrflow.cli.options import DEFAULT_CONFIG, ConfigOption
from fdrflow.cli.output import say, show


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
