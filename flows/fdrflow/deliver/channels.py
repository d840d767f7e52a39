"""Sending one digest to one target of a URL, through Apprise or a Prefect notification block."""

import asyncio
import inspect
import logging
import re
from functools import partial
from typing import Any
from urllib.parse import unquote

from fdrflow.config import secrets
from fdrflow.deliver import messages
from fdrflow.deliver.digest import Digest
from fdrflow.model.errors import RefusedError, UnavailableError, UsageError
from fdrflow.model.names import derive_id
from fdrflow.model.wording import for_chat
from fdrstore.timeouts import with_timeout

BLOCK_SCHEME = "prefect-block://"
_LONG_PART = re.compile(r"[\w-]{8,}")
_CHANNEL_OR_PERSON = re.compile(r"[#@].*|[^@/]+@[^@/]+")
_ANY_CHAT = 1800  # Within Discord's limit, the tightest of the usual ones, with room for a title.
# Apprise shows no reply, but its warning gives the status.
_CLIENT_ERROR = re.compile(r"\berror=(4\d\d)\b")
# These are about the destination as a whole, or about the moment, and not about one digest.
_MAY_PASS = ("401", "404", "408", "425", "429")


def resolve(template: str) -> str:
    """Return a `notify` entry's URL, with its secrets filled in."""
    return secrets.expand(template, secret=True).strip()


def refuse_unusable(url: str) -> None:
    """Raise UsageError if a URL names neither a service of Apprise nor a block."""
    if not url.startswith(BLOCK_SCHEME):
        _plugin(url)
    elif url.removeprefix(BLOCK_SCHEME).count("/") != 1:
        raise UsageError(f"name a Prefect block as {BLOCK_SCHEME}TYPE/NAME")


def addresses(url: str) -> list[str]:
    """Return the names of a URL's targets, each of which may fail by itself. None is a secret."""
    return [] if url.startswith(BLOCK_SCHEME) else list(_plugins_by_address(url))


def send(url: str, digest: Digest, timeout: float, address: str | None = None) -> None:
    """Raise StorageError unless the URL, or that one of its `addresses`, took the digest.

    It is an UnavailableError if this run may try again, and a RefusedError if no run should.
    """
    if url.startswith(BLOCK_SCHEME):
        _send_through_block(url.removeprefix(BLOCK_SCHEME), digest, timeout)
        return
    plugin = _plugins_by_address(url)[address] if address else _plugin(url)
    # A server may answer one byte at a time, and some plugins sleep for as long as it asks.
    with_timeout(2 * timeout, "it", partial(_send_through_apprise, plugin, url, digest, timeout))


def _send_through_apprise(plugin: Any, url: str, digest: Digest, timeout: float) -> None:
    import apprise
    from apprise.logger import quiet_logs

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
            log_level=logging.WARNING,
        )
    if result:
        return
    warnings = " ".join(entry.message for entry in result.logs())
    if (status := _CLIENT_ERROR.search(warnings)) and status[1] not in _MAY_PASS:
        raise RefusedError(f"it refused the digest (HTTP {status[1]})")
    raise UnavailableError(_without_tokens(warnings, url) or "it did not accept the digest")


def _without_tokens(text: str, url: str) -> str:
    """Hide every long part of a URL, since services keep their tokens anywhere in one.

    This is only for Apprise's messages: elsewhere a channel's name is likely a family's too.
    """
    parts = set(_LONG_PART.findall(f"{url} {unquote(url)}"))

    def hidden(word: re.Match[str]) -> str:
        return "***" if any(part in word[0] for part in parts) else word[0]

    return _LONG_PART.sub(hidden, text)


def _plugins_by_address(url: str) -> dict[str, Any]:
    """Return a plugin for each target of a URL, since Apprise fails a URL if any target fails."""
    from apprise.logger import quiet_logs
    from apprise.plugins import url_to_dict

    whole = _plugin(url)

    def narrowed(**changes: object) -> Any:
        return _instantiated(url_to_dict(url) | changes)  # type: ignore[no-untyped-call]

    with quiet_logs():
        if whole.service_name == "E-Mail":
            # A copy that bounces would fail the message that it is a copy of.
            everyone = [*(address for _, address in whole.targets), *sorted(whole.cc | whole.bcc)]
            return {address: narrowed(targets=[address], cc=None, bcc=None) for address in everyone}
        settings = url_to_dict(url)  # type: ignore[no-untyped-call]
        key = "events" if "events" in settings else "targets"
        plugins = {
            _name_of(target): narrowed(**{key: [target]}) for target in settings.get(key) or ()
        }
    # A plugin's length is its number of requests. Targets that share one cannot fail apart, and
    # one that is invalid by itself could leave a plugin that sends to every device.
    if None in plugins.values() or sum(map(len, plugins.values())) != len(whole):
        return {}
    return plugins


def _name_of(target: str) -> str:
    """Name a target for the outbox. A long one may be a device's token, so little of it shows."""
    if _CHANNEL_OR_PERSON.fullmatch(target) or not _LONG_PART.search(target):
        return target
    return f"{target[:2]}…{target[-2:]} ({derive_id(target)[:6]})"


def _plugin(url: str) -> Any:
    if (plugin := _instantiated(url)) is not None:
        return plugin
    hint = ". For Teams, workflows:// has replaced msteams://" if url.startswith("msteams") else ""
    raise UsageError(
        "this is not a URL that Apprise can send to. Write it like "
        f"slack://TOKEN/CHANNEL, mailtos://… or, for a webhook, jsons://host/path{hint}"
    )


def _instantiated(url_or_settings: str | dict[str, Any]) -> Any:
    import apprise
    from apprise.logger import quiet_logs

    # With a time limit of its own, Apprise would send in a thread that the process must wait for.
    asset = apprise.AppriseAsset(service_timeout=0)
    with quiet_logs():  # Apprise's own log would repeat a URL that it cannot parse.
        return apprise.Apprise.instantiate(url_or_settings, asset=asset)


def _send_through_block(slug: str, digest: Digest, timeout: float) -> None:
    from apprise.logger import quiet_logs
    from prefect.blocks.abstract import NotificationBlock
    from prefect.blocks.core import Block

    async def notify() -> None:
        block: Any = await Block.aload(slug)
        if not isinstance(block, NotificationBlock):
            raise UsageError(f"the Prefect block {slug} is not a notification block")
        if getattr(block, "notify_type", None) == "info":  # Prefect's default.
            block.notify_type = messages.severity(digest)  # type: ignore[attr-defined]
        body = messages.as_text(digest, _ANY_CHAT, for_chat)
        with quiet_logs(), block.raise_on_failure():
            # Within a task, Prefect's own blocks have sent it by now.
            if inspect.isawaitable(sending := block.notify(body, for_chat(digest.title))):
                await sending

    try:
        with_timeout(2 * timeout, "the block", lambda: asyncio.run(notify()))
    except UsageError:
        raise
    except Exception as error:
        # The message could quote the block's URL, which only Prefect knows to be secret.
        raise UnavailableError(
            f"the Prefect block {slug} could not be loaded or did not deliver "
            f"({type(error).__name__})"
        ) from None
