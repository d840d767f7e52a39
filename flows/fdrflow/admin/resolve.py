"""Recording what a person did about an experiment."""

import getpass
from contextlib import suppress
from datetime import UTC, datetime
from typing import NamedTuple

from fdrflow import audiences
from fdrflow.config.keys import Config
from fdrflow.deciding.standings import assess_changes, assessed
from fdrflow.deliver.publish import publish, refuse_lost_ledger
from fdrflow.job import Job
from fdrflow.model.actions import ACTIONS, action_on
from fdrflow.model.errors import UsageError
from fdrflow.model.names import experiment_key, stored_name
from fdrflow.model.standing import Assessment
from fdrflow.model.wording import examples, quoted, storable
from fdrflow.night import Night
from fdrflow.read.cells import parse_name
from fdrflow.reports.explain import not_found
from fdrstore.ledger import evidence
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
    reason, by = (storable(one).strip() for one in (wanted.reason, wanted.by or _user()))
    if wanted.action not in ACTIONS:
        raise UsageError(f"there is no action {wanted.action!r}; say launched or declined")
    if not 0 < len(reason) <= _LONGEST_REASON:
        raise UsageError(
            f"give a reason of up to {_LONGEST_REASON:,} characters, for later readers"
        )
    job = Job(config, datetime.now(UTC))
    with job.ledger.read() as connection:  # A mistake must not leave a new ledger behind.
        _find(connection, config, wanted)
    refuse_lost_ledger(job)
    job.ledger.prepare()
    with job.ledger.write() as connection:
        found, stamp = _find(connection, config, wanted), job.stamp()
        variant = wanted.variant and parse_name(storable(wanted.variant))
        if done := action_on(found, wanted.action, variant, reason, by, stamp):
            evidence.add_actions(connection, [done], stamp)
            if emits_events or audiences.were_emitted(connection):
                audiences.owe_events(connection, stamp)
    night = Night(job)
    night.once(assess_changes)
    night.once(publish)
    last, standing = done or found.actions[-1], found.standing
    arm = f", arm {quoted(last.variant)}," if last.variant else ""
    return (
        f"{'Recorded' if done else 'It was recorded already'} that {quoted(standing.experiment_id)}"
        f"{arm} was {last.action} by {last.action_by}. Its verdict stays {standing.verdict}."
        + "".join(f" The next run will publish it, as {one}." for one in night.summary.failures[:1])
    )


def _find(connection: Connection, config: Config, wanted: Resolution) -> Assessment:
    name = parse_name(storable(wanted.experiment_id))
    family = wanted.family and stored_name(storable(wanted.family))
    found = assessed(connection, config, [experiment_key(name)])
    alike = [one for one in found if family in (None, one.standing.family)]
    if not (theirs := [one for one in alike if one.standing.experiment_id == name] or alike):
        raise not_found(connection, name, family)
    if len(families := sorted({one.standing.family for one in theirs})) > 1:
        raise UsageError(f"{quoted(name)} is in {examples(families)}; name its family")
    if len(theirs) > 1:
        spellings = examples(sorted(one.standing.experiment_id for one in theirs))
        raise UsageError(f"{quoted(name)} could be {spellings}; spell it exactly")
    return theirs[0]


def _user() -> str:
    with suppress(KeyError, OSError):
        return getpass.getuser()
    return "unknown"
