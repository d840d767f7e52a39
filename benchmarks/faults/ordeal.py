"""What every history shares: its databases, and commands that meet random faults."""

import sqlite3
from collections import Counter
from collections.abc import Iterable, Sequence
from contextlib import closing
from dataclasses import dataclass, field
from datetime import datetime
from functools import partial
from pathlib import Path
from random import Random

import sqlalchemy as sa

from benchmarks.faults import commands
from benchmarks.faults.comparison import DESTINATIONS
from benchmarks.faults.injection import (
    LEDGER,
    WAREHOUSE,
    Command,
    Databases,
    Faults,
    Kill,
    Outage,
    Process,
    Report,
)
from benchmarks.faults.sources import FOLDER, TABLE
from tests.support.listeners import Webhook
from tests.support.project import Project
from tests.support.servers import Postgres

_TO_THE_END = 1_000
# What a failure must say in each outage. A publish reads the ledger under the warehouse's name.
_EXCUSES = {
    LEDGER: ("the ledger:", "the warehouse:"),
    WAREHOUSE: ("the warehouse:",),
    "source": (FOLDER, TABLE, "Statsig"),
    # A reader that hangs keeps a DuckDB file open, and so keeps out the same run's publish.
    "hang": ("the warehouse gave no answer", "different configuration than existing connections"),
    "listener": ("error=500", "error=503"),
}


class DifferenceError(Exception):
    """fdrflow did something that the model does not allow."""


@dataclass
class Tally:
    faults: Counter[str] = field(default_factory=Counter)
    """Only those that fired."""
    kills: Counter[str] = field(default_factory=Counter)
    """By step."""
    events: Counter[str] = field(default_factory=Counter)


@dataclass
class Ending:
    """How a command, or a pair of overlapping runs, ended."""

    reports: list[Report]
    fired: list[str]

    @property
    def did_its_work(self) -> bool:
        """Only a kill or the ledger itself may keep a command from changing the ledger."""
        return any(not one.killed_in and LEDGER not in one.erred for one in self.reports)

    @property
    def succeeded(self) -> bool:
        return not any(one.killed_in or one.failures for one in self.reports)


class Ordeal:
    def __init__(
        self, seed: int, folder: Path, server: Postgres | None, listener: Webhook, tally: Tally
    ) -> None:
        self._listener, self._tally = listener, tally
        # Apart from the rows' own, so that those do not depend on how the faults happen to fall.
        self._chance = Random(f"faults {seed}")
        files = f"sqlite:///{folder}/state.db", f"duckdb:///{folder}/warehouse.duckdb"
        urls = (server.new_database(), server.new_database()) if server else files
        self._databases = Databases(dict(zip((LEDGER, WAREHOUSE), urls, strict=True)), server)
        self._project = Project(folder, *urls)
        self._ledger = sa.create_engine(urls[0], poolclass=sa.NullPool)
        self._points = {"run": 200, "undo": 50, "restart": 5, "resolve": 15}
        self.log: list[str] = []

    def _back_up(self) -> None:
        self.log.append("back up")
        self._copy_ledger(to_backup=True)

    def _restore(self, as_of: datetime) -> None:
        """Put the backup back, and recover as the manual says. A kill may cut that short."""
        self.log.append(f"restore, as of {as_of:%m-%d}")
        self._copy_ledger(to_backup=False)
        self._tally.faults["restore"] += 1

        def run(faults: Faults, **how: bool) -> Report:
            run_id = f"{self._chance.getrandbits(128):032x}"
            command = partial(commands.run, self._project.config, as_of, run_id, **how)
            self.log.append(f"  {(report := Process(command, faults, self._databases).report())}")
            self._refuse(filter(None, [report.crash]))
            return report

        self._listener.answers = {}
        if not run(Faults(), restored=True).failures:
            return  # Nothing was lost, or else the comparison will show it.
        if killed_in := run(Faults(Kill(self._point("run"), 0)), reconcile=True).killed_in:
            self._tally.faults["kill"] += 1
            self._tally.kills[killed_in] += 1
        failures = run(Faults(), reconcile=True).failures
        self._refuse(one for one in failures if "--rebuild-warehouse" not in one)
        rebuild = partial(commands.rebuild, self._project.config)
        self._refuse(filter(None, [Process(rebuild, Faults(), self._databases).report().crash]))
        self._refuse(run(Faults()).failures)

    def _copy_ledger(self, *, to_backup: bool) -> None:
        server, name = self._databases.server, str(self._ledger.url.database)
        source, target = (name, f"{name}_copy")[:: 1 if to_backup else -1]
        if server:
            server.copy_database(source, target)
            return
        for ending in ("", "-wal", "-shm"):
            Path(target + ending).unlink(missing_ok=True)
        with closing(sqlite3.connect(source)) as old, closing(sqlite3.connect(target)) as new:
            old.backup(new)

    def _perform(
        self, kind: str, some: Sequence[Command], *, faulty: bool = True, away: str | None = None
    ) -> Ending:
        chance, listener, fired = self._chance, self._listener, []
        plans = [self._plan(kind, alone=len(some) == 1) if faulty else Faults() for _ in some]
        deaf = chance.sample(DESTINATIONS, 3) if faulty and chance.random() < 0.7 else []
        listener.answers = {path: chance.choice([500, 503, [503]]) for path in deaf}
        refused = len(listener.attempts) - len(listener.accepted)
        if len(some) > 1:
            plans[0].pause, plans[1].outages = self._point(kind), {}
        self.log.append(f"  {plans}, deaf: {listener.answers}")
        processes = [Process(some[0], plans[0], self._databases)]
        if len(some) > 1:
            fired += ["overlapping run"] * processes[0].has_paused()
            processes.append(Process(some[1], plans[1], self._databases))
            processes[1].wait_at_most(chance.uniform(0, 1))
            processes[0].resume()
        reports = [process.report() for process in processes]
        self.log.append(f"  {reports}")
        for part in plans[0].outages if self._databases.server else ():
            self._databases.server.set_reachable(self._databases.urls[part], True)

        failures = [failure for one in reports for failure in one.failures]
        kills = [one.killed_in for one in reports if one.killed_in]
        erred = set(reports[0].erred)
        # A server is down for the second run too, even if the first is killed before it notices.
        if self._databases.server and WAREHOUSE in plans[0].outages:
            theirs = (failure for one in reports[1:] for failure in one.failures)
            erred |= {WAREHOUSE for failure in theirs if failure.startswith(_EXCUSES[WAREHOUSE])}
        outages = sorted(erred)
        outages += ["listener"] * (len(listener.attempts) - len(listener.accepted) > refused)
        outages += ["source"] * any(away and away in failure for failure in failures)
        fired += ["kill"] * len(kills) + [f"{part} outage" for part in outages]
        hangs = ["hang"] * sum(one.hung for one in reports)
        fired, outages = fired + hangs, outages + hangs
        self._refuse(one.crash for one in reports if one.crash)
        excuses = [text for part in outages for text in _EXCUSES[part]]
        unexplained = (one for one in failures if not any(text in one for text in excuses))
        self._refuse(f"a failure that no outage explains: {one}" for one in unexplained)
        if reports[0].points and not outages:
            self._points[kind] = reports[0].points
        self._tally.faults.update(fired)
        self._tally.kills.update(kills)
        self._tally.events["commands"] += len(some)
        return Ending(reports, fired)

    def _plan(self, kind: str, *, alone: bool) -> Faults:
        chance, faults = self._chance, Faults()
        last = self._points[kind]
        if chance.random() < 0.65:
            last = self._point(kind)
            faults.kill = Kill(last, chance.choice([0, chance.uniform(0, 0.01)]))
        # Beside another run, a ledger's outage would allow too many endings to prove much.
        for part in (WAREHOUSE, LEDGER) if alone else (WAREHOUSE,):
            if chance.random() < (0.6 if part == WAREHOUSE else 0.45):
                point = chance.randint(1, last) if chance.random() < 0.85 else 0
                faults.outages[part] = Outage(point, chance.choice([1, 1, 2, 3, _TO_THE_END]))
        if alone and chance.random() < 0.25:
            faults.hang = chance.randint(1, last)
        return faults

    def _point(self, kind: str) -> int:
        """Choose among as many as the last whole command passed."""
        return self._chance.randint(1, self._points[kind])

    def _refuse(self, differences: Iterable[str]) -> None:
        if found := list(differences):
            raise DifferenceError("\n".join(found))
