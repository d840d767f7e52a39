"""A folder of CSV files and a SQL table, whose rows arrive, come late, change and are archived."""

import sqlite3
from collections.abc import Collection, Iterator
from contextlib import closing, contextmanager
from datetime import datetime, timedelta
from itertools import count
from random import Random

from benchmarks.faults.model import RULES, Row
from tests.support.project import INBOX, Project

TEAMS = ("red", "blue")
FOLDER, TABLE = "inbox", "results.db"
"""Each source is known by its path."""

SOURCES = f"""{INBOX}effect_scale = "difference"
[[sources]]
url = "sqlite:///{TABLE}"
table = "results"
cursor = "updated_at"
effect_scale = "difference"
stale_after_days = 1e6
"""


class Sources:
    def __init__(self, project: Project, chance: Random) -> None:
        self._project, self._chance, self._numbers = project, chance, count(1)
        self._places: dict[str, dict[str, Row]] = {TABLE: {}}
        """By file name or TABLE, and then by experiment."""
        columns = ", ".join(Row._fields[1:])
        self._execute(f"CREATE TABLE results (experiment_id PRIMARY KEY, {columns}, updated_at)")

    def rows(self, readable: Collection[str]) -> list[Row]:
        return [
            row
            for place, rows in self._places.items()
            if (TABLE if place == TABLE else FOLDER) in readable
            for row in rows.values()
        ]

    def change(self, now: datetime) -> None:
        """Make one night's changes."""
        chance = self._chance
        if (files := sorted(self._places.keys() - {TABLE})) and chance.random() < 0.4:
            del self._places[archived := chance.choice(files)]
            (self._project.folder / FOLDER / archived).unlink()
        stored = [(place, row) for place, rows in self._places.items() for row in rows.values()]
        recent = sorted(stored, key=lambda pair: pair[1].completed_at)[-6:]
        edited = [chance.choice(some) for some in (stored, recent) if some]
        edited += [pair for pair in stored if pair[1].p_value is None and chance.random() < 0.5]
        for place, row in edited:
            self._put(place, row._replace(p_value=self._p_value(), effect=self._effect()), now)
        for _ in range(chance.randrange(2, 9)):
            self._put(chance.choice([f"{now:%m-%d}.csv", TABLE]), self._arrival(now), now)

    @contextmanager
    def without(self, source: str) -> Iterator[None]:
        """Take a source away, as when its volume is not mounted."""
        path = self._project.folder / source
        away = path.rename(path.with_name("away"))
        try:
            yield
        finally:
            away.rename(path)

    def _arrival(self, now: datetime) -> Row:
        chance = self._chance
        hours = chance.randrange(1, 240 if chance.random() < 0.2 else 30)
        return Row(
            experiment_id=f"e{next(self._numbers)}",
            family=chance.choice(list(RULES)),
            team=chance.choice(TEAMS),
            completed_at=now - timedelta(hours=hours),
            p_value=None if chance.random() < 0.07 else self._p_value(),
            effect=self._effect(),
        )

    def _p_value(self) -> float:
        return float(f"{self._chance.random() ** self._chance.choice([1, 12]):.6g}")

    def _effect(self) -> float:
        return round(self._chance.choice([-1, 1, 1]) * self._chance.uniform(0.1, 2), 4)

    def _put(self, place: str, row: Row, now: datetime) -> None:
        rows = self._places.setdefault(place, {})
        rows[row.experiment_id] = row
        if place == TABLE:
            values = *_cells(row).values(), now.isoformat()
            self._execute("REPLACE INTO results VALUES (?, ?, ?, ?, ?, ?, ?)", *values)
        else:
            self._project.write([_cells(one) for one in rows.values()], place)

    def _execute(self, statement: str, *values: object) -> None:
        with closing(sqlite3.connect(self._project.folder / TABLE)) as database, database:
            database.execute("PRAGMA synchronous = OFF")
            database.execute(statement, values)


def _cells(row: Row) -> dict[str, object]:
    p_value = "n.s." if row.p_value is None else row.p_value
    return row._asdict() | {"completed_at": row.completed_at.isoformat(), "p_value": p_value}
