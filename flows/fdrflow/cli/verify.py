"""`fdrflow verify`"""

from typing import Annotated

import typer

from fdrflow.cli.options import DEFAULT_CONFIG, ConfigOption
from fdrflow.cli.output import progress, say
from fdrflow.config.secrets import scrub
from fdrflow.domain.escaping import printable
from fdrflow.domain.wording import counted


def verify(
    config: ConfigOption = DEFAULT_CONFIG,
    rebuild_warehouse: Annotated[
        bool, typer.Option("--rebuild-warehouse", help="First rewrite its rows from the ledger.")
    ] = False,
    rebuild_state: Annotated[
        bool, typer.Option("--rebuild-state", help="First rewrite the procedures' state by replay.")
    ] = False,
) -> None:
    """Replay the ledger, and name any decision, state or warehouse row that differs."""
    from fdrflow.config.loading import load_config
    from fdrflow.services.verify import audit

    loaded = load_config(config)
    with progress() as step:
        for wanted, subject, rebuild in (
            (rebuild_state, "the state", audit.rebuild_state),
            (rebuild_warehouse, "the warehouse", audit.rebuild_warehouse),
        ):
            if wanted:
                step(f"Rebuilding {subject}")
                if set_aside := rebuild(loaded):
                    say(f"{set_aside}.")
                say(f"Rebuilt {subject}.")
        step("Replaying the ledger")
        found = audit.audit(loaded)
    for difference in (*found.ledger, *found.state, *found.warehouse):
        print(printable(difference))
    for differences, subject, remedy in (
        (found.ledger, "the ledger's decisions", "Restore the ledger from a backup."),
        (found.state, "the stored state", "Mend it with --rebuild-state."),
        (found.warehouse, "the warehouse", "Mend it with --rebuild-warehouse."),
    ):
        if differences:
            advice = remedy if differences is found.ledger or not found.ledger else ""
            say(f"{counted(len(differences), 'difference')} in {subject}. {advice}".strip())
    if found.unpublished_runs:
        say(f"Not compared: {counted(found.unpublished_runs, 'run')} that the warehouse is owed.")
    if found.warehouse_failure:
        say(f"Error: {scrub(found.warehouse_failure)}")
    if found.ledger or found.state or found.warehouse or found.warehouse_failure:
        raise typer.Exit(1)
    print(f"Replayed {counted(found.decisions, 'decision')}: ledger, state and warehouse agree.")
