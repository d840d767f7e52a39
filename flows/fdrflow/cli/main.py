"""The entry point: the list of commands, and how a failure becomes an exit status."""

import atexit
import functools
import gc
import io
import sys
import traceback
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Annotated, Any

import typer

from fdrflow.cli import admin, nights, plan, reports, studies
from fdrflow.cli.output import say
from fdrflow.config import secrets
from fdrflow.model.errors import Error, UsageError

_COMMANDS: dict[Callable[..., None], str] = {
    admin.init: "Write a configuration and a sample inbox.",
    admin.check: "Try the sources, the ledger and the warehouse.",
    nights.run: "Run the nightly job once.",
    nights.serve: "Run it on a schedule.",
    reports.status: "Show each family's budget, and what is undelivered.",
    reports.experiments: "List what to do about each experiment.",
    reports.decisions: "List decisions.",
    reports.quarantine: "List the rows that were held back, and why.",
    reports.explain: "Say what to do about an experiment, and why.",
    admin.resolve: "Record that an experiment was launched or declined.",
    reports.impact: "Estimate what the launches are worth.",
    reports.report: "Write one HTML page on every family.",
    admin.verify: "Replay the ledger, and compare the warehouse with it.",
    admin.backup: "Copy the ledger, even during a run.",
    admin.outbox: "List, resend or drop what is undelivered.",
    admin.undo: "Take back a run that read wrong data.",
    admin.register: "Make an experiment known before its result.",
    admin.restart: "Give a family a fresh budget.",
    studies.decide: "Decide one file, storing nothing.",
    studies.procedures: "List the procedures and their guarantees.",
    studies.backtest: "Compare procedures on past results.",
    studies.simulate: "Compare wins and false ships on made-up results.",
    plan.plan: "Size a family's next experiment.",
}

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)


def _print_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print(f"fdrflow {version('fdrflow')}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    """Decide a company's A/B tests every night, under one error budget for each family."""
    secrets.load_blocks_within(_prefect_server)


def _prefect_server() -> AbstractContextManager[object]:
    from fdrflow.orchestration.server import prefect_server

    return prefect_server(lambda: None)


def _explaining_failures(command: Callable[..., None]) -> Callable[..., None]:
    @functools.wraps(command)
    def guarded(**options: Any) -> None:
        try:
            command(**options)
        except (typer.Exit, typer.Abort, typer.BadParameter, BrokenPipeError):
            raise
        except Error as error:
            say(f"Error: {secrets.describe(error)}")
            raise typer.Exit(2 if isinstance(error, UsageError) else 1) from None
        except Exception:
            say(secrets.scrub(traceback.format_exc()) + "This is a fault in fdrflow.")
            raise typer.Exit(1) from None

    return guarded


for _command, _summary in _COMMANDS.items():
    app.command(short_help=_summary)(_explaining_failures(_command))


def main() -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):
        # An export is UTF-8 in any locale, and a name that a terminal cannot show ends no run.
        encoding = None if sys.stdout.isatty() else "utf-8"
        sys.stdout.reconfigure(encoding=encoding, errors="backslashreplace")
    # A run holds millions of small objects, which the default would scan for cycles very often.
    gc.set_threshold(2_000_000, 50)
    atexit.register(gc.freeze)  # Nor need the interpreter scan them on its way out.
    try:
        app(prog_name="fdrflow")
    except SystemExit as ending:
        if "prefect" in sys.modules:
            from fdrflow.orchestration.server import exit_if_server_is_gone

            exit_if_server_is_gone(int(ending.code or 0))
        raise
