"""Taking what a platform says was launched as an action, once the experiment has its verdict."""

from collections import defaultdict
from dataclasses import replace
from datetime import datetime

from fdrflow.audiences import owe_events
from fdrflow.deciding.standings import assessed
from fdrflow.job import Job
from fdrflow.model.actions import LAUNCHED, action_on
from fdrflow.model.names import experiment_key, name_key
from fdrflow.model.records import Action, Standing
from fdrflow.model.standing import Stage
from fdrflow.model.summary import Findings
from fdrstore.ledger import evidence, intake


def take_launches(job: Job) -> Findings:
    platforms = {one.name: str(one.format) for one in job.config.sources if one.api}
    with job.ledger.write() as connection:
        said = {
            (remote.family, remote.experiment_id): (platforms[unit.source], *remote.launch)
            for unit in intake.read_units(connection).values()
            if unit.source in platforms and (remote := unit.marker.remote) and remote.launch
        }
        last = {
            (one.family, one.experiment_id, one.action_by): (one.action, name_key(one.variant))
            for one in evidence.actions_by(connection, platforms.values())
        }
        new = {
            names: told
            for names, told in said.items()
            if last.get((*names, told[0])) != (told[1], name_key(told[2]))
        }
        # Old ones get a transaction of their own, which has no events.
        stamps, done = (
            {True: job.stamp(), False: job.stamp()},
            defaultdict[bool, list[Action]](list),
        )
        for found in assessed(connection, job.config, (experiment_key(name) for _, name in new)):
            standing = found.standing
            told = new.get((standing.family, standing.experiment_id))
            if told is None or standing.verdict in list(Stage):
                continue
            by, action, variant, reason, at = told
            is_news = bool(found.lead and found.lead.announced)
            # With no evidence to hand, the arm is taken as the platform names it.
            one = action_on(
                replace(found, evidence=None), action, variant, reason, by, stamps[is_news]
            )
            if one:
                one.action_at = one.action_at if found.actions else datetime.fromisoformat(at)
                one.question = one.question if _follows(standing, one) else ""
                done[is_news].append(one)
        for is_news, theirs in done.items():
            evidence.add_actions(connection, theirs, stamps[is_news])
            if is_news and job.emits_events:
                owe_events(connection, stamps[is_news])
    return Findings()


def _follows(standing: Standing, action: Action) -> bool:
    """A launch may have come before the verdict, so it answers only a ship of that very arm."""
    is_shipped = standing.verdict == "ship" and not standing.reconsider
    return action.action != LAUNCHED or (is_shipped and action.variant == standing.variant)
