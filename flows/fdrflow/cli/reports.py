"""The commands that report on the ledger, and change nothing."""

from collections.abc import Iterator
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from fdrflow.cli.options import DEFAULT_CONFIG, ConfigOption, Format, FormatOption, load_config
from fdrflow.cli.output import as_json, listing, progress, say, terminal_width
from fdrflow.model.notices import OF_STANDINGS
from fdrflow.model.records import Verdict, field_names
from fdrflow.model.wording import counted, moment, printable

if TYPE_CHECKING:
    from fdrflow.reports.impact import Impact
    from fdrflow.reports.status import Status


_LATEST_WARNINGS = 10
_STATUS_TABLE = (
    "family",
    "procedure",
    "decided",
    "wins",
    "waiting",
    "p_needed",
    "state",
)
_DECISION_TABLE = (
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
_IMPACT_TABLE = (
    "family",
    "team",
    "metric",
    "experiments",
    "launched",
    "no_harm",
    "overridden",
    "lift",
    "likely_false",
    "holdout",
)
_TABLE_ROWS = 50

_WIDEST = 100

_Family = Annotated[str | None, typer.Option(help="Only this family's.")]
_Team = Annotated[str | None, typer.Option(help="Only this team's.")]
_Discoveries = Annotated[bool, typer.Option("--discoveries", help="Only discoveries.")]
_NearMisses = Annotated[
    bool, typer.Option("--near-misses", help="Only those with p under alpha and no discovery.")
]
_Limit = Annotated[
    int | None,
    typer.Option(min=1, help=f"Only the latest so many. A table shows {_TABLE_ROWS} unless told."),
]


def status(
    config: ConfigOption = DEFAULT_CONFIG,
    form: FormatOption = Format.TABLE,
    everything: Annotated[bool, typer.Option("--all", help="Show every team and warning.")] = False,
    max_age: Annotated[
        float | None,
        typer.Option(
            min=0, metavar="HOURS", help="Exit with 1 unless a run completed in this time."
        ),
    ] = None,
) -> None:
    """Show each family's budget, the warnings, and what is undelivered."""
    from fdrflow.reports.status import status

    found = status(load_config(config))
    if form is Format.JSON:
        print(as_json(asdict(found), indent=2))
    else:
        _print_status(found, form, everything)
    if max_age is not None and not found.completed_within(max_age):
        last = found.last_completed_at
        since = f"; the last did on {moment(last)}" if last else ""
        say(f"Error: no run has completed in the last {max_age:g} hours{since}.")
        raise typer.Exit(1)


def _print_status(found: "Status", form: Format, everything: bool) -> None:
    from fdrflow.reports.status import FamilyStatus

    restarted = any(row.epoch > 1 for row in found.families)
    shown = (_STATUS_TABLE[0], "epoch", *_STATUS_TABLE[1:]) if restarted else _STATUS_TABLE
    rows = (asdict(row) | {"decided": row.tests, "wins": row.discoveries} for row in found.families)
    listing(rows, field_names(FamilyStatus), form, table_columns=shown)
    if form is Format.TABLE and any(spending.team for spending in found.teams):
        _print_teams(found, None if everything else _TABLE_ROWS)
    text = "\n".join(map(printable, _remarks(found, None if everything else _LATEST_WARNINGS)))
    if form is Format.TABLE:
        print(f"\n{text}" if found.families else text)
    else:
        say(text)


def _print_teams(found: "Status", most: int | None) -> None:
    print("\nWhat each team has taken from its family's budget, and won back:\n")
    dearest = sorted(found.teams, key=lambda row: row.spent, reverse=True)[:most]
    teams = (
        asdict(row) | {"team": row.team or "(none)", "decided": row.tests}
        for row in sorted(dearest, key=lambda row: (row.family, row.team))
    )
    listing(teams, ("family", "team", "decided", "spent", "earned"), Format.TABLE)
    if len(dearest) < len(found.teams):
        print(f"These {most} of {len(found.teams):,} spent most. For the rest, add --all.")


def _remarks(found: "Status", most_warnings: int | None) -> Iterator[str]:
    if found.last_run is None:
        yield "No run yet. Start one with `fdrflow run`."
        return
    last = found.last_run
    yield f"Last run: {moment(last.started_at)}, {last.status}. Its id is {last.run_id}."
    said_below = {f"family {row.family}: {row.advice}" for row in found.families}
    yield from (f"  {text}" for text in last.failures if text not in said_below)
    if found.quarantined:
        yield f"{counted(found.quarantined, 'row')} in quarantine; see `fdrflow quarantine`."
    if found.running:
        yield f"{counted(found.running, 'experiment is', 'experiments are')} running."
    if any(warning.kind in OF_STANDINGS for warning in found.warnings):
        yield "For the experiments that need a person, see `fdrflow experiments --open`."
    for row in found.families:
        if row.registered:
            late = f", {row.overdue:,} of them overdue" if row.overdue else ""
            yield f"{row.family} awaits {counted(row.registered, 'registered experiment')}{late}."
    for pending in found.undelivered:
        tried = f"{counted(pending.attempts, 'attempt')} failed: {pending.last_error}"
        yield (
            f"Undelivered to {pending.destination} since {moment(pending.since)}: "
            f"{tried if pending.attempts else 'not tried yet'}"
        )
    for row in found.families:
        if row.advice:
            yield f"{row.family} is {row.state}: {row.advice}"
        if row.never_extends:
            yield (
                f"No experiment in {row.family} has run past its plan. If none ever will, set "
                "`extend = false`, and smaller lifts will ship at the planned end."
            )
    # A family's present trouble stands above, and its past trouble is over.
    warnings = [
        row for row in found.warnings if row.kind not in ("starved", "stopped", *OF_STANDINGS)
    ]
    if warnings:
        yield from ("", "Warnings, newest first:")
    for warning in warnings[:most_warnings]:
        family = f"{warning.family}: " if warning.family else ""
        yield f"  {warning.seen_at:%Y-%m-%d} {family}{warning.text}"
    if most_warnings and len(warnings) > most_warnings:
        yield f"  … and {len(warnings) - most_warnings:,} more; see them with --all."


def experiments(
    config: ConfigOption = DEFAULT_CONFIG,
    form: FormatOption = Format.TABLE,
    family: _Family = None,
    team: _Team = None,
    verdict: Annotated[
        Literal["running", "waiting", "ship", "roll_back", "review", "inconclusive"] | None,
        typer.Option(help="Only those with this verdict."),
    ] = None,
    discoveries: _Discoveries = False,
    near_misses: _NearMisses = False,
    limit: _Limit = None,
    only_open: Annotated[
        bool,
        typer.Option("--open", help="Only those that need a person, and have had none."),
    ] = False,
) -> None:
    """List what to do about each experiment, and why."""
    from fdrflow.reports import listings
    from fdrstore.warehouse.listings import Filters

    limit = limit or (_TABLE_ROWS if form is Format.TABLE else None)
    wanted = Filters(family, team, verdict, discoveries, near_misses, limit)
    shown = ("family", "experiment_id", "verdict", "reason")
    with listings.experiments(load_config(config), wanted, only_open=only_open) as (total, rows):
        listing(rows, listings.EXPERIMENT_COLUMNS, form, table_columns=shown)
    _say_what_is_left_out(total, limit, "experiments")


def decisions(
    config: ConfigOption = DEFAULT_CONFIG,
    form: FormatOption = Format.TABLE,
    family: _Family = None,
    team: _Team = None,
    verdict: Annotated[Verdict | None, typer.Option(help="Only those with this verdict.")] = None,
    discoveries: _Discoveries = False,
    near_misses: _NearMisses = False,
    limit: _Limit = None,
) -> None:
    """List decisions. CSV and JSON have every column of the warehouse table."""
    from fdrflow.reports import listings
    from fdrstore.warehouse.listings import Filters

    limit = limit or (_TABLE_ROWS if form is Format.TABLE else None)
    wanted = Filters(family, team, verdict, discoveries, near_misses, limit)
    spare = "completed_at", "effect", "metric", "variant"
    with listings.decisions(load_config(config), wanted) as (total, rows):
        listing(rows, listings.DECISION_COLUMNS, form, table_columns=_DECISION_TABLE, spare=spare)
    _say_what_is_left_out(total, limit, "decisions")


def _say_what_is_left_out(total: int, limit: int | None, kind: str) -> None:
    if limit and total > limit:
        say(f"These are the latest {limit:,} of {total:,}. For more, use --limit or --format csv.")
    elif not total:
        say(f"There are no {kind} to list.")


def quarantine(
    config: ConfigOption = DEFAULT_CONFIG,
    form: FormatOption = Format.TABLE,
    resolved: Annotated[
        bool, typer.Option("--all", help="Also the rows that were corrected or removed.")
    ] = False,
) -> None:
    """List the rows that were held back, and why."""
    from fdrflow.reports import listings

    rows = listings.quarantine(load_config(config), resolved_too=resolved)
    shown = ("source", "position", "experiment_id", "reason", "resolution")
    listing(rows, listings.QUARANTINE_COLUMNS, form, table_columns=shown)
    if held := sum(row["resolved_at"] is None for row in rows):
        say(f"{counted(held, 'row')} to fix at the source; the next run takes up a corrected row.")
    else:
        say("Nothing is in quarantine.")


def explain(
    experiment_id: Annotated[str, typer.Argument(help="The id, as the source gives it.")],
    config: ConfigOption = DEFAULT_CONFIG,
    family: Annotated[str | None, typer.Option(help="Only its rows in this family.")] = None,
    verbose: Annotated[
        bool,
        typer.Option("--verbose", help="Add the threshold, the guarantee and the audit trail."),
    ] = False,
) -> None:
    """Say what to do about an experiment and why, how its arms did, and what people did."""
    from fdrflow.reports.explain import explain

    columns = terminal_width()
    width = columns and min(columns, _WIDEST)
    print(explain(load_config(config), experiment_id, family, verbose=verbose, width=width))


def impact(
    config: ConfigOption = DEFAULT_CONFIG,
    form: FormatOption = Format.TABLE,
    family: _Family = None,
    since: Annotated[
        str | None,
        typer.Option(metavar="DATE", help="Add up only the experiments that ended then or later."),
    ] = None,
    until: Annotated[
        str | None, typer.Option(metavar="DATE", help="Add up only those that ended before then.")
    ] = None,
    by: Annotated[Literal["team"] | None, typer.Option(help="A row for each team too.")] = None,
) -> None:
    """Estimate what the launches add up to, for each family and metric."""
    from fdrflow.reports.impact import Impact, impact

    found = impact(load_config(config), family, since, until, by)
    if form is not Format.TABLE:
        listing(map(asdict, found), field_names(Impact), form)
    elif found:
        spare = "likely_false", "overridden", "no_harm", "experiments", "holdout"
        listing(map(_impact_cells, found), _IMPACT_TABLE, form, spare=spare)
        say("\n".join(_impact_notes(found)))
    if not found:
        say("There are no decisions to add up.")


def _impact_cells(row: "Impact") -> dict[str, object]:
    return asdict(row) | {
        "launched": row.shipped,
        "no_harm": row.no_harm or None,
        "lift": row.lift or None,
        "likely_false": row.likely_false and round(row.likely_false, 1),
    }


def _impact_notes(found: "list[Impact]") -> Iterator[str]:
    for row in found:
        if row.note:
            name = " / ".join(filter(None, (row.family, row.team, row.metric)))
            yield printable(f"{name}: {row.note}.")
    yield "A ship counts as launched unless it was declined. `overridden` went against advice."
    yield "A lift with a 95% range allows for the winners' luck; one as measured overstates them."
    if any(row.no_harm for row in found):
        yield "`no_harm` launches only set out to do no harm, so they add nothing to a lift."
    if any(row.likely_false for row in found):
        yield "About `likely_false` launches do no good."


def report(
    config: ConfigOption = DEFAULT_CONFIG,
    out: Annotated[Path, typer.Option(help="The file to write.")] = Path("fdrflow-report.html"),
) -> None:
    """Write one HTML page on every family. It needs no network."""
    from fdrflow.reports.publishing import write_report

    with progress() as step:
        step("Writing the report")
        write_report(load_config(config), out)
    print(f"Wrote {out}.")
