"""Lines that TOML reads otherwise than they were meant, each with the line to type instead."""

import re
from collections.abc import Iterator

from fdrflow.config.model import Family

_LONG_STRING = re.compile(r"^[^#\n]*?(\"\"\"|''').*?\1", re.DOTALL | re.MULTILINE)
_PATH = re.compile(r'\s*path\s*=\s*"([^"]*)"\s*(#.*)?')
_MEANT_ESCAPE = re.compile(r"\\(\\|u[\da-fA-F]{4}|U[\da-fA-F]{8})")
_HEADING = re.compile(r"\s*(\[\[?)\s*(families|teams|metrics)\s*\.([^\"'\[\]]+)(\]\]?)\s*(#.*)?")


def typing_mistakes(text: str) -> Iterator[str]:
    outside_strings = _LONG_STRING.sub(lambda found: "\n" * found[0].count("\n"), text)
    for number, line in enumerate(outside_strings.split("\n"), 1):
        if mistake := _backslashes(line) or _unquoted_name(line):
            yield f"line {number}: {mistake}"


def _backslashes(line: str) -> str | None:
    found = _PATH.fullmatch(line)
    if not found or "\\" not in _MEANT_ESCAPE.sub("", found[1]):
        return None
    path = found[1].replace("\\", "/")
    return (
        'between double quotes a backslash starts a special character, as in "\\n". '
        f'Write: path = "{path}"'
    )


def _unquoted_name(line: str) -> str | None:
    if not (found := _HEADING.fullmatch(line)):
        return None
    opening, section, keys, closing, _ = found.groups()
    parts = [part.strip() for part in keys.split(".")]
    own_keys = Family.keys() if section == "families" else ()
    end = next(
        (place for place, part in enumerate(parts) if place and part in own_keys), len(parts)
    )
    name = ".".join(parts[:end])
    if re.fullmatch(r"[A-Za-z0-9_-]*", name):
        return None
    heading = ".".join([section, f'"{name}"', *parts[end:]])
    return (
        "a name needs quotes if it has more than the letters A to Z, digits, - and _. "
        f"Write: {opening}{heading}{closing}"
    )
