"""Options that several commands share."""

from decimal import Decimal, InvalidOperation
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

if TYPE_CHECKING:
    from fdrflow.config.keys import Config

ProceduresOption = Annotated[
    list[str] | None,
    typer.Option(
        "--procedure",
        metavar="NAME",
        help="See `fdrflow procedures`. Repeatable; seven common ones unless given.",
    ),
]


class Format(StrEnum):
    TABLE = "table"
    CSV = "csv"
    JSON = "json"


DEFAULT_CONFIG = Path("fdrflow.toml")


ConfigOption = Annotated[Path, typer.Option("--config", help="The configuration file.")]

FormatOption = Annotated[Format, typer.Option("--format", help="How to print the listing.")]

FileArgument = Annotated[
    Path, typer.Argument(metavar="FILE", help="Results: CSV, xlsx, Parquet or JSON.")
]

AlphaOption = Annotated[
    float | None, typer.Option(help="The bound on the error rate; 0.05 unless given.")
]

SetOption = Annotated[
    list[str] | None,
    typer.Option(
        "--set",
        metavar="KEY=VALUE",
        help="A family's or a source's key, as in lam=0.4 or columns.p_value=pval. Repeatable.",
    ),
]


def load_config(path: Path) -> "Config":
    from fdrflow.config import loading  # Not at the top, so that --help comes at once.

    return loading.load_config(path)


def settings_of(assignments: list[str] | None, **options: object) -> dict[str, object]:
    """Return the `--set` keys, and over them the other options that were given."""
    from fdrflow.config.loading import parse_assignments

    given = {key: value for key, value in options.items() if value is not None}
    return parse_assignments(assignments or ()) | given


def share(text: str | float) -> float:
    """Read 0.05 or 5%."""
    written = str(text).strip()
    try:
        return float(Decimal(written.removesuffix("%")) / (100 if written.endswith("%") else 1))
    except InvalidOperation:
        raise typer.BadParameter(f"{written!r} is not a number; write 0.05 or 5%") from None
