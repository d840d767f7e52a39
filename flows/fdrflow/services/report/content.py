"""What the report shows, in a form that is small enough to embed."""

from collections import Counter
from dataclasses import asdict
from datetime import UTC, datetime
from typing import Any

import sqlalchemy as sa

from fdrflow.config.model import Config
from fdrflow.domain import reasons
from fdrflow.services.impact import epochs_by_family
from fdrflow.services.report.family import KINDS, BatchRow, DecisionRow, Family, Teams
from fdrflow.services.report.notes import Note, notes
from fdrflow.services.report.packing import pack
from fdrflow.services.status import status_of


def gather(config: Config, connection: sa.Connection) -> dict[str, Any]:
    now, status, teams = datetime.now(UTC), status_of(config, connection), Teams()
    epochs = epochs_by_family(connection)
    families = [
        Family(number, one, epochs.get(one.family, ()))
        for number, one in enumerate(status.families)
    ]
    decisions = (row for one in families for row in one.decisions(connection, teams))
    batches = (row for one in families for row in one.batches(connection))
    tables = {
        "decisions": pack(DecisionRow._fields, decisions),
        "batches": pack(BatchRow._fields, batches),
        "notes": pack(Note._fields, notes(config, connection, status, now)),
    }
    return {
        "made_at": now,
        "last_run": status.last_run and asdict(status.last_run),
        "undelivered": [owed.destination for owed in status.undelivered],
        "quarantined": status.quarantined,
        "why_not": reasons.WHY_NOT_A_WIN,
        "kinds": KINDS,
        "totals": sum((one.counts for one in families), Counter()),
        "families": [one.summary() for one in families],
        "teams": teams.spellings,
        "tables": tables,
    }
