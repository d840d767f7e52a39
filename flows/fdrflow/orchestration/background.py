"""Prefect's server or runner on a thread, which cannot outlive this process however that ends."""

import asyncio
import signal
import threading
from collections.abc import Callable, Coroutine, Iterator
from concurrent.futures import Future, wait
from contextlib import contextmanager
from contextvars import copy_context
from typing import Any

_GRACE_SECONDS = 90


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
