"""What each service is sent: the digest in its form, within its limits, at the right severity."""

import html
from dataclasses import dataclass
from typing import Any, Literal
from urllib.parse import parse_qs

from fdrflow.domain.escaping import for_chat, for_markdown, printable
from fdrflow.domain.wording import shortened
from fdrflow.steps.notify import rendering
from fdrflow.steps.notify.digest import Digest

Severity = Literal["failure", "warning", "info"]
"""Never Apprise's `success`, which closes an open alert in most alerting services."""

_WARNINGS = {"warnings", "reconsider", "quarantine", "retractions"}
_SLACK_BLOCK = 3000
_AROUND_TITLE = 20  # Apprise's markup, where the title shares the message.
_HIGH_PRIORITY = 2
# The attribute by which an alerting service knows a digest that is sent again.
_ALERT_KEYS = {"Opsgenie": "alias", "Jira": "alias", "Pager Duty": "dedup"}


@dataclass(frozen=True)
class Message:
    title: str
    body: str
    format: Literal["text", "html"] = "text"


def severity(digest: Digest) -> Severity:
    keys = {section.key for section in digest.sections}
    return "failure" if "failures" in keys else "warning" if keys & _WARNINGS else "info"


def prepare(plugin: Any, url: str, digest: Digest) -> Message:
    """Return the message for an Apprise plugin, and set on the plugin what its URL leaves open."""
    service = str(plugin.service_name)
    chosen = {option.lower() for option in parse_qs(url.partition("?")[2])}
    if service == "E-Mail":
        return _mail(plugin, digest)
    if service == "JSON":
        plugin.headers["Idempotency-Key"] = digest.id
        plugin.payload_extras |= {"id": digest.id, "digest": rendering.as_data(digest)}
    if (key := _ALERT_KEYS.get(service)) and not getattr(plugin, key, None):
        setattr(plugin, key, digest.id)
    # These two take no severity from Apprise: every alert would be of moderate priority.
    if key == "alias" and severity(digest) == "failure" and "priority" not in chosen:
        plugin.priority = _HIGH_PRIORITY
    if service == "Slack":
        plugin.include_footer = plugin.include_footer and "footer" in chosen
        return _headed(plugin, _chat(plugin, digest, _SLACK_BLOCK))
    return _chat(plugin, digest, plugin.body_maxlen)


def _mail(plugin: Any, digest: Digest) -> Message:
    plugin.headers["X-Fdrflow-Digest"] = digest.id
    if plugin.resolve_format("html") == "html":
        body = rendering.as_html(digest, plugin.body_maxlen)
        return Message(printable(digest.title), body, "html")
    return Message(printable(digest.title), rendering.as_text(digest, plugin.body_maxlen, most=50))


def _chat(plugin: Any, digest: Digest, limit: int) -> Message:
    from apprise.conversion import convert_between

    form = plugin.resolve_format("text")

    def length(text: str) -> int:
        """Apprise escapes a text for its service, which lengthens it."""
        converted = convert_between("text", form, text)  # type: ignore[no-untyped-call]
        return len(plugin.dialect_convert(converted, form))

    escape = for_markdown if plugin.service_name == "Discord" else for_chat
    title = shortened(escape(digest.title), plugin.title_maxlen or limit // 2)
    if not plugin.title_maxlen or plugin.overflow_amalgamate_title:
        limit -= length(title) + _AROUND_TITLE
    return Message(title, rendering.as_text(digest, limit, escape, length=length))


def _headed(slack: Any, message: Message) -> Message:
    """Make the title Slack's top-level text, which is all that a phone's notice shows."""
    post = slack._send

    def post_with_text(url: str, payload: dict[str, Any], *args: Any, **options: Any) -> Any:
        if "attachments" in payload:
            payload = {"text": html.escape(message.title, quote=False), **payload}
            payload["attachments"][0].pop("title", None)
        return post(url, payload, *args, **options)

    slack._send = post_with_text
    return message
