"""Where every family, destination and run stands."""

from collections import defaultdict
from dataclasses import dataclass

import sqlalchemy as sa

from fdrflow.config.model import Config
from fdrflow.config.settings import setting, settings_for
from fdrflow.domain.errors import FamilyError
from fdrflow.domain.standing import trouble
from fdrstore.bulk import Record
from fdrstore.ledger import families, history, intake, outbox, runs

FAMILY_COLUMNS = (
    "family",
    "epoch",
    "procedure",
    "alpha",
    "tests",
    "discoveries",
    "waiting",
    "decided_through",
    "next_threshold",
    "budget",
    "state",
    "advice",
)


@dataclass(frozen=True)
class Status:
    families: list[Record]
    quarantined: int
    running: int
    undelivered: list[Record]
    warnings: list[Record]
    last_run: Record | None


def status_of(config: Config, connection: sa.Connection) -> Status:
    epochs, waiting = families.current_epochs(connection), families.count_waiting(connection)
    names = sorted({*epochs, *waiting, *config.families})
    last = runs.last_run(connection)
    if last:
        last["failures"] = last.pop("summary").get("failures", [])
    return Status(
        families=[
            _family(config, name, epochs.get(name, {}), waiting.get(name, 0)) for name in names
        ],
        quarantined=history.count_quarantined(connection),
        running=intake.count_running(connection),
        undelivered=_undelivered(outbox.owed(connection)),
        warnings=[
            {key: warning[key] for key in ("seen_at", "family", "kind", "text")}
            for warning in runs.warnings(connection)
        ],
        last_run=last,
    )


def _family(config: Config, name: str, epoch: Record, waiting: int) -> Record:
    stored = epoch.get("settings")
    row: Record = {key: epoch.get(key) for key in FAMILY_COLUMNS}
    row |= {key: epoch.get(key, 0) for key in ("tests", "discoveries")}
    row.update(
        family=name, epoch=epoch.get("epoch", 1), waiting=waiting, state="ok" if stored else "new"
    )
    row.update(
        procedure=setting(config, name, "procedure", stored),
        alpha=stored and stored["params"]["alpha"],
    )
    if stored and (found := trouble(epoch)):
        row.update(state=found.kind, advice=found.text)
    try:
        row["alpha"] = settings_for(config, name, stored).params["alpha"]
    except FamilyError as error:
        row.update(state="blocked", advice=str(error))
    return row


def _undelivered(entries: list[Record]) -> list[Record]:
    by_destination = defaultdict(list)
    for entry in entries:
        by_destination[entry["destination"]].append(entry)
    return [
        {
            "destination": owed[0]["label"],
            "since": owed[0]["created_at"],
            "attempts": max(entry["attempts"] for entry in owed),
            "last_error": max(owed, key=lambda entry: entry["attempts"])["last_error"],
        }
        for owed in by_destination.values()
    ]
