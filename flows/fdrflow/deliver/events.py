"""The emit step: sending the outbox's events, through whatever `send` the flow gives."""

from collections.abc import Callable, Iterator, Sequence
from datetime import datetime
from typing import NamedTuple

from fdrflow.audiences import delivering, is_event
from fdrflow.job import Job
from fdrflow.model.names import experiment_key
from fdrflow.model.notices import ADVICE, SECOND_THOUGHTS
from fdrflow.model.records import Action, Decision, Retraction, Standing, Verdict
from fdrflow.model.summary import Findings
from fdrstore.ledger import notices, outbox, retractions, runs, standings
from fdrstore.ledger.database import Connection
from fdrstore.ledger.news import notable_decisions


class Happening(NamedTuple):
    """An event about a whole experiment, with its standing as the event goes out."""

    kind: str
    commit_id: str
    standing: Standing
    action: Action | None = None


Event = Decision | Retraction | Happening
Sender = Callable[[Sequence[Event]], None]


class Sifted(NamedTuple):
    standing: list[Decision]
    withheld: list[Decision]


def sift(connection: Connection, decisions: Sequence[Decision]) -> Sifted:
    """Withhold each ship that has been put in doubt since, so that nobody is told it late."""
    ships = [decision for decision in decisions if decision.verdict == Verdict.SHIP]
    known = standings.by_names(connection, (ship.experiment_key for ship in ships))
    doubted = {names for names, standing in known.items() if standing.reconsider}
    withheld = [ship for ship in ships if (ship.family, ship.experiment_id) in doubted]
    ids = {ship.decision_id for ship in withheld}
    return Sifted([decision for decision in decisions if decision.decision_id not in ids], withheld)


def verdicts_of(connection: Connection, commit_ids: Sequence[str]) -> Sifted:
    """Return the decisions of these transactions that a program should act on, oldest first."""
    found = filter(is_event, notable_decisions(connection, commit_ids))
    return sift(
        connection, sorted(found, key=lambda d: (d.decided_at, d.family, d.epoch, d.sequence))
    )


def _happenings(connection: Connection, commits: list[str]) -> Iterator[Happening]:
    """Yield the events of these commits, except reviews and doubts that were settled since."""
    news = {
        (decision.family, decision.experiment_id, "review"): decision.commit_id
        for decision in notable_decisions(connection, commits)
        if decision.verdict == Verdict.REVIEW
    }
    for told in notices.raised_in(connection, commits):
        if told.kind in ADVICE:
            news[told.family, told.subject, told.kind] = told.commit_id
        elif told.kind in SECOND_THOUGHTS:
            news[told.family, told.subject, "reconsider"] = told.commit_id
    done = standings.actions_of(connection, commits)
    keys = [experiment_key(name) for _, name, _ in news] + [act.experiment_key for act in done]
    known = standings.by_names(connection, keys)
    for (family, name, kind), commit_id in sorted(news.items()):
        now = known.get((family, name))
        if not (now and now.is_open):
            continue
        if kind == "reconsider":
            # A result that came too late to be tested is a review, with no verdict to reconsider.
            yield Happening(kind if now.reconsider else "review", commit_id, now)
        elif kind in (now.verdict, now.advice):
            yield Happening(kind, commit_id, now)
    for action in done:
        if now := known.get((action.family, action.experiment_id)):
            yield Happening(action.action, action.commit_id, now, action)


def _time_of(event: Decision | Retraction) -> tuple[datetime, bool]:
    """Return a sort key that puts a retraction before the verdict that takes its place."""
    if isinstance(event, Retraction):
        return event.retracted_at, False
    return event.decided_at, True


def emit(job: Job, send: Sender) -> Findings:
    with job.ledger.exclusive(outbox.EVENTS):
        with job.ledger.read() as connection:
            entries = outbox.pending(connection, [outbox.EVENTS])
            commits = [entry.reference for entry in entries]
            verdicts: list[Decision | Retraction] = []
            verdicts += filter(is_event, retractions.made_in(connection, commits))
            others = list(_happenings(connection, commits))
            standing, withheld = verdicts_of(connection, commits)
        events: list[Event] = [*sorted([*verdicts, *standing], key=_time_of), *others]
        if events:
            with job.ledger.write([]) as connection:
                runs.leave_marks(connection, {outbox.EVENTS: "emitted"})
        with delivering(job, entries) as receipt:
            receipt.withheld = withheld
            send(events)
    return Findings(events=len(events))
