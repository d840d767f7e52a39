"""The emit step: paying the events that the outbox owes, through whatever `send` the flow gives."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

from fdrflow.audiences import is_event, paying
from fdrflow.config.keys import Config
from fdrflow.deciding.standings import Sifted, assessed, sift
from fdrflow.job import Job
from fdrflow.model.names import experiment_key
from fdrflow.model.notices import ADVICE
from fdrflow.model.records import Action, Decision, Standing
from fdrflow.model.summary import Findings
from fdrstore.ledger import evidence, outbox, runs
from fdrstore.ledger.database import Connection
from fdrstore.ledger.notices import decisions_by_id, notable_decisions, on_standings, retracted_in


class Happening(NamedTuple):
    """An event about a whole experiment, with its standing as the event goes out."""

    kind: str
    commit_id: str
    standing: Standing
    action: Action | None = None


Sender = Callable[[Sequence[Decision | Happening]], None]


def verdicts_of(connection: Connection, config: Config, commit_ids: Sequence[str]) -> Sifted:
    """Return the decisions of these transactions that a program should act on, oldest first."""
    found = filter(is_event, notable_decisions(connection, commit_ids))
    return sift(connection, config, sorted(found, key=_order))


def _happenings(connection: Connection, config: Config, commits: list[str]) -> Iterator[Happening]:
    """A review or a doubt that has been settled since is not sent."""
    noticed = on_standings(connection, commits)
    doubted = decisions_by_id(connection, (n.subject for n in noticed if n.kind not in ADVICE))
    news = {
        (one.family, one.experiment_id, "review"): one.commit_id
        for one in notable_decisions(connection, commits)
        if one.verdict == "review"
    }
    for one in noticed:
        if one.kind in ADVICE:
            news[one.family, one.subject, one.kind] = one.commit_id
        elif earlier := doubted.get(one.subject):
            for kind in ("reconsider", "review")[: 1 + (not earlier.is_conclusive)]:
                news[one.family, earlier.experiment_id, kind] = one.commit_id
    done = sorted(evidence.actions_in(connection, commits), key=lambda one: one.action_at)
    keys = [experiment_key(name) for _, name, _ in news] + [one.experiment_key for one in done]
    standings = {
        (one.standing.family, one.standing.experiment_id): one.standing
        for one in assessed(connection, config, keys)
    }
    for (family, name, kind), commit_id in sorted(news.items()):
        now = standings.get((family, name))
        if now and now.is_open and kind in (now.verdict, now.advice, "reconsider" * now.reconsider):
            yield Happening(kind, commit_id, now)
    for action in done:
        if now := standings.get((action.family, action.experiment_id)):
            yield Happening(action.action, action.commit_id, now, action)


def _order(one: Decision) -> tuple[object, ...]:
    return getattr(one, "retracted_at", one.decided_at), one.family, one.epoch, one.sequence


def emit(job: Job, send: Sender) -> Findings:
    with job.ledger.exclusive(outbox.EVENTS):
        with job.ledger.read() as connection:
            entries = outbox.owed(connection, [outbox.EVENTS])
            commits = [entry.reference for entry in entries]
            retracted = filter(is_event, retracted_in(connection, commits))
            others = list(_happenings(connection, job.config, commits))
            standing, withheld = verdicts_of(connection, job.config, commits)
            decisions = sorted([*retracted, *standing], key=_order)
        if decisions or others:
            with job.ledger.write([]) as connection:
                runs.leave_marks(connection, {outbox.EVENTS: "emitted"})
        with paying(job, entries) as receipt:
            receipt.withheld = withheld
            send([*decisions, *others])
    return Findings(events=len(others) + len(decisions))
