"""`fdrflow register`"""

from typing import Annotated

import typer

from fdrflow.cli.comparing import share
from fdrflow.cli.options import DEFAULT_CONFIG, ConfigOption
from fdrflow.domain.escaping import printable


def register(
    family: Annotated[str, typer.Argument(help="A family that has `register = true`.")],
    experiment_id: Annotated[str, typer.Argument(help="The id that its result will have.")],
    variant: Annotated[
        str | None, typer.Option(help="The treatment, as its result will name it.")
    ] = None,
    metric: Annotated[
        str | None, typer.Option(help="The metric, as its result will name it.")
    ] = None,
    team: Annotated[str | None, typer.Option(help="Who should hear if it is overdue.")] = None,
    as_of: Annotated[
        str | None, typer.Option(metavar="TIME", help="Register it at this time, not now.")
    ] = None,
    withdraw: Annotated[
        bool, typer.Option("--withdraw", help="Give it up; it is decided at p = 1.")
    ] = False,
    baseline: Annotated[
        float | None,
        typer.Option(parser=share, metavar="RATE", help="The control's rate, as 0.1 or 10%."),
    ] = None,
    lift: Annotated[
        float | None,
        typer.Option(parser=share, metavar="CHANGE", help="The relative change to find, as 5%."),
    ] = None,
    config: ConfigOption = DEFAULT_CONFIG,
) -> None:
    """Make an experiment known before its result, and print its threshold."""
    from fdrflow.config.loading import load_config
    from fdrflow.services.register import Request, register

    request = Request(family, experiment_id, variant, metric, team, as_of, withdraw, baseline, lift)
    print(printable(register(load_config(config), request).text))
