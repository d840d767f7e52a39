"""What must hold once a run has succeeded: of the warehouse, and of what people have heard."""

from collections import Counter
from collections.abc import Iterator
from typing import Any

import sqlalchemy as sa

from fdrflow.admin.verify import audit
from fdrstore.ledger import outbox, turns
from fdrstore.ledger.tables import Outbox
from tests.support.histories import FAMILIES, TEAMS
from tests.support.listeners import Webhook
from tests.support.project import Project

DESTINATIONS = (*FAMILIES, *TEAMS)
_VERDICTS = ("ship", "roll_back", "review")


def by_verify(project: Project) -> Iterator[str]:
    """Replay the ledger, and compare every table of the warehouse with it."""
    found = audit(project.config)
    texts = *found.ledger, *found.state, *found.warehouse.differences, found.warehouse.failure
    yield from (f"verify: {text}" for text in texts if text)


def in_digests(project: Project, listener: Webhook) -> Iterator[str]:
    """Whoever reads each digest's id once hears each verdict once, and keeps no undone one."""
    with project.ledger.read() as connection:
        *_, made = turns.made_by(connection, FAMILIES)
        pending = outbox.pending(connection)
        outbox_rows = Outbox.__table__.c
        held = sa.select(outbox_rows.reference).where(outbox_rows.is_withheld)
        withheld = set(connection.scalars(held))
    yield from (f"{entry.label} is still owed {entry.topic}" for entry in pending)
    made.sort(key=lambda decision: decision.turn)
    known = {(decision.experiment_id, decision.run_id, decision.verdict) for decision in made}
    latest = {decision.decision_id: decision for decision in made}
    for destination in DESTINATIONS:
        heard, believed = _heard_at(listener, destination)
        yield from (f"{destination} heard {told} again" for told, n in heard.items() if n > 1)
        yield from (f"{destination} still believes {told}" for told in believed - known)
        for decision in latest.values():
            is_theirs = destination in (decision.family, decision.team)
            is_due = decision.is_conclusive and decision.decision_id not in withheld
            told = decision.experiment_id, decision.run_id, decision.verdict
            if is_theirs and is_due and told not in believed:
                yield f"{destination} never heard {told}"


def _heard_at(listener: Webhook, destination: str) -> tuple[Counter[Any], set[Any]]:
    """Return how often each verdict was told, and those that were not then taken back."""
    digests = {body["digest"]["id"]: body["digest"] for body in listener.received(destination)}
    heard, retracted = Counter[Any](), set()
    for digest in digests.values():
        for key, section in digest["sections"].items():
            for item in section["items"]:
                if key == "retractions":
                    retracted.add((item["experiment_id"], item["decided_run_id"], item["verdict"]))
                elif key in _VERDICTS:
                    heard[item["experiment_id"], item["run_id"], item["verdict"]] += 1
    return heard, heard.keys() - retracted
