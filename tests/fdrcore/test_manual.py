"""The docstrings' examples run, and the manual leads with the shortlist."""

import doctest
from pathlib import Path

import fdrcore
from fdrcore import combining

DOCS = Path(__file__).resolve().parents[2] / "docs"


def test_the_page_leads_with_the_shortlist():
    opening = (DOCS / "procedures.md").read_text(encoding="utf-8").split("\n## ")[0]
    for choice in fdrcore.SHORTLIST:
        assert f"| {choice.question} | `{fdrcore.lookup(choice.procedure).name}` |" in opening


def test_the_examples_give_what_they_show():
    for results in (
        doctest.testmod(combining),
        doctest.testmod(fdrcore),
        doctest.testmod(fdrcore.offline),
    ):
        assert results.attempted
        assert not results.failed
