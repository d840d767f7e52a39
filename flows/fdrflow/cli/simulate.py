"""`fdrflow simulate`"""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

from fdrflow.cli.comparing import ProceduresOption, share
from fdrflow.cli.options import AlphaOption, Format, FormatOption, settings_of
from fdrflow.cli.output import listing, progress, say
from fdrflow.domain.errors import UsageError
from fdrflow.domain.wording import counted

if TYPE_CHECKING:
    from fdrcore.simulation import Performance, Scenario

_DECIMALS = {"fdr": 4, "mfdr": 4, "power": 3, "discoveries": 1}


def simulate(
    names: ProceduresOption = None,
    per_night: Annotated[float, typer.Option(help="Experiments a night, on average.")] = 2,
    real_share: Annotated[
        float,
        typer.Option(parser=share, metavar="SHARE", help="Experiments that have a real effect."),
    ] = 0.1,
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
    """Measure the FDR, mFDR and power of procedures on made-up experiments."""
    from fdrcore import simulation
    from fdrflow.services.lineup import procedures_for

    procedures = procedures_for(names or (), settings_of(assignments, alpha=alpha))
    if plot:
        from fdrflow.services.plot import check_destination, write_plot

        check_destination(plot)
    try:
        scenario = simulation.Scenario(
            nights=nights,
            per_night=per_night,
            real_share=real_share,
            effect=effect,
            arms=arms,
            correlation=correlation,
            combine=combine,
            one_sided=one_sided,
        )
        with progress() as show:
            results = simulation.simulate(
                [*procedures, *simulation.BASELINES],
                scenario,
                alpha=procedures[0].alpha,
                trials=trials,
                seed=seed,
                workers=workers,
                progress=lambda done: show(f"{done:,} of {trials:,} trials"),
            )
    except ValueError as error:
        raise UsageError(str(error)) from None

    _print(results, form)
    caption = f"{trials:,} trials of {_described(scenario)}; seed {seed}."
    say(f"{caption}\nAlpha is {procedures[0].alpha:g}. Errors are one standard error.")
    if plot:
        write_plot(plot, results, procedures[0].alpha, caption)
        say(f"Wrote {plot}.")


def _print(results: Mapping[str, "Performance"], form: Format) -> None:
    from fdrflow.services.lineup import guarantee_of

    rows = []
    for name, result in results.items():
        row: dict[str, Any] = {"procedure": name}
        for column, decimals in _DECIMALS.items():
            value, error = (None if math.isnan(x) else x for x in getattr(result, column))
            if form is Format.TABLE and value is not None and error is not None:
                row[column] = f"{value:,.{decimals}f} ± {error:.{decimals}f}"
            else:
                row |= {column: value, f"{column}_se": error}
        rows.append(row | guarantee_of(name)._asdict())
    listing(rows, list(rows[0]), form, table_columns=("procedure", *_DECIMALS))


def _described(scenario: "Scenario") -> str:
    text = (
        f"{counted(scenario.nights, 'night')}, {scenario.per_night:g} a night, "
        f"{100 * scenario.real_share:g}% real with effect {scenario.effect:g}, "
        f"{'one' if scenario.one_sided else 'two'}-sided"
    )
    if scenario.arms > 1:
        text += f", {scenario.arms} arms with correlation {scenario.correlation:g}"
    return text if scenario.combine == "none" else f"{text}, combined by {scenario.combine}"
