"""A time limit for outside work, whatever library does it."""

import threading
import time
from collections.abc import Callable
from concurrent.futures import Future, wait
from contextlib import suppress
from contextvars import ContextVar, copy_context
from typing import TypeVar

from fdrflow.model.errors import TimeLimitError

_T = TypeVar("_T")


class _Timer:
    """When some work last showed progress, and how to cancel its current call."""

    def __init__(self) -> None:
        self.last_progress = time.monotonic()
        self.is_over = False
        self.cancel: Callable[[], object] | None = None

    def cancel_call(self) -> None:
        with suppress(Exception):
            if self.cancel:
                self.cancel()


_timer: ContextVar[_Timer | None] = ContextVar("timer", default=None)


def with_timeout(seconds: float, subject: str, work: Callable[[], _T]) -> _T:
    """Do `work` in a thread, or raise TimeLimitError once it shows no `progress` for `seconds`."""
    timer, outcome = _Timer(), Future[_T]()

    def run() -> None:
        _timer.set(timer)
        try:
            outcome.set_result(work())
        except BaseException as error:
            outcome.set_exception(error)

    # A daemon, so that a call which never returns cannot keep the process alive.
    threading.Thread(target=copy_context().run, args=(run,), daemon=True).start()
    try:
        while (left := timer.last_progress + seconds - time.monotonic()) > 0:
            if wait([outcome], left).done:
                return outcome.result()
        raise TimeLimitError(
            f"{subject} gave no answer in {seconds:g} s. If it is only slow, raise its "
            "`timeout_seconds`"
        )
    finally:
        if not outcome.done():
            timer.is_over = True
            threading.Thread(target=timer.cancel_call, daemon=True).start()


def progress(cancel: Callable[[], object] | None = None) -> None:
    """Restart the time limit before an outside call, which `cancel` can interrupt.

    Work that was given up raises TimeLimitError here, and so never commits.
    """
    if (timer := _timer.get()) is None:
        return
    if timer.is_over:
        raise TimeLimitError("its time was up")
    timer.last_progress, timer.cancel = time.monotonic(), cancel
