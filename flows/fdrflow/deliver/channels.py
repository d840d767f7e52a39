"""Sending one digest to one URL, through Apprise or a Prefect notification block."""

import logging
import re
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from typing import Any
from urllib.parse import unquote

from fdrflow.config import secrets
from fdrflow.deliver import messages
from fdrflow.deliver.digest import Digest
from fdrflow.deliver.messages import as_text
from fdrflow.model.errors import StorageError, UnavailableError, UsageError
from fdrflow.model.wording import for_chat

BLOCK_SCHEME = "prefect-block://"
_LONG_PART = re.compile(r"[\w-]{8,}")
_ANY_CHAT = 2000  # Discord's limit, the tightest of the usual ones.

LONGEST_WAIT = 60
"""Seconds, in all, for one digest."""

_MOST_WAITS = 3
_BUSY = (429, 503)

_asked: ContextVar[list[float] | None] = ContextVar("asked", default=None)
_lock = threading.Lock()
_senders = 0
_plain_send: Any = None


def resolve(template: str) -> str:
    return secrets.expand(template, secret=True).strip()


def refuse_unusable(url: str) -> None:
    if not url.startswith(BLOCK_SCHEME):
        _plugin(url)
    elif url.removeprefix(BLOCK_SCHEME).count("/") != 1:
        raise UsageError(f"name a Prefect block as {BLOCK_SCHEME}TYPE/NAME")


def send(url: str, digest: Digest, timeout: float) -> None:
    """Raise StorageError unless the destination accepted the digest.

    It is an UnavailableError if this run may try again.
    """
    through = _send_through_block if url.startswith(BLOCK_SCHEME) else _send_through_apprise
    patiently(partial(through, url, digest, timeout))


def _send_through_apprise(url: str, digest: Digest, timeout: float) -> None:
    import apprise
    from apprise.logger import quiet_logs

    plugin = _plugin(url)
    plugin.socket_connect_timeout = plugin.socket_read_timeout = timeout
    # A plugin logs its tokens. Nothing but the result below listens to a logger with no parent.
    plugin.logger = logging.Logger("apprise", logging.WARNING)
    plugin.logger.addHandler(logging.NullHandler())
    message = messages.prepare(plugin, url, digest)
    sender = apprise.Apprise()
    with quiet_logs():
        sender.add(plugin)
        result = sender.notify(
            message.body,
            message.title,
            notify_type=apprise.NotifyType(messages.severity(digest)),
            body_format=message.format,
            timeout=2 * timeout,  # Stops a server that answers one byte at a time.
            log_level=logging.WARNING,
        )
    if not result:
        said = " ".join(entry.message for entry in result.logs())
        raise UnavailableError(_without_tokens(said, url) or "it did not accept the digest")


def _without_tokens(text: str, url: str) -> str:
    """Hide every long part of a URL, since services keep their tokens anywhere in one.

    This is only for Apprise's messages: elsewhere a channel's name is likely a family's too.
    """
    parts = set(_LONG_PART.findall(f"{url} {unquote(url)}"))
    return _LONG_PART.sub(lambda word: "***" if any(p in word[0] for p in parts) else word[0], text)


def _plugin(url: str) -> Any:
    import apprise
    from apprise.logger import quiet_logs

    with quiet_logs():  # Apprise's own log would repeat a URL that it cannot parse.
        plugin = apprise.Apprise.instantiate(url)
    if plugin is None:
        raise UsageError(
            "this is not a URL that Apprise can send to. Write it like "
            "slack://TOKEN/CHANNEL, mailtos://… or, for a webhook, jsons://host/path"
        )
    return plugin


def _send_through_block(url: str, digest: Digest, timeout: float) -> None:
    from concurrent.futures import ThreadPoolExecutor
    from contextvars import copy_context

    from apprise.logger import quiet_logs
    from prefect.blocks.abstract import NotificationBlock
    from prefect.blocks.core import Block

    slug = url.removeprefix(BLOCK_SCHEME)

    @quiet_logs()
    def notify() -> None:
        block: Any = Block.load(slug, _sync=True)  # type: ignore[call-arg]
        if not isinstance(block, NotificationBlock):
            raise UsageError(f"the Prefect block {slug} is not a notification block")
        if getattr(block, "notify_type", None) == "info":  # Prefect's default.
            block.notify_type = messages.severity(digest)  # type: ignore[attr-defined]
        body = as_text(digest, _ANY_CHAT - 200, for_chat)
        with block.raise_on_failure():
            block.notify(body, for_chat(digest.title), _sync=True)  # type: ignore[call-arg,unused-coroutine]

    pool = ThreadPoolExecutor(1)
    try:
        pool.submit(copy_context().run, notify).result(2 * timeout)
    except UsageError:
        raise
    except Exception as error:
        # The message could quote the block's URL, which only Prefect knows to be secret.
        raise UnavailableError(
            f"the Prefect block {slug} could not be loaded or did not deliver "
            f"({type(error).__name__})"
        ) from None
    finally:
        pool.shutdown(wait=False)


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
    """Yield the waits that services ask of this context.

    Apprise shows no response and takes no session, so `Session.send` is wrapped meanwhile.
    """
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

    from fdrstore.sources.http import seconds_to_wait

    response = _plain_send(self, request, **options)
    asked = _asked.get()
    if asked is not None and response.status_code in _BUSY:
        wait = seconds_to_wait(response.headers.get("Retry-After", ""))
        if wait is not None:
            asked.append(wait)
            # The few plugins that read the header would wait by themselves, without a bound.
            raise RequestException("the service is busy")
    return response
