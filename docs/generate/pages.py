"""Which files are generated, and what each should now hold."""

from pathlib import Path

from docs.generate import commands, example_export, procedures, python, settings, warehouse

DOCS = Path(__file__).parents[1]
_START = "<!-- `make reference` writes this part from the code. -->"
_END = "<!-- End of the generated part. -->"


def current() -> dict[Path, str]:
    pages = {
        DOCS / "quarter.csv": example_export.quarter(),
    }
    for name, part in (
        ("commands.md", commands.reference()),
        ("procedures.md", procedures.reference()),
        ("python.md", python.reference()),
    ):
        page = (DOCS / name).read_text(encoding="utf-8")
        before, after = page[: page.index(_START)], page[page.index(_END) :]
        pages[DOCS / name] = f"{before}{_START}\n\n{part}\n\n{after}"
    for name, refill in (("configuration.md", settings.refill), ("warehouse.md", warehouse.refill)):
        pages[DOCS / name] = refill((DOCS / name).read_text(encoding="utf-8"))
    return pages
