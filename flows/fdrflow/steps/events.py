"""The emit step: paying the events that the outbox owes, through whatever `send` the flow gives."""

from collections.abc import Callable, Iterable, Sequence

import sqlalchemy as sa

from fdrflow.domain.summary import Findings
from fdrflow.domain.verdicts import Verdict
from fdrflow.steps.job import Job
from fdrflow.steps.paying import paying
from fdrstore.ledger import marks, outbox
from fdrstore.ledger.news import notable_decisions, retracted_in
from fdrstore.records import Decision, Stamp


def is_event(decision: Decision) -> bool:
    return decision.announced and decision.verdict in (Verdict.SHIP, Verdict.ROLL_BACK)


def owe(connection: sa.Connection, stamp: Stamp, decisions: Iterable[Decision]) -> None:
    if any(map(is_event, decisions)):
        destination = {outbox.EVENTS: "Prefect's events"}
        outbox.add(
            connection, outbox.entries_for(destination, "verdicts", stamp.commit_id, stamp.at)
        )


def verdicts_of(connection: sa.Connection, commit_ids: Sequence[str]) -> list[Decision]:
    """Return the decisions of these transactions that a program should act on, oldest first."""
    found = filter(is_event, notable_decisions(connection, commit_ids))
    return sorted(found, key=_order)


def were_emitted(connection: sa.Connection) -> bool:
    """Say whether some automation may have heard a verdict, and so should hear of an undo."""
    return marks.value_of(connection, outbox.EVENTS) is not None


def _order(one: Decision) -> tuple[object, ...]:
    return getattr(one, "retracted_at", one.decided_at), one.family, one.epoch, one.sequence


def emit(job: Job, send: Callable[[Sequence[Decision]], None]) -> Findings:
    with job.ledger.exclusive(outbox.EVENTS):
        with job.ledger.read() as connection:
            entries = outbox.owed(connection, [outbox.EVENTS])
            commits = [entry.reference for entry in entries]
            retracted = filter(is_event, retracted_in(connection, commits))
            decisions = sorted([*retracted, *verdicts_of(connection, commits)], key=_order)
        if decisions:
            with job.ledger.write([]) as connection:
                marks.leave(connection, {outbox.EVENTS: "emitted"})
        with paying(job, entries):
            send(decisions)
    return Findings(events=len(decisions))
