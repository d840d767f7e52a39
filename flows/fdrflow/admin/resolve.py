"""Recording what a person did about an experiment."""

import getpass
from contextlib import suppress
from datetime import UTC, datetime
from operator import attrgetter
from typing import NamedTuple

from fdrflow import audiences
from fdrflow.config.keys import Config
from fdrflow.deciding.step import refresh
from fdrflow.deliver.publish import publish_if_possible, refuse_lost_ledger
from fdrflow.job import Job
from fdrflow.model.actions import ACTIONS, arm_acted_on, new_action
from fdrflow.model.errors import UsageError
from fdrflow.model.names import experiment_key, first_run_name, name_key, stored_name
from fdrflow.model.records import Action, Standing, Verdict
from fdrflow.model.wording import examples, quoted, storable
from fdrflow.read.cells import parse_name
from fdrflow.reports.lookup import not_found
from fdrstore.ledger import facts, standings
from fdrstore.ledger.database import Connection

_LONGEST_REASON = 10_000


class Resolution(NamedTuple):
    experiment_id: str
    action: str
    reason: str
    variant: str | None = None
    by: str | None = None
    family: str | None = None


def resolve(config: Config, wanted: Resolution, *, emits_events: bool = False) -> str:
    """Return what was recorded, as a sentence. A repeat records nothing."""
    reason, by = (storable(text).strip() for text in (wanted.reason, wanted.by or _user()))
    if wanted.action not in ACTIONS:
        raise UsageError(f"there is no action {wanted.action!r}; say launched or declined")
    if not 0 < len(reason) <= _LONGEST_REASON:
        raise UsageError(
            f"give a reason of up to {_LONGEST_REASON:,} characters, for later readers"
        )
    job = Job(config, datetime.now(UTC))
    with job.ledger.read() as connection:  # A mistake must not leave a new ledger behind.
        _find(connection, wanted)
    refuse_lost_ledger(job)
    job.ledger.prepare()
    with job.ledger.write() as connection:
        standing, stamp = _find(connection, wanted), job.stamp()
        variant = wanted.variant and parse_name(storable(wanted.variant))
        arm = arm_acted_on(standing, wanted.action, variant, _arms(connection, standing))
        done = new_action(standing, wanted.action, arm, reason, by, stamp)
        is_repeat = not standing.is_open and _repeats_the_last(connection, done)
        if not is_repeat:
            standings.add_actions(connection, [done], stamp.at)
            facts.mark_stale(connection, {standing.family: [standing.experiment_key]})
            refresh(job, connection, stamp)
            if emits_events or audiences.were_emitted(connection):
                audiences.queue_events(connection, stamp)
    opening = "It was recorded already" if is_repeat else "Recorded"
    subject = quoted(standing.experiment_id) + (f", arm {quoted(arm)}," if arm else "")
    text = f"{opening} that {subject} was {done.action} by {by}."
    if standing.verdict in tuple(Verdict):
        text += f" Its verdict stays {standing.verdict.replace('_', ' ')}."
    if failure := publish_if_possible(job):
        text += f" The next run will publish it, as {failure}."
    return text


def _find(connection: Connection, wanted: Resolution) -> Standing:
    name = parse_name(storable(wanted.experiment_id))
    family = wanted.family and stored_name(storable(wanted.family))
    stored = standings.of_keys(connection, [experiment_key(name)])
    alike = [
        s
        for s in stored
        if family in (None, s.family) and name_key(s.experiment_id) == name_key(name)
    ]
    if not (found := [s for s in alike if s.experiment_id == name] or alike):
        raise not_found(connection, name, family)
    if len(families := sorted({standing.family for standing in found})) > 1:
        raise UsageError(f"{quoted(name)} is in {examples(families)}; name its family")
    if len(found) > 1:
        spellings = examples(sorted(standing.experiment_id for standing in found))
        raise UsageError(f"{quoted(name)} could be {spellings}; spell it exactly")
    # A later run has the id that its team knows, and is meant if only it asks anything.
    names = found[0].family, found[0].experiment_id
    runs = [
        s for s in stored if s.question and (s.family, first_run_name(s.experiment_id)) == names
    ]
    return runs[0] if len(runs) == 1 else found[0]


def _arms(connection: Connection, standing: Standing) -> set[str]:
    names = standing.family, first_run_name(standing.experiment_id)
    known = facts.known(connection, [standing.experiment_key])
    own = (fact for fact in known if (fact.family, fact.experiment_id) == names)
    return {fact.variant for fact in own if fact.role == "primary" and fact.p_value is not None}


def _repeats_the_last(connection: Connection, done: Action) -> bool:
    identity = attrgetter("family", "experiment_id", "variant", "action", "reason", "action_by")
    earlier = standings.actions_on(connection, [done.experiment_key])
    own = [action for action in earlier if identity(action)[:2] == identity(done)[:2]]
    return bool(own) and identity(own[-1]) == identity(done)


def _user() -> str:
    with suppress(KeyError, OSError):
        return getpass.getuser()
    return "unknown"
