"""`fdrflow decide`"""

from collections import Counter
from typing import TYPE_CHECKING, Annotated, Any

import typer

from fdrflow.cli.listings import DECISION_TABLE
from fdrflow.cli.options import AlphaOption, FileArgument, Format, FormatOption, SetOption
from fdrflow.cli.output import listing, say
from fdrflow.domain.errors import UsageError
from fdrflow.domain.escaping import printable
from fdrflow.domain.wording import counted

if TYPE_CHECKING:
    from fdrflow.services.history import History

_ONLY_IN_A_LEDGER = ("epoch", "late", "decided_at", "run_id")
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
    import fdrcore
    from fdrflow.config.options import config_for
    from fdrflow.config.settings import settings_for
    from fdrflow.services.decide import decide_family
    from fdrflow.services.history import read_history
    from fdrflow.steps.record.flags import dependence
    from fdrstore.warehouse.layout import COLUMNS

    config = config_for(file, assignments or (), procedure=procedure, alpha=alpha)
    history = read_history(file, config)
    report_reading(history)
    settings = settings_for(config, "", None)
    rows: list[dict[str, Any]] = []
    for family, theirs in history.families.items():
        decided = decide_family(history, family, settings)
        rows += [
            row | {key: row[key] or None for key in ("team", "variant", "metric")}
            for row in decided
        ]
        if (stopped := decided[-1]["stopped"]) and decided[-1]["threshold"] < 0:
            untested = counted(sum(row["threshold"] < 0 for row in decided), "row")
            say(f"Warning: {printable(family)}: {stopped} No p-value could pass in {untested}.")
        arms = Counter(row["experiment_id"] for row in theirs)
        if settings.combine == "none" and (several := [id_ for id_, n in arms.items() if n > 1]):
            for warning in dependence(family, settings.procedure, several):
                say(f"Warning: {warning['text']}")
    taken = fdrcore.lookup(settings.procedure).conflict_keywords
    for column in sorted(history.columns.intersection(("lags", "decision_times")) - set(taken)):
        say(f"Warning: {settings.procedure} takes no account of the {column} column.")
    columns = [name for name in COLUMNS["decisions"] if name not in _ONLY_IN_A_LEDGER]
    shown = DECISION_TABLE if len(history.families) > 1 else DECISION_TABLE[1:]
    listing(rows, columns, form, table_columns=shown)
    say(
        f"{settings.procedure} at alpha {settings.params['alpha']:g}: "
        f"{counted(sum(row['discovery'] for row in rows), 'discovery', 'discoveries')} among "
        f"{counted(len(rows), 'hypothesis', 'hypotheses')}, in "
        f"{counted(len({(row['family'], row['batch']) for row in rows}), 'batch', 'batches')}."
    )
    if len(rows) < (reserve := settings.params.get("reserve", 0)):
        say(
            f"It spreads its first budget over {reserve:g} tests, to keep some for later ones. "
            "For a family that will stay smaller, set a lower `reserve`."
        )


def report_reading(history: "History") -> None:
    """Say which rows were left out. Raise UsageError if that leaves none."""
    for row in history.quarantined[:_MOST_REASONS]:
        say(printable(f"{row['source']} {row['position']}: {row['reason']}"))
    if len(history.quarantined) > _MOST_REASONS:
        say(f"… and {len(history.quarantined) - _MOST_REASONS:,} more.")
    if history.counts:
        say(f"Not tested: {', '.join(f'{n:,} {kind}' for kind, n in history.counts.items())}.")
    if history.follows_batch_column and "completed_at" in history.columns:
        say("The batch column sets the batches. For a nightly run's, add --set batch=day.")
    for warning in history.warnings:
        say(f"Warning: {warning}")
    if not history.families:
        raise UsageError(f"{history.config.sources[0].path} has no row that can be tested")
