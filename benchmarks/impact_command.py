"""The CPU time of `fdrflow impact`, against `fdrflow decisions --format csv` on the same ledger.

Run it as `python -m benchmarks.impact_command`. It prints the table in
docs/benchmarks/impact-command.md.
"""

import argparse
import os
import statistics
import tempfile
from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from benchmarks.pipeline import RUN, Company, measure


def cpu_seconds(folder: Path, *args: str) -> float:
    before = os.times()
    measure(folder, RUN, *args, "--format", "csv")
    after = os.times()
    return sum(after[2:4]) - sum(before[2:4])  # The children's user and system times.


def compared(rows: int, families: int, rounds: int) -> str:
    with tempfile.TemporaryDirectory() as scratch:
        company = Company(Path(scratch))
        file = company.add_results(rows, days=100)
        results = pd.read_csv(file)
        results.assign(family=results.index % families).to_csv(file, index=False)
        company.decide(rows)
        pairs = [
            (cpu_seconds(company.folder, "impact"), cpu_seconds(company.folder, "decisions"))
            for _ in range(rounds)
        ]
    ours, theirs = map(statistics.median, zip(*pairs, strict=True))
    return f"| {rows:,} | {families:,} | {ours:.1f} s | {theirs:.1f} s | {ours / theirs:.2f} |"


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=100_000)
    parser.add_argument("--rounds", type=int, default=3)
    options = parser.parse_args(argv)
    print("| Results | Families | `impact` | `decisions` | Ratio |\n|--:|--:|--:|--:|--:|")
    for families in (1, 1_000):
        print(compared(options.rows, families, options.rounds), flush=True)


if __name__ == "__main__":
    main()
