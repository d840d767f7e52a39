"""The manual's pages, and the examples on them."""

import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
DOCS = ROOT / "docs"
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(DOCS.rglob("*.md"))]
PAGES += sorted(page for name in ("fdrcore", "benchmarks") for page in (ROOT / name).rglob("*.md"))


def fenced(page):
    """Return the language and the text of each block of code, in order."""
    return re.findall(r"(?ms)^```(\w+)\n(.*?)^```", page.read_text(encoding="utf-8"))


def blocks(page, language):
    return [text for kind, text in fenced(page) if kind == language]


def each(pages):
    return pytest.mark.parametrize("page", pages, ids=lambda page: str(page.relative_to(ROOT)))


def pages_with(language, containing=""):
    return [page for page in PAGES if any(containing in one for one in blocks(page, language))]
