"""`fdrflow impact`"""

from dataclasses import asdict
from typing import Annotated

import typer

from fdrflow.cli.options import DEFAULT_CONFIG, ConfigOption, Format, FormatOption
from fdrflow.cli.output import listing, say
from fdrstore.records import field_names


def impact(
    config: ConfigOption = DEFAULT_CONFIG,
    form: FormatOption = Format.TABLE,
    family: Annotated[str | None, typer.Option(help="Only this family's.")] = None,
    since: Annotated[
        str | None,
        typer.Option(metavar="DATE", help="Add up only the experiments that ended then or later."),
    ] = None,
) -> None:
    """Estimate what the shipped changes add up to, for each family and metric."""
    from fdrflow.config.loading import load_config
    from fdrflow.services.impact import Impact, impact

    found = impact(load_config(config), family, since)
    columns = field_names(Impact)
    listing(map(asdict, found), columns, form, table_columns=columns[:-1])
    if not found:
        say("There are no decisions to add up.")
    elif form is Format.TABLE:
        for row in found:
            if row.note:
                say(f"{' / '.join(filter(None, (row.family, row.metric)))}: {row.note}.")
        say(
            "effect_sum is as measured, and winners are partly lucky. adjusted_sum is an estimate "
            "that allows for luck, with a 95% interval."
        )
