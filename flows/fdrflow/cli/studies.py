"""The commands that need no project: `decide`, `backtest`, `simulate` and `procedures`."""

import math
from collections import Counter
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

from fdrflow.cli.options import (
    DEFAULT_CONFIG,
    AlphaOption,
    FileArgument,
    Format,
    FormatOption,
    ProceduresOption,
    SetOption,
    load_config,
    settings_of,
    share,
)
from fdrflow.cli.output import as_json, listing, progress, say
from fdrflow.model.errors import UsageError
from fdrflow.model.notices import Kind, spelled
from fdrflow.model.wording import counted, printable

if TYPE_CHECKING:
    from fdrcore.performance import Estimate
    from fdrflow.config.keys import Config
    from fdrflow.studies.one_file import Sidenotes
    from fdrflow.studies.simulate import Simulated


_MOST_REASONS = 20

_BACKTEST_TABLE = (
    "procedure",
    "wins",
    "real_wins",
    "false_wins",
    "traffic",
    "largest_p",
    "guarantee",
)

_DECIMALS = {"real_wins": 1, "false_ships": 1, "traffic": 2, "fdr": 4, "power": 3}
_SIMULATION_TABLE = ("procedure", *_DECIMALS)


def decide(
    file: FileArgument,
    procedure: Annotated[
        str | None,
        typer.Option(
            metavar="NAME", help="See `fdrflow procedures`; step-down-investing unless given."
        ),
    ] = None,
    alpha: AlphaOption = None,
    assignments: SetOption = None,
    form: FormatOption = Format.TABLE,
) -> None:
    """Decide one file from a fresh budget. Nothing is stored."""
    from fdrflow.config.loading import config_for
    from fdrflow.studies.one_file import DECIDED_COLUMNS, decide

    decided = decide(
        file.absolute(), config_for(settings_of(assignments, procedure=procedure, alpha=alpha))
    )
    standings, settings = decided.standings, decided.settings
    _say_sidenotes(decided.reading)
    shown: tuple[str, ...] = ("family", "experiment_id", "verdict", "advice", "reason")
    if len({standing.family for standing in standings}) == 1:
        shown = shown[1:]
    listing(decided.rows(), DECIDED_COLUMNS, form, table_columns=shown, spare=["advice"])
    verdicts = sorted(Counter(standing.verdict for standing in standings).items())
    say(
        f"{settings.procedure} at alpha {settings.alpha:g}: {counted(len(standings), 'experiment')}"
        f", {', '.join(f'{number:,} {verdict}' for verdict, number in verdicts)}."
    )


def _project(path: Path | None, *, needed: bool) -> "Config | None":
    """Load the project's configuration, if there is one.

    A configuration that merely lies in the folder must not stop a file's backtest.
    """
    if not (path or needed or DEFAULT_CONFIG.exists()):
        return None
    try:
        project = load_config(path or DEFAULT_CONFIG)
    except UsageError as error:
        if path or needed:
            raise UsageError(f"{error}{'' if path else ', or name a FILE'}") from None
        say(f"Warning: {DEFAULT_CONFIG} was not used, so its guardrails are tested too: {error}")
        return None
    say(f"Note: the metrics, the plans and how to read come from {path or DEFAULT_CONFIG}.")
    return project


def _say_sidenotes(reading: "Sidenotes") -> None:
    for row in reading.quarantined[:_MOST_REASONS]:
        say(printable(f"{row.source} {row.position}: {row.reason}"))
    if len(reading.quarantined) > _MOST_REASONS:
        say(f"… and {len(reading.quarantined) - _MOST_REASONS:,} more.")
    if reading.untested:
        say(f"Not tested: {', '.join(f'{n:,} {kind}' for kind, n in reading.untested.items())}.")
    for warning in reading.warnings:
        say(printable(f"Warning: {spelled(warning.family, warning.text)}"))
    for remark in reading.remarks:
        say(printable(f"Note: {remark}"))
    if any(warning.kind == Kind.UNSTATED_DIRECTION for warning in reading.warnings):
        say("Here, give a direction as --set metrics.NAME.higher_is_better=false.")


def backtest(
    file: Annotated[
        Path | None,
        typer.Argument(metavar="[FILE]", help="Results; the project's sources unless given."),
    ] = None,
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
    config: Annotated[
        Path | None,
        typer.Option(help="Take its metrics, sources and plans; fdrflow.toml, if there is one."),
    ] = None,
) -> None:
    """Compare real wins, false ships and traffic with p ≤ 0.05, on past results."""
    from fdrflow.studies.backtest import backtest
    from fdrflow.studies.lineup import lineups_for

    alpha = [share(text) for given in alphas or () for text in given.split(",")] or None
    file, project = file and file.absolute(), _project(config, needed=not file)
    lineups = lineups_for(names or (), settings_of(assignments, alpha=alpha), project, file)
    with progress() as step:
        found = backtest(file, lineups, step)
    _say_sidenotes(found.reading)
    say("\n".join([*found.estimates, ""]))
    rows = [asdict(row) for row in found.rows]
    if form is Format.TABLE:
        for row in rows:
            row["guarantee"] = ", ".join(filter(None, (row["guarantee"], row["dependence"])))
            for column in ("real_wins", "false_wins"):
                row[column] = None if row[column] is None else f"{row[column]:,.1f}"
    sizes = {row.family: row.hypotheses for row in found.rows}
    compared = dict.fromkeys(f"{row.alpha:g}" for row in found.rows)
    keys = [key for key, values in (("family", sizes), ("alpha", compared)) if len(values) > 1]
    shown, spare = (*keys, *_BACKTEST_TABLE), ("guarantee", "largest_p")
    listing(rows, list(rows[0]), form, table_columns=shown, spare=spare)
    say(
        f"{counted(sum(sizes.values()), 'experiment')} in "
        f"{counted(len(sizes), 'family', 'families')}, at alpha {', '.join(compared)}. "
        "Nothing was stored.\n"
        "uncorrected ships the best arm at the planned end, whatever the guardrails say.\n"
        "offline-bh needs every result at once. For a guarantee's conditions: "
        "fdrflow procedures NAME\n"
        "Choose for future experiments: picking the best row for these ones has no guarantee."
    )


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
    planned_days: Annotated[int, typer.Option(help="Each experiment's plan.")] = 14,
    min_days: Annotated[int, typer.Option(help="Nothing ships early before this.")] = 7,
    extend: Annotated[bool, typer.Option(help="Run promising experiments on.")] = True,
    unit: Annotated[Literal["experiment"] | None, typer.Option(hidden=True)] = None,
    alpha: AlphaOption = None,
    assignments: Annotated[
        list[str] | None,
        typer.Option(
            "--set",
            metavar="KEY=VALUE",
            help="A parameter, for the procedures that take it, as in lam=0.4. Repeatable.",
        ),
    ] = None,
    trials: Annotated[int, typer.Option(help="Four times as many halve the errors.")] = 200,
    seed: Annotated[int, typer.Option(help="The same seed gives the same figures.")] = 0,
    workers: Annotated[
        int | None, typer.Option(help="Processes; one for each core unless given.")
    ] = None,
    plot: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Also draw them by night: PNG, SVG or PDF.")
    ] = None,
    form: FormatOption = Format.TABLE,
) -> None:
    """Compare real wins, false ships and traffic with p ≤ 0.05, on made-up experiments."""
    from fdrflow.studies.simulate import company_of, simulate

    company = company_of(
        planned_days,
        min_days,
        extend,
        nights=nights,
        per_night=per_night,
        real_share=real_share,
        harmful_share=harmful_share,
        effect=effect,
        arms=arms,
        correlation=correlation,
    )
    settings = settings_of(assignments, alpha=alpha)
    if plot:
        from fdrflow.studies.plot import check_destination, write_plot

        check_destination(plot)
    with progress() as show:
        found = simulate(
            names or (), settings, company, show, trials=trials, seed=seed, workers=workers
        )
    say(f"{found.headline()}\n")
    _print(found, form)
    say(
        f"{found.caption}\nErrors are one standard error, and traffic is a ratio to that of "
        f"uncorrected, which ships at a two-sided p ≤ {found.alpha:g}.\n"
        "Under step-down-investing, teams follow the daily advice. Other procedures test once."
    )
    if plot:
        results = {name: record.performance for name, record in found.records.items()}
        write_plot(plot, results, found.alpha, found.caption)
        say(f"Wrote {plot}.")


def _print(found: "Simulated", form: Format) -> None:
    from fdrflow.studies.lineup import guarantee_of

    rows = []
    for name, figures in found.figures():
        row: dict[str, Any] = {"procedure": name}
        for column, figure in figures.items():
            if column == "ship_fdr":  # Programs may read the released columns by position.
                row |= guarantee_of(name.removesuffix("-stopping"))._asdict()
            row |= _cells(column, figure, form)
        rows.append(row)
    listing(rows, list(rows[0]), form, table_columns=_SIMULATION_TABLE)


def _cells(column: str, figure: "Estimate", form: Format) -> dict[str, object]:
    """A cell is empty where there is no estimate, as for power with no real effects."""
    value, error = (None if math.isnan(number) else number for number in figure)
    if form is Format.TABLE and column in _DECIMALS and None not in (value, error):
        decimals = _DECIMALS[column]
        return {column: f"{value:,.{decimals}f} ± {error:.{decimals}f}"}
    return {column: value, f"{column}_se": error}


def procedures(
    name: Annotated[str | None, typer.Argument(help="One procedure, to see it in full.")] = None,
    form: FormatOption = Format.TABLE,
) -> None:
    """Help choose a procedure, and list them all with their guarantees and parameters."""
    import fdrcore

    try:
        rows = [_described(each) for each in ([name] if name else fdrcore.names())]
    except ValueError as error:
        raise UsageError(str(error)) from None
    if form is not Format.TABLE:
        listing(rows, list(rows[0]), form)
    elif name:
        for key, value in rows[0].items():
            print(f"{key + ':':<12}{value if isinstance(value, str) else as_json(value)}")
    else:
        print("Start here. Where several answers are yes, the last of them decides.\n")
        for choice in fdrcore.SHORTLIST:
            advice = " (recommended)" if choice is fdrcore.SHORTLIST[0] else ""
            print(f"  {choice.question}\n    Yes: {choice.procedure}{advice}")
        print("\nAll procedures:\n")
        brief = [
            row | {"parameters": ", ".join(fdrcore.lookup(str(row["name"])).parameter_names())}
            for row in rows
        ]
        listing(brief, ("name", "guarantee", "dependence", "parameters"), form)
        say("For a guarantee's conditions and source, and the defaults: fdrflow procedures NAME")


def _described(name: str) -> dict[str, object]:
    import fdrcore

    procedure = fdrcore.create(name)
    return {
        "name": name,
        "summary": procedure.summary,
        "guarantee": procedure.guarantee.error_rate.value,
        "dependence": procedure.guarantee.dependence.value,
        "conditions": procedure.guarantee.conditions,
        "source": procedure.guarantee.source,
        "parameters": procedure.params,
    }
