"""One seeded history: nights of changing sources, and commands that meet faults."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta
from functools import partial
from itertools import combinations, product
from pathlib import Path
from random import Random

import sqlalchemy as sa

from benchmarks.faults import commands, comparison
from benchmarks.faults.comparison import DESTINATIONS, State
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
from benchmarks.faults.model import RULES, Family, Row
from benchmarks.faults.sources import FOLDER, SOURCES, TABLE, TEAMS, Sources
from tests.support.listeners import Webhook
from tests.support.project import Project
from tests.support.servers import Postgres

NIGHTS = 12
_FIRST_NIGHT = datetime(2024, 3, 2, 2, tzinfo=UTC)
_ALL = FOLDER, TABLE
_TO_THE_END = 1_000
# What a failure must say in each outage. A publish reads the ledger under the warehouse's name.
_EXCUSES = {
    LEDGER: ("the ledger:", "the warehouse:"),
    WAREHOUSE: ("the warehouse:",),
    "source": _ALL,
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
class _Ending:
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


class History:
    def __init__(
        self, seed: int, folder: Path, server: Postgres | None, listener: Webhook, tally: Tally
    ) -> None:
        self._listener, self._tally = listener, tally
        # Apart, so that the rows do not depend on how the faults happen to fall.
        self._chance, changes = Random(f"faults {seed}"), Random(f"rows {seed}")
        files = f"sqlite:///{folder}/state.db", f"duckdb:///{folder}/warehouse.duckdb"
        urls = (server.new_database(), server.new_database()) if server else files
        self._databases = Databases(dict(zip((LEDGER, WAREHOUSE), urls, strict=True)), server)
        project = Project(folder, *urls)
        project.configure(_settings(listener), sources=SOURCES)
        self._config, self._sources = project.config, Sources(project, changes)
        self._ledger = sa.create_engine(urls[0], poolclass=sa.NullPool)
        self._state: State = {name: Family(name) for name in RULES}
        self._rows: dict[str, Row] = {}
        self._runs: list[list[str]] = []
        """The ids of the runs since the last undo. Those that overlapped share a list."""
        self._points = {"run": 200, "undo": 50, "restart": 5}
        self.log: list[str] = []

    def play(self, nights: int = NIGHTS) -> None:
        """Raise DifferenceError at the first command that leaves what it should not."""
        chance = self._chance
        for night in range(nights):
            now = _FIRST_NIGHT + timedelta(days=night)
            self._sources.change(now)
            self._rows |= {row.experiment_id: row for row in self._sources.rows(_ALL)}
            # A night may be missed, or be left as a fault left it.
            for _ in range(chance.choice([0, 1, 1, 2, 2, 3, 4])):
                if self._run(now):
                    break
            else:
                if chance.random() < 0.2:
                    self._run(now, faulty=False)
            if chance.random() < 0.12:
                self._restart()
            if chance.random() < 0.2:
                self._undo()
        self._run(now + timedelta(days=14), faulty=False)
        self._refuse(comparison.by_verify(self._config))
        self._count()

    def _run(self, as_of: datetime, *, faulty: bool = True) -> bool:
        chance = self._chance
        overlap = faulty and chance.random() < 0.15
        ids = [f"{chance.getrandbits(128):032x}" for _ in range(1 + overlap)]
        away = chance.choice(_ALL) if faulty and chance.random() < 0.3 else None
        self._runs.append(ids)
        self.log.append(f"run {', '.join(ids)} as of {as_of:%m-%d}, source away: {away}")
        with ExitStack() as stack:
            if away:
                stack.enter_context(self._sources.without(away))
            runs = [partial(commands.run, self._config, as_of, one) for one in ids]
            ending = self._perform("run", runs, faulty=faulty, away=away)
        readable = [source for source in _ALL if source != away]
        return self._compare(self._after_runs(ids, as_of, readable, ending), ending)

    def _after_runs(
        self, ids: list[str], as_of: datetime, readable: list[str], ending: _Ending
    ) -> Iterator[State]:
        """One transaction records the rows, and each family is then decided whole or not at all."""
        reads, deciders = [readable], [*ids] if ending.did_its_work else [*ids, None]
        if not ending.did_its_work:
            yield self._state
        if "ledger outage" in ending.fired:
            # Reading a source begins in the ledger, and a source that fails does not stop the run.
            reads = [some for size in range(3) for some in combinations(readable, size)]
        for sources, reader in product(reads, ids):
            rows = self._sources.rows(sources)
            read = [family.read(rows, reader) for family in self._state.values()]
            ways = [{one.decide(as_of, by) if by else one for by in deciders} for one in read]
            yield from (dict(zip(RULES, way, strict=True)) for way in product(*ways))

    def _restart(self) -> None:
        family = self._state[self._chance.choice(list(RULES))]
        if family.has_spent(family.epoch):
            self.log.append(f"restart {family.name}")
            command = partial(commands.restart, self._config, family.name)
            self._change("restart", command, {family.name}, Family.restart)

    def _undo(self) -> None:
        chance = self._chance
        only = chance.choice([None, None, *RULES][: chance.choice([2, 5])])
        names = {only} if only else set(RULES)
        decided = [one for name in sorted(names) for one in self._state[name].decided]
        deciders = {one.run_id for one in decided}
        if not deciders:
            return
        one = chance.choice(sorted(decided, key=lambda one: one.window_start)[-12:])
        said = target = chance.choice([one.run_id, one.read_by])
        latest = next(filter(None, (deciders & {*ids} for ids in reversed(self._runs))), set())
        if len(latest) == 1 and chance.random() < 0.6:
            said, target = "last", latest.pop()
        self._runs = []
        command = partial(commands.undo, self._config, said, only)
        # As the manual says, it is given again after a fault. Sometimes nobody does so.
        while True:
            self.log.append(f"undo {said} ({target}), family {only}")
            done = self._change("undo", command, names, lambda family: family.undo(target))
            if done or chance.random() < 0.3:
                return

    def _change(
        self, kind: str, command: Command, names: set[str], change: Callable[[Family], Family]
    ) -> bool:
        before = self._state
        after = {name: change(one) if name in names else one for name, one in before.items()}
        ending = self._perform(kind, [command])
        allowed = [after] if ending.did_its_work else [after, before]
        succeeded = self._compare(allowed, ending, delivers=kind == "undo")
        self._tally.events[f"{kind}s"] += self._state != before
        return succeeded

    def _perform(
        self, kind: str, some: Sequence[Command], *, faulty: bool = True, away: str | None = None
    ) -> _Ending:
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
        self._refuse(one.crash for one in reports if one.crash)
        excuses = [text for part in outages for text in _EXCUSES[part]]
        unexplained = (one for one in failures if not any(text in one for text in excuses))
        self._refuse(f"a failure that no outage explains: {one}" for one in unexplained)
        if reports[0].points and not outages:
            self._points[kind] = reports[0].points
        self._tally.faults.update(fired)
        self._tally.kills.update(kills)
        self._tally.events["commands"] += len(some)
        return _Ending(reports, fired)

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
        return faults

    def _point(self, kind: str) -> int:
        """Choose among as many as the last whole command passed."""
        return self._chance.randint(1, self._points[kind])

    def _compare(self, allowed: Iterable[State], ending: _Ending, *, delivers: bool = True) -> bool:
        stored = comparison.read_ledger(self._ledger)
        self._refuse(comparison.in_ledger(stored, allowed))
        self._state = stored.families
        if ending.succeeded and delivers:
            self._refuse(["the outbox is not empty"] * bool(stored.owed))
            self._refuse(comparison.in_warehouse(self._config, stored))
            self._refuse(comparison.in_digests(self._listener, stored, self._rows))
        return ending.succeeded

    def _refuse(self, differences: Iterable[str]) -> None:
        if found := list(differences):
            raise DifferenceError("\n".join(found))

    def _count(self) -> None:
        events = self._tally.events
        events["histories"] += 1
        for family in self._state.values():
            events["decisions"] += len(family.decided)
            events["late rows"] += sum(one.late for one in family.decided)
            events["revisions"] += len(family.revisions)
            events["retractions"] += len(family.retracted)
        for destination in DESTINATIONS:
            digests = comparison.digests_at(self._listener, destination)
            events["digests"] += len(digests)
            events["repeats"] += sum(len(same) - 1 for same in digests.values())


def _settings(listener: Webhook) -> str:
    lines = ["[delivery]", "attempts = 2"]
    for name, rule in RULES.items():
        settings = rule._asdict() | {"notify": listener.url(name)}
        lines += [f"[families.{name}]", *(f'{key} = "{value}"' for key, value in settings.items())]
    for name in TEAMS:
        lines += [f"[teams.{name}]", f'notify = "{listener.url(name)}"']
    return "\n".join(lines)
