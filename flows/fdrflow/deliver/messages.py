"""A digest as text, HTML or data, within each service's limits and at the right severity."""

import html
import json
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from datetime import datetime
from typing import Any, Literal
from urllib.parse import parse_qs

from fdrflow.deliver.digest import Digest, Section
from fdrflow.model.wording import for_chat, for_markdown, printable, shortened

Severity = Literal["failure", "warning", "info"]
"""Never Apprise's `success`, which closes an open alert in most alerting services."""

_WARNINGS = {"warnings", "reconsider", "quarantine", "retractions", "stop_harm", "check_data"}
_URGENT = ("stop_harm", "roll_back", "retractions")
_MOST_URGENT = 200
_SLACK_BLOCK = 3000
_TEAMS_CARD = 25_000  # Bytes, of the 28 KB that Teams takes. Apprise would cut at 1,000 letters.
_AROUND_TITLE = 20  # Apprise's markup, where the title shares the message.
_HIGH_PRIORITY = 2
# The attribute by which an alerting service knows a digest that is sent again.
_ALERT_KEYS = {"Opsgenie": "alias", "Jira": "alias", "Pager Duty": "dedup"}

_Part = tuple[Literal["text", "heading", "item", "closing"], str]
_Layout = Callable[[list[_Part]], str]
_LONGEST_ITEM = 600
_SHORTEST_ITEM = 30
_MOST_RECORDS = 500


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
        plugin.payload_extras |= {"id": digest.id, "digest": as_data(digest)}
    if (key := _ALERT_KEYS.get(service)) and not getattr(plugin, key, None):
        setattr(plugin, key, digest.id)
    # These two take no severity from Apprise: every alert would be of moderate priority.
    if key == "alias" and severity(digest) == "failure" and "priority" not in chosen:
        plugin.priority = _HIGH_PRIORITY
    if "MSTeams" in service:
        plugin.body_maxlen = _TEAMS_CARD
        return _chat(plugin, digest, _TEAMS_CARD, is_teams=True)
    if service == "Slack":
        plugin.include_footer = plugin.include_footer and "footer" in chosen
        return _headed(plugin, _chat(plugin, digest, _SLACK_BLOCK))
    return _chat(plugin, digest, plugin.body_maxlen)


def _mail(plugin: Any, digest: Digest) -> Message:
    plugin.headers["X-Fdrflow-Digest"] = digest.id
    if plugin.resolve_format("html") == "html":
        body = as_html(digest, plugin.body_maxlen)
        return Message(printable(digest.title), body, "html")
    return Message(printable(digest.title), as_text(digest, plugin.body_maxlen, most=50))


def _chat(plugin: Any, digest: Digest, limit: int, *, is_teams: bool = False) -> Message:
    from apprise.conversion import convert_between

    form = plugin.resolve_format("text")

    def length(text: str) -> int:
        """Apprise escapes a text for its service, which lengthens it."""
        converted = convert_between("text", form, text)  # type: ignore[no-untyped-call]
        sent = plugin.dialect_convert(converted, form)
        return len(json.dumps(sent) if is_teams else sent)

    escape = for_markdown if plugin.service_name == "Discord" else for_chat
    title = shortened(escape(digest.title), plugin.title_maxlen or limit // 2)
    if not plugin.title_maxlen or plugin.overflow_amalgamate_title:
        limit -= length(title) + _AROUND_TITLE
    return Message(title, as_text(digest, limit, escape, length=length, spaced=is_teams))


def _headed(slack: Any, message: Message) -> Message:
    """Make the title Slack's top-level text, which is all that a phone's notice shows."""
    post = slack._send  # Apprise has no option or hook for the payload.

    def post_with_text(url: str, payload: dict[str, Any], *args: Any, **options: Any) -> Any:
        if "attachments" in payload:
            payload = {"text": html.escape(message.title, quote=False), **payload}
            payload["attachments"][0].pop("title", None)
        return post(url, payload, *args, **options)

    slack._send = post_with_text
    return message


def as_text(
    digest: Digest,
    limit: int,
    escape: Callable[[str], str] = printable,
    most: int = 10,
    length: Callable[[str], int] = len,
    *,
    spaced: bool = False,
) -> str:
    """`length` measures a text as it will be sent. Markdown joins lines that are not `spaced`."""

    def layout(parts: list[_Part]) -> str:
        lines = (
            f"• {escape(text)}" if kind == "item" else text if kind == "text" else f"\n{text}"
            for kind, text in parts
        )
        return ("\n\n".join(map(str.strip, lines)) if spaced else "\n".join(lines)).strip()

    return _fitted(digest, layout, limit, most, length)


def as_html(digest: Digest, limit: int) -> str:
    tags = {
        "text": '<p style="color:#555;margin:.5em 0">{}</p>\n',
        "heading": '<h3 style="margin:1em 0 .3em">{}</h3>\n',
        "closing": '<p style="color:#555;font-size:13px;margin-top:2em">{}</p>\n',
        "item": "<ul><li>{}</li></ul>\n",
    }

    def layout(parts: list[_Part]) -> str:
        body = "".join(tags[kind].format(html.escape(printable(text))) for kind, text in parts)
        body = body.replace("</ul>\n<ul>", "\n")
        return f'<div style="font:15px/1.5 system-ui,sans-serif;max-width:48em">\n{body}</div>'

    return _fitted(digest, layout, limit, most=50, length=len)


def as_data(digest: Digest) -> dict[str, Any]:
    """Return the digest for programs. Values are as stored, with nothing defused."""
    sections = [replace(one, records=[*one.records, *one.implied]) for one in digest.sections]
    return {
        "id": digest.id,
        "families": digest.families,
        "decided": digest.decided,
        "sections": {
            section.key: {
                "count": len(section.records),
                "left_out": max(len(section.records) - _MOST_RECORDS, 0),
                "items": [
                    {key: _plain(getattr(record, key)) for key in section.fields}
                    for record in section.records[:_MOST_RECORDS]
                ],
            }
            for section in sections
        },
    }


def _fitted(
    digest: Digest, layout: _Layout, limit: int, most: int, length: Callable[[str], int]
) -> str:
    """Return the fullest version that fits."""
    digest = replace(digest, sections=[one for one in digest.sections if one.records])
    for parts in _versions(digest, most, min(_LONGEST_ITEM, limit // 2)):
        if length(text := layout(parts)) <= limit:
            break
    return text


def _versions(digest: Digest, most: int, longest: int) -> Iterator[list[_Part]]:
    """Give up items, from the longest section and the later of equals, but never the first.

    What must be stopped is cut to its name, and all else left out, before one of those goes.
    """
    sections = digest.sections
    urgent = [index for index, one in enumerate(sections) if one.key in _URGENT]
    others = [index for index in range(len(sections)) if index not in urgent]
    shown = [
        min(len(one.records), _MOST_URGENT if one.key in _URGENT else most) for one in sections
    ]
    yield list(_parts(digest, shown, longest))
    while sum(shown) > 1 and any(shown[index] for index in others):
        shown[max(others, key=lambda index: (shown[index], index))] -= 1
        yield list(_parts(digest, shown, longest))
    closing: _Part = "text", f"See fdrflow report. Digest {digest.id[:8]}"
    if urgent:
        yield from (list(_parts(digest, shown, room)) for room in (300, 150) if room < longest)
        for count in range(max(shown), 0, -1):
            yield [*(("item", _named_only(sections[index], count)) for index in urgent), closing]
    for first in [sections[index] for index in urgent or others][:1]:
        item = first.describe(first.records[0])
        for room in range(longest, _SHORTEST_ITEM, -10):
            yield [("item", shortened(f"{first.heading}: {item}", room)), closing]
    yield [("text", digest.opening), closing]
    yield [closing]


def _named_only(section: Section[Any], most: int) -> str:
    names = [getattr(one, "experiment_id", None) or str(one.subject) for one in section.records]
    more = f" and {len(names) - most:,} more" * (len(names) > most)
    return f"{section.heading}: {', '.join(shortened(name, 60) for name in names[:most])}{more}"


def _parts(digest: Digest, shown: list[int], longest: int) -> Iterator[_Part]:
    if digest.opening:
        yield "text", digest.opening
    for section, count in zip(digest.sections, shown, strict=True):
        yield from _section(section, count, longest)
    pointer = "For any experiment's reasons: fdrflow explain ID." if digest.families else ""
    if closing := f"{pointer} Digest {digest.id}" if digest.id else pointer:
        yield "closing", closing.strip()


def _section(section: Section[Any], count: int, longest: int) -> Iterator[_Part]:
    yield "heading", f"{section.heading} ({len(section.records):,})"
    for record in section.records[:count]:
        yield "item", shortened(section.describe(record), longest)
    if left_out := len(section.records) - count:
        yield "text", f"… {left_out:,} {'more' if count else 'not shown'}: {section.rest}"
    if section.note and count:
        yield "text", section.note


def _plain(value: object) -> object:
    return value.isoformat() if isinstance(value, datetime) else None if value == "" else value
