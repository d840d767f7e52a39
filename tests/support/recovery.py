"""Interrupting a run, and comparing what it leaves with what a clean run leaves."""

import json
import multiprocessing
import sys
from collections import Counter
from contextlib import contextmanager
from pathlib import Path

import sqlalchemy as sa

from fdrstore import bulk
from fdrstore.ledger import notices, outbox, tables
from tests.support import histories
from tests.support.histories import look
from tests.support.interrupted import run_in
from tests.support.processes import PATIENCE

# Ids of runs and transactions, clock times, and the times of files.
_INCIDENTAL = {"run_id", "commit_id", "decided_at", "seen_at", "started_at", "marker"}
_INCIDENTAL |= {"resolved_at", "at", "tick", "reading", "turn"}
# None of ours: a module that has imported a function by name would miss its interruption.
_LIBRARIES = ["alembic.command", "apprise", "great_expectations", "scipy.stats", "sqlmodel"]
AS_OF = {1: "2024-03-06", 2: "2024-03-11"}


def interrupted(action, point):
    """Return the command line of fdrflow, interrupted at one of `interrupted.POINTS`."""
    driver = Path(__file__).with_name("interrupted.py")
    return [sys.executable, "-P", driver, action, point]


def forked_night(project, night, action, point, log):
    return forked(project, action, point, log, "run", "--direct", "--as-of", AS_OF[night])


@contextmanager
def forked(project, action, point, log, *command):
    """Yield the process of an interrupted command. It starts with the libraries imported."""
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(_LIBRARIES)
    arguments = [str(action), point, *command]
    process = context.Process(target=run_in, args=(project.folder, log, arguments))
    process.start()
    try:
        yield process
    finally:
        process.kill()
        process.join()


def exit_status(process):
    process.join(PATIENCE)
    return process.exitcode


def arrive(project, night, url):
    """Put the first or second half of a history in the inbox, with a bad row and a correction."""
    histories.configure(project, lambda name: url)
    days = histories.history(0, 10, is_tidy=True, registers=False)
    for today in days[5 * (night - 1) : 5 * night]:
        today.write(project)
    rows = look("revised", 3, {"b": 0.3 / night**4}, plan=3, ends=True, family="search")
    rows += look(f"bad{night}", 3, {"b": 0}, ends=True, family="search", sd="oops")
    project.write(rows, "odd.csv")


def contents(project):
    """Return every table of the ledger and the warehouse, but for the log of runs."""
    with project.ledger.read() as connection:
        found = {
            name: list(bulk.stream(connection, sa.select(table)))
            for name, table in tables.metadata.tables.items()
            if table is not tables.Runs.__table__
        }
    found["ledger_notices"] = [n for n in found["ledger_notices"] if n["kind"] != notices.FAILURE]
    # Only a run under Prefect leaves the first, and the others are ids and times.
    found["ledger_marks"] = [
        one
        for one in found["ledger_marks"]
        if one["name"] not in (outbox.EVENTS, outbox.STAMP) and one["value"] != outbox.DELIVERED
    ]
    for name in ("decisions", "batches", "quarantine", "revisions", "experiments", "results"):
        found[name] = project.published(name)
    return {name: sorted(map(_spelled, rows)) for name, rows in found.items()}


def clean_nights(project, webhook):
    """Return, for each night, what an undisturbed run leaves and what it has announced by then."""
    found = {}
    for night, as_of in AS_OF.items():
        arrive(project, night, webhook.url("clean"))
        project.night(as_of)
        found[night] = contents(project), announced(webhook.received("clean"))
    return found


def assert_like(clean, project, digests):
    found = contents(project)
    for name, rows in clean[0].items():
        assert found[name] == rows, name
    assert announced(digests) == clean[1]
    assert found["ledger_outbox"] == []
    assert len(found["decisions"]) == len(project.decisions()) > 0
    verified = project.command("verify")
    assert verified.exit_code == 0, verified.output


def paused(folder):
    """Count the processes that wait at their point for `folder`/go."""
    return sum(path.name.isdigit() for path in folder.iterdir())


def announced(digests):
    """Return how many results these digests report, and how often they name each one."""
    data = [body["digest"] for body in digests]
    named = Counter(
        (key, _spelled(item))
        for digest in data
        for key, section in digest["sections"].items()
        for item in section["items"]
    )
    return sum(digest["decided"] for digest in data), named


def _spelled(record):
    kept = {key: value for key, value in record.items() if key not in _INCIDENTAL}
    return json.dumps(kept, sort_keys=True, default=str)
