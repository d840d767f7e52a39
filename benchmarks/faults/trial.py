"""One history, played twice: with no fault as the model, and with many."""

import sqlite3
from collections import Counter
from collections.abc import Iterable
from contextlib import closing
from dataclasses import dataclass, field
from functools import partial
from itertools import count
from pathlib import Path
from random import Random

import sqlalchemy as sa

from benchmarks.faults import comparison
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
from fdrflow.admin.undo import undo
from fdrflow.config.keys import Config
from fdrflow.job import Job
from fdrflow.model.errors import StorageError
from fdrflow.night import run_night
from fdrstore.ledger.tables import Facts, Readings
from tests.support import histories
from tests.support.histories import Day, differences, snapshot
from tests.support.listeners import Webhook
from tests.support.project import Project
from tests.support.servers import Postgres

DAYS = 10
_TO_THE_END = 1_000
# What a failure must say in each outage. A publish reads the ledger under the warehouse's name.
_EXCUSES = {
    LEDGER: ("the ledger:", "the warehouse:"),
    WAREHOUSE: ("the warehouse:",),
    # A reader that hangs keeps a DuckDB file open, and so keeps out the same run's publish.
    "hang": ("the warehouse gave no answer", "different configuration than existing connections"),
    "listener": ("error=500", "error=503"),
}


class DifferenceError(Exception):
    """The faults left something that the same history would not have left without them."""


@dataclass
class Tally:
    faults: Counter[str] = field(default_factory=Counter)
    """Only those that fired."""
    kills: Counter[str] = field(default_factory=Counter)
    """By step."""
    events: Counter[str] = field(default_factory=Counter)


class Trial:
    """The model never sees a wrong file, an undo or a restore, so each must leave no trace."""

    def __init__(self, seed: int, folder: Path, server: Postgres | None, listener: Webhook) -> None:
        self._seed, self._listener = seed, listener
        # Apart from the history's own, so that its rows do not depend on how the faults fall.
        self._chance = Random(f"faults {seed}")
        self._model = histories.configure(Project(folder / "model"))
        self._model.is_quick = True
        files = f"sqlite:///{folder}/state.db", f"duckdb:///{folder}/warehouse.duckdb"
        urls = (server.new_database(), server.new_database()) if server else files
        self._databases = Databases(dict(zip((LEDGER, WAREHOUSE), urls, strict=True)), server)
        self._project = histories.configure(Project(folder, *urls), listener.url)
        self._config = self._project.config
        self.tally = Tally()
        self.log: list[str] = []

    def play(self, days: int = DAYS) -> None:
        """Raise DifferenceError at the first night that leaves what it should not."""
        chance = self._chance
        backed_up, lost = sorted(chance.sample(range(days), 2))
        for today in histories.history(self._seed, days):
            histories.play(self._model, today)
            for command in today.commands:
                self.log.append(str(command))
                self._repeat("command", partial(_give, self._config, command))
            if today.files and chance.random() < 0.2:
                self._read_wrong_files_and_undo(today)
            today.write(self._project)
            self._night(today)
            if today.number == backed_up:
                self.log.append("back up")
                self._copy_ledger(to_backup=True)
            if today.number in (lost, days - 1):
                self._catch_up(today)
            if today.number == lost:
                self._restore(today)
        kinds = Counter(kind for kind, *_ in snapshot(self._project))
        self.tally.events.update(histories=1, decisions=kinds["Decision"])

    def _night(self, today: Day) -> None:
        self.log.append(f"the night after day {today.number}")
        self._repeat("run", partial(_run, self._config, today))
        self._refuse(differences(snapshot(self._project), snapshot(self._model)))

    def _read_wrong_files_and_undo(self, today: Day) -> None:
        self.log.append("wrong files, and their undo")
        today.spoilt().write(self._project)
        self._repeat("run", partial(_run, self._config, today))
        with self._project.ledger.read() as connection:
            query = sa.select(Readings.run_id).join(Facts, Facts.reading == Readings.tick)
            [run_id] = set(connection.scalars(query.where(Facts.experiment_id.startswith("not-"))))
        self._repeat("undo", partial(_undo, self._config, run_id))
        self.tally.events["undos"] += 1

    def _catch_up(self, today: Day) -> None:
        """One run with no fault must deliver all that the faults have held up."""
        self.log.append("a run with no fault")
        self._listener.answers = {}
        report = Process(partial(_run, self._config, today), Faults(), self._databases).report()
        self._refuse(filter(None, [report.crash, *report.failures]))
        self._refuse(differences(snapshot(self._project), snapshot(self._model)))
        self._refuse(comparison.in_digests(self._project, self._listener))
        self._refuse(comparison.by_verify(self._project))

    def _restore(self, today: Day) -> None:
        self.log.append("restore")
        self._copy_ledger(to_backup=False)
        self.tally.faults["restore"] += 1
        self._repeat("recovery", partial(_run, self._config, today, reconcile=True))
        self._catch_up(today)

    def _copy_ledger(self, *, to_backup: bool) -> None:
        name = str(sa.make_url(self._databases.urls[LEDGER]).database)
        source, target = (name, f"{name}_copy") if to_backup else (f"{name}_copy", name)
        if server := self._databases.server:
            server.copy_database(source, target)
            return
        for ending in ("", "-wal", "-shm"):
            Path(target + ending).unlink(missing_ok=True)
        with closing(sqlite3.connect(source)) as old, closing(sqlite3.connect(target)) as new:
            old.backup(new)

    def _repeat(self, kind: str, command: Command) -> None:
        """Give a command until neither a kill nor the ledger keeps it from its work.

        Each attempt may get further, so that the kills spread over all of its steps.
        """
        for attempt in count():
            reports = self._perform(kind, command, reach=round(20 * 1.4**attempt))
            if any(not report.killed_in and not _lost_ledger(report) for report in reports):
                return

    def _perform(self, kind: str, command: Command, reach: int) -> list[Report]:
        chance, listener, databases = self._chance, self._listener, self._databases
        overlaps = kind == "run" and chance.random() < 0.1
        faults = self._plan(kind, reach, overlaps=overlaps)
        deaf = chance.sample(DESTINATIONS, 3) if chance.random() < 0.7 else []
        listener.answers = {path: chance.choice([500, 503, [503]]) for path in deaf}
        refused = len(listener.attempts) - len(listener.accepted)
        self.log.append(f"  {faults}, deaf: {listener.answers}")
        processes = [Process(command, faults, databases)]
        if overlaps and processes[0].has_paused():
            self.tally.faults["overlapping run"] += 1
            processes.append(Process(command, Faults(self._kill(reach)), databases))
            processes[1].wait_at_most(chance.uniform(0, 1))
            processes[0].resume()
        reports = [process.report() for process in processes]
        self.log.append(f"  {reports}")
        for part in faults.outages if databases.server else ():
            databases.server.set_reachable(databases.urls[part], True)

        outages = sorted(reports[0].erred)
        if len(listener.attempts) - len(listener.accepted) > refused:
            outages.append("listener")
        if reports[0].hung:
            outages.append("hang")
        self._refuse(report.crash for report in reports if report.crash)
        excuses = [text for part in outages for text in _EXCUSES[part]]
        self._refuse(
            f"a failure that no outage explains: {failure}"
            for report in reports
            for failure in report.failures
            if not any(text in failure for text in excuses)
        )
        kills = [report.killed_in for report in reports if report.killed_in]
        self.tally.faults.update(outages + ["kill"] * len(kills))
        self.tally.kills.update(kills)
        self.tally.events["commands"] += len(reports)
        return reports

    def _plan(self, kind: str, reach: int, *, overlaps: bool) -> Faults:
        chance, kill = self._chance, self._kill(reach)
        faults, last = Faults(kill if chance.random() < 0.95 else None), kill.point
        if overlaps:
            faults.pause = chance.randint(1, last)
            return faults
        # A recovery must see the warehouse. A ledger that cannot would go on by itself.
        for part in (LEDGER,) if kind == "recovery" else (WAREHOUSE, LEDGER):
            if chance.random() < 0.6:
                point = chance.randint(1, last) if chance.random() < 0.7 else 0
                faults.outages[part] = Outage(point, chance.choice([1, 1, 2, _TO_THE_END]))
        if kind != "recovery" and chance.random() < 0.3:
            faults.hang = chance.randint(1, last)
        return faults

    def _kill(self, reach: int) -> Kill:
        chance = self._chance
        return Kill(chance.randint(1, reach), chance.choice([0, chance.uniform(0, 0.01)]))

    def _refuse(self, found: Iterable[str]) -> None:
        if lines := list(found):
            raise DifferenceError("\n".join(lines[:20]))


def _lost_ledger(report: Report) -> bool:
    return LEDGER in report.erred and bool(report.failures)


def _run(config: Config, today: Day, *, reconcile: bool = False) -> list[str]:
    return run_night(Job(config, today.as_of, reconcile)).failures


def _undo(config: Config, run_id: str) -> list[str]:
    try:
        return undo(config, run_id, "Wrong data", None, dry_run=False).failures
    except StorageError as error:
        return [str(error)]


def _give(config: Config, command: object) -> list[str]:
    try:
        histories.give(config, command)
    except StorageError as error:
        return [str(error)]
    return []
