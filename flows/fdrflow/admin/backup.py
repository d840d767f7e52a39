"""Backing the ledger up."""

from datetime import UTC, datetime
from pathlib import Path

from fdrflow.config.databases import open_ledger
from fdrflow.config.keys import Config
from fdrflow.model.errors import UsageError


def backup(config: Config, target: Path | None) -> Path:
    """Return the file that was written. A folder gets one that is named after the time."""
    ledger = open_ledger(config)
    if ledger.file and not ledger.file.exists():
        raise UsageError(f"{ledger.file} does not exist, so there is nothing to back up")
    target = target or config.folder
    if target.is_dir():
        target /= f"ledger-{datetime.now(UTC):%Y%m%d-%H%M%S}.{'db' if ledger.file else 'dump'}"
    if target.exists():
        raise UsageError(f"{target} already exists, and was left as it is")
    ledger.back_up(target)
    return target
