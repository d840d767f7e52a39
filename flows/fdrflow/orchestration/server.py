"""Finding the user's Prefect server, or starting a temporary one."""

import os
import subprocess
import urllib.request
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

import filelock

from fdrflow.config import secrets
from fdrflow.orchestration import temporary_server
from fdrflow.orchestration.attached import attached
from fdrstore.errors import UnavailableError

_ANALYTICS = "PREFECT_SERVER_ANALYTICS_ENABLED"


def quieten_prefect() -> None:
    """Keep Prefect off the terminal; its server still gets the log. Call before importing it."""
    for handler in ("CONSOLE", "DEBUG"):
        os.environ.setdefault(f"PREFECT_LOGGING_HANDLERS_{handler}_LEVEL", "CRITICAL")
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
    from prefect.settings import get_current_settings

    current = get_current_settings()
    env = {"PREFECT_SERVER_UI_ENABLED": "false"}
    if "analytics_enabled" not in current.server.model_fields_set:
        env[_ANALYTICS] = "false"
    arguments = [temporary_server.WITH_SCHEDULER] if scheduler else []
    log = current.home / "fdrflow-server.log"
    with ExitStack() as stack:
        try:
            current.home.mkdir(parents=True, exist_ok=True)
            # Two servers that start at once would both migrate Prefect's own database.
            with filelock.FileLock(current.home / "fdrflow.lock"), log.open("wb") as errors:
                start = attached(
                    temporary_server.__name__,
                    *arguments,
                    env=env,
                    stdout=subprocess.PIPE,
                    stderr=errors,
                )
                server = stack.enter_context(start)
                assert server.stdout is not None
                address = server.stdout.readline().decode().strip()
        except OSError as error:
            raise UnavailableError(
                f"the temporary Prefect server cannot use {current.home}: {error.strerror}. "
                "Set PREFECT_HOME to a folder that you can write to"
            ) from None
        if not address:
            raise UnavailableError(
                f"the temporary Prefect server did not start; {log} says why. "
                "`fdrflow run --direct` needs no server"
            )
        yield address + (current.server.api.base_path or "/api")


def _bypass_proxy() -> None:
    """A company's proxy cannot reach a server on this machine's loopback."""
    proxies = urllib.request.getproxies_environment()
    exempt = proxies.pop("no", "")
    if proxies and exempt != "*" and "127.0.0.1" not in exempt.split(","):
        os.environ["no_proxy"] = f"{exempt},127.0.0.1".lstrip(",")  # Lower case wins.


def _flush_to_server() -> None:
    from prefect.events.worker import EventsWorker
    from prefect.logging.handlers import APILogWorker

    APILogWorker.drain_all(timeout=30)
    EventsWorker.drain_all(timeout=30)
