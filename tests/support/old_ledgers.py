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
from fdrstore.ledger.schema import FORMATS
from tests.support.listeners import Webhook
from tests.support.project import INBOX, Project, row
from tests.support.servers import Postgres

FOLDER = Path(__file__).parents[1] / "fdrstore" / "ledger" / "formats"
# No procedure is named here, so the ledger's own settings must carry on.
LATER_CONFIG = """allow_new_families = true
[delivery]
attempts = 1
[defaults]
notify = ["${FIXTURE_HOOK}"]
[families.registered]
register = true
[metrics.speed]
role = "guardrail"
higher_is_better = true
"""
LOOKS = '[[sources]]\npath = "looks"\nsnapshot = "as_of"\nstale_after_days = 1e6\n'
LIFTS = {"early": 0.3, "winner": 0.05, "flat": 0.0, "harmful": -0.3, "silent": 0.01}
"""Those of the experiments that are watched from February 21 to March 6."""


def load(project, ledger_format):
    """Put a fixture's ledger and files into a project, and return the decisions that it held."""
    folder = FOLDER / ledger_format
    if project.state_url:
        with psycopg.connect(_plain(project.state_url)) as connection:
            connection.execute((folder / "postgresql.sql").read_text())
    else:
        with closing(sqlite3.connect(project.folder / "state.db")) as connection:
            connection.executescript((folder / "sqlite.sql").read_text())
    (project.folder / "inbox" / "results.csv").write_bytes((folder / "results.csv").read_bytes())
    (project.folder / "looks").mkdir()
    project.configure(LATER_CONFIG, sources=INBOX + LOOKS)
    return listing(ledger_format, "decisions")


def listing(ledger_format, command):
    """Return what a command of the release listed."""
    lines = (FOLDER / ledger_format / f"{command}.jsonl").read_text().splitlines()
    return list(map(json.loads, lines))


def write_looks(project, dates, names=LIFTS):
    """Write the watched experiments' looks, given as their dates by their days."""
    looks = [
        {"experiment_id": name, "family": "whole", "status": "running", "as_of": date}
        | {"started_at": "2024-02-21", "planned_end": "2024-03-06"}
        | {"control_users": 4000 * day, "treatment_users": 4000 * day}
        | {"control_conversions": 400 * day, "treatment_conversions": round(400 * day * lift)}
        for day, date in dates.items()
        for name, lift in ((name, 1 + LIFTS[name]) for name in names)
    ]
    project.write(looks, "../looks/looks.csv")


def _plain(url):
    return url.replace("+psycopg", "")


def _fill(project):
    rows = [
        row(f"{name}-{day}", p, day=day, family=name, e_value=1 / p)
        for name in fdrcore.names()
        for day, p in ((1, 1e-7), (2, 0.4), (5, 0.001))
    ]
    for family in ("rows", "whole"):
        rows += [
            row(f"{family}-{name}", p, day, family=family, variant=arm, effect=effect)
            for name, arm, p, day, effect in (
                ("arms", "b", 1e-6, 1, 1),
                ("arms", "c", 0.2, 1, 1),
                ("corrected", "b", 1e-7, 1, 1),
                ("worse", "b", 1e-6, 1, -1),
                ("near", "b", 0.04, 1, 1),
                ("waiting", "b", 1e-6, 5, 1),
            )
        ]
        rows += [row(f"{family}-arms", 0.3, family=family, metric="speed", effect=1)]
    rows += [row("rows-near", 0.6, 5, family="rows", variant="c", effect=1)]
    rows += [row("bad", "n.s.", family="whole"), row("running", "", completed_at="")]
    rows += [row("disputed", p, 5, family="whole", effect=1) for p in (1e-6, 0.3)]
    families = "".join(f'[families."{name}"]\nprocedure = "{name}"\n' for name in fdrcore.names())
    families += '[families.whole]\nunit = "experiment"\n'
    (project.folder / "looks").mkdir()
    project.configure(LATER_CONFIG + families, sources=INBOX + LOOKS)
    project.write(rows)
    write_looks(project, {7: "2024-02-28", 8: "2024-02-29", 9: "2024-03-01"})
    project.night("2024-03-02", fails=True)
    project.write([r | {"p_value": 0.5} if "corrected" in r["experiment_id"] else r for r in rows])
    wrong = project.write([row("wrong", 1e-9, day=2, family="undone", effect=1)], "wrong.csv")
    project.night("2024-03-03", fails=True)
    wrong.unlink()
    for words in (
        ("undo", "last", "--family", "undone", "--reason", "A wrong file"),
        ("register", "registered", "launched", "--as-of", "2024-03-03 09:00"),
        ("resolve", "whole-arms", "launched", "--reason", "It won", "--by", "Ann"),
        ("resolve", "harmful", "declined", "--reason", "It does harm", "--by", "Ann"),
    ):
        result = project.command(*words)
        assert result.exit_code == 0 or "next run will send it" in result.output, result.output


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
        for command in ("decisions", "experiments"):
            lines = (json.dumps(listed) + "\n" for listed in sqlite.listed(command))
            (folder / f"{command}.jsonl").write_text("".join(lines))
    postgres.remove()
    webhook.close()


if __name__ == "__main__":
    _add_current_format()
