"""Small pieces of English that every message shares, and keeping users' text inert in them."""

import difflib
import re
from collections.abc import Iterable, Sequence
from datetime import UTC, datetime

from fdrflow.model.records import Named

_EXAMPLES = 3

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


def counted(number: int, singular: str, plural: str | None = None) -> str:
    return f"{number:,} {singular if number == 1 else plural or singular + 's'}"


def suggestion(wrong: str, choices: Iterable[str], likeness: float = 0.6) -> str:
    """Return ` (did you mean …?)` for the nearest choice, or nothing if none is near."""
    nearest = difflib.get_close_matches(wrong.lower(), list(choices), n=1, cutoff=likeness)
    return f" (did you mean {nearest[0]!r}?)" if nearest else ""


def shortened(text: str, most: int = 60) -> str:
    return text if len(text) <= most else text[: most - 1] + "…"


def quoted(value: object) -> str:
    return repr(shortened(str(value)))


def moment(time: datetime) -> str:
    return f"{time.astimezone(UTC):%Y-%m-%d %H:%M} UTC"


def threshold_text(threshold: float) -> str:
    return "none" if threshold < 0 else f"{threshold:.3g}"


def distinct(first: float, second: float) -> tuple[str, str]:
    """Spell two numbers with three digits, or as many more as it takes to tell them apart."""
    for digits in range(3, 18):
        spelled = f"{first:.{digits}g}", f"{second:.{digits}g}"
        if first == second or spelled[0] != spelled[1]:
            break
    return spelled


def hypothesis_name(experiment_id: str | None, variant: str | None, metric: str | None) -> str:
    return " / ".join(filter(None, (experiment_id, variant, metric))) or "(unnamed)"


def labelled(kind: str, name: str) -> str:
    """Put `kind` before a name that is a bare number, which would read as a figure."""
    return f"{kind} {name}" if name.isdigit() else name


def row_name(row: Named) -> str:
    return hypothesis_name(row.experiment_id, row.variant, row.metric)


def examples(names: Sequence[str]) -> str:
    shown = ", ".join(map(quoted, names[:_EXAMPLES]))
    return shown if len(names) <= _EXAMPLES else f"{shown} and {len(names) - _EXAMPLES:,} more"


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
