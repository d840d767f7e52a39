"""Taking what a platform says was launched as an action, once the experiment has its verdict."""

from collections import defaultdict
from datetime import datetime

from fdrflow.audiences import queue_events
from fdrflow.deciding.step import refresh
from fdrflow.job import Job
from fdrflow.model.actions import LAUNCHED, new_action
from fdrflow.model.names import experiment_key, name_key
from fdrflow.model.records import Action, Stage, Standing
from fdrflow.model.summary import Findings
from fdrstore.ledger import facts, standings, turns, units
from fdrstore.ledger.tables import Actions, Decisions


def take_launches(job: Job) -> Findings:
    platforms = {source.name: str(source.format) for source in job.config.sources if source.api}
    with job.ledger.write() as connection:
        reported = {
            (remote.family, remote.experiment_id): (platforms[unit.source], *remote.launch)
            for unit in units.read_units(connection).values()
            if unit.source in platforms and (remote := unit.marker.remote) and remote.launch
        }
        last = {
            (done.family, done.experiment_id, done.action_by): (done.action, name_key(done.variant))
            for done in standings.actions_in(connection, Actions.action_by, platforms.values())
        }
        new = {
            names: (by, action, variant, *rest)
            for names, (by, action, variant, *rest) in reported.items()
            if last.get((*names, by)) != (action, name_key(variant))
        }
        keys = {experiment_key(name) for _, name in new}
        decisions = turns.decisions_in(connection, Decisions.experiment_key, keys)
        announced = {(d.family, d.experiment_id) for d in decisions if d.announced}
        # Old ones get a transaction of their own, which has no events.
        stamps = {True: job.stamp(), False: job.stamp()}
        actions, stale = [], defaultdict(set)
        for names, standing in standings.by_names(connection, keys).items():
            if names not in new or standing.verdict in list(Stage):
                continue
            by, kind, variant, reason, at = new[names]
            action = new_action(standing, kind, variant, reason, by, stamps[names in announced])
            if standing.action is None:
                action.action_at = datetime.fromisoformat(at)
            action.question = action.question if _answers(action, standing) else ""
            actions.append(action)
            stale[standing.family].add(standing.experiment_key)
        standings.add_actions(connection, actions, job.started_at)
        if job.emits_events and any(done.commit_id == stamps[True].commit_id for done in actions):
            queue_events(connection, stamps[True])
        if actions:
            facts.mark_stale(connection, stale)
            refresh(job, connection, job.stamp())
    return Findings()


def _answers(action: Action, standing: Standing) -> bool:
    """Say whether an action answers what a standing asks of people.

    A launch may have come before the verdict, so it answers only a ship of that very arm.
    """
    is_shipped = standing.verdict == "ship" and not standing.reconsider
    return action.action != LAUNCHED or (is_shipped and action.variant == standing.variant)
