"""`fdrflow status`"""

from collections.abc import Iterator
from dataclasses import asdict
from typing import TYPE_CHECKING, Annotated

import typer

from fdrflow.cli.options import DEFAULT_CONFIG, ConfigOption, Format, FormatOption
from fdrflow.cli.output import as_json, listing, say
from fdrflow.domain.escaping import printable
from fdrflow.domain.wording import counted, moment
from fdrstore.records import field_names

if TYPE_CHECKING:
    from fdrflow.services.status import Status

_LATEST_WARNINGS = 10
_TABLE = ("family", "procedure", "tests", "discoveries", "waiting", "next_threshold", "state")


def status(
    config: ConfigOption = DEFAULT_CONFIG,
    form: FormatOption = Format.TABLE,
    everything: Annotated[bool, typer.Option("--all", help="Show every warning.")] = False,
    max_age: Annotated[
        float | None,
        typer.Option(
            min=0, metavar="HOURS", help="Exit with 1 unless a run completed in this time."
        ),
    ] = None,
) -> None:
    """Show each family's standing, the warnings, and what is undelivered."""
    from fdrflow.config.loading import load_config
    from fdrflow.services.status import status

    found = status(load_config(config))
    if form is Format.JSON:
        print(as_json(asdict(found), indent=2))
    else:
        _print(found, form, everything)
    if max_age is not None and not found.completed_within(max_age):
        last = found.last_completed_at
        since = f"; the last did on {moment(last)}" if last else ""
        say(f"Error: no run has completed in the last {max_age:g} hours{since}.")
        raise typer.Exit(1)


def _print(found: "Status", form: Format, everything: bool) -> None:
    from fdrflow.services.status import FamilyStatus

    restarted = any(row.epoch > 1 for row in found.families)
    shown = (_TABLE[0], "epoch", *_TABLE[1:]) if restarted else _TABLE
    listing(map(asdict, found.families), field_names(FamilyStatus), form, table_columns=shown)
    text = "\n".join(map(printable, _remarks(found, None if everything else _LATEST_WARNINGS)))
    if form is Format.TABLE:
        print(f"\n{text}" if found.families else text)
    else:
        say(text)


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
        yield f"{counted(found.running, 'row has', 'rows have')} no completion time yet."
    for row in found.families:
        if row.registered:
            late = f", {row.overdue:,} of them overdue" if row.overdue else ""
            yield f"{row.family} awaits {counted(row.registered, 'registered experiment')}{late}."
    for owed in found.undelivered:
        tried = f"{counted(owed.attempts, 'attempt')} failed: {owed.last_error}"
        yield (
            f"Undelivered to {owed.destination} since {moment(owed.since)}: "
            f"{tried if owed.attempts else 'not tried yet'}"
        )
    for row in found.families:
        if row.advice:
            yield f"{row.family} is {row.state}: {row.advice}"
    # A family's present trouble stands above, and its past trouble is over.
    warnings = [one for one in found.warnings if one.kind not in ("starved", "stopped")]
    if warnings:
        yield from ("", "Warnings, newest first:")
    for one in warnings[:most_warnings]:
        family = f"{one.family}: " if one.family else ""
        yield f"  {one.seen_at:%Y-%m-%d} {family}{one.text}"
    if most_warnings and len(warnings) > most_warnings:
        yield f"  … and {len(warnings) - most_warnings:,} more; see them with --all."
