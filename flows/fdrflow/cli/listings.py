"""`fdrflow decisions` and `fdrflow quarantine`"""

from enum import StrEnum
from typing import Annotated

import typer

from fdrflow.cli.options import DEFAULT_CONFIG, ConfigOption, Format, FormatOption
from fdrflow.cli.output import listing, say
from fdrflow.domain.errors import UsageError
from fdrflow.domain.wording import counted, suggestion

DECISION_TABLE = (
    "family",
    "experiment_id",
    "variant",
    "metric",
    "completed_at",
    "p_value",
    "threshold",
    "effect",
    "verdict",
)
_TABLE_ROWS = 50


class Verdict(StrEnum):
    SHIP = "ship"
    ROLL_BACK = "roll_back"
    REVIEW = "review"
    INCONCLUSIVE = "inconclusive"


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
    from fdrflow.config.databases import open_ledger
    from fdrflow.config.loading import load_config
    from fdrflow.domain.hypotheses import name_key
    from fdrstore.ledger import families, history
    from fdrstore.warehouse.layout import COLUMNS

    loaded = load_config(config)
    limit = limit or (_TABLE_ROWS if form is Format.TABLE else None)
    with open_ledger(loaded).read() as connection:
        known = {*families.current_epochs(connection), *loaded.families}
        if family is not None and name_key(family) not in known:
            raise UsageError(f"no family {family!r} has decisions{suggestion(family, known)}")
        teams = None
        if team is not None:
            spellings = history.team_spellings(connection)
            teams = [one for one in spellings if name_key(one) == name_key(team)]
            if not teams and name_key(team) not in loaded.teams:
                raise UsageError(f"no team {team!r} has decisions{suggestion(team, spellings)}")
        total, rows = history.listed_decisions(
            connection,
            family=family and name_key(family),
            teams=teams,
            verdict=verdict and verdict.value,
            discoveries=discoveries,
            near_misses=near_misses,
            latest=limit,
        )
        listing(rows, list(COLUMNS["decisions"]), form, table_columns=DECISION_TABLE)
    if limit and total > limit:
        say(f"These are the latest {limit:,} of {total:,}. For more, use --limit or --format csv.")
    elif not total:
        say(
            "No decisions match."
            if known - loaded.families.keys()
            else "There are no decisions to list."
        )


def quarantine(
    config: ConfigOption = DEFAULT_CONFIG,
    form: FormatOption = Format.TABLE,
    resolved: Annotated[
        bool, typer.Option("--all", help="Also the rows that were corrected or removed.")
    ] = False,
) -> None:
    """List the rows that were held back, and why."""
    from fdrflow.config.databases import open_ledger
    from fdrflow.config.loading import load_config
    from fdrstore.ledger import history
    from fdrstore.warehouse.layout import COLUMNS

    with open_ledger(load_config(config)).read() as connection:
        rows = history.listed_quarantine(connection, resolved_too=resolved)
    shown = ("source", "position", "experiment_id", "reason", "resolution")
    listing(rows, list(COLUMNS["quarantine"]), form, table_columns=shown)
    if held := sum(row["resolved_at"] is None for row in rows):
        say(f"{counted(held, 'row')} to fix at the source; the next run takes up a corrected row.")
    else:
        say("Nothing is in quarantine.")
