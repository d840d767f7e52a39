"""A JSON API: within its rate limits, with retries, and with its key sent nowhere else."""

import time
from collections import defaultdict, deque
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple
from urllib.parse import urlsplit

import requests
from requests.adapters import HTTPAdapter
from urllib3 import Retry

from fdrflow.model.errors import RefusedError, StorageError
from fdrflow.model.wording import shortened
from fdrstore.timeouts import with_timeout

_RETRIES, _LONGEST_WAIT = 3, 120
_MAY_PASS = frozenset((408, 429, *range(500, 600)))
_RETRY = Retry(
    total=_RETRIES,
    allowed_methods=None,
    status_forcelist=_MAY_PASS,
    backoff_factor=4,
    retry_after_max=_LONGEST_WAIT,
    raise_on_status=False,
)
_WHOLE_ADDRESS = "`api` must be the address of the API, up to and including its version"

Query = Mapping[str, str | int]


class Rate(NamedTuple):
    requests: int
    seconds: float


# By address and rate, since a night's reading and its writing draw on one allowance.
_sent: dict[tuple[str, Rate], deque[float]] = defaultdict(deque)


class Api:
    """One service's API. `calls` counts the calls that were made through it."""

    def __init__(
        self,
        name: str,
        address: str,
        headers: Mapping[str, str],
        timeout: float,
        rates: Sequence[Rate],
    ) -> None:
        self.name, self.calls = name, 0
        self._address, self._headers = address.rstrip("/"), headers
        self._timeout, self._rates = timeout, rates
        self._session = requests.Session()
        for scheme in ("http://", "https://"):
            self._session.mount(scheme, HTTPAdapter(max_retries=_RETRY))

    def call(self, method: str, path: str, query: Query | None = None, body: object = None) -> Any:
        """Return the reply's JSON. Only calls that are safe to repeat may be made."""
        subject = f"{self.name}'s {method} {path}"
        self.calls += 1
        self._keep_to_rates()
        # A reply that trickles in would never meet the socket's own time limit.
        longest = (_RETRIES + 1) * (self._timeout + _LONGEST_WAIT)
        try:
            reply = with_timeout(longest, subject, lambda: self._send(method, path, query, body))
        except requests.RequestException as error:
            raise StorageError(
                f"{subject} gave no answer ({type(error).__name__}). The next run will ask "
                "again. If it is only slow, raise its `timeout_seconds`"
            ) from None
        return self._content(subject, reply)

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
            timeout=self._timeout,
        )

    def _keep_to_rates(self) -> None:
        for rate in self._rates:
            sent = _sent[self._address, rate]
            if len(sent) >= rate.requests:
                # A second more, as the server counts from when a request reaches it.
                time.sleep(max(sent.popleft() + rate.seconds + 1 - time.monotonic(), 0))
        for rate in self._rates:
            _sent[self._address, rate].append(time.monotonic())

    def _content(self, subject: str, reply: requests.Response) -> Any:
        status = reply.status_code
        if status in _MAY_PASS:
            raise StorageError(f"{subject} answered {status}. The next run will ask again")
        if status in (401, 403) and not self._address.endswith("/v1"):
            # GrowthBook's own app answers there, and takes the key for a bad login.
            raise StorageError(f"{subject} answered {status}. {_WHOLE_ADDRESS}")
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
                f"{subject} answered {status} with no JSON. {_WHOLE_ADDRESS}"
            ) from None
        if status >= 400:
            message = content.get("message", "") if isinstance(content, dict) else ""
            for value in self._headers.values():  # Before it is cut, which would disguise a key.
                message = str(message).replace(value.split()[-1], "***")
            raise RefusedError(f"{subject} answered {status}: {shortened(message, 200)}")
        return content
