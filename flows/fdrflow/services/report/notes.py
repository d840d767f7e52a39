"""The report's lists of things that need someone's attention."""

from collections.abc import Iterator
from datetime import datetime
from typing import NamedTuple

import sqlalchemy as sa

from fdrflow.config.model import Config
from fdrflow.config.settings import overdue_after, settings_in_force
from fdrflow.domain import reasons
from fdrflow.domain.registration import awaiting_text, registered_text, unreported
from fdrflow.domain.wording import row_name
from fdrflow.services.status import Status
from fdrstore.ledger import families, history, registrations, retractions
from fdrstore.records import Named


class Note(NamedTuple):
    card: str
    """The id of its list in the page."""
    family: str
    name: str
    text: str


def notes(
    config: Config, connection: sa.Connection, status: Status, now: datetime
) -> Iterator[Note]:
    for warning in status.warnings:
        yield Note("warnings", warning.family, f"{warning.seen_at:%Y-%m-%d}", warning.text)
    for entry in history.quarantined(connection):
        yield _about(entry, "quarantine", f"{entry.source} {entry.position}: {entry.reason}")
    for revision in history.all_revisions(connection):
        yield _about(revision, "revisions", reasons.revision_text(revision))
    for retraction in retractions.discoveries(connection):
        yield _about(retraction, "retractions", reasons.retraction_text(retraction))
    epochs = families.current_epochs(connection)
    for family in (one.family for one in status.families if one.registered):
        undecided = registrations.undecided(connection, [family])
        settings = settings_in_force(config, family, epochs.get(family))
        waiting = families.waiting_rows(connection, [family])
        missing = unreported(undecided, waiting, settings) if settings else undecided
        without_result = {one.registration_id for one in missing}
        for one in undecided:
            then = "Its result has come, and waits for a run."
            if one.registration_id in without_result:
                then = awaiting_text(one, overdue_after(config, family), now)
            yield _about(one, "registrations", f"{registered_text(one)} {then}")


def _about(row: Named, card: str, text: str) -> Note:
    return Note(card, row.family, row_name(row), text)
