"""`fdrflow undo`"""

from typing import Annotated

import typer

from fdrflow.cli.options import DEFAULT_CONFIG, ConfigOption
from fdrflow.cli.output import progress, say, show
from fdrflow.domain.escaping import printable


def undo(
    run: Annotated[
        str, typer.Argument(help="A run's id, or `last` for the latest that decided anything.")
    ],
    reason: Annotated[str, typer.Option(help="What was wrong. It is kept, and announced.")],
    family: Annotated[str | None, typer.Option(help="Only this family's decisions.")] = None,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Show how far it would reach.")
    ] = False,
    config: ConfigOption = DEFAULT_CONFIG,
) -> None:
    """Take back a run that read wrong data. Undoing unwelcome results voids the guarantee."""
    from fdrflow.config.loading import load_config
    from fdrflow.services.night import Onlooker, watched_by
    from fdrflow.services.undo.command import undo

    with progress() as step, watched_by(Onlooker(step, show)):
        undone = undo(load_config(config), run, reason, family, dry_run=dry_run)
    print("\n".join(map(printable, undone.lines)))
    for failure in undone.failures:
        say(f"Error: the ledger is rewound, but {failure}")
    if undone.failures:
        raise typer.Exit(1)
