"""`fdrflow backtest`"""

from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from fdrflow.cli.comparing import ProceduresOption
from fdrflow.cli.decide import report_reading
from fdrflow.cli.options import AlphaOption, FileArgument, Format, FormatOption, SetOption
from fdrflow.cli.output import listing, progress, say
from fdrflow.domain.wording import counted

if TYPE_CHECKING:
    from fdrflow.config.model import Config
    from fdrflow.services.history import History

_TABLE = ("procedure", "discoveries", "largest_p", "min_threshold", "max_threshold", "guarantee")


def backtest(
    file: FileArgument,
    names: ProceduresOption = None,
    alpha: AlphaOption = None,
    assignments: SetOption = None,
    form: FormatOption = Format.TABLE,
) -> None:
    """Compare procedures on past results, beside uncorrected tests and offline BH."""
    from fdrflow.services.backtest import compare
    from fdrflow.services.lineup import configs_for

    histories = _read(file, configs_for(file, names or (), assignments or (), alpha))
    rows = []
    with progress() as show:
        for row in compare(histories):
            rows.append(row)
            show(f"Backtesting {row['family']}")

    sizes = {row["family"]: row["hypotheses"] for row in rows}
    if form is Format.TABLE:
        for row in rows:
            row["guarantee"] = ", ".join(filter(None, (row["guarantee"], row["dependence"])))
    shown = ("family", *_TABLE) if len(sizes) > 1 else _TABLE
    listing(rows, list(rows[0]), form, table_columns=shown)
    for warning in _warnings(histories):
        say(f"Warning: {warning}")
    say(
        f"{counted(sum(sizes.values()), 'hypothesis', 'hypotheses')} in "
        f"{counted(len(sizes), 'family', 'families')}, at alpha {rows[0]['alpha']:g}. "
        "Nothing was stored.\n"
        "offline-bh needs every result at once. For a guarantee's conditions: "
        "fdrflow procedures NAME\n"
        "Choose for future experiments: picking the best row for these ones has no guarantee."
    )


def _read(file: Path, configs: Mapping[str, "Config"]) -> dict[str, "History"]:
    """Read the file once for p-values and once for e-values, as far as each is needed."""
    import fdrcore
    from fdrflow.services.history import read_history

    readings: dict[bool, History] = {}
    histories = {}
    for name, config in configs.items():
        e_values = fdrcore.lookup(name).takes_e_values
        if e_values not in readings:
            readings[e_values] = read_history(file, config)
            report_reading(readings[e_values])
        histories[name] = replace(readings[e_values], config=config)
    return histories


def _warnings(histories: Mapping[str, "History"]) -> Iterator[str]:
    import fdrcore

    history = next(iter(histories.values()))
    if not history.columns & {"completed_at", "batch"}:
        yield (
            "There is no completed_at or batch column, so each family was one batch. "
            "A batch rule would do otherwise night by night."
        )
    arms = Counter(
        (family, row["experiment_id"]) for family, rows in history.families.items() for row in rows
    )
    several = sum(count > 1 for count in arms.values())
    exposed = [
        name
        for name in histories
        if fdrcore.lookup(name).guarantee.dependence is fdrcore.Dependence.INDEPENDENT
    ]
    if several and exposed and history.config.defaults.combine in (None, "none"):
        yield (
            f"{counted(several, 'experiment has', 'experiments have')} several arms or metrics. "
            f"They are dependent, which is outside the guarantee of {', '.join(exposed)}. "
            "Try --set combine=simes."
        )
