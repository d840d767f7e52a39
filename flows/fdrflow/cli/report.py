"""`fdrflow report`"""

from pathlib import Path
from typing import Annotated

import typer

from fdrflow.cli.options import DEFAULT_CONFIG, ConfigOption
from fdrflow.cli.output import progress


def report(
    config: ConfigOption = DEFAULT_CONFIG,
    out: Annotated[Path, typer.Option(help="The file to write.")] = Path("fdrflow-report.html"),
) -> None:
    """Write one HTML page on every family. It needs no network."""
    from fdrflow.config.loading import load_config
    from fdrflow.services.report.page import write_report

    with progress() as step:
        step("Writing the report")
        write_report(load_config(config), out)
    print(f"Wrote {out}.")
