"""A user's folder, and the commands that they would run in it."""

import csv
import json
import os
import random
import re
import subprocess
import sys
import tempfile
import zlib
from base64 import b64decode
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from functools import cache
from pathlib import Path
from unittest import mock

import typer.testing

from fdrflow.cli.main import app
from fdrflow.config.databases import open_ledger, open_warehouse
from fdrflow.config.loading import load_config
from fdrflow.deliver.publish import publish
from fdrflow.job import Job, parse_as_of
from fdrflow.night import RunListener, listened_to_by, run_night

COMMAND = [sys.executable, "-P", "-c", "from fdrflow.cli.main import main; main()"]
# Results from a fixed past would otherwise make every source stale.
INBOX = '[[sources]]\npath = "inbox"\nstale_after_days = 1e6\n'
OF_ONE_RUN = ("run_id", "decided_at")
# The runner would build every command again for each call.
typer.testing._get_command = cache(typer.main.get_command)


def fdrflow(*args):
    """Run a command in this process. The result has exit_code, stdout and stderr."""
    return typer.testing.CliRunner().invoke(app, list(map(str, args)), catch_exceptions=False)


def row(experiment_id, p_value=0.5, day=1, **columns):
    """Return a result that completed at noon on a day of March 2024."""
    completed_at = f"2024-03-{day:02}T12:00:00Z"
    return {
        "experiment_id": experiment_id,
        "completed_at": completed_at,
        "p_value": p_value,
    } | columns


def synthetic_rows(count, *, families=3, days=10, seed=0):
    chance = random.Random(seed)
    start = datetime(2024, 3, 1, tzinfo=UTC)
    return [
        {
            "experiment_id": f"e{seed}-{number}",
            "family": f"family-{chance.randrange(families)}",
            "team": chance.choice(("red", "blue")),
            "completed_at": (start + timedelta(hours=chance.randrange(24 * days))).isoformat(),
            "p_value": chance.random() ** (12 if chance.random() < 0.3 else 1),
            "effect": round(chance.gauss(0, 1), 4),
        }
        for number in range(count)
    ]


def awkward_rows():
    """Return results that raise many kinds of warning."""
    rows = [one | {"variant": "b"} for one in synthetic_rows(40, families=2)]
    rows += [rows[0] | {"variant": "c"}, rows[1] | {"family": "elsewhere"}]
    rows += [row("bound", "<0.001", family="family-0"), row("weak", "n.s.", family="family-0")]
    rows += [row("bounce", 1e-9, effect=1, metric="bounce_rate", family="family-1")]
    rows += [row(f"w{n}", "0.01", family="winners") for n in range(25)]
    return [*rows, row("typo", family="winers")]


def comparable(rows):
    """Return decisions without the columns that differ from one run to another."""
    kept = [{key: value for key, value in one.items() if key not in OF_ONE_RUN} for one in rows]
    return sorted(kept, key=lambda one: (one["family"], one["epoch"], one["sequence"]))


class Project:
    """`state` and `warehouse` are URLs; None leaves the defaults."""

    is_quick = False
    """A quick project publishes only when asked."""

    def __init__(self, folder, state=None, warehouse=None):
        self.folder = folder
        self.path = folder / "fdrflow.toml"
        self.state_url, self.warehouse_url = state, warehouse
        self.printed = []
        (folder / "inbox").mkdir(parents=True, exist_ok=True)
        self.configure()

    def configure(self, text="", *, sources=INBOX, warehouse=""):
        """Write the configuration. `text` may begin with top-level keys."""
        state = f"state = {json.dumps(self.state_url)}\n" if self.state_url else ""
        url = f"url = {json.dumps(self.warehouse_url)}\n" if self.warehouse_url else ""
        self.path.write_text(f"{state}{text}\n[warehouse]\n{url}{warehouse}\n{sources}")

    def write(self, rows, name="results.csv"):
        path = self.folder / "inbox" / name
        with path.open("w", newline="", encoding="utf-8") as file:
            writer = csv.DictWriter(file, list(dict.fromkeys(key for one in rows for key in one)))
            writer.writeheader()
            writer.writerows(rows)
        return path

    @property
    def config(self):
        return load_config(self.path)

    @property
    def ledger(self):
        return open_ledger(self.config)

    def night(self, as_of=None, *, now=None, reconcile=False, fails=False):
        """Run the steps directly and return the summary. `printed` holds this run's digests."""
        config, self.printed = self.config, []
        job = Job(config, parse_as_of(as_of, config), reconcile)
        job = replace(job, as_of=now, started_at=now) if now else job
        if config.state == "sqlite:///state.db":
            self._start_from_template()
        with self.publishing(), listened_to_by(RunListener(show=self.printed.append)):
            summary = run_night(job)
        assert bool(summary.failures) == fails, summary.failures
        assert summary.rows.total() == summary.read
        assert min(summary.rows.values(), default=0) >= 0
        return summary

    def command(self, *args):
        if args[0] in ("status", "verify"):
            self._publish_pending()
        with self.publishing():
            return fdrflow(*args, "--config", self.path)

    def process(self, *args, env=None, **options):
        """Start a command as a process of its own, in the project's folder."""
        return subprocess.Popen(
            [*COMMAND, *map(str, args)],
            cwd=self.folder,
            env=os.environ | (env or {}),
            **{"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True} | options,
        )

    def listed(self, *args):
        result = self.command(*args, "--format", "json")
        assert result.exit_code == 0, result.output
        return json.loads(result.stdout)

    def decisions(self):
        return self.listed("decisions")

    def decided(self, column="p_value"):
        return {one["experiment_id"]: one[column] for one in self.decisions()}

    def standings(self, column="verdict"):
        return {one["experiment_id"]: one[column] for one in self.listed("experiments")}

    def _of_report(self, table, *columns):
        assert self.command("report", "--out", self.folder / "report.html").exit_code == 0
        page = (self.folder / "report.html").read_text()
        data = json.loads(re.search(r'type="application/json">(.*?)</script>', page)[1])
        names, pieces = data["tables"][table]
        for piece in pieces:
            found = dict(zip(names, json.loads(zlib.decompress(b64decode(piece))), strict=True))
            yield from zip(*map(found.get, columns), strict=True)

    def report_states(self):
        """Return each experiment's state and reason, as the report lists them."""
        return {
            name: (state, reason)
            for name, state, reason in self._of_report("experiments", "name", "state", "reason")
        }

    def quarantine(self):
        return self.listed("quarantine")

    def warnings(self):
        with mock.patch.object(self, "_publish_pending"):
            return {found["kind"]: found["text"] for found in self.listed("status")["warnings"]}

    def published(self, table="decisions"):
        """Return a warehouse table's rows as the JSON listings spell them."""
        self._publish_pending()
        rows = list(open_warehouse(self.config).rows(table))
        return json.loads(json.dumps(rows, default=datetime.isoformat))

    def _start_from_template(self):
        if not (self.folder / "state.db").exists():
            (self.folder / "state.db").write_bytes(_empty_ledger())

    @contextmanager
    def publishing(self):
        """Leave the warehouse's debts in the outbox, as a night does when it is away."""
        with ExitStack() as stack:
            for module in (
                ("fdrflow.night", "fdrflow.admin.undo", "fdrflow.deliver.publish")
                if self.is_quick
                else ()
            ):
                stack.enter_context(mock.patch(f"{module}.publish", lambda job: None))
            yield

    def _publish_pending(self):
        if self.is_quick:
            publish(Job(self.config, datetime.now(UTC)))


@cache
def _empty_ledger():
    with tempfile.TemporaryDirectory() as folder:
        Project(Path(folder)).ledger.prepare()
        return Path(folder, "state.db").read_bytes()
