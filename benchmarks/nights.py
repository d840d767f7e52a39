"""Projects with made-up results, and the cost of the processes that work on them.

Only the standard library is imported: a child's peak memory starts at its parent's.
"""

import compileall
import csv
import math
import os
import random
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).parents[1]
FIRST_DAY = datetime(2020, 1, 1, tzinfo=UTC)

# It leaves out Prefect and Apprise, which a direct run with no destination does not import either.
FLOOR = """
import sqlite3, sys
import alembic, duckdb, great_expectations, pandas, pydantic, sqlmodel, typer
rows = pandas.read_csv(sys.argv[1])
with sqlite3.connect("floor.db") as database:
    rows.to_sql("results", database, index=False, if_exists="replace")
duckdb.connect("floor.duckdb").execute("CREATE OR REPLACE TABLE results AS FROM rows").close()
"""
RUNNING_HEADER = (
    "experiment_id family variant metric started_at planned_end day status effect std_error"
)
RUNNING_SETTINGS = """
[metrics]
metric-0 = { role = "primary" }
metric-1 = { role = "guardrail", margin = 0.02 }
metric-2 = { role = "guardrail", margin = 0.02 }
metric-3 = { role = "guardrail" }
metric-4 = { role = "guardrail" }

[[sources]]
path = "inbox/*.csv"
snapshot = "day"
"""


class Cost(NamedTuple):
    seconds: float
    cpu_seconds: float
    megabytes: float


class Program(NamedTuple):
    code: str
    paths: tuple[Path, ...] = ()


def this_checkout() -> Program:
    for folder in ("fdrcore", "storage", "flows"):
        compileall.compile_dir(ROOT / folder, quiet=1)  # As an install does.
    paths = ROOT, ROOT / "storage", ROOT / "flows"
    return Program("from fdrflow.cli.main import main; main()", paths)


def measure(folder: Path, program: Program, *args: str, expect: str = "", status: int = 0) -> Cost:
    """Run a whole process, and stop unless it ends with `status` and prints `expect`."""
    environment = {k: v for k, v in os.environ.items() if not k.startswith("PREFECT_")} | {
        "PYTHONPATH": os.pathsep.join(map(str, program.paths)),
        "PREFECT_HOME": str(folder / "prefect"),
    }
    command = [sys.executable, "-P", "-c", program.code, *args]
    with tempfile.TemporaryFile("w+") as output:
        start = time.perf_counter()
        process = subprocess.Popen(
            command, cwd=folder, env=environment, stdout=output, stderr=subprocess.STDOUT
        )
        _, ending, usage = os.wait4(process.pid, 0)
        seconds = time.perf_counter() - start
        process.returncode = os.waitstatus_to_exitcode(ending)
        output.seek(0)
        printed = output.read(100_000)  # More would count towards later children's memory.
    if process.returncode != status or expect not in printed:
        raise SystemExit(f"A measured process did not do its work ({expect!r}):\n{printed}")
    unit = 1 if sys.platform == "darwin" else 1024
    return Cost(seconds, usage.ru_utime + usage.ru_stime, usage.ru_maxrss * unit / 1e6)


@dataclass(frozen=True)
class Shape:
    days: int = 100
    families: int = 1_000
    real_share: float = 0.1


class Company:
    """A folder whose inbox gains one file of new results for each run. Old files stay."""

    def __init__(self, folder: Path, program: Program, shape: Shape) -> None:
        self._folder, self._program, self._shape = folder, program, shape
        self._days = 0
        (folder / "inbox").mkdir(parents=True)
        self.configure("fdrflow.toml")

    def configure(self, name: str, settings: str = "") -> None:
        (self._folder / name).write_text(f'{settings}[[sources]]\npath = "inbox/*.csv"\n')

    def add_results(self, rows: int, days: int | None = None) -> Path:
        shape, chance = self._shape, random.Random(self._days)
        days = days or shape.days
        first = FIRST_DAY + timedelta(days=self._days)
        header = ["experiment_id", "family", "completed_at", "p_value", "team", "effect"]
        path = self._folder / "inbox" / f"from-day-{self._days}.csv"
        with path.open("w", newline="") as file:
            writer = csv.writer(file, lineterminator="\n")
            writer.writerow(header)
            for number in range(rows):
                z = chance.gauss() + 2.8 * (chance.random() < shape.real_share)
                row = (
                    f"experiment-{self._days}-{number}",
                    f"family-{number % shape.families}",
                    first + timedelta(seconds=chance.randrange(days * 86_400)),
                    math.erfc(abs(z) / math.sqrt(2)),
                    f"team-{chance.randrange(20)}",
                    z / 100,
                )
                writer.writerow(row)
        self._days += days
        return path

    def size_of(self, name: str) -> int:
        return (self._folder / name).stat().st_size

    def command(self, *args: str, expect: str = "", status: int = 0) -> Cost:
        return measure(self._folder, self._program, *args, expect=expect, status=status)

    def floor(self, file: Path) -> Cost:
        return measure(self._folder, Program(FLOOR), str(file))

    def decide(self, rows: int, *, direct: bool = True) -> Cost:
        return self.command("run", *["--direct"] * direct, expect=f"Decided   {rows:,} ")

    def night(self, rows: int, days: int | None = None, *, direct: bool = True) -> Cost:
        self.add_results(rows, days)
        return self.decide(rows, direct=direct)


class RunningCompany(Company):
    """Experiments that all run at once, with three arms, a primary metric and four guardrails."""

    def __init__(self, folder: Path, program: Program, experiments: int) -> None:
        super().__init__(folder, program, Shape(families=50))
        self._chance = random.Random(0)
        self._totals = {
            (number, arm, metric): 0.0
            for number in range(experiments)
            for arm in "BCD"
            for metric in range(5)
        }
        (folder / "fdrflow.toml").write_text(RUNNING_SETTINGS)

    def add_looks(self, days: int) -> Path:
        """Write one file with each of the next days' looks at every arm and metric."""
        path = self._folder / "inbox" / f"from-day-{self._days}.csv"
        with path.open("w", newline="") as file:
            writer = csv.writer(file, lineterminator="\n")
            writer.writerow(RUNNING_HEADER.split())
            for _ in range(days):
                self._days += 1
                writer.writerows(map(self._look, self._totals))
        return path

    def tonight(self) -> Cost:
        as_of = FIRST_DAY + timedelta(days=self._days + 1)
        return self.command("run", "--direct", "--as-of", f"{as_of:%Y-%m-%d}")

    def _look(self, series: tuple[int, str, int]) -> tuple[object, ...]:
        number, arm, metric = series
        is_real = metric == 0 and number % 10 == 0
        self._totals[series] += self._chance.gauss() + 0.5 * is_real
        names = f"experiment-{number}", f"family-{number // 10 % 50}", arm, f"metric-{metric}"
        dates = (FIRST_DAY + timedelta(days=day) for day in (0, 42, self._days))
        figures = self._totals[series] / self._days / 100, self._days**-0.5 / 100
        return *names, *(f"{date:%Y-%m-%d}" for date in dates), "running", *figures
