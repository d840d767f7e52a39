"""Ledgers of each released format. Running this module adds the current format's.

A fixture holds a family for every procedure, and one of everything that can be left pending.
"""

import json
import os
import sqlite3
import subprocess
import tempfile
from contextlib import closing
from pathlib import Path

import psycopg

import fdrcore
import fdrflow
from fdrstore.ledger.schema import FORMATS
from tests.support.listeners import Webhook
from tests.support.project import Project, row
from tests.support.servers import Postgres

FOLDER = Path(__file__).parents[1] / "fdrstore" / "ledger" / "formats"
# No procedure is named here, so the ledger's own settings must carry on.
LATER_CONFIG = '[delivery]\nattempts = 1\n[defaults]\nnotify = ["${FIXTURE_HOOK}"]'
OTHER_FAMILIES = """
[families.combined]
combine = "simes"
[families.undone]
[families.registered]
procedure = "step-down-investing"
directions = "separate"
register = true
"""


def load(project, ledger_format):
    """Put a fixture's ledger and inbox into a project, and return what it held."""
    folder = FOLDER / ledger_format
    if project.state_url:
        with psycopg.connect(_plain(project.state_url)) as connection:
            connection.execute((folder / "postgresql.sql").read_text())
    else:
        with closing(sqlite3.connect(project.folder / "state.db")) as connection:
            connection.executescript((folder / "sqlite.sql").read_text())
    (project.folder / "inbox" / "results.csv").write_bytes((folder / "results.csv").read_bytes())
    project.configure(LATER_CONFIG)
    return [json.loads(line) for line in (folder / "decisions.jsonl").read_text().splitlines()]


def _plain(url):
    return url.replace("+psycopg", "")


def _fill(project):
    rows = [
        row(f"{name}-{day}", p, day=day, family=name, e_value=1 / p, effect=0.5)
        for name in fdrcore.names()
        for day, p in ((1, 1e-7), (2, 0.4), (5, 0.001))
    ]
    rows += [row("arms", p, family="combined", variant=arm) for arm, p in (("b", 1e-6), ("c", 0.2))]
    rows += [row("arms", 0.3, family="combined", metric="speed", role="guardrail")]
    rows += [row("bad", "n.s.", family="combined"), row("running", "", completed_at="")]
    rows += [
        row(name, 1e-6, family="registered", effect=effect)
        for name, effect in (("better", 1), ("worse", -1))
    ]
    families = "".join(f'\n[families."{name}"]\nprocedure = "{name}"' for name in fdrcore.names())
    project.configure(f"{LATER_CONFIG}{families}{OTHER_FAMILIES}")
    project.write(rows)
    project.night("2024-03-02", fails=True)
    project.command("restart", "combined", "--reason", "A fixture needs two epochs")
    project.write([rows[0] | {"p_value": 0.5}, *rows[1:]])
    wrong = project.write([row("wrong", 1e-9, day=2, family="undone", effect=1)], "wrong.csv")
    project.night("2024-03-03", fails=True)
    wrong.unlink()
    undone = project.command("undo", "last", "--family", "undone", "--reason", "A wrong file")
    assert "1 decision" in undone.output, undone.output
    fdrflow.Project(project.path).register("registered", "launched", as_of="2024-03-03 09:00")


def _dump_postgresql(postgres, url):
    command = [postgres.program("pg_dump"), "--inserts", "--no-owner", _plain(url)]
    lines = subprocess.run(command, capture_output=True, text=True, check=True).stdout.splitlines()
    return "".join(f"{line}\n" for line in lines if line and not line.startswith(("--", "\\")))


def _add_current_format():
    folder = FOLDER / FORMATS[-1]
    folder.mkdir(parents=True)  # A released fixture is never written again.
    webhook, postgres = Webhook(), Postgres()
    webhook.answers["hook"] = 500
    os.environ["FIXTURE_HOOK"] = webhook.url()
    with tempfile.TemporaryDirectory() as scratch:
        sqlite = Project(Path(scratch, "sqlite"))
        postgresql = Project(Path(scratch, "postgresql"), state=postgres.new_database())
        for project in (sqlite, postgresql):
            _fill(project)
        with closing(sqlite3.connect(sqlite.folder / "state.db")) as connection:
            (folder / "sqlite.sql").write_text("\n".join(connection.iterdump()) + "\n")
        (folder / "postgresql.sql").write_text(_dump_postgresql(postgres, postgresql.state_url))
        (folder / "results.csv").write_bytes((sqlite.folder / "inbox/results.csv").read_bytes())
        decisions = (json.dumps(one) + "\n" for one in sqlite.decisions())
        (folder / "decisions.jsonl").write_text("".join(decisions))
    postgres.remove()
    webhook.close()


if __name__ == "__main__":
    _add_current_format()
