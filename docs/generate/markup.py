"""Pieces of Markdown."""

import re
from collections.abc import Iterable, Mapping, Sequence
from itertools import groupby

UNDESCRIBED = "Write its meaning here."


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = [f"| {' | '.join(cells)} |" for cells in (header, *rows)]
    return "\n".join([lines[0], "|---" * len(header) + "|", *lines[1:]])


def code(*words: str) -> str:
    return ", ".join(f"`{word}`" for word in words)


def paragraphs(*parts: str) -> str:
    return "\n\n".join(part for part in parts if part)


def refilled(page: str, heading: str, header: Sequence[str], facts: Mapping[str, list[str]]) -> str:
    """Rewrite the first table under a heading, with a row for each name that has facts.

    The last column is written by hand, and is kept. A new name gets UNDESCRIBED there. Neighbours
    that have the same facts and meaning share a row.
    """
    section = re.search(rf"(?m)^## {re.escape(heading)}\n(?:(?![|#]).*\n)*((?:\|.*\n)+)", page)
    if not section:
        raise ValueError(f"The page needs a section called {heading}, with a table.")
    written = {
        name: meaning
        for names, meaning in re.findall(r"(?m)^\| ([^|]+) \|.* \| (.+) \|$", section[1])
        for name in re.findall(r"`(\w+)`", names)
    }
    alike = groupby(facts, key=lambda name: [*facts[name], written.get(name, UNDESCRIBED)])
    rows = [[code(*names), *cells] for cells, names in alike]
    return f"{page[: section.start(1)]}{table(header, rows)}\n{page[section.end(1) :]}"
