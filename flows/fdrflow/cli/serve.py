"""`fdrflow serve`"""

import signal
from datetime import datetime
from pathlib import Path
from typing import Annotated

import typer

from fdrflow.cli.options import DEFAULT_CONFIG, ConfigOption
from fdrflow.cli.output import say
from fdrflow.domain.errors import UsageError
from fdrflow.domain.wording import quoted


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
    # SIGTERM then stops it as Ctrl-C does.
    previous = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        status = _serve(config, cron, timezone)
    except KeyboardInterrupt:
        say("Stopped.")
        return
    finally:
        signal.signal(signal.SIGTERM, previous)
    if status != 1:  # With 1, the child has said why.
        say(f"Error: the process that starts the runs ended with status {status}; serve again")
    raise typer.Exit(1)


def _serve(config: Path, cron: str, timezone: str | None) -> int:
    from fdrflow.config.loading import load_config
    from fdrflow.orchestration import server, serving
    from fdrflow.orchestration.attached import attached
    from fdrflow.services import preflight

    server.quieten_prefect()
    loaded = load_config(config)
    zone = (loaded.timezone or "UTC") if timezone is None else _known_zone(timezone)
    first = _next_time(cron, zone)
    preflight.refuse_unusable(loaded)
    say(f"The schedule is {quoted(cron)} in {zone}; it is next due at {first:%Y-%m-%d %H:%M}.")
    with server.prefect_server(_say_starting, scheduler=True) as url:
        server.refuse_unreachable("unset it to use a temporary server")
        arguments = str(config.absolute()), cron, zone
        with attached(serving.__name__, *arguments, env={"PREFECT_API_URL": url}) as child:
            try:
                return child.wait()
            except KeyboardInterrupt:
                say("Stopping…")
                raise


def _say_starting() -> None:
    say("No Prefect server is configured, so a temporary one with a scheduler is starting…")


def _known_zone(name: str) -> str:
    from pydantic import TypeAdapter, ValidationError

    from fdrflow.config.section import TimeZone

    try:
        return TypeAdapter(TimeZone).validate_python(name)
    except ValidationError as error:
        raise UsageError(f"--timezone: {error.errors()[0]['ctx']['error']}") from None


def _next_time(cron: str, zone: str) -> datetime:
    """Ask the code that will schedule it, so that what passes here also runs."""
    import asyncio

    from prefect.server.schemas.schedules import CronSchedule

    try:
        CronSchedule(cron="0 2 * * *", timezone=zone)
    except ValueError:
        raise UsageError(
            f'Prefect cannot schedule in {quoted(zone)}; pass a --timezone like "Europe/Paris"'
        ) from None
    try:
        times = asyncio.run(CronSchedule(cron=cron, timezone=zone).get_dates(n=1))
    except ValueError:
        times = []
    if not times:
        raise UsageError(
            f"--cron {quoted(cron)} is no schedule that ever comes due. Write minute, hour, day, "
            "month and weekday in quotes: '0 2 * * *' is 02:00 every day"
        )
    return times[0]
