"""Sending one digest to one URL, through Apprise or a Prefect notification block."""

import logging
import re
from functools import partial
from typing import Any
from urllib.parse import unquote

from fdrflow.config import secrets
from fdrflow.domain.errors import UsageError
from fdrflow.domain.escaping import for_chat
from fdrflow.steps.notify import messages, rendering, retry_after
from fdrflow.steps.notify.digest import Digest
from fdrstore.errors import UnavailableError

BLOCK_SCHEME = "prefect-block://"
_LONG_PART = re.compile(r"[\w-]{8,}")
_ANY_CHAT = 2000  # Discord's limit, the tightest of the usual ones.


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
    retry_after.patiently(partial(through, url, digest, timeout))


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
        body = rendering.as_text(digest, _ANY_CHAT - 200, for_chat)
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
