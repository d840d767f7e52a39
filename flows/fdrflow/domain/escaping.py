"""Keeping users' text inert wherever it is shown."""

import re

# Control codes, line breaks, and the marks that reverse the direction of text.
_CONTROL = re.compile("[\x00-\x1f\x7f-\x9f\u2028\u2029\u202a-\u202e\u2066-\u2069\ud800-\udfff]")
UNSTORABLE = re.compile("[\0\ud800-\udfff]")
_GAP = "\u200b"
_LIVE_IN_CHAT = re.compile(
    r"[@#](?=\S)|<(?=[^\s\d.])|:(?=//)|\](?=\()"
    r"|(?<=\w)\.(?=[^\W\d]{2})(?!(?:[ct]sv|jsonl?|xlsx|parquet|toml)\b)"
)
_MARKDOWN = re.compile(r"[\\`*_~|\[\]<>]")
_FORMULA = re.compile(r"\s*[=+\-@＝＋－＠]|[\t\r\n]")


def printable(text: str) -> str:
    """Return one line that a terminal or a mail header takes literally."""
    return _CONTROL.sub(lambda found: found[0].encode("unicode_escape").decode(), text)


def for_chat(text: str) -> str:
    """Break mentions and links with a zero-width space, which readers do not see."""
    return _LIVE_IN_CHAT.sub(rf"\g<0>{_GAP}", printable(text))


def for_markdown(text: str) -> str:
    return _MARKDOWN.sub(r"\\\g<0>", for_chat(text))


def for_spreadsheet(text: str) -> str:
    return "'" + text if _FORMULA.match(text) else text


def storable(text: str) -> str:
    """Replace the characters that a database would refuse."""
    if text.isascii() and "\0" not in text:
        return text
    return UNSTORABLE.sub("\ufffd", text)
