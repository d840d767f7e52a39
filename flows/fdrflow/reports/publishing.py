"""The night's step that writes the report where people open it, and writing it anywhere."""

import uuid
from collections.abc import Sequence
from pathlib import Path

from fdrflow.audiences import delivering
from fdrflow.config.databases import open_ledger
from fdrflow.config.keys import Config
from fdrflow.config.secrets import describe
from fdrflow.job import Job
from fdrflow.model.errors import StorageError, UnavailableError, UsageError
from fdrflow.model.summary import Findings
from fdrstore.ledger import outbox
from fdrstore.sources.listing import is_url


def queue_report(job: Job) -> bool:
    """Queue tonight's report and return True if it has a path, or else forget a pending one."""
    is_wanted = job.config.report.path is not None
    with job.ledger.read() as connection:
        pending = outbox.pending(connection, [outbox.REPORT])
    if is_wanted != bool(pending):
        entries = outbox.entries_for(
            {outbox.REPORT: "the report"}, "page", job.run_id, job.started_at
        )
        with job.ledger.write([]) as connection:
            outbox.replace(connection, pending, entries if is_wanted else [])
    return is_wanted


def publish_report(job: Job, failures: Sequence[str]) -> Findings:
    """Write the report, which names the run's `failures` so far. If that fails, it is pending."""
    config, path = job.config, job.config.report.path or ""
    # Of two runs at once, the one that read the ledger last must write last.
    with job.ledger.exclusive(outbox.REPORT):
        with job.ledger.read() as connection:
            pending = outbox.pending(connection, [outbox.REPORT])
        try:
            with delivering(job, pending):
                place = path if is_url(path) else config.folder / Path(path).expanduser()
                write_report(config, place, failures)
        except Exception as error:
            # One that may pass keeps its kind, so that the step is tried again.
            kind = UnavailableError if isinstance(error, UnavailableError) else StorageError
            raise kind(f"the report: {describe(error)}") from None
    return Findings()


def write_report(config: Config, place: Path | str, failures: Sequence[str] | None = None) -> None:
    """Write the report to a file, or to a URL that is given as text.

    `failures` are those of the run that is writing it. With None, the last run's are shown.
    """
    from fdrflow.reports.page import gather, render

    with open_ledger(config).read() as connection:
        html = render(gather(config, connection, failures)).encode()
    if isinstance(place, str):
        from fdrstore.sources.object_stores import write_page

        write_page(place, html)
        return
    try:
        _replace(place, html)
    except OSError as error:
        raise UsageError(f"{place} cannot be written: {error.strerror}") from None


def _replace(path: Path, content: bytes) -> None:
    """Replace a file at one stroke, so that nobody opens half of it."""
    if path.exists() and not path.is_file():
        path.write_bytes(content)  # A pipe or a device must stay what it is.
        return
    path = path.resolve()
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        draft.touch()
        if path.exists():
            draft.chmod(path.stat().st_mode)
        draft.write_bytes(content)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
