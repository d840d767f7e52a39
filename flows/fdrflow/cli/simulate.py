"""`fdrflow simulate`"""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

from fdrflow.cli.comparing import ProceduresOption, share
from fdrflow.cli.options import AlphaOption, Format, FormatOption, settings_of
from fdrflow.cli.output import listing, progress, say

if TYPE_CHECKING:
    from fdrflow.services.simulate import Figure, Simulated

_DECIMALS = {"fdr": 4, "mfdr": 4, "power": 3, "discoveries": 1, "ship_fdr": 4, "ship_power": 3}
_TABLE = ("procedure", "fdr", "mfdr", "power", "discoveries", "ship_fdr")


def simulate(
    names: ProceduresOption = None,
    per_night: Annotated[float, typer.Option(help="Experiments a night, on average.")] = 2,
    real_share: Annotated[
        float,
        typer.Option(parser=share, metavar="SHARE", help="Experiments that really help."),
    ] = 0.1,
    harmful_share: Annotated[
        float,
        typer.Option(parser=share, metavar="SHARE", help="Experiments that really do harm."),
    ] = 0,
    effect: Annotated[
        float, typer.Option(help="A real effect's mean z-score; 2.8 has 80% power at 0.05.")
    ] = 2.8,
    nights: Annotated[int, typer.Option(help="The length of each trial.")] = 250,
    arms: Annotated[int, typer.Option(help="Tests in an experiment: variants or metrics.")] = 1,
    correlation: Annotated[
        float, typer.Option(help="Between an experiment's arms; a shared control gives 0.5.")
    ] = 0,
    combine: Annotated[
        Literal["none", "bonferroni", "simes"],
        typer.Option(help="Make each experiment one hypothesis."),
    ] = "none",
    one_sided: Annotated[bool, typer.Option("--one-sided", help="Use one-sided tests.")] = False,
    directions: Annotated[
        Literal["shared", "separate"] | None,
        typer.Option(help="separate gives improvements and harms a budget each."),
    ] = None,
    alpha: AlphaOption = None,
    assignments: Annotated[
        list[str] | None,
        typer.Option(
            "--set",
            metavar="KEY=VALUE",
            help="A parameter, for the procedures that take it, as in lam=0.4. Repeatable.",
        ),
    ] = None,
    trials: Annotated[int, typer.Option(help="Four times as many halve the errors.")] = 1000,
    seed: Annotated[int, typer.Option(help="The same seed gives the same figures.")] = 0,
    workers: Annotated[
        int | None, typer.Option(help="Processes; one for each core unless given.")
    ] = None,
    plot: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Also draw them by night: PNG, SVG or PDF.")
    ] = None,
    form: FormatOption = Format.TABLE,
) -> None:
    """Measure the error rates and power of procedures on made-up experiments."""
    from fdrflow.services.simulate import Effort, scenario_of, simulate

    scenario = scenario_of(
        nights=nights,
        per_night=per_night,
        real_share=real_share,
        harmful_share=harmful_share,
        effect=effect,
        arms=arms,
        correlation=correlation,
        combine=combine,
        one_sided=one_sided,
    )
    settings = settings_of(assignments, alpha=alpha, directions=directions)
    with progress() as show:
        found = simulate(names or (), settings, scenario, Effort(trials, seed, workers), plot, show)
    _print(found, form)
    say(
        f"{found.caption}\nAlpha is {found.alpha:g}. Errors are one standard error. "
        "ship_fdr is the share of the shipped changes that do no good."
    )
    if plot:
        from fdrflow.services.plot import write_plot

        write_plot(plot, found.results, found.alpha, found.caption)
        say(f"Wrote {plot}.")


def _print(found: "Simulated", form: Format) -> None:
    from fdrflow.services.lineup import guarantee_of

    rows = []
    for name, figures in found.figures():
        row: dict[str, Any] = {"procedure": name}
        for column, figure in figures.items():
            if column == "ship_fdr":  # Programs may read the released columns by position.
                row |= guarantee_of(name)._asdict()
            row |= _cells(column, figure, form)
        rows.append(row)
    listing(rows, list(rows[0]), form, table_columns=_TABLE)


def _cells(column: str, figure: "Figure", form: Format) -> dict[str, object]:
    if form is Format.TABLE and None not in figure:
        decimals = _DECIMALS[column]
        return {column: f"{figure.value:,.{decimals}f} ± {figure.error:.{decimals}f}"}
    return {column: figure.value, f"{column}_se": figure.error}
