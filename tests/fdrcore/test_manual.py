"""The docstrings' examples run, and the manual has the shortlist."""

import doctest
from pathlib import Path

import fdrcore
from fdrcore import combining

DOCS = Path(__file__).resolve().parents[2] / "docs"


def test_the_page_has_the_shortlist():
    page = (DOCS / "procedures.md").read_text(encoding="utf-8")
    for choice in fdrcore.SHORTLIST:
        assert f"| {choice.question} | `{fdrcore.lookup(choice.procedure).name}` |" in page


def test_the_examples_give_what_they_show():
    for results in (
        doctest.testmod(combining),
        doctest.testmod(fdrcore),
        doctest.testmod(fdrcore.offline),
        doctest.testmod(fdrcore.streams),
    ):
        assert results.attempted
        assert not results.failed
