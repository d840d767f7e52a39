"""What following a history's experiments as they ran would have saved."""

from collections import Counter
from collections.abc import Iterator
from datetime import datetime, timedelta
from typing import NamedTuple

from fdrflow.deciding.step import Planned
from fdrflow.job import Job
from fdrflow.model.advice import advice_on
from fdrflow.model.claims import Claims
from fdrflow.model.looks import DAY
from fdrflow.model.names import name_key
from fdrflow.model.notices import Kind
from fdrflow.model.records import Experiment, Result, Watch
from fdrflow.model.settings import Settings
from fdrflow.model.verdicts import Evidence
from fdrflow.model.wording import counted
from fdrstore.ledger import evidence, watches

SHIP = "ship"
_CALLS = {
    SHIP: "shipped early",
    Kind.STOP_HARM: "stopped for harm",
    Kind.STOP_FUTILE: "stopped as futile",
}


class Call(NamedTuple):
    """The first night on which an experiment could have been ended."""

    family: str
    experiment_id: str
    kind: str | None
    """None if it had to run its course."""
    days_run: float
    days_saved: float
    users_spared: float
    """Those who joined a harmful arm after the alarm."""


def calls(job: Job, planned: Planned) -> Iterator[Call]:
    settings = {made.epoch.family: made.settings for made in planned.advances}
    found = planned.decisions[
        planned.decisions.flags("discovery") & planned.decisions.flags("is_look")
    ]
    shipped = dict(found.each("decision_id", "completed_at"))
    with job.ledger.read() as connection:
        for watch in watches.every(connection):
            if watch.family in settings:
                key = watch.experiment_key
                experiment = evidence.experiments_of(connection, [key])[key]
                experiment.looks += watches.earlier_looks(connection, [key], None)
                yield _call(
                    job, watch, experiment, settings[watch.family], shipped.get(watch.watch_id)
                )


def lines(found: list[Call], procedure: str) -> Iterator[str]:
    if not found:
        return
    kinds = Counter(one.kind for one in found)
    told = ", ".join(f"{kinds[kind]:,} {words}" for kind, words in _CALLS.items())
    saved, run = sum(one.days_saved for one in found), sum(one.days_run for one in found)
    yield (
        f"Following {counted(len(found), 'experiment')} as they ran, under {procedure}: {told}. "
        f"That would have saved {saved:,.0f} of their {run:,.0f} days."
    )
    if spared := sum(one.users_spared for one in found):
        yield f"  {spared:,.0f} users would not have been exposed to an arm that did harm."


def _call(
    job: Job, watch: Watch, experiment: Experiment, settings: Settings, shipped_at: datetime | None
) -> Call:
    names, metrics = (watch.family, watch.experiment_id), job.config.metric_rules()
    rows: list[Result] = [*experiment.looks, *experiment.copies]
    times = sorted({row.completed_at for row in rows if (row.family, row.experiment_id) == names})
    end = times[-1] if times else watch.started_at
    whole = Call(*names, None, (end - watch.started_at) / DAY, 0, 0)
    for at in times[:-1]:
        if shipped_at and at >= shipped_at:
            return whole._replace(kind=SHIP, days_saved=(end - at) / DAY)
        seen = Evidence(experiment, metrics, at + timedelta(microseconds=1))
        advice = advice_on(Claims(seen, watch, settings, 0).courses, watch)
        if advice and advice.kind in _CALLS:
            arm = name_key(advice.row.variant)
            sizes = [
                (look.completed_at > at, look.treatment_users or 0)
                for look in experiment.looks
                if name_key(look.variant) == arm and advice.kind == Kind.STOP_HARM
            ]
            then = max((users for later, users in sizes if not later), default=0)
            spared = max((users for _, users in sizes), default=0) - then
            return whole._replace(
                kind=advice.kind.value, days_saved=(end - at) / DAY, users_spared=spared
            )
    return whole
