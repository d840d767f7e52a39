"""Sending one digest to one URL, through Apprise or a Prefect notification block."""

import logging
import re
from typing import Any
from urllib.parse import unquote

from fdrflow.config import secrets
from fdrflow.domain.errors import UsageError
from fdrflow.domain.escaping import for_chat, for_markdown, printable
from fdrflow.steps.notify import rendering
from fdrflow.steps.notify.digest import Digest
from fdrstore.errors import UnavailableError

BLOCK_SCHEME = "prefect-block://"
_LONG_PART = re.compile(r"[\w-]{8,}")
_SLACK_BLOCK = 3000
_ANY_CHAT = 2000  # Discord's limit, the tightest of the usual ones.


def resolve(template: str) -> str:
    return secrets.expand(template, secret=True).strip()


def refuse_unusable(url: str) -> None:
    if not url.startswith(BLOCK_SCHEME):
        _plugin(url)
    elif url.removeprefix(BLOCK_SCHEME).count("/") != 1:
        raise UsageError(f"name a Prefect block as {BLOCK_SCHEME}TYPE/NAME")


def send(url: str, digest: Digest, timeout: float) -> None:
    """Raise UnavailableError unless the destination accepted the digest."""
    if url.startswith(BLOCK_SCHEME):
        return _send_through_block(url.removeprefix(BLOCK_SCHEME), digest, timeout)
    import apprise

    plugin = _plugin(url)
    plugin.socket_connect_timeout = plugin.socket_read_timeout = timeout
    title, body, body_format = _message(plugin, digest)
    sender = apprise.Apprise()
    sender.add(plugin)
    # The overall limit stops a server that answers one byte at a time.
    result = sender.notify(
        body, title, body_format=body_format, timeout=2 * timeout, log_level=logging.WARNING
    )
    if not result:
        said = " ".join(entry.message for entry in result.logs())
        raise UnavailableError(_without_tokens(said, url) or "it did not answer in time")
    return None


def _without_tokens(text: str, url: str) -> str:
    """Hide every long part of a URL, since services keep their tokens anywhere in one.

    This is only for Apprise's messages: elsewhere a channel's name is likely a family's too.
    """
    parts = set(_LONG_PART.findall(f"{url} {unquote(url)}"))
    return _LONG_PART.sub(lambda word: "***" if any(p in word[0] for p in parts) else word[0], text)


def _plugin(url: str) -> Any:
    import apprise

    # Apprise's own log would repeat a URL that it cannot parse.
    logging.getLogger("apprise").propagate = False
    plugin = apprise.Apprise.instantiate(url)
    if plugin is None:
        raise UsageError(
            "this is not a URL that Apprise can send to. Write it like "
            "slack://TOKEN/CHANNEL, mailtos://… or, for a webhook, jsons://host/path"
        )
    return plugin


def _message(plugin: Any, digest: Digest) -> tuple[str, str, str]:
    """Return the title, body and format for a service, and attach the digest's id where it can."""
    service = str(plugin.service_name)
    limit = plugin.body_maxlen - (0 if plugin.title_maxlen else len(digest.title) + 20)
    if service == "E-Mail":
        plugin.headers["X-Fdrflow-Digest"] = digest.id
        if plugin.resolve_format("html") == "html":
            return printable(digest.title), rendering.as_html(digest, limit), "html"
        return printable(digest.title), rendering.as_text(digest, limit, most=50), "text"
    if service == "JSON":
        plugin.headers["Idempotency-Key"] = digest.id
        plugin.payload_extras |= {"id": digest.id, "digest": rendering.as_data(digest)}
    escape = for_markdown if service == "Discord" else for_chat
    if service == "Slack":
        limit = _SLACK_BLOCK - 500  # Apprise lengthens &, < and > afterwards.
    if service == "Discord":
        limit -= len(digest.title) * 2 + 20  # The title shares the message.
    return escape(digest.title), rendering.as_text(digest, limit, escape), "text"


def _send_through_block(slug: str, digest: Digest, timeout: float) -> None:
    from concurrent.futures import ThreadPoolExecutor
    from contextvars import copy_context

    from prefect.blocks.abstract import NotificationBlock
    from prefect.blocks.core import Block

    def notify() -> None:
        block: Any = Block.load(slug, _sync=True)  # type: ignore[call-arg]
        if not isinstance(block, NotificationBlock):
            raise UsageError(f"the Prefect block {slug} is not a notification block")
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
