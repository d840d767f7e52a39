"""The manual's examples run, and its guarantee tables match the registry."""

import doctest
import runpy
from pathlib import Path

import fdrcore
from fdrcore import combining

DOCS = Path(__file__).resolve().parents[2] / "docs"


def test_the_guarantee_tables_are_current():
    regenerate = runpy.run_path(str(DOCS / "generate_table.py"))["regenerate"]
    page = (DOCS / "procedures.md").read_text(encoding="utf-8")
    assert page == regenerate(page), "Run: python docs/generate_table.py"
    assert all(f"| `{name}` |" in page for name in fdrcore.names())


def test_the_page_leads_with_the_shortlist():
    opening = (DOCS / "procedures.md").read_text(encoding="utf-8").split("\n## ")[0]
    for choice in fdrcore.SHORTLIST:
        assert f"| {choice.question} | `{fdrcore.lookup(choice.procedure).name}` |" in opening


def test_the_examples_give_what_they_show():
    for results in (
        *(
            doctest.testfile(
                str(DOCS / page), False, optionflags=doctest.ELLIPSIS, encoding="utf-8"
            )
            for page in ("library.md", "step-down-investing.md")
        ),
        doctest.testmod(combining),
        doctest.testmod(fdrcore),
        doctest.testmod(fdrcore.offline),
    ):
        assert results.attempted
        assert not results.failed
