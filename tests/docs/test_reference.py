"""The reference pages match the code, and the manual's links work as plain files."""

import re

import pytest
import yaml

from docs.generate import pages, warehouse
from docs.generate.markup import UNDESCRIBED, refilled
from tests.support.manual import PAGES, ROOT, each


def test_the_generated_pages_are_current():
    current = pages.current()
    stale = [path.name for path, text in current.items() if path.read_text("utf-8") != text]
    assert not stale, "Run: make reference"
    assert not [path.name for path, text in current.items() if UNDESCRIBED in text]


def test_a_table_follows_the_code_and_keeps_what_was_written():
    page = "## A\n\nText.\n\n| K |\n|---|\n| `kept` | 1 | Words |\n| `gone` | 1 | More |\n\nEnd.\n"
    assert refilled(page, "A", ["K", "N", "M"], {"new": ["3"], "kept": ["2"]}) == (
        "## A\n\nText.\n\n| K | N | M |\n|---|---|---|\n"
        f"| `new` | 3 | {UNDESCRIBED} |\n| `kept` | 2 | Words |\n\nEnd.\n"
    )
    with pytest.raises(ValueError, match="a section called B"):
        refilled(page, "B", ["K"], {})


def test_neighbours_with_one_meaning_share_a_row_until_their_facts_differ():
    page = "## A\n\n| K | N | M |\n|---|---|---|\n| `low`, `high` | 1 | Ends |\n"
    assert refilled(page, "A", ["K", "N", "M"], {"low": ["1"], "high": ["1"]}) == page
    assert refilled(page, "A", ["K", "N", "M"], {"low": ["1"], "high": ["2"]}).endswith(
        "| `low` | 1 | Ends |\n| `high` | 2 | Ends |\n"
    )


def test_the_dbt_sources_list_every_warehouse_column():
    [declaration] = (ROOT / "examples/dbt").rglob("sources.yml")
    [source] = yaml.safe_load(declaration.read_text())["sources"]
    assert {
        table["name"]: [column["name"] for column in table["columns"]] for table in source["tables"]
    } == {name: [one.name for one in columns] for name, columns in warehouse.published().items()}


@each(PAGES)
def test_links_lead_somewhere(page):
    for target in re.findall(r"\]\((?!https?:)([^)\s]+)\)", page.read_text("utf-8")):
        name, _, anchor = target.partition("#")
        path = page.parent / name if name else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"(?m)^#+ (.+)", path.read_text("utf-8"))
            assert anchor in [
                re.sub(r"[^\w\- ]", "", text.lower()).replace(" ", "-") for text in headings
            ], target
