"""`fdrflow explain`"""

import shutil
import sys
import textwrap
from typing import Annotated

import typer

from fdrflow.cli.options import DEFAULT_CONFIG, ConfigOption
from fdrflow.domain.errors import UsageError
from fdrflow.domain.escaping import printable
from fdrflow.domain.wording import quoted

_WIDEST = 100


def explain(
    experiment_id: Annotated[str, typer.Argument(help="The id, as the source gives it.")],
    config: ConfigOption = DEFAULT_CONFIG,
    family: Annotated[str | None, typer.Option(help="Only its rows in this family.")] = None,
) -> None:
    """Say why an experiment was or was not a discovery, or why it is not decided."""
    from fdrflow.config.databases import open_ledger
    from fdrflow.config.loading import load_config
    from fdrflow.domain.escaping import storable
    from fdrflow.domain.hypotheses import name_key
    from fdrflow.reading.cells import parse_name
    from fdrflow.services.explain import accounts_of
    from fdrstore.ledger import history

    loaded, wanted = load_config(config), parse_name(storable(experiment_id))
    with open_ledger(loaded).read() as connection:
        accounts = accounts_of(loaded, connection, wanted, family and name_key(family))
        similar = [] if accounts or family else history.ids_containing(connection, wanted, 5)
    if not accounts:
        place = f"the family {quoted(family)}" if family else "the ledger"
        hint = (
            f"Did you mean {' or '.join(map(quoted, similar))}?"
            if similar
            else "One with no completion time is still running, and is not recorded yet."
        )
        raise UsageError(f"{place} has no experiment {quoted(wanted)}. {hint}")
    blocks = (
        [
            printable(account.title),
            printable(account.headline),
            "",
            *map(_paragraph, account.paragraphs),
        ]
        for account in accounts
    )
    print("\n\n".join("\n".join(block) for block in blocks))


def _paragraph(labelled: tuple[str, str]) -> str:
    opening, text = f"  {labelled[0]:<10} ", printable(labelled[1])
    if not sys.stdout.isatty():
        return opening + text
    width = min(shutil.get_terminal_size().columns, _WIDEST)
    return textwrap.fill(
        text,
        width,
        initial_indent=opening,
        subsequent_indent=" " * len(opening),
        break_on_hyphens=False,
    )
