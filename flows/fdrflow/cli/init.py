"""`fdrflow init`"""

import shlex
from pathlib import Path
from typing import Annotated

import typer

from fdrflow.domain.escaping import printable


def init(
    folder: Annotated[Path, typer.Argument(metavar="[DIR]", help="Where to write them.")] = Path(),
    export: Annotated[
        Path | None,
        typer.Option("--from", metavar="FILE", help="Configure it to read this export instead."),
    ] = None,
) -> None:
    """Write a commented configuration and an inbox of synthetic results."""
    from fdrflow.services.init import start_from, start_with_sample

    started = start_from(folder, export) if export else start_with_sample(folder)
    print(f"Wrote {' and '.join(map(str, started.files))}.")
    for title, lines in (
        (f"What {export} shows:", started.found),
        (
            "What fdrflow could not tell. Settle these first, as decisions are final:",
            started.open_questions,
        ),
    ):
        if lines:
            print("", title, *(f"- {printable(line)}." for line in lines), sep="\n")
    move = "" if folder == Path() else f"cd {shlex.quote(str(folder))} && "
    edit = "" if started.can_run else f"edit {started.files[0]}, then "
    rehearse = " --dry-run" * bool(export)
    print("\n" * bool(export) + f"Next: {edit}{move}fdrflow run{rehearse}")
