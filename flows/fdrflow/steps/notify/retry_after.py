"""Waiting as long as a busy service asks, in the `Retry-After` header of a 429 or a 503.

Apprise shows its caller no response, and each of its plugins calls `requests` in its own way. So
`requests` is wrapped while a digest is being sent, with no effect outside the sender's context.
"""

import math
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from datetime import UTC, datetime
from email.utils import parsedate_to_datetime
from typing import Any

from fdrstore.errors import StorageError, UnavailableError

LONGEST_WAIT = 60
"""Seconds, in all, for one digest."""

_MOST_WAITS = 3
_BUSY = (429, 503)

_asked: ContextVar[list[float] | None] = ContextVar("asked", default=None)
_lock = threading.Lock()
_senders = 0
_plain_send: Any = None


def patiently(send: Callable[[], None]) -> None:
    """Call `send`, and again after each wait that the service asks for."""
    waited: list[float] = []
    while True:
        try:
            with _listening() as asked:
                return send()
        except UnavailableError:
            if not asked:
                raise
        wait = max(asked)
        if sum(waited) + wait > LONGEST_WAIT or len(waited) == _MOST_WAITS:
            # Not UnavailableError, after which the run would come back sooner than it was asked to.
            raise StorageError(
                f"it is busy and asks for {'another' if waited else 'a'} wait of {wait:,.0f} s; "
                "the next run will try again"
            )
        time.sleep(wait)
        waited.append(wait)


@contextmanager
def _listening() -> Iterator[list[float]]:
    """Yield the waits that services ask of this context."""
    from requests import Session

    global _senders, _plain_send
    with _lock:
        if not _senders:
            _plain_send, Session.send = Session.send, _send  # type: ignore[method-assign]
        _senders += 1
    asked: list[float] = []
    token = _asked.set(asked)
    try:
        yield asked
    finally:
        _asked.reset(token)
        with _lock:
            _senders -= 1
            if not _senders:
                Session.send = _plain_send  # type: ignore[method-assign]


def _send(self: Any, request: Any, **options: Any) -> Any:
    from requests import RequestException

    response = _plain_send(self, request, **options)
    asked = _asked.get()
    if asked is not None and response.status_code in _BUSY:
        wait = _seconds(response.headers.get("Retry-After", ""))
        if wait is not None:
            asked.append(wait)
            # The few plugins that read the header would wait by themselves, without a bound.
            raise RequestException("the service is busy")
    return response


def _seconds(header: str) -> float | None:
    """Read a number of seconds or a date."""
    with suppress(ValueError):
        return max(float(header), 0) if math.isfinite(float(header)) else None
    with suppress(ValueError, OverflowError):
        moment = parsedate_to_datetime(header)
        ahead = moment.replace(tzinfo=moment.tzinfo or UTC) - datetime.now(UTC)
        return max(ahead.total_seconds(), 0)
    return None
