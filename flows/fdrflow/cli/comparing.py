"""Options of the commands that choose and plan."""

from decimal import Decimal, InvalidOperation
from typing import Annotated

import typer

ProceduresOption = Annotated[
    list[str] | None,
    typer.Option(
        "--procedure",
        metavar="NAME",
        help="See `fdrflow procedures`. Repeatable; seven common ones unless given.",
    ),
]


def share(text: str | float) -> float:
    """Read 0.05 or 5%."""
    written = str(text).strip()
    try:
        return float(Decimal(written.removesuffix("%")) / (100 if written.endswith("%") else 1))
    except InvalidOperation:
        raise typer.BadParameter(f"{written!r} is not a number; write 0.05 or 5%") from None
