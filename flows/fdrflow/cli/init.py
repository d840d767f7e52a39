"""`fdrflow init`"""

import shlex
from datetime import UTC, datetime
from importlib import resources
from pathlib import Path
from typing import Annotated

import typer

from fdrflow.domain.errors import UsageError
from fdrflow.services.starter.sample import sample_csv


def init(
    folder: Annotated[Path, typer.Argument(metavar="[DIR]", help="Where to write them.")] = Path(),
) -> None:
    """Write a commented configuration and an inbox of synthetic results."""
    config, sample = folder / "fdrflow.toml", folder / "inbox" / "synthetic.csv"
    if config.exists():
        raise UsageError(f"{config} already exists, and was left as it is")
    files = {config: (resources.files("fdrflow.services.starter") / config.name).read_text("utf-8")}
    try:
        sample.parent.mkdir(parents=True, exist_ok=True)
        # Made-up rows must not be mixed in with real ones.
        if not any(sample.parent.iterdir()):
            files[sample] = sample_csv(datetime.now(UTC).date())
        for path, text in files.items():
            path.write_text(text, "utf-8")
    except OSError as error:
        raise UsageError(f"{error.filename} cannot be written: {error.strerror}") from None
    move = "" if folder == Path() else f"cd {shlex.quote(str(folder))} && "
    print(f"Wrote {' and '.join(map(str, files))}.\nNext: {move}fdrflow run")
