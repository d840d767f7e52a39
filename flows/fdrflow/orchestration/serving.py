"""Running the flow on a schedule with Prefect's runner, which gives each run a new process."""

import asyncio
import io
import re
import signal
from collections.abc import Callable
from contextlib import redirect_stdout
from datetime import datetime
from functools import wraps
from multiprocessing import resource_tracker
from pathlib import Path
from typing import Any

from fdrflow import preflight
from fdrflow.config import secrets
from fdrflow.config.keys import time_zone
from fdrflow.config.loading import config_path, load_config
from fdrflow.model.errors import UnavailableError, UsageError
from fdrflow.model.names import derive_id
from fdrflow.model.wording import quoted
from fdrflow.orchestration import server
from fdrflow.orchestration.server import in_background

_Print = Callable[[str], None]
_STARTING = "No Prefect server is configured, so a temporary one with a scheduler is starting…"


def _next_due(cron: str, zone: str) -> datetime:
    """Return when Prefect's own scheduler would first run a schedule, or raise UsageError."""
    from prefect.server.schemas.schedules import CronSchedule

    try:
        time_zone(zone)
    except ValueError as error:
        raise UsageError(f"--timezone: {error}") from None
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


def serve(config: Path, cron: str, zone: str | None, *, say: _Print, show: _Print) -> None:
    """Serve until Ctrl-C or SIGTERM, either of which ends in KeyboardInterrupt.

    `say` is told what happens, and `show` gets each run's printed digests and summary.
    """
    previous = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        server.quieten_prefect()
        loaded = load_config(config)
        zone = (loaded.timezone or "UTC") if zone is None else zone
        due = f"{_next_due(cron, zone):%Y-%m-%d %H:%M}"
        preflight.refuse_unusable(loaded)
        say(f"The schedule is {quoted(cron)} in {zone}; it is next due at {due}.")
        with server.prefect_server(lambda: say(_STARTING), scheduler=True):
            server.refuse_unreachable("unset it to use a temporary server")
            _keep_schedule(_printing_flow(say, show), config_path(config), cron, zone, say)
    finally:
        signal.signal(signal.SIGTERM, previous)


def _keep_schedule(flow: Any, config: Path, cron: str, zone: str, say: _Print) -> None:
    from prefect.runner import Runner
    from prefect.schedules import Cron
    from prefect.types.entrypoint import EntrypointType

    runner, name = Runner(limit=1), _deployment_name(config)

    async def start() -> None:
        await runner.aadd_flow(
            flow,
            name=name,
            schedule=Cron(cron, timezone=zone),
            parameters={"config": str(config)},
            entrypoint_type=EntrypointType.MODULE_PATH,
        )
        await runner.start()

    def stop() -> None:
        say("Stopping…")
        runner.execute_in_background(runner.astop)

    if hasattr(signal, "pthread_sigmask"):
        # Left to start with the first run, this would let Ctrl-C through to every run.
        resource_tracker.ensure_running()
    try:
        with (
            redirect_stdout(io.StringIO()),  # Prefect prints tracebacks when it loses its server.
            in_background(start, lambda: runner.started, stop) as ended,
        ):
            say(f"Serving the deployment {flow.name}/{name}. Ctrl-C stops it.")
            ended.result()
    except Exception as error:
        while isinstance(error, ExceptionGroup):
            error = error.exceptions[0]
        raise UnavailableError(
            f"the Prefect server failed or refused ({secrets.describe(error)}), so nothing "
            "is scheduled any more. Check the server, then start `fdrflow serve` again"
        ) from None


def _printing_flow(say: _Print, show: _Print) -> Any:
    """Return the nightly flow, made to print its digests and summary."""
    from fdrflow.night import RunListener, listened_to_by
    from fdrflow.orchestration.nightly import as_nightly_flow, nightly

    def crashed(flow: object, flow_run: object, state: Any) -> None:
        reason = secrets.scrub(state.message or "")
        say(f"A run crashed, and the next will finish its work: {reason}")

    @wraps(nightly.fn)
    def printing(*args: Any, **kwargs: Any) -> Any:
        with listened_to_by(RunListener(show=show, finish=lambda summary: show(summary.as_text()))):
            return nightly.fn(*args, **kwargs)

    return as_nightly_flow(printing, on_crashed=[crashed])


def _deployment_name(config: Path) -> str:
    """Name a deployment by its configuration's path, so that none takes over another's runs."""
    folder = re.sub(r"[^\w-]+", "-", config.parent.name).strip("-") or "nightly"
    return f"{folder}-{derive_id(str(config))[:6]}"
