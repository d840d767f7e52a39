"""The nightly run as a Prefect flow. It is `fdrflow.nightly`, and what deployments run."""

from datetime import datetime
from pathlib import Path
from typing import Any

from fdrflow.orchestration.outputs import conclude, send_events
from fdrflow.orchestration.prefect_parts import flow, night_under_prefect, task
from fdrflow.steps import decide as deciding
from fdrflow.steps import events, log
from fdrflow.steps import publish as publishing
from fdrflow.steps import pull as pulling
from fdrflow.steps import watch as watching
from fdrflow.steps.check import suite
from fdrflow.steps.notify import delivery
from fdrflow.steps.record import step as recording

start = task(log.start)  # Migrates the ledger, and logs the run.
pull = task(pulling.pull)  # Reads what is new in one source.
check = task(suite.check)  # Validates the rows with Great Expectations.
record = task(recording.record)  # Gives each row its place in the ledger.
decide = task(deciding.decide)  # Tests the closed windows of some families.
watch = task(watching.watch)  # Raises and ends warnings.
count = task(log.count)  # Adds up what was decided.
publish = task(publishing.publish)  # Writes to the warehouse.
emit = task(events.emit)  # Sends each ship and roll_back as a Prefect event.
notify = task(delivery.notify)  # Sends one destination its digest.
finish = task(log.finish)  # Logs how the run ended.


@flow(name="fdrflow")
def nightly(
    config: str | Path = "fdrflow.toml",
    as_of: str | datetime | None = None,
    reconcile: bool = False,
    results: Any = None,
) -> dict[str, Any]:
    """Decide every family's closed windows, and return the run's summary.

    Args:
        config: The path of fdrflow.toml on the machine that runs the flow.
        as_of: Decide the windows that have closed by this time. The default is now.
        reconcile: Read every source in full.
        results: A DataFrame or a path, read beside the configuration's sources.
    """
    night = night_under_prefect(Path(config), as_of, reconcile, results)
    if night.once(start):
        pulls = night.for_each_source(pull)
        checked = night.once(check, pulls)
        recorded = night.once(record, pulls, checked) or recording.unrecorded(pulls)
        del pulls
        night.for_each_shard(decide, recorded.held)
        night.once(watch)
        night.once(count, recorded.accepted)
        published = night.once(publish)
        night.once(emit, send_events)
        night.for_each_recipient(notify)
        if night.once(finish, night.summary) and published:
            night.once(publish)  # The run's own row.
    return conclude(night)
