"""The emit step: paying the events that the outbox owes, through whatever `send` the flow gives."""

from collections.abc import Callable, Sequence

from fdrflow.audiences import is_event, paying
from fdrflow.config.keys import Config
from fdrflow.deciding.standings import still_standing
from fdrflow.job import Job
from fdrflow.model.records import Decision, Notice
from fdrflow.model.summary import Findings
from fdrstore.ledger import outbox, runs
from fdrstore.ledger.database import Connection
from fdrstore.ledger.notices import advice_in, notable_decisions, retracted_in

Sender = Callable[[Sequence[Decision | Notice]], None]


def verdicts_of(
    connection: Connection, config: Config, commit_ids: Sequence[str]
) -> list[Decision]:
    """Return the decisions of these transactions that a program should act on, oldest first."""
    found = list(filter(is_event, notable_decisions(connection, commit_ids)))
    return sorted(still_standing(connection, config, found), key=_order)


def _order(one: Decision) -> tuple[object, ...]:
    return getattr(one, "retracted_at", one.decided_at), one.family, one.epoch, one.sequence


def emit(job: Job, send: Sender) -> Findings:
    with job.ledger.exclusive(outbox.EVENTS):
        with job.ledger.read() as connection:
            entries = outbox.owed(connection, [outbox.EVENTS])
            commits = [entry.reference for entry in entries]
            retracted = filter(is_event, retracted_in(connection, commits))
            advice = sorted(advice_in(connection, commits), key=lambda one: one.text)
            decisions = sorted(
                [*retracted, *verdicts_of(connection, job.config, commits)], key=_order
            )
        if decisions:
            with job.ledger.write([]) as connection:
                runs.leave_marks(connection, {outbox.EVENTS: "emitted"})
        with paying(job, entries):
            send([*advice, *decisions])
    return Findings(events=len(advice) + len(decisions))
