"""Finding browsers for the report."""

import shutil

NO_BROWSER = (
    "Some of the report's tests did not run, because Chromium or Firefox was not found. Install "
    "both (`apt install chromium firefox-esr`) and rerun."
)

_NAMES = {
    "chromium": (
        "chromium",
        "chromium-browser",
        "google-chrome",
        "/Applications/Google Chrome.app/Contents/MacOS/Google Chrome",
    ),
    "firefox": ("firefox-esr", "firefox", "/Applications/Firefox.app/Contents/MacOS/firefox"),
}


def launch(playwright, kind="chromium"):
    """Start the system's own browser, or return None if there is none."""
    path = next(filter(None, map(shutil.which, _NAMES[kind])), None)
    if path and kind == "firefox":
        return playwright.firefox.launch(channel="moz-firefox", executable_path=path)
    return path and playwright.chromium.launch(executable_path=path)
