"""Putting the report's content, style and scripts into one file."""

import json
from datetime import datetime
from importlib import resources
from pathlib import Path
from typing import Any

import jinja2

from fdrflow.config.databases import open_ledger
from fdrflow.config.model import Config
from fdrflow.domain.errors import UsageError
from fdrflow.domain.wording import counted, moment, threshold_text
from fdrflow.services.report.content import gather

_SCRIPTS = ("data", "axes", "shapes", "plot", "charts", "explorer")


def write_report(config: Config, out: Path) -> None:
    with open_ledger(config).read() as connection:
        page = render(gather(config, connection))
    try:
        out.parent.mkdir(parents=True, exist_ok=True)
        out.write_text(page, "utf-8")
    except OSError as error:
        raise UsageError(f"{out} cannot be written: {error.strerror}") from None


def render(content: dict[str, Any]) -> str:
    def asset(name: str) -> str:
        return (resources.files("fdrflow.services.report") / name).read_text("utf-8")

    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined)
    environment.filters.update(
        counted=counted, moment=moment, threshold=threshold_text, grouped="{:,}".format
    )
    # With no "<" left in it, no name can close the script element that holds the data.
    data = json.dumps(content, separators=(",", ":"), default=datetime.isoformat)
    return environment.from_string(asset("report.html")).render(
        content,
        data=data.replace("<", r"\u003c"),
        style=asset("report.css"),
        scripts=[asset(f"{name}.js") for name in _SCRIPTS],
    )
