"""The README's picture: the first screen of the demo's report."""

import subprocess
import sys
import tempfile
from pathlib import Path

from playwright.sync_api import sync_playwright

from tests.support.browser import launch


def main() -> None:
    program = Path(sys.executable).with_name("fdrflow")
    with tempfile.TemporaryDirectory() as folder, sync_playwright() as playwright:
        for command in (["init"], ["run", "--direct"], ["report", "--out", "report.html"]):
            subprocess.run([program, *command], cwd=folder, check=True, stdout=subprocess.DEVNULL)
        if not (browser := launch(playwright)):
            sys.exit("The picture is drawn by Chromium, which was not found.")
        page = browser.new_page(viewport={"width": 1280, "height": 748})
        page.goto(Path(folder, "report.html").as_uri())
        page.wait_for_selector("#page[data-ready]")
        page.screenshot(path=Path(__file__).parents[1] / "report.png")


if __name__ == "__main__":
    main()
