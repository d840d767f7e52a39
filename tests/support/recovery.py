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
from tests.support.interrupted import run_in
from tests.support.processes import PATIENCE
from tests.support.project import row, synthetic_rows

# Ids of runs and transactions, clock times, and the times of files.
_INCIDENTAL = {"run_id", "commit_id", "decided_at", "seen_at", "started_at", "marker"}
_INCIDENTAL |= {"read_by", "resolved_at"}
# None of ours: a module that has imported a function by name would miss its interruption.
_LIBRARIES = ["alembic.command", "apprise", "great_expectations", "scipy.stats", "sqlmodel"]
AS_OF = {1: "2024-03-06", 2: "2024-03-10"}


def interrupted(action, point):
    """Return the command line of fdrflow, interrupted at one of `interrupted.POINTS`."""
    driver = Path(__file__).with_name("interrupted.py")
    return [sys.executable, "-P", driver, action, point]


@contextmanager
def forked_night(project, night, action, point, log):
    """Yield the process of an interrupted direct run. It starts with the libraries imported."""
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(_LIBRARIES)
    arguments = [str(action), point, "run", "--direct", "--as-of", AS_OF[night]]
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
    """Put night 1 or 2 in the inbox: results, waiting and bad rows, and later a revision."""
    project.configure(
        f'allow_new_families = true\n[defaults]\nnotify = ["{url}"]\n'
        '[families.family-0]\nprocedure = "saffron"\n[families.family-1]\nprocedure = "lord++"'
    )
    rows = synthetic_rows(80, families=6, days=6 * night, seed=night)
    project.write(rows[:40], f"{night}a.csv")
    project.write([*rows[40:], row(f"bad{night}", 7, family="family-2")], f"{night}b.csv")
    project.write([row("revised", 0.2 * night, family="family-3")], "revised.csv")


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
        if one["name"] not in (outbox.EVENTS, outbox.STAMP) and one["value"] != outbox.PAID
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
    assert len(found["decisions"]) == len(found["ledger_decisions"]) > 0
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
