"""A seeded history of running experiments: looks from a platform or a file, actions and restores.

Its model is `endings`, which shares no code with the pipeline.
"""

import math
import os
from collections.abc import Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass, field
from datetime import timedelta
from functools import partial
from itertools import accumulate
from pathlib import Path
from random import Random
from typing import Any, NamedTuple

import sqlalchemy as sa

import fdrcore
from benchmarks.faults import commands, comparison
from benchmarks.faults.ordeal import Ordeal, Tally
from fdrcore.watching import watched_p_value
from fdrflow.admin.resolve import Resolution
from fdrstore.ledger import tables
from tests.support.listeners import Webhook
from tests.support.platforms import KEY, Statsig, Trial, ago
from tests.support.project import INBOX
from tests.support.servers import Postgres

PLAN, LEAST_DAYS = 5, 2
_FIRST = 60
"""How many days ago day 0 was."""


@dataclass
class Running(Trial):
    start: int = 0
    scores: Sequence[float] = field(default=())
    """Its z-score after each day."""
    day: int = 0

    def pulse(self, metric: str, arm: str) -> dict[str, Any]:
        z = self.scores[self.day - 1]
        named = {"metricID": metric, "metricName": metric, "directionality": "increase"}
        figures = {"absoluteChange": z / 100, "confidenceIntervalDelta": 0.01959964}
        figures |= dict.fromkeys(("controlUnits", "testUnits"), 1000 * self.day)
        return named | figures | {"pValue": math.erfc(abs(z) / math.sqrt(2))}


class End(NamedTuple):
    day: int
    ships: bool
    threshold: float


def endings(experiments: Sequence[Running], through: int) -> dict[str, End]:
    """Take each closed day in turn, as docs/step-down-investing.md says."""
    procedure, found = fdrcore.create("step-down-investing", alpha=0.05, max_p=0.025), {}
    for day in range(through):
        starts = {one.name: one.start + PLAN for one in experiments if one.start + 1 == day}
        if starts or procedure.deposits:
            procedure.night(day, starts=starts)
        for one in experiments:
            if one.name not in found and (age := day - one.start) >= LEAST_DAYS:
                p, threshold = (
                    watched_p_value(one.scores[age - 1], age / PLAN),
                    procedure.deposits[one.name].threshold,
                )
                if (ships := procedure.look(one.name, p, last=age == PLAN)) or age == PLAN:
                    found[one.name] = End(day, ships, threshold)
    return found


class RunningHistory(Ordeal):
    """Each night ends with a run that succeeds, since a look that comes late is another history."""

    def __init__(
        self, seed: int, folder: Path, server: Postgres | None, listener: Webhook, tally: Tally
    ) -> None:
        super().__init__(seed, folder, server, listener, tally)
        self._data, self._by_api = Random(f"looks {seed}"), seed % 4 == 3
        self._experiments: list[Running] = []
        self._actions: set[str] = set()

    def play(self, nights: int) -> None:
        os.environ["PLATFORM_KEY"] = KEY
        with closing(Statsig()) as self._platform:
            self._configure()
            for day in range(1, nights + 2):
                self._night(day)
        self._refuse(comparison.by_verify(self._config))
        events = self._tally.events
        events.update(histories=1, actions=len(self._actions))
        events["looks"] += sum(one.day for one in self._experiments)
        events["decisions"] += len(endings(self._experiments, day))

    def _configure(self) -> None:
        settings = (
            f'[delivery]\nattempts = 2\n[defaults]\nunit = "experiment"\nmin_days = {LEAST_DAYS}\n'
            f'planned_days = {PLAN}\nnotify = "{self._listener.url("checkout")}"'
        )
        source = self._platform.source() if self._by_api else f'{INBOX}snapshot = "ds"'
        self._project.configure(settings, sources=source)
        self._config = self._project.config

    def _night(self, day: int) -> None:
        chance, self._day = self._chance, day
        self._as_of = ago(_FIRST - day) + timedelta(hours=2)
        # A platform shows only the latest look, so an older backup would lose some for good.
        if self._by_api or day == 1 or chance.random() < 0.3:
            self._back_up()
        self._advance()
        ids = self._run_until_done()
        if chance.random() < 0.4:
            self._resolve()
            self._run_until_done()
        if chance.random() < 0.2 and (
            theirs := sorted({r.run_id for r in self._rows("batches")} & ids)
        ):
            self.log.append(f"undo {theirs[0]}")
            self._perform("undo", [partial(commands.undo, self._config, theirs[0], None)])
            self._run_until_done()
        if chance.random() < 0.2:
            self._restore(self._as_of)
            self._refuse(self._differences(is_whole=True))

    def _advance(self) -> None:
        data, day = self._data, self._day
        for _ in range(data.choice([0, 1, 1, 2])):
            drift = data.choice([0, 0, 1.5, 2.5])
            steps = (drift + data.uniform(-1, 1) for _ in range(PLAN))
            scores = [total / math.sqrt(n) for n, total in enumerate(accumulate(steps), 1)]
            new = Running(
                f"e{len(self._experiments)}",
                started=_FIRST - day + 1,
                planned=PLAN,
                lacks="Latency",
            )
            new.start, new.scores = day - 1, scores
            self._experiments.append(new)
        for one in (one for one in self._experiments if one.day < PLAN):
            one.day += 1
            one.change(measured=_FIRST - day, ended=_FIRST - day if one.day == PLAN else None)
        self._platform.trials = self._experiments
        if rows := [row for one in self._experiments for row in _looks(one)]:
            self._project.write(rows)

    def _run_until_done(self) -> set[str]:
        chance, ids = self._chance, set()
        for faulty in [True] * chance.choice([1, 2, 3, 4]) + [False]:
            some = [
                f"{chance.getrandbits(128):032x}"
                for _ in range(1 + (faulty and chance.random() < 0.1))
            ]
            away = "Statsig" if faulty and self._by_api and chance.random() < 0.4 else None
            failing = chance.randrange(1, 8) + len(self._platform.requests)
            self._platform.before = lambda *_, away=away, failing=failing: (
                away and len(self._platform.requests) >= failing and (503, {}, {})
            )
            self.log.append(f"run {some} on day {self._day}, source away: {away}")
            runs = [partial(commands.run, self._config, self._as_of, one) for one in some]
            ending, ids = self._perform("run", runs, faulty=faulty, away=away), ids | {*some}
            self._platform.before = lambda *_: None
            self._refuse(self._differences(is_whole=ending.succeeded))
            if ending.succeeded:
                break
        return ids

    def _resolve(self) -> None:
        if names := sorted(endings(self._experiments, self._day)):
            reason = f"Day {self._day}"
            wanted = Resolution(
                self._chance.choice(names), self._chance.choice(["launched", "declined"]), reason
            )
            self.log.append(f"resolve {wanted}")
            ending = self._perform("resolve", [partial(commands.resolve, self._config, wanted)])
            if ending.did_its_work or reason in {row.reason for row in self._rows("actions")}:
                self._actions.add(reason)

    def _differences(self, *, is_whole: bool) -> Iterator[str]:
        """After a fault, the ledger may lack some of tonight's decisions, but has no other."""
        model, decided = endings(self._experiments, self._day), self._rows("decisions")
        for one in decided:
            found = End((one.window_start - ago(_FIRST)).days, one.verdict == "ship", one.threshold)
            wanted = model.get(one.experiment_id)
            if not (
                wanted and wanted[:2] == found[:2] and math.isclose(wanted[2], max(found[2], 0))
            ):
                yield f"the ledger gives {one.experiment_id} {found}, and the model {wanted}"
        if sorted(row.reason for row in self._rows("actions")) != sorted(self._actions):
            yield f"the ledger's actions are not {self._actions}"
        ships = {name for name, end in model.items() if end.ships}
        sections = (body["digest"]["sections"] for body in self._listener.received("checkout"))
        heard = {
            item["experiment_id"]
            for one in sections
            for item in one.get("ship", {}).get("items", ())
        }
        if not heard <= ships or (is_whole and heard != ships):
            yield f"the digests ship {heard}, and the model {ships}"
        if is_whole:
            published = sorted(
                (row["experiment_id"], row["verdict"]) for row in self._project.published()
            )
            if published != sorted((one.experiment_id, one.verdict) for one in decided):
                yield "the warehouse does not hold the ledger's decisions"
            if len(decided) != len(model) or self._rows("outbox"):
                yield f"{len(decided)} of {len(model)} are decided, or something is still owed"

    def _rows(self, name: str) -> Sequence[Any]:
        table = getattr(tables, name)
        with self._ledger.connect() as connection:
            exists = sa.inspect(connection).has_table(table.name)
            return connection.execute(sa.select(table)).all() if exists else []


def _looks(one: Running) -> Iterator[dict[str, object]]:
    for day, z in enumerate(one.scores[: one.day], 1):
        date = ago(one.started - day)
        yield {
            "experiment_id": one.name,
            "started_at": ago(one.started),
            "ds": date,
            "completed_at": date if day == PLAN else "",
            "effect": z / 100,
            "std_error": 0.01,
        }
