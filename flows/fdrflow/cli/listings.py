"""`fdrflow decisions` and `fdrflow quarantine`"""

from typing import Annotated

import typer

from fdrflow.cli.options import DEFAULT_CONFIG, ConfigOption, Format, FormatOption
from fdrflow.cli.output import listing, say
from fdrflow.domain.verdicts import Verdict
from fdrflow.domain.wording import counted

DECISION_TABLE = (
    "family",
    "experiment_id",
    "variant",
    "metric",
    "direction",
    "completed_at",
    "p_value",
    "threshold",
    "effect",
    "verdict",
)
_TABLE_ROWS = 50


def decisions(
    config: ConfigOption = DEFAULT_CONFIG,
    form: FormatOption = Format.TABLE,
    family: Annotated[str | None, typer.Option(help="Only this family's.")] = None,
    team: Annotated[str | None, typer.Option(help="Only this team's.")] = None,
    verdict: Annotated[Verdict | None, typer.Option(help="Only those with this verdict.")] = None,
    discoveries: Annotated[bool, typer.Option("--discoveries", help="Only discoveries.")] = False,
    near_misses: Annotated[
        bool, typer.Option("--near-misses", help="Only those with p under alpha and no discovery.")
    ] = False,
    limit: Annotated[
        int | None,
        typer.Option(
            min=1, help=f"Only the latest so many. A table shows {_TABLE_ROWS} unless told."
        ),
    ] = None,
) -> None:
    """List decisions. CSV and JSON have every column of the warehouse table."""
    from fdrflow.config.loading import load_config
    from fdrflow.services import listings

    limit = limit or (_TABLE_ROWS if form is Format.TABLE else None)
    with listings.decisions(
        load_config(config),
        family=family,
        team=team,
        verdict=verdict,
        discoveries=discoveries,
        near_misses=near_misses,
        limit=limit,
    ) as listed:
        listing(listed.rows, listings.DECISION_COLUMNS, form, table_columns=DECISION_TABLE)
    if limit and (total := listed.matching) > limit:
        say(f"These are the latest {limit:,} of {total:,}. For more, use --limit or --format csv.")
    elif not listed.matching:
        say("No decisions match." if listed.any_decided else "There are no decisions to list.")


def quarantine(
    config: ConfigOption = DEFAULT_CONFIG,
    form: FormatOption = Format.TABLE,
    resolved: Annotated[
        bool, typer.Option("--all", help="Also the rows that were corrected or removed.")
    ] = False,
) -> None:
    """List the rows that were held back, and why."""
    from fdrflow.config.loading import load_config
    from fdrflow.services import listings

    rows = listings.quarantine(load_config(config), resolved_too=resolved)
    shown = ("source", "position", "experiment_id", "reason", "resolution")
    listing(rows, listings.QUARANTINE_COLUMNS, form, table_columns=shown)
    if held := sum(row["resolved_at"] is None for row in rows):
        say(f"{counted(held, 'row')} to fix at the source; the next run takes up a corrected row.")
    else:
        say("Nothing is in quarantine.")
