"""`fdrflow explain`"""

import shutil
import sys
from typing import Annotated

import typer

from fdrflow.cli.options import DEFAULT_CONFIG, ConfigOption

_WIDEST = 100


def explain(
    experiment_id: Annotated[str, typer.Argument(help="The id, as the source gives it.")],
    config: ConfigOption = DEFAULT_CONFIG,
    family: Annotated[str | None, typer.Option(help="Only its rows in this family.")] = None,
) -> None:
    """Say why an experiment was or was not a discovery, or why it is not decided."""
    from fdrflow.config.loading import load_config
    from fdrflow.services.explain.accounts import as_text, explain

    width = min(shutil.get_terminal_size().columns, _WIDEST) if sys.stdout.isatty() else None
    print(as_text(explain(load_config(config), experiment_id, family), width))
