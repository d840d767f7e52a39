"""Finding the user's Prefect server, or starting a temporary one."""

import asyncio
import logging
import os
import signal
import socket
import sys
import threading
import urllib.request
from collections.abc import Callable, Coroutine, Iterator
from concurrent.futures import Future, wait
from contextlib import ExitStack, contextmanager
from contextvars import copy_context
from typing import Any

import filelock

from fdrflow.config import secrets
from fdrflow.model.errors import UnavailableError

_ANALYTICS = "PREFECT_SERVER_ANALYTICS_ENABLED"

_GRACE_SECONDS = 90
_FLUSH_SECONDS = 20


def quieten_prefect() -> None:
    """Keep Prefect off the terminal; its server still gets the log. Call before importing it."""
    for handler in ("CONSOLE", "DEBUG"):
        os.environ.setdefault(f"PREFECT_LOGGING_HANDLERS_{handler}_LEVEL", "CRITICAL")
    logging.raiseExceptions = False  # Or it prints each failure to reach a server that is gone.
    if _ANALYTICS not in os.environ:
        os.environ.setdefault("DO_NOT_TRACK", "1")


@contextmanager
def prefect_server(starting: Callable[[], None], *, scheduler: bool = False) -> Iterator[str]:
    """Yield the URL of the server that Prefect uses meanwhile.

    `starting` is called if none is configured, before the wait for a temporary one.
    """
    quieten_prefect()
    from prefect import settings
    from prefect.logging.configuration import ensure_logging_setup

    ensure_logging_setup()  # Until then, Python itself prints Prefect's warnings.
    if url := settings.get_current_settings().api.url:
        secrets.hide_passwords(url)
        yield url
        return
    starting()
    _bypass_proxy()
    with (
        _temporary_server(scheduler) as url,
        settings.temporary_settings({settings.PREFECT_API_URL: url}),
    ):
        try:
            yield url
        finally:
            _flush_to_server()


def refuse_unreachable(alternative: str) -> None:
    """Raise UnavailableError, and suggest the `alternative`, if the server does not answer."""
    from prefect import get_client

    with get_client(sync_client=True) as client:
        if (error := client.api_healthcheck()) is not None:
            address = client.api_url.copy_with(userinfo=b"")
            raise UnavailableError(
                f"the Prefect server at {address} does not answer ({type(error).__name__}). "
                f"Start it, correct PREFECT_API_URL, or {alternative}"
            )


@contextmanager
def _temporary_server(scheduler: bool) -> Iterator[str]:
    """Run a Prefect server in a thread, and yield its URL.

    Prefect's own ephemeral server has no scheduler, writes to our terminal and outlives a kill.
    """
    import uvicorn
    from prefect import settings
    from prefect.server.api.server import create_app

    current = settings.get_current_settings()
    own: dict[Any, bool] = {settings.PREFECT_UI_ENABLED: False}
    if "analytics_enabled" not in current.server.model_fields_set:
        own[settings.PREFECT_SERVER_ANALYTICS_ENABLED] = False
    with ExitStack() as stack:
        try:
            current.home.mkdir(parents=True, exist_ok=True)
            listener = stack.enter_context(socket.create_server(("127.0.0.1", 0)))
            # Two servers that start at once would both migrate Prefect's own database.
            with filelock.FileLock(current.home / "fdrflow.lock"), settings.temporary_settings(own):
                app = create_app(ephemeral=not scheduler, ignore_cache=True)
                server = uvicorn.Server(
                    uvicorn.Config(
                        app, lifespan="off", log_config=None, timeout_graceful_shutdown=5
                    )
                )

                async def serve() -> None:
                    # Uvicorn would only log a failure to start.
                    async with app.router.lifespan_context(app):
                        await server.serve([listener])

                def stop() -> None:
                    server.should_exit = True

                stack.enter_context(in_background(serve, lambda: server.started, stop))
        except Exception as error:
            reason = secrets.describe(error).partition("\n")[0]
            raise UnavailableError(
                f"the temporary Prefect server did not start in {current.home} ({reason}). "
                "Set PREFECT_HOME to another folder; `fdrflow run --direct` needs no server"
            ) from None
        path = current.server.api.base_path or "/api"
        yield f"http://127.0.0.1:{listener.getsockname()[1]}{path}"


def _bypass_proxy() -> None:
    """Exempt this machine's loopback from any proxy, which could not reach a server there."""
    proxies = urllib.request.getproxies_environment()
    exempt = proxies.pop("no", "")
    if proxies and exempt != "*" and "127.0.0.1" not in exempt.split(","):
        os.environ["no_proxy"] = f"{exempt},127.0.0.1".lstrip(",")  # Lower case wins.


def _flush_to_server() -> bool:
    """Send the events and the log that Prefect has queued, and say whether that ended in time."""
    from prefect.events.worker import EventsWorker
    from prefect.logging.handlers import APILogWorker

    waits: list[Any] = [worker.drain_all(_FLUSH_SECONDS) for worker in (APILogWorker, EventsWorker)]
    return not any(unfinished for _, unfinished in waits)


def exit_if_server_is_gone(status: int) -> None:
    """End the process at once, unless Prefect's server takes what is still queued for it.

    On the way out Prefect would try each item for seconds, and no setting limits that.
    """
    if not _flush_to_server():
        sys.stdout.flush()
        sys.stderr.flush()
        os._exit(status)


@contextmanager
def in_background(
    work: Callable[[], Coroutine[Any, Any, None]],
    started: Callable[[], bool],
    stop: Callable[[], object],
) -> Iterator["Future[None]"]:
    """Enter once `work` has started, with the future of its end. Leaving stops it in good order."""
    ended: Future[None] = Future()

    def run() -> None:
        # Processes inherit this, so Ctrl-C reaches only the main thread, which sets the order.
        if hasattr(signal, "pthread_sigmask"):
            signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
        try:
            ended.set_result(asyncio.run(work()))
        except BaseException as error:
            ended.set_exception(error)

    def running() -> bool:
        while not (started() or ended.done()):
            wait([ended], 0.05)
        return not ended.done()

    threading.Thread(target=copy_context().run, args=(run,), daemon=True).start()
    try:
        if not running():
            ended.result()
        yield ended
    finally:
        if running():  # Even after Ctrl-C, a migration of Prefect's database is not cut short.
            stop()
            wait([ended], _GRACE_SECONDS)
