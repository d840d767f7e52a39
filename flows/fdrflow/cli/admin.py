"""The commands that set a project up and look after its ledger."""

import shlex
from contextlib import nullcontext
from dataclasses import asdict
from pathlib import Path
from typing import Annotated, Literal

import typer

from fdrflow.cli.options import (
    DEFAULT_CONFIG,
    ConfigOption,
    Format,
    FormatOption,
    load_config,
    settings_of,
    share,
)
from fdrflow.cli.output import listing, progress, say, show
from fdrflow.config.secrets import scrub
from fdrflow.model.wording import counted, printable, threshold_text

_OUTCOMES = {True: "ok", False: "FAILED", None: "not tried"}


def init(
    folder: Annotated[Path, typer.Argument(metavar="[DIR]", help="Where to write them.")] = Path(),
    export: Annotated[
        Path | None,
        typer.Option(
            "--from", metavar="FILE", help="Read this export instead, or `growthbook` or `statsig`."
        ),
    ] = None,
    assignments: Annotated[
        list[str] | None,
        typer.Option(
            "--set", metavar="KEY=VALUE", help="A key that the export needs, as in date_order=dmy."
        ),
    ] = None,
) -> None:
    """Write a commented configuration and an inbox of synthetic results."""
    from fdrflow.admin.init import start_from, start_from_platform, start_with_sample
    from fdrflow.cli.asking import ask
    from fdrflow.config.keys import APIS

    is_platform = export is not None and str(export) in APIS and not export.exists()
    if export and not is_platform:
        started = start_from(folder, export, settings_of(assignments), ask)
    elif assignments:
        raise typer.BadParameter("it needs --from with a file or a folder", param_hint="--set")
    else:
        started = start_from_platform(folder, str(export)) if export else start_with_sample(folder)
    print(f"Wrote {' and '.join(map(str, started.files))}.")
    for title, lines in (
        (f"What {export} shows:", started.found),
        ("How it is understood:", started.examples),
        (
            "What fdrflow could not tell. Settle these first, as decisions are final:",
            started.doubts,
        ),
        ("What you need to answer:", [question.text for question in started.questions]),
    ):
        if lines:
            ended = (line if line.endswith((".", "?")) else f"{line}." for line in lines)
            print("", title, *(f"- {printable(line)}" for line in ended), sep="\n")
    move = "" if folder == Path() else f"cd {shlex.quote(str(folder))} && "
    edit = f"choose the answers in {started.files[0]}, then " if started.questions else ""
    command = "check" if is_platform or edit else "run --dry-run" if export else "run"
    if export:
        print()
    print(f"Next: {edit}{move}fdrflow {command}")


def check(
    config: ConfigOption = DEFAULT_CONFIG,
    send: Annotated[
        bool, typer.Option("--send", help="Send every destination a trial message too.")
    ] = False,
) -> None:
    """Try every source, the ledger and a round trip through the warehouse. Nothing is stored."""
    from fdrflow import preflight
    from fdrflow.admin import check as checking
    from fdrflow.orchestration import server

    loaded, failed = load_config(config), False
    blocks = server.prefect_server(
        lambda: say("A temporary Prefect server is starting, for blocks…")
    )
    with blocks if preflight.uses_blocks(loaded) else nullcontext():
        for trial in checking.check(loaded, send=send):
            outcome = "warning" if trial.warns else _OUTCOMES[trial.passed]
            line = f"{outcome:<9}  {trial.subject}: {trial.found}"
            details = (f"{'':<11}- {detail}" for detail in trial.details)
            print(*map(printable, (line, *details)), sep="\n", flush=True)
            failed |= trial.passed is False
    if failed:
        raise typer.Exit(1)


def register(
    family: Annotated[str, typer.Argument(help="A family that has `register = true`.")],
    experiment_id: Annotated[str, typer.Argument(help="The id that its result will have.")],
    team: Annotated[str | None, typer.Option(help="Who should hear if it is overdue.")] = None,
    as_of: Annotated[
        str | None, typer.Option(metavar="TIME", help="Register it at this time, not now.")
    ] = None,
    withdraw: Annotated[
        bool, typer.Option("--withdraw", help="Give it up; it is decided at p = 1.")
    ] = False,
    baseline: Annotated[
        float | None,
        typer.Option(parser=share, metavar="RATE", help="The control's rate, as 0.1 or 10%."),
    ] = None,
    lift: Annotated[
        float | None,
        typer.Option(parser=share, metavar="CHANGE", help="The relative change to find, as 5%."),
    ] = None,
    planned_days: Annotated[
        float | None, typer.Option(metavar="DAYS", help="How long it will run, from now.")
    ] = None,
    planned_end: Annotated[
        str | None, typer.Option(metavar="TIME", help="When it will end, in place of that.")
    ] = None,
    aim: Annotated[
        Literal["win", "no_harm"] | None,
        typer.Option(help="no_harm ships it once it is shown to be within its margins."),
    ] = None,
    budget_weight: Annotated[
        float | None, typer.Option(help="Its threshold, as a multiple of the usual one.")
    ] = None,
    config: ConfigOption = DEFAULT_CONFIG,
) -> None:
    """Make an experiment known before its result, and print its threshold."""
    from fdrflow.admin.register import Request, register

    request = Request(
        family,
        experiment_id,
        team,
        as_of,
        withdraw,
        baseline,
        lift,
        planned_days,
        planned_end,
        aim,
        budget_weight,
    )
    print(printable(register(load_config(config), request).text))


def resolve(
    experiment_id: Annotated[str, typer.Argument(help="The id, as the source gives it.")],
    action: Annotated[Literal["launched", "declined"], typer.Argument(help="What was done.")],
    reason: Annotated[str, typer.Option(help="Why. It is kept, and published.")],
    variant: Annotated[str | None, typer.Option(help="The arm, if not the verdict's own.")] = None,
    by: Annotated[str | None, typer.Option(help="Who did it; your login unless given.")] = None,
    family: Annotated[str | None, typer.Option(help="Its family, if it is in several.")] = None,
    config: ConfigOption = DEFAULT_CONFIG,
) -> None:
    """Record that an experiment was launched or declined, whatever its verdict."""
    from fdrflow.admin.resolve import Resolution, resolve

    wanted = Resolution(experiment_id, action, reason, variant, by, family)
    print(printable(resolve(load_config(config), wanted)))


def restart(
    family: Annotated[str, typer.Argument(help="The family to give a fresh budget.")],
    reason: Annotated[
        str, typer.Option(help="Why. It is kept in the ledger; only a dry run needs none.")
    ] = "",
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Show the threshold before and after.")
    ] = False,
    config: ConfigOption = DEFAULT_CONFIG,
) -> None:
    """Begin a new epoch for a family, with a fresh budget and today's settings."""
    from fdrflow.admin.restart import restart_family

    made = restart_family(load_config(config), family, reason, dry_run=dry_run)
    now, settings = "would be" if dry_run else "is now", made.settings
    print(
        f"{printable(family)} {now} in epoch {made.epoch}, under {settings.procedure} at alpha "
        f"{settings.alpha:g}.\nThe threshold for an experiment with one treatment was "
        f"{threshold_text(made.before)}, and {now} {threshold_text(made.after)}."
    )
    if made.after < made.before:
        print("That is stricter, because a restart gives up the budget that the family has earned.")
    if made.running:
        print(
            f"For {counted(made.running, 'running experiment')}, the new budget makes deposits "
            "afresh, so the thresholds that their teams were told no longer hold."
        )
    print(
        "Nothing was changed."
        if dry_run
        else "Earlier decisions stand and are not tested again. The new guarantee covers only "
        "this epoch; it does not extend the old one."
    )


def undo(
    run: Annotated[
        str, typer.Argument(help="A run's id, or `last` for the latest that tested anything.")
    ],
    reason: Annotated[str, typer.Option(help="What was wrong. It is kept, and announced.")],
    family: Annotated[str | None, typer.Option(help="Only this family's decisions.")] = None,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Show how far it would reach.")
    ] = False,
    config: ConfigOption = DEFAULT_CONFIG,
) -> None:
    """Take back a run that read wrong data. Undoing unwelcome results voids the guarantee."""
    from fdrflow.admin.undo import undo
    from fdrflow.night import RunListener, listened_to_by

    with progress() as step, listened_to_by(RunListener(step, show)):
        undone = undo(load_config(config), run, reason, family, dry_run=dry_run)
    print("\n".join(map(printable, undone.lines)))
    for failure in undone.failures:
        say(f"Error: the ledger is rewound, but {failure}")
    if undone.failures:
        raise typer.Exit(1)


def verify(
    config: ConfigOption = DEFAULT_CONFIG,
    rebuild_warehouse: Annotated[
        bool, typer.Option("--rebuild-warehouse", help="First rewrite its rows from the ledger.")
    ] = False,
    rebuild_state: Annotated[
        bool, typer.Option("--rebuild-state", help="First derive budgets and standings again.")
    ] = False,
) -> None:
    """Replay the ledger, and name any decision, state or warehouse row that differs."""
    from fdrflow.admin import verify as audit

    loaded = load_config(config)
    with progress() as step:
        for wanted, subject, rebuild in (
            (rebuild_state, "the state", audit.rebuild_state),
            (rebuild_warehouse, "the warehouse", audit.rebuild_warehouse),
        ):
            if wanted:
                step(f"Rebuilding {subject}")
                rebuild(loaded)
                say(f"Rebuilt {subject}.")
        step("Replaying the ledger")
        found = audit.audit(loaded)
    copy = found.warehouse
    for difference in (*found.ledger, *found.state, *copy.differences):
        print(printable(difference))
    for differences, subject, remedy in (
        (found.ledger, "the ledger's decisions", "Restore the ledger from a backup."),
        (found.state, "the stored state", "Mend it with --rebuild-state."),
        (copy.differences, "the warehouse", "Mend it with --rebuild-warehouse."),
    ):
        if differences:
            advice = remedy if differences is found.ledger or not found.ledger else ""
            say(f"{counted(len(differences), 'difference')} in {subject}. {advice}".strip())
    if copy.unpublished_runs:
        say(f"Not compared: {counted(copy.unpublished_runs, 'run')} that the warehouse is owed.")
    if copy.failure:
        say(f"Error: {scrub(copy.failure)}")
    if found.ledger or found.state or copy.differences or copy.failure:
        raise typer.Exit(1)
    print(f"Replayed {counted(found.decisions, 'decision')}: ledger, state and warehouse agree.")


def backup(
    target: Annotated[
        Path | None,
        typer.Argument(
            metavar="[PATH]", help="A new file, or a folder; the project's unless given."
        ),
    ] = None,
    config: ConfigOption = DEFAULT_CONFIG,
) -> None:
    """Copy the ledger as it is at one moment. That is safe during a run."""
    from fdrflow.admin.backup import backup

    print(f"Wrote {backup(load_config(config), target)}.")


def outbox(
    resend: Annotated[
        list[str] | None, typer.Option(metavar="ID", help="Send this digest again now.")
    ] = None,
    drop: Annotated[list[str] | None, typer.Option(metavar="ID", help="Give this one up.")] = None,
    form: FormatOption = Format.TABLE,
    config: ConfigOption = DEFAULT_CONFIG,
) -> None:
    """List what is still to be delivered, and the digests that were refused and set aside."""
    from fdrflow.admin import pending
    from fdrflow.model.records import field_names
    from fdrflow.night import RunListener, listened_to_by

    loaded = load_config(config)
    if drop:
        pending.drop(loaded, drop)
    with listened_to_by(RunListener(show=show)):
        failures = pending.resend(loaded, resend).failures if resend else []
    left = pending.deliveries(loaded)
    listing(map(asdict, left), field_names(pending.PendingDelivery), form)
    for failure in failures:
        say(f"Error: {failure}")
    if not left:
        say("Nothing is owed.")
    if failures:
        raise typer.Exit(1)
