"""`fdrflow restart`"""

from typing import Annotated

import typer

from fdrflow.cli.options import DEFAULT_CONFIG, ConfigOption
from fdrflow.domain.escaping import printable


def restart(
    family: Annotated[str, typer.Argument(help="The family to give a fresh budget.")],
    reason: Annotated[str, typer.Option(help="Why. It is kept in the ledger.")],
    config: ConfigOption = DEFAULT_CONFIG,
) -> None:
    """Begin a new epoch for a family, with a fresh budget and today's settings."""
    from fdrflow.config.loading import load_config
    from fdrflow.services.restart import restart_family

    epoch, settings = restart_family(load_config(config), family, reason)
    print(
        f"{printable(family)} is now in epoch {epoch}, under {settings.procedure} at alpha "
        f"{settings.params['alpha']:g}.\nEarlier decisions stand and are not tested again. "
        "The new guarantee covers only this epoch; it does not extend the old one."
    )
