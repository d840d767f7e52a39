"""Refusing the keys that chose how single rows were tested, by saying what to delete."""

import re
from collections.abc import Iterator, Mapping
from typing import Any

from fdrflow.model.errors import UsageError

_WHY = "each experiment now gets one verdict, over all its rows"


def refuse_in_options(options: Mapping[str, object]) -> None:
    for key, value in _removed(options):
        raise UsageError(f'delete `{key} = "{value}"`: {_WHY}')


def refuse_in_file(document: Mapping[str, Any], text: str, origin: str) -> None:
    """Name every line that has one, be that in a section, an inline table or a dotted key."""
    families = document.get("families")
    sections = [
        document.get("defaults"),
        *(families.values() if isinstance(families, dict) else ()),
    ]
    found = {pair for keys in sections if isinstance(keys, dict) for pair in _removed(keys)}
    problems = [
        f'{origin}, line {number}: delete `{key} = "{value}"`: {_WHY}'
        for number, line in enumerate(text.split("\n"), 1)
        for key, value in sorted(found)
        if re.match(rf"""[^#]*\b{key}["']?\s*=\s*["']*{re.escape(value)}""", line)
    ]
    if problems:
        raise UsageError("\n".join(problems))


def _removed(keys: Mapping[str, object]) -> Iterator[tuple[str, str]]:
    for key, value in keys.items():
        if key in ("combine", "directions") or (key, str(value)) == ("unit", "row"):
            yield key, str(value)
