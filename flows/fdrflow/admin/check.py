"""Trying every connection that a configuration names, and keeping nothing."""

import os
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

from fdrflow import audiences, night, preflight
from fdrflow.admin.understanding import understanding
from fdrflow.config import secrets
from fdrflow.config.databases import database_of, database_url, open_warehouse
from fdrflow.config.keys import Config, Source
from fdrflow.deliver import channels
from fdrflow.deliver.digest import Digest, DigestSection
from fdrflow.intake import checks
from fdrflow.intake.pull import portions, pull
from fdrflow.intake.validation import SUITE
from fdrflow.intake.warnings import unused_sections
from fdrflow.job import Job, parse_as_of
from fdrflow.model.errors import StorageError
from fdrflow.model.records import Notice
from fdrflow.model.wording import counted
from fdrflow.night import rehearsed
from fdrflow.read.sources import source_of
from fdrflow.read.units import Pull
from fdrstore.engines import Url, database_file
from fdrstore.ledger.database import scratch_ledger


@dataclass(frozen=True)
class PartCheck:
    """What became of trying one part of a project."""

    subject: str
    found: str
    passed: bool | None
    """None if it was not tried."""
    warns: bool = False
    details: Sequence[str] = ()


def check(config: Config, *, send: bool) -> Iterator[PartCheck]:
    """Try each part once, whatever became of the others. Raises UsageError as a run would."""
    preflight.refuse_unusable(config)
    job = Job(config, parse_as_of(None, config))
    pulls: list[Pull] = []
    for source in job.sources:
        known = len(pulls)
        yield _tried(f"source {source.name}", partial(_read, job, source, pulls))
        reads = (unit.read for pulled in pulls[known:] for unit in pulled.units if unit.read)
        for text in dict.fromkeys(warning.text for read in reads for warning in read.warnings):
            yield PartCheck(f"source {source.name}", secrets.scrub(text), True, warns=True)
    if pulls:
        examples: list[str] = []

        def rehearse() -> str:
            rows = next(filter(None, portions(pulls)), [])
            examples.extend(map(secrets.scrub, understanding(config, rows)))
            return "understood like this"

        yield replace(_tried("the rows", rehearse), details=examples)
    suite = checks.listed(config, job.latest_completion)
    found = f"new rows must pass the Great Expectations suite {SUITE}"
    yield PartCheck("the checks", found, True, details=suite)
    seen = {row.metric for rows in portions(pulls) for row in rows}
    for unused in unused_sections(config, seen):
        yield PartCheck("[metrics]", unused.text, True, warns=True)
    yield _tried("the ledger", partial(_write_and_roll_back, job))
    yield _tried("the warehouse", partial(_round_trip, config))
    for template, label in _destinations(config).items():
        if send:
            yield _tried(label, partial(_send, job, template))
        else:
            yield PartCheck(label, "pass --send to send it a message", None)


def _tried(subject: str, attempt: Callable[[], str]) -> PartCheck:
    try:
        return PartCheck(secrets.scrub(subject), secrets.scrub(attempt()), True)
    except Exception as error:
        reason = secrets.describe(error).removeprefix(f"{subject}: ")
        return PartCheck(secrets.scrub(subject), reason, False)


def _read(job: Job, source: Source, pulls: list[Pull]) -> str:
    """Read a source against an empty ledger, so in full, and even if the real ledger is down."""
    pulled = pull(replace(job, rehearsal=scratch_ledger()), source)
    if pulled.failures:
        raise StorageError("; ".join(pulled.failures))
    if not pulled.units:
        raise StorageError("no file matches, so none could be tried; check its `path`")
    pulls.append(pulled)
    unit_name = source_of(job.config, source).unit_name
    counts = [unit.read.count for unit in pulled.units if unit.read and unit.read.count]
    units = f" from {counted(len(counts), unit_name)}" if unit_name else ""
    remarks = (f"; {text.removeprefix(f'{source.name}: ')}" for text in pulled.remarks)
    return f"read {counted(sum(counts), 'row')}{units}{''.join(remarks)}"


def _write_and_roll_back(job: Job) -> str:
    if later := _not_yet_created(database_url(job.config, job.config.state, "state")):
        return later
    with rehearsed(job) as rehearsal:
        night.start(rehearsal)
    return "wrote a row, and rolled it back"


def _round_trip(config: Config) -> str:
    if later := _not_yet_created(database_of(config, config.warehouse, "warehouse.url")[0]):
        return later
    if spoiled := open_warehouse(config).round_trip():
        raise StorageError("; ".join(spoiled))
    return "numbers, long names and times came back whole from two nights' work on a scratch table"


def _not_yet_created(url: Url) -> str | None:
    """Say that a database's file will be created, or return None if there is one to try.

    It is not created now, as it might then belong to another user than the one who runs nights.
    """
    file = database_file(url)
    if file is None or file.exists():
        return None
    folder = next(parent for parent in file.parents if parent.exists())
    if not (folder.is_dir() and os.access(folder, os.W_OK)):
        raise StorageError(f"{folder} is no folder that this user can write to")
    return f"the first run will create {file}"


def _destinations(config: Config) -> dict[str, str]:
    """Return a label for each template, the first where it stands in several lists."""
    found: dict[str, str] = {}
    for place, templates in audiences.all_templates(config).items():
        for template in templates:
            found.setdefault(template, audiences.label(template, place))
    return found


def _send(job: Job, template: str) -> str:
    timeout = job.config.delivery.timeout_seconds
    channels.send(channels.resolve(template), _trial_digest(job.run_id), timeout)
    return "accepted a message"


def _trial_digest(digest_id: str) -> Digest:
    """Return a digest of one warning, since for less Opsgenie and Jira would get no request."""
    text = "This is a trial from `fdrflow check --send`. Nothing is wrong."
    notice = Notice(digest_id, "check", family="", team="", text=text, subject=None, cause=None)
    fields = ("family", "kind", "text")
    section = DigestSection(
        "warnings", "Trial", [notice], lambda item: item.text, fields, "fdrflow check"
    )
    return Digest(digest_id, "fdrflow: a trial message", "", 0, [], [section])
