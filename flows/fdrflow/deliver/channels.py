"""Sending one digest to one URL, through Apprise or a Prefect notification block."""

import logging
import re
import smtplib
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import partial
from typing import Any
from urllib.parse import unquote

from fdrflow.config import secrets
from fdrflow.deliver import messages
from fdrflow.deliver.digest import Digest
from fdrflow.deliver.messages import as_text
from fdrflow.model.errors import RefusedError, StorageError, UnavailableError, UsageError
from fdrflow.model.wording import for_chat
from fdrstore.patience import limited

BLOCK_SCHEME = "prefect-block://"
_LONG_PART = re.compile(r"[\w-]{8,}")
_ANY_CHAT = 2000  # Discord's limit, the tightest of the usual ones.

LONGEST_WAIT = 60
"""Seconds, in all, for one digest."""

_MOST_WAITS = 3
_BUSY = (429, 503)

# These are about the destination as a whole, or about the moment, and not about one digest.
_MAY_PASS = (401, 404, 408, 425, 429)
_lock = threading.Lock()
_senders = 0
_plain: dict[str, Any] = {}


@dataclass
class _Heard:
    waits: list[float] = field(default_factory=list)
    refusals: list[str] = field(default_factory=list)


_heard: ContextVar[_Heard | None] = ContextVar("heard", default=None)


def resolve(template: str) -> str:
    return secrets.expand(template, secret=True).strip()


def refuse_unusable(url: str) -> None:
    if not url.startswith(BLOCK_SCHEME):
        _plugin(url)
    elif url.removeprefix(BLOCK_SCHEME).count("/") != 1:
        raise UsageError(f"name a Prefect block as {BLOCK_SCHEME}TYPE/NAME")


def addresses(url: str) -> list[str]:
    """Return those of an e-mail URL that has several, since each may fail by itself."""
    plugin = _plugin(url) if url.startswith("mailto") else None
    found = list(dict.fromkeys(address for _, address in plugin.targets)) if plugin else []
    return found if len(found) > 1 else []


def send(url: str, digest: Digest, timeout: float, address: str | None = None) -> None:
    """Raise StorageError unless the destination, or that one of its addresses, took the digest.

    It is an UnavailableError if this run may try again, and a RefusedError if no run should.
    """
    if url.startswith(BLOCK_SCHEME):
        patiently(partial(_send_through_block, url, digest, timeout))
    else:
        patiently(partial(_send_through_apprise, url, digest, timeout, address))


def _send_through_apprise(url: str, digest: Digest, timeout: float, address: str | None) -> None:
    import apprise
    from apprise.logger import quiet_logs

    plugin = _plugin(url)
    if address:  # One that has left the URL is made up for by those that are there now.
        plugin.targets = [one for one in plugin.targets if one[1] == address] or plugin.targets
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
            + ". For Teams, workflows:// has replaced msteams://"
            * url.startswith("msteams")
        )
    return plugin


def _send_through_block(url: str, digest: Digest, timeout: float) -> None:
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

    try:
        limited(2 * timeout, "the block", notify)
    except UsageError:
        raise
    except Exception as error:
        # The message could quote the block's URL, which only Prefect knows to be secret.
        raise UnavailableError(
            f"the Prefect block {slug} could not be loaded or did not deliver "
            f"({type(error).__name__})"
        ) from None


def patiently(send: Callable[[], None]) -> None:
    """Call `send`, and again after each wait that the service asks for."""
    waited: list[float] = []
    while True:
        try:
            with _listening() as heard:
                return send()
        except UnavailableError:
            if heard.refusals and not heard.waits:
                raise RefusedError(f"it refused the digest ({heard.refusals[0]})") from None
            if not heard.waits:
                raise
        wait = max(heard.waits)
        if sum(waited) + wait > LONGEST_WAIT or len(waited) == _MOST_WAITS:
            # Not UnavailableError, after which the run would come back sooner than it was asked to.
            raise StorageError(
                f"it is busy and asks for {'another' if waited else 'a'} wait of {wait:,.0f} s; "
                "the next run will try again"
            )
        time.sleep(wait)
        waited.append(wait)


@contextmanager
def _listening() -> Iterator[_Heard]:
    """Yield what servers say in this context, beyond yes or no.

    Apprise shows no reply and takes no session, so two methods are wrapped meanwhile.
    """
    from requests import Session

    global _senders
    wrapped = (Session, "send", _send), (smtplib.SMTP, "sendmail", _sendmail)
    with _lock:
        for owner, name, ours in () if _senders else wrapped:
            _plain[name] = getattr(owner, name)
            setattr(owner, name, ours)
        _senders += 1
    token = _heard.set(heard := _Heard())
    try:
        yield heard
    finally:
        _heard.reset(token)
        with _lock:
            _senders -= 1
            for owner, name, _ in () if _senders else wrapped:
                setattr(owner, name, _plain[name])


def _send(self: Any, request: Any, **options: Any) -> Any:
    from requests import RequestException

    from fdrstore.sources.http import seconds_to_wait

    response, heard = _plain["send"](self, request, **options), _heard.get()
    status = response.status_code
    if heard and 400 <= status < 500 and status not in _MAY_PASS:
        heard.refusals.append(f"HTTP {status}")
    wait = seconds_to_wait(response.headers.get("Retry-After", "")) if status in _BUSY else None
    if heard and wait is not None:
        heard.waits.append(wait)
        # The few plugins that read the header would wait by themselves, without a bound.
        raise RequestException("the service is busy")
    return response


def _sendmail(self: smtplib.SMTP, *arguments: Any, **options: Any) -> Any:
    codes: dict[str, int] = {}
    try:
        # Some have it by now if any are returned, so sending it again would repeat it for them.
        refused = _plain["sendmail"](self, *arguments, **options)
        codes = {address: max(code, 500) for address, (code, _) in refused.items()}
        return refused
    except smtplib.SMTPRecipientsRefused as error:
        codes = {address: code for address, (code, _) in error.recipients.items()}
        raise
    except smtplib.SMTPDataError as error:
        codes = {"its content": error.smtp_code}
        raise
    finally:
        if heard := _heard.get():
            heard.refusals += (
                f"SMTP refuses {what}" for what, code in codes.items() if code >= 500
            )
