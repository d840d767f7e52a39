"""A digest as text, HTML or data, within each service's limits and at the right severity."""

import html
import json
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from datetime import datetime
from typing import Any, Literal, NamedTuple
from urllib.parse import parse_qs

from fdrflow.deliver.digest import Digest, DigestSection, experiment_of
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

_LONGEST_ITEM = 600
_SHORTEST_ITEM = 30
_MOST_RECORDS = 500


class _Part(NamedTuple):
    """A line of a digest. Its text is always escaped, and its link never is."""

    kind: Literal["text", "heading", "item", "closing"]
    text: str
    link: str | None = None


_Layout = Callable[[list[_Part]], str]


@dataclass(frozen=True)
class Message:
    title: str
    body: str
    format: Literal["text", "html", "markdown"] = "text"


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
        return _chat(plugin, digest, _SLACK_BLOCK)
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
    # Apprise would turn a text into Markdown by escaping all of it, and its links too.
    written: Literal["markdown", "text"] = "markdown" if form == "markdown" else "text"

    def length(text: str) -> int:
        """Return a text's length once Apprise has escaped it for its service."""
        converted = convert_between(written, form, text)  # type: ignore[no-untyped-call]
        sent = plugin.dialect_convert(converted, form)
        return len(json.dumps(sent) if is_teams else sent)

    is_markdown = written == "markdown"
    escape = for_markdown if is_markdown or plugin.service_name == "Discord" else for_chat
    title = shortened(escape(digest.title), plugin.title_maxlen or limit // 2)
    if not plugin.title_maxlen or plugin.overflow_amalgamate_title:
        limit -= length(title) + _AROUND_TITLE
    body = as_text(digest, limit, escape, length=length, is_markdown=is_markdown)
    return Message(title, body, written)


def as_text(
    digest: Digest,
    limit: int,
    escape: Callable[[str], str] = printable,
    most: int = 10,
    length: Callable[[str], int] = len,
    *,
    is_markdown: bool = False,
) -> str:
    """Return as much of a digest as fits. `length` measures a text as it will be sent."""

    def line(part: _Part) -> str:
        text = escape(part.text)
        if part.link and is_markdown:
            text += f" [Open]({part.link.replace('(', '%28').replace(')', '%29')})"
        elif part.link:
            text += f" {part.link}"
        return {"item": "• ", "text": ""}.get(part.kind, "\n") + text

    def layout(parts: list[_Part]) -> str:
        if is_markdown:  # It would join lines that have no blank one between them.
            return "\n\n".join(line(part).strip() for part in parts)
        return "\n".join(map(line, parts)).strip()

    return _fitted(digest, layout, limit, most, length)


def as_html(digest: Digest, limit: int) -> str:
    tags = {
        "text": '<p style="color:#555;margin:.5em 0">{}</p>\n',
        "heading": '<h3 style="margin:1em 0 .3em">{}</h3>\n',
        "closing": '<p style="color:#555;font-size:13px;margin-top:2em">{}</p>\n',
        "item": "<ul><li>{}</li></ul>\n",
    }

    def element(part: _Part) -> str:
        link = f' <a href="{html.escape(part.link)}">Open</a>' if part.link else ""
        return tags[part.kind].format(html.escape(printable(part.text)) + link)

    def layout(parts: list[_Part]) -> str:
        body = "".join(map(element, parts)).replace("</ul>\n<ul>", "\n")
        return f'<div style="font:15px/1.5 system-ui,sans-serif;max-width:48em">\n{body}</div>'

    return _fitted(digest, layout, limit, most=50, length=len)


def as_data(digest: Digest) -> dict[str, Any]:
    """Return the digest for programs. Values are as stored, with nothing defused."""

    def item(record: Any, fields: tuple[str, ...]) -> dict[str, object]:
        values = {key: _plain(getattr(record, key)) for key in fields}
        if name := experiment_of(record):
            values["experiment_id"] = name
        if link := digest.link_to(record):
            values["url"] = link
        return values

    sections = {}
    for section in digest.sections:
        records = [*section.records, *section.implied]
        sections[section.key] = {
            "count": len(records),
            "left_out": max(len(records) - _MOST_RECORDS, 0),
            "items": [item(record, section.fields) for record in records[:_MOST_RECORDS]],
        }
    return {
        "id": digest.id,
        "families": digest.families,
        "decided": digest.decided,
        "sections": sections,
    }


def _fitted(
    digest: Digest, layout: _Layout, limit: int, most: int, length: Callable[[str], int]
) -> str:
    """Return the fullest version that fits."""
    digest = replace(digest, sections=[section for section in digest.sections if section.records])
    for parts in _versions(digest, most, min(_LONGEST_ITEM, limit // 2)):
        if length(text := layout(parts)) <= limit:
            break
    return text


def _versions(digest: Digest, most: int, longest: int) -> Iterator[list[_Part]]:
    """Give up items, from the longest section and the later of equals, but never the first.

    What must be stopped is cut to its name, and all else left out, before one of those goes.
    """
    sections = digest.sections
    urgent = [index for index, section in enumerate(sections) if section.key in _URGENT]
    others = [index for index in range(len(sections)) if index not in urgent]
    shown = [
        min(len(section.records), _MOST_URGENT if section.key in _URGENT else most)
        for section in sections
    ]
    yield list(_parts(digest, shown, longest))
    while sum(shown) > 1 and any(shown[index] for index in others):
        shown[max(others, key=lambda index: (shown[index], index))] -= 1
        yield list(_parts(digest, shown, longest))
    signature = _Part("text", f"Digest {digest.id[:8]}")
    closing = [_Part("text", f"See fdrflow report. {signature.text}")]
    if digest.report_url:
        closing = [_Part("text", "See the report:", digest.report_url), signature]
    if urgent:
        yield from (list(_parts(digest, shown, room)) for room in (300, 150) if room < longest)
        for count in range(max(shown), 0, -1):
            yield [*(_named_only(sections[index], count) for index in urgent), *closing]
    for first in [sections[index] for index in urgent or others][:1]:
        item = first.describe(first.records[0])
        for room in range(longest, _SHORTEST_ITEM, -10):
            yield [_Part("item", shortened(f"{first.heading}: {item}", room)), *closing]
    yield [_Part("text", digest.opening), *closing]
    yield closing
    yield [signature]


def _named_only(section: DigestSection[Any], most: int) -> _Part:
    names = ", ".join(shortened(experiment_of(record), 60) for record in section.records[:most])
    if len(section.records) > most:
        names += f" and {len(section.records) - most:,} more"
    return _Part("item", f"{section.heading}: {names}")


def _parts(digest: Digest, shown: list[int], longest: int) -> Iterator[_Part]:
    if digest.opening:
        yield _Part("text", digest.opening)
    for section, count in zip(digest.sections, shown, strict=True):
        yield from _section(digest, section, count, longest)
    closing = [f"Digest {digest.id}"] if digest.id else []
    if digest.families and digest.report_url:
        yield _Part("closing", "Every experiment is in the report:", digest.report_url)
    elif digest.families:
        closing.insert(0, "For any experiment's reasons: fdrflow explain ID.")
    if closing:
        yield _Part("closing", " ".join(closing))


def _section(
    digest: Digest, section: DigestSection[Any], count: int, longest: int
) -> Iterator[_Part]:
    yield _Part("heading", f"{section.heading} ({len(section.records):,})")
    for record in section.records[:count]:
        yield _Part("item", shortened(section.describe(record), longest), digest.link_to(record))
    if left_out := len(section.records) - count:
        is_in_report = digest.report_url and section.key != "failures"
        where = ", in the report" if is_in_report else f": {section.rest}"
        yield _Part("text", f"… {left_out:,} {'more' if count else 'not shown'}{where}")
    if section.note and count:
        yield _Part("text", section.note)


def _plain(value: object) -> object:
    return value.isoformat() if isinstance(value, datetime) else None if value == "" else value
