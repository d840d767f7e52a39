"""`fdrflow check`"""

from contextlib import nullcontext
from typing import Annotated

import typer

from fdrflow.cli.options import DEFAULT_CONFIG, ConfigOption
from fdrflow.cli.output import say
from fdrflow.domain.escaping import printable

_OUTCOMES = {True: "ok", False: "FAILED", None: "not tried"}


def check(
    config: ConfigOption = DEFAULT_CONFIG,
    send: Annotated[
        bool, typer.Option("--send", help="Send every destination a trial message too.")
    ] = False,
) -> None:
    """Try every source, the ledger and a round trip through the warehouse. Nothing is stored."""
    from fdrflow.config.loading import load_config
    from fdrflow.orchestration import server
    from fdrflow.services import check as checking
    from fdrflow.services import preflight

    loaded, failed = load_config(config), False
    blocks = server.prefect_server(
        lambda: say("A temporary Prefect server is starting, for blocks…")
    )
    with blocks if preflight.uses_blocks(loaded) else nullcontext():
        for trial in checking.check(loaded, send=send):
            line = f"{_OUTCOMES[trial.passed]:<9}  {trial.subject}: {trial.found}"
            print(printable(line), flush=True)
            failed |= trial.passed is False
    if failed:
        raise typer.Exit(1)
