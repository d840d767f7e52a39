"""The commands of a history, as the command line calls them. Each returns its failures."""

from datetime import datetime

from fdrflow.admin import resolve as resolving
from fdrflow.admin import undo as command
from fdrflow.admin.restart import restart_family
from fdrflow.admin.verify import rebuild_warehouse
from fdrflow.config.keys import Config
from fdrflow.job import Job
from fdrflow.model.errors import StorageError
from fdrflow.night import run_night


def run(
    config: Config, as_of: datetime, run_id: str, *, reconcile: bool = False, restored: bool = False
) -> list[str]:
    summary = run_night(Job(config, as_of, reconcile, run_id=run_id))
    # Nobody else writes to the warehouse, so a repair would hide a fault of the publish.
    # A restore may lose only the runs' own rows, which are no facts.
    assert restored or not [one for one in summary.remarks if "warehouse" in one], summary.remarks
    return summary.failures


def undo(config: Config, run: str, family: str | None) -> list[str]:
    try:
        return command.undo(config, run, "Wrong data", family, dry_run=False).failures
    except StorageError as error:
        return [str(error)]


def restart(config: Config, family: str) -> list[str]:
    try:
        restart_family(config, family, "A new year")
    except StorageError as error:
        return [str(error)]
    return []


def resolve(config: Config, wanted: resolving.Resolution) -> list[str]:
    try:
        resolving.resolve(config, wanted)
    except StorageError as error:
        return [str(error)]
    return []


def rebuild(config: Config) -> list[str]:
    rebuild_warehouse(config)
    return []
