"""`fdrflow report`"""

from pathlib import Path
from typing import Annotated

import typer

from fdrflow.cli.options import DEFAULT_CONFIG, ConfigOption
from fdrflow.cli.output import progress
from fdrflow.domain.errors import UsageError


def report(
    config: ConfigOption = DEFAULT_CONFIG,
    out: Annotated[Path, typer.Option(help="The file to write.")] = Path("fdrflow-report.html"),
) -> None:
    """Write one HTML page on every family. It needs no network."""
    from fdrflow.config.databases import open_ledger
    from fdrflow.config.loading import load_config
    from fdrflow.services.report.content import gather
    from fdrflow.services.report.page import render

    loaded = load_config(config)
    with progress() as step, open_ledger(loaded).read() as connection:
        step("Writing the report")
        page = render(gather(loaded, connection))
    try:
        out.parent.mkdir(parents=True, exist_ok=True)
        out.write_text(page, "utf-8")
    except OSError as error:
        raise UsageError(f"{out} cannot be written: {error.strerror}") from None
    print(f"Wrote {out}.")
