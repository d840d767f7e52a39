"""The cost of `fdrflow run --direct`, against a floor and against the size of the ledger.

Run it as `python -m benchmarks.pipeline`. It prints the table in docs/benchmarks/pipeline.md.
"""

import argparse
import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtr

FAMILIES, DAYS_PER_FILE, ROUNDS = 1_000, 100, 3
FIRST_DAY = pd.Timestamp("2020-01-01", tz="UTC")

RUN = "from fdrflow.cli.main import main; main()"
# It leaves out Prefect and Apprise, which a direct run with no destination does not import either.
FLOOR = """
import sqlite3, sys
import alembic, duckdb, great_expectations, pandas, pydantic, sqlmodel, typer
rows = pandas.read_csv(sys.argv[1])
with sqlite3.connect("floor.db") as database:
    rows.to_sql("results", database, index=False)
duckdb.connect("floor.duckdb").execute("CREATE TABLE results AS SELECT * FROM rows").close()
"""


class Cost(NamedTuple):
    seconds: float
    megabytes: float


def measure(folder: Path, code: str, *args: str) -> tuple[Cost, str]:
    start = time.perf_counter()
    with tempfile.TemporaryFile("w+") as output:
        process = subprocess.Popen(
            [sys.executable, "-P", "-c", code, *args], cwd=folder, stdout=output
        )
        _, status, usage = os.wait4(process.pid, 0)
        seconds = time.perf_counter() - start
        process.returncode = os.waitstatus_to_exitcode(status)
        output.seek(0)
        printed = output.read()
    if process.returncode:
        raise SystemExit(f"A measured process failed:\n{printed}")
    return Cost(seconds, usage.ru_maxrss / 1024), printed


class Company:
    """A folder whose inbox gains one file of new results for each run. Old files stay."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._days = 0
        (folder / "inbox").mkdir(parents=True)
        (folder / "fdrflow.toml").write_text('[[sources]]\npath = "inbox/*.csv"\n')

    def add_results(self, rows: int, days: int) -> Path:
        chance = np.random.default_rng(self._days)
        z = chance.standard_normal(rows) + 2.8 * (chance.random(rows) < 0.1)
        seconds = self._days * 86_400 + chance.integers(days * 86_400, size=rows)
        path = self.folder / "inbox" / f"from-day-{self._days}.csv"
        pd.DataFrame(
            {
                "experiment_id": [f"experiment-{self._days}-{number}" for number in range(rows)],
                "family": [f"family-{number % FAMILIES}" for number in range(rows)],
                "team": [f"team-{number}" for number in chance.integers(20, size=rows)],
                "completed_at": FIRST_DAY + pd.to_timedelta(seconds, "s"),
                "p_value": 2 * ndtr(-abs(z)),
                "effect": z / 100,
            }
        ).to_csv(path, index=False)
        self._days += days
        return path

    def decide(self, rows: int) -> Cost:
        cost, printed = measure(self.folder, RUN, "run", "--direct")
        if f"{rows:,} rows: {rows:,} decided" not in printed:
            raise SystemExit(f"The run did not decide just the new rows:\n{printed}")
        return cost

    def night(self, rows: int, days: int = 1) -> Cost:
        self.add_results(rows, days)
        return self.decide(rows)


def compared(what: str, costs: list[Cost], baseline: list[Cost], target: float) -> str:
    ours, theirs = (statistics.median(cost.seconds for cost in some) for some in (costs, baseline))
    memory = max(cost.megabytes for cost in costs)
    times = f"{ours:.1f} s | {theirs:.1f} s | {ours / theirs:.2f}"
    return f"| {what} | {times} | {target:g} | {memory:,.0f} MB |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=100_000, help="rows in the first run")
    rows = parser.parse_args().rows
    print("| Run | Time | Baseline | Ratio | Target | Peak memory |\n|---|--:|--:|--:|--:|--:|")
    with tempfile.TemporaryDirectory() as folder:
        companies = [Company(Path(folder, str(number))) for number in range(ROUNDS)]
        floors, firsts = [], []
        for company in companies:
            file = company.add_results(rows, DAYS_PER_FILE)
            floors.append(measure(company.folder, FLOOR, str(file))[0])
            firsts.append(company.decide(rows))
        print(compared(f"{rows:,} new rows, against the floor", firsts, floors, 4), flush=True)

        small, large = companies[:2]
        for _ in range(9):
            large.night(rows, DAYS_PER_FILE)
        nights = [(small.night(rows // 100), large.night(rows // 100)) for _ in range(ROUNDS)]
        on_small, on_large = map(list, zip(*nights, strict=True))
        what = f"{rows // 100:,} rows on a ledger of {10 * rows:,}, against one of {rows:,}"
        print(compared(what, on_large, on_small, 1.5))


if __name__ == "__main__":
    main()
