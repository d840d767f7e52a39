"""The process in which `fdrflow serve` waits for scheduled runs, and starts each as a child."""

import asyncio
import io
import re
import sys
import threading
from contextlib import redirect_stdout
from functools import partial
from pathlib import Path
from typing import Any

from fdrflow.cli.output import say, show
from fdrflow.config import secrets
from fdrflow.domain.summary import Summary
from fdrflow.orchestration.attached import run_attached
from fdrstore.identifiers import derive_id


async def _serve(config: str, cron: str, zone: str, released: threading.Event) -> None:
    from prefect.logging.configuration import ensure_logging_setup
    from prefect.runner import Runner
    from prefect.schedules import Cron
    from prefect.settings import get_current_settings
    from prefect.types.entrypoint import EntrypointType

    from fdrflow.orchestration.nightly import Onlooker, build_flow

    ensure_logging_setup()
    secrets.hide_passwords(get_current_settings().api.url or "")
    flow = build_flow(Onlooker(lambda step: None, show, _show_summary))
    name = _deployment_name(Path(config))
    runner = Runner(limit=1)
    await runner.aadd_flow(
        flow.with_options(on_crashed=[_say_crashed]),
        name=name,
        schedule=Cron(cron, timezone=zone),
        parameters={"config": config},
        entrypoint_type=EntrypointType.MODULE_PATH,
    )
    serving = asyncio.create_task(runner.start())
    while not (runner.started or serving.done()):
        await asyncio.sleep(0.05)
    if runner.started and not released.is_set():
        say(f"Serving the deployment {flow.name}/{name}. Ctrl-C stops it.")
    while not (released.is_set() or serving.done()):
        await asyncio.sleep(0.1)
    if runner.started:
        await runner.astop()
    await serving


def _deployment_name(config: Path) -> str:
    """Two configurations must not share a name: the later would take over the other's runs."""
    folder = re.sub(r"[^\w-]+", "-", config.parent.name).strip("-") or "nightly"
    return f"{folder}-{derive_id(str(config))[:6]}"


def _show_summary(summary: Summary) -> None:
    show(summary.as_text())


def _say_crashed(flow: object, flow_run: object, state: Any) -> None:
    say(f"A run crashed, and the next will finish its work: {secrets.scrub(state.message or '')}")


def _main(config: str, cron: str, zone: str) -> int:
    try:
        # Prefect prints tracebacks when it loses its server. Runs have their own output.
        with redirect_stdout(io.StringIO()):
            run_attached(partial(_serve, config, cron, zone))
    except Exception as error:
        while isinstance(error, ExceptionGroup):
            error = error.exceptions[0]
        say(
            f"Error: the Prefect server failed or refused ({secrets.describe(error)}), so nothing "
            "is scheduled any more. Check the server, then start `fdrflow serve` again"
        )
        return 1
    return 0


if __name__ == "__main__":
    sys.exit(_main(*sys.argv[1:]))
