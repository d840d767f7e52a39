"""`fdrflow decide`"""

from typing import TYPE_CHECKING, Annotated

import typer

from fdrflow.cli.listings import DECISION_TABLE
from fdrflow.cli.options import (
    AlphaOption,
    FileArgument,
    Format,
    FormatOption,
    SetOption,
    settings_of,
)
from fdrflow.cli.output import listing, say
from fdrflow.domain.escaping import printable
from fdrflow.domain.notices import spelled
from fdrflow.domain.wording import counted, row_name

if TYPE_CHECKING:
    from fdrflow.services.decide import Reading

_MOST_REASONS = 20


def decide(
    file: FileArgument,
    procedure: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="See `fdrflow procedures`; paced-batch-bh unless given."),
    ] = None,
    alpha: AlphaOption = None,
    assignments: SetOption = None,
    form: FormatOption = Format.TABLE,
) -> None:
    """Decide one file from a fresh budget. Nothing is stored."""
    from fdrflow.config.options import config_for
    from fdrflow.domain.reasons import why_review
    from fdrflow.services.decide import DECIDED_COLUMNS, decide

    decided = decide(
        file.absolute(), config_for(settings_of(assignments, procedure=procedure, alpha=alpha))
    )
    decisions, settings = decided.decisions, decided.settings
    report_reading(decided.reading)
    several = len({one.family for one in decisions}) > 1
    listing(decided.rows(), DECIDED_COLUMNS, form, table_columns=DECISION_TABLE[not several :])
    _some(
        [
            f"Review {row_name(one)}: {why_review(one)}."
            for one in decisions
            if one.verdict == "review"
        ]
    )
    say(
        f"{settings.procedure} at alpha {settings.alpha:g}: "
        f"{counted(sum(one.discovery for one in decisions), 'discovery', 'discoveries')} among "
        f"{counted(len(decisions), 'hypothesis', 'hypotheses')}, in "
        f"{counted(len({(one.family, one.batch) for one in decisions}), 'batch', 'batches')}."
    )


def report_reading(reading: "Reading") -> None:
    _some([f"{row.source} {row.position}: {row.reason}" for row in reading.quarantined])
    if reading.untested:
        say(f"Not tested: {', '.join(f'{n:,} {kind}' for kind, n in reading.untested.items())}.")
    for warning in reading.warnings:
        say(printable(f"Warning: {spelled(warning.family, warning.text)}"))
    for remark in reading.remarks:
        say(printable(f"Note: {remark}"))
    if any("[metrics]" in warning.text for warning in reading.warnings):
        say("Here, give a direction as --set metrics.NAME.higher_is_better=false.")


def _some(lines: list[str]) -> None:
    for line in lines[:_MOST_REASONS]:
        say(printable(line))
    if len(lines) > _MOST_REASONS:
        say(f"… and {len(lines) - _MOST_REASONS:,} more.")
