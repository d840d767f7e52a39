"""`fdrflow backtest`"""

from dataclasses import asdict

from fdrflow.cli.comparing import ProceduresOption
from fdrflow.cli.decide import report_reading
from fdrflow.cli.options import (
    AlphaOption,
    FileArgument,
    Format,
    FormatOption,
    SetOption,
    settings_of,
)
from fdrflow.cli.output import listing, progress, say
from fdrflow.domain.wording import counted

_TABLE = ("procedure", "discoveries", "largest_p", "min_threshold", "max_threshold", "guarantee")


def backtest(
    file: FileArgument,
    names: ProceduresOption = None,
    alpha: AlphaOption = None,
    assignments: SetOption = None,
    form: FormatOption = Format.TABLE,
) -> None:
    """Compare procedures on past results, beside uncorrected tests and offline BH."""
    from fdrflow.services.backtest import backtest
    from fdrflow.services.lineup import configs_for

    with progress() as step:
        configs = configs_for(names or (), settings_of(assignments, alpha=alpha))
        found = backtest(file.absolute(), configs, step)
    report_reading(found.reading)
    rows = [asdict(row) for row in found.rows]
    if form is Format.TABLE:
        for row in rows:
            row["guarantee"] = ", ".join(filter(None, (row["guarantee"], row["dependence"])))
    sizes = {row.family: row.hypotheses for row in found.rows}
    listing(rows, list(rows[0]), form, table_columns=("family", *_TABLE)[len(sizes) == 1 :])
    say(
        f"{counted(sum(sizes.values()), 'hypothesis', 'hypotheses')} in "
        f"{counted(len(sizes), 'family', 'families')}, at alpha {found.rows[0].alpha:g}. "
        "Nothing was stored.\n"
        "offline-bh needs every result at once. For a guarantee's conditions: "
        "fdrflow procedures NAME\n"
        "Choose for future experiments: picking the best row for these ones has no guarantee."
    )
