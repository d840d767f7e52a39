"""`fdrflow procedures`"""

from typing import Annotated

import typer

from fdrflow.cli.options import Format, FormatOption
from fdrflow.cli.output import as_json, listing, say
from fdrflow.domain.errors import UsageError


def procedures(
    name: Annotated[str | None, typer.Argument(help="One procedure, to see it in full.")] = None,
    form: FormatOption = Format.TABLE,
) -> None:
    """Help choose a procedure, and list them all with their guarantees and parameters."""
    import fdrcore

    try:
        rows = [_described(one) for one in ([name] if name else fdrcore.names())]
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
            advice = " (recommended)" * (choice is fdrcore.SHORTLIST[0])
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
