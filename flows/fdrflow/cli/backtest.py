"""`fdrflow backtest`"""

from dataclasses import asdict
from typing import Annotated

import typer

from fdrflow.cli.comparing import ProceduresOption, share
from fdrflow.cli.decide import report_reading
from fdrflow.cli.options import (
    FileArgument,
    Format,
    FormatOption,
    SetOption,
    settings_of,
)
from fdrflow.cli.output import listing, progress, say
from fdrflow.domain.wording import counted

_TABLE = (
    "procedure",
    "discoveries",
    "wins",
    "largest_p",
    "min_threshold",
    "max_threshold",
    "guarantee",
)


def backtest(
    file: FileArgument,
    names: ProceduresOption = None,
    alphas: Annotated[
        list[str] | None,
        typer.Option(
            "--alpha",
            metavar="ALPHA",
            help="The bound on the error rate; 0.05 unless given. Compare several as 0.05,0.1.",
        ),
    ] = None,
    assignments: SetOption = None,
    form: FormatOption = Format.TABLE,
) -> None:
    """Compare procedures on past results, beside uncorrected tests and offline BH."""
    from fdrflow.services.backtest import backtest
    from fdrflow.services.lineup import lineups_for

    alpha = [share(text) for given in alphas or () for text in given.split(",")] or None
    lineups = lineups_for(names or (), settings_of(assignments, alpha=alpha))
    with progress() as step:
        found = backtest(file.absolute(), lineups, step)
    report_reading(found.reading)
    rows = [asdict(row) for row in found.rows]
    if form is Format.TABLE:
        for row in rows:
            row["guarantee"] = ", ".join(filter(None, (row["guarantee"], row["dependence"])))
    sizes = {row.family: row.hypotheses for row in found.rows}
    compared = dict.fromkeys(f"{row.alpha:g}" for row in found.rows)
    keys = ["family"] * (len(sizes) > 1) + ["alpha"] * (len(compared) > 1)
    listing(rows, list(rows[0]), form, table_columns=(*keys, *_TABLE))
    say("\n".join(["", *found.estimates, ""]))
    say(
        f"{counted(sum(sizes.values()), 'hypothesis', 'hypotheses')} in "
        f"{counted(len(sizes), 'family', 'families')}, at alpha {', '.join(compared)}. "
        "Nothing was stored.\n"
        "A win is a discovery that is not known to be for the worse.\n"
        "offline-bh needs every result at once. For a guarantee's conditions: "
        "fdrflow procedures NAME\n"
        "Choose for future experiments: picking the best row for these ones has no guarantee."
    )
