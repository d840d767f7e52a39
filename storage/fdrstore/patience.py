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


class _Vigil:
    def __init__(self) -> None:
        self.heard_at, self.is_over = time.monotonic(), False
        self.cancel: Callable[[], object] | None = None

    def give_up(self) -> None:
        self.is_over = True
        with suppress(Exception):
            if self.cancel:
                self.cancel()


_vigil: ContextVar[_Vigil | None] = ContextVar("vigil", default=None)


def limited(seconds: float, subject: str, work: Callable[[], _T]) -> _T:
    """Do the work in a thread, and give up once it has shown no `progress` for so long."""
    vigil, outcome = _Vigil(), Future[_T]()

    def run() -> None:
        _vigil.set(vigil)
        try:
            outcome.set_result(work())
        except BaseException as error:
            outcome.set_exception(error)

    # A daemon, so that a call which never returns cannot keep the process alive.
    threading.Thread(target=copy_context().run, args=(run,), daemon=True).start()
    try:
        while (left := vigil.heard_at + seconds - time.monotonic()) > 0:
            if wait([outcome], left).done:
                return outcome.result()
        raise TimeLimitError(
            f"{subject} gave no answer in {seconds:g} s. If it is only slow, raise its "
            "`timeout_seconds`"
        )
    finally:
        if not outcome.done():
            vigil.is_over = True
            threading.Thread(target=vigil.give_up, daemon=True).start()


def progress(cancel: Callable[[], object] | None = None) -> None:
    """Call it before each outside call. Work that was given up stops here, and so never commits."""
    if (vigil := _vigil.get()) is None:
        return
    if vigil.is_over:
        raise TimeLimitError("its time was up")
    vigil.heard_at, vigil.cancel = time.monotonic(), cancel
