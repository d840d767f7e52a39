"""A seeded history of finished results: nights of changing sources, and commands."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from datetime import UTC, datetime, timedelta
from functools import partial
from itertools import combinations, product
from pathlib import Path
from random import Random

from benchmarks.faults import commands, comparison
from benchmarks.faults.comparison import DESTINATIONS, State
from benchmarks.faults.injection import (
    Command,
)
from benchmarks.faults.model import RULES, Family, Row
from benchmarks.faults.ordeal import Ending, Ordeal, Tally
from benchmarks.faults.sources import FOLDER, SOURCES, TABLE, TEAMS, Sources
from tests.support.listeners import Webhook
from tests.support.servers import Postgres

NIGHTS = 12
_FIRST_NIGHT = datetime(2024, 3, 2, 2, tzinfo=UTC)
_ALL = FOLDER, TABLE


class History(Ordeal):
    def __init__(
        self, seed: int, folder: Path, server: Postgres | None, listener: Webhook, tally: Tally
    ) -> None:
        super().__init__(seed, folder, server, listener, tally)
        self._project.configure(_settings(listener), sources=SOURCES)
        self._config = self._project.config
        self._sources = Sources(self._project, Random(f"rows {seed}"))
        self._state: State = {name: Family(name) for name in RULES}
        self._rows: dict[str, Row] = {}
        self._runs: list[list[str]] = []
        """The ids of the runs since the last undo. Those that overlapped share a list."""

    def play(self, nights: int = NIGHTS) -> None:
        """Raise DifferenceError at the first command that leaves what it should not."""
        chance = self._chance
        backup_night = chance.randrange(nights)
        for night in range(nights):
            if night == backup_night:
                self._back_up()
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
        heard = len(self._listener.accepted)
        self._restore(now + timedelta(days=14))
        self._refuse(comparison.after_restore(self._state, comparison.read_ledger(self._ledger)))
        self._refuse(comparison.verdicts_told_again(self._listener, heard))
        self._refuse(comparison.by_verify(self._config))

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
        self, ids: list[str], as_of: datetime, readable: list[str], ending: Ending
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

    def _compare(self, allowed: Iterable[State], ending: Ending, *, delivers: bool = True) -> bool:
        stored = comparison.read_ledger(self._ledger)
        self._refuse(comparison.in_ledger(stored, allowed))
        self._state = stored.families
        if ending.succeeded and delivers:
            self._refuse(["the outbox is not empty"] * bool(stored.owed))
            self._refuse(comparison.in_warehouse(self._config, stored))
            self._refuse(comparison.in_digests(self._listener, stored, self._rows))
        return ending.succeeded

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
