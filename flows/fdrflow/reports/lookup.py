"""Finding an experiment by the name that a person typed."""

from fdrflow.model.errors import UsageError
from fdrflow.model.wording import examples, quoted
from fdrstore.ledger import standings
from fdrstore.ledger.database import Connection

_MOST_SUGGESTED = 20


def not_found(connection: Connection, name: str, family: str | None) -> UsageError:
    """Return the error for an unknown experiment, with the ids that contain its name."""
    similar = standings.ids_containing(connection, name, _MOST_SUGGESTED)
    place = f" in {family}" if family else ""
    hint = f"; did you mean {examples(similar)}?" if similar else ""
    return UsageError(f"the ledger has no experiment {quoted(name)}{place}{hint}")
