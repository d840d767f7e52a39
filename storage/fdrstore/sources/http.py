"""A JSON API: within its rate limit, with retries, and with its key sent nowhere else."""

import math
import time
from collections import defaultdict, deque
from collections.abc import Mapping
from contextlib import suppress
from datetime import UTC, datetime
from email.utils import parsedate_to_datetime
from typing import Any, NamedTuple
from urllib.parse import urlsplit

import requests

from fdrflow.model.errors import RefusedError, StorageError
from fdrflow.model.wording import shortened
from fdrstore.patience import limited

_PAUSES = (1, 4, 16)
_LONGEST_WAIT = 900

Query = Mapping[str, str | int | list[str]]


class Rate(NamedTuple):
    requests: int
    seconds: float


# By address and rate, since a night's reading and its writing draw on one allowance.
_sent: dict[tuple[str, Rate], deque[float]] = defaultdict(deque)


class Api:
    """`rate` limits every request, or with `free_reads` only those that change something."""

    def __init__(
        self,
        name: str,
        address: str,
        headers: Mapping[str, str],
        timeout: float,
        rate: Rate,
        *,
        free_reads: bool = False,
    ) -> None:
        self.name = name
        self._address, self._headers, self._timeout = address.rstrip("/"), headers, timeout
        self._rate, self._free_reads = rate, free_reads
        self._session = requests.Session()

    def call(self, method: str, path: str, query: Query | None = None, body: object = None) -> Any:
        """Return the reply's JSON. Only calls that are safe to repeat may be made."""
        subject = f"{self.name}'s {method} {path}"
        for pause in (*_PAUSES, None):
            if method != "GET" or not self._free_reads:
                self._keep_to_rate()
            try:
                reply = limited(
                    self._timeout, subject, lambda: self._send(method, path, query, body)
                )
            except requests.RequestException as error:
                trouble, wait = f"could not be reached ({type(error).__name__})", None
            else:
                if reply.status_code not in (408, 429) and reply.status_code < 500:
                    return self._content(subject, reply)
                trouble = f"answered {reply.status_code}"
                wait = seconds_to_wait(reply.headers.get("Retry-After", ""))
                if wait is None and reply.status_code == 429:
                    wait = self._rate.seconds
            if pause is None or (wait or 0) > _LONGEST_WAIT:
                break
            time.sleep(pause if wait is None else wait)
        raise StorageError(f"{subject} {trouble}. The next run will ask again")

    def _send(self, method: str, path: str, query: Query | None, body: Any) -> requests.Response:
        def sign(request: requests.PreparedRequest) -> requests.PreparedRequest:
            request.headers.update(self._headers)  # As `auth`, so that no .netrc replaces it.
            return request

        return self._session.request(
            method,
            self._address + path,
            params=query,
            json=body,
            auth=sign,
            allow_redirects=False,
            timeout=2 * self._timeout,
        )

    def _keep_to_rate(self) -> None:
        sent = _sent[self._address, self._rate]
        if len(sent) >= self._rate.requests:
            # A second more, as the server counts from when a request reaches it.
            time.sleep(max(sent.popleft() + self._rate.seconds + 1 - time.monotonic(), 0))
        sent.append(time.monotonic())

    def _content(self, subject: str, reply: requests.Response) -> Any:
        status = reply.status_code
        if status in (401, 403):
            raise StorageError(
                f"{subject} answered {status}: the key is wrong, or may not do that. "
                "Correct `api_key`"
            )
        if 300 <= status < 400:
            host = urlsplit(reply.headers.get("Location", "")).hostname or "another path"
            raise StorageError(
                f"{subject} redirects to {host}, and the key is sent nowhere else. Correct `api`"
            )
        try:
            content = reply.json()
        except ValueError:
            raise StorageError(
                f"{subject} answered {status} with no JSON. `api` must be the address of the API, "
                "up to and including its version"
            ) from None
        if status >= 400:
            said = content.get("message", "") if isinstance(content, dict) else ""
            for value in self._headers.values():  # Before it is cut, which would disguise a key.
                said = str(said).replace(value.split()[-1], "***")
            raise RefusedError(f"{subject} answered {status}: {shortened(said, 200)}")
        return content


def seconds_to_wait(retry_after: str) -> float | None:
    """Read a number of seconds or a date."""
    with suppress(ValueError):
        return max(float(retry_after), 0) if math.isfinite(float(retry_after)) else None
    with suppress(ValueError, OverflowError):
        moment = parsedate_to_datetime(retry_after)
        ahead = moment.replace(tzinfo=moment.tzinfo or UTC) - datetime.now(UTC)
        return max(ahead.total_seconds(), 0)
    return None
