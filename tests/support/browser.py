"""Finding a browser for the report."""

import shutil

NO_BROWSER = (
    "The report's browser tests did not run, because no Chromium or Chrome was found. Install one "
    "(`apt install chromium`, or `.venv/bin/playwright install --with-deps chromium`) and rerun."
)
_NAMES = (
    "chromium",
    "chromium-browser",
    "google-chrome",
    "/Applications/Google Chrome.app/Contents/MacOS/Google Chrome",
)


def chromium_path(playwright):
    """Return the system's browser, else the one that Playwright installs, else None."""
    found = map(shutil.which, (*_NAMES, playwright.chromium.executable_path))
    return next(filter(None, found), None)
