"""What a night and each command cost, beside a bare import, read and insert.

Run it as `python -m benchmarks.pipeline`. pipeline.md has the method.
"""

import argparse
import statistics
import tempfile
from collections.abc import Iterator
from pathlib import Path

from benchmarks.nights import Company, Cost, RunningCompany, Shape, this_checkout

NIGHTS = "| Night | Time | Memory | The floor | Ratio | Ratio of CPU |\n|---|--:|--:|--:|--:|--:|"
FILE = "inbox/from-day-0.csv"
# Every command but `serve`, which never ends, and whose nights are those under Prefect.
COMMANDS = (
    "procedures",
    "simulate",
    "status",
    "experiments --limit 3",
    "decisions --limit 3",
    "explain experiment-0-7",
    "quarantine",
    "outbox",
    "plan family-1",
    "run --direct",
    "backup",
    "register new-family new-experiment --config registering.toml",
    "restart family-1 --dry-run",
    "resolve experiment-0-7 declined --reason timing",
    "impact",
    f"init new-project --from {FILE}",
    "check",
    "report",
    "undo last --dry-run --reason timing",
    "verify",
    f"decide {FILE}",
    f"backtest {FILE}",
)
REGISTERING = "allow_new_families = true\n[families.new-family]\nregister = true\n"


def night(what: str, ours: Cost, floor: Cost) -> str:
    return (
        f"| {what} | {ours.seconds:.1f} s | {ours.megabytes:,.0f} MB | {floor.seconds:.1f} s "
        f"| {ours.seconds / floor.seconds:.2f} | {ours.cpu_seconds / floor.cpu_seconds:.2f} |"
    )


def median(costs: list[Cost]) -> Cost:
    return Cost(*map(statistics.median, zip(*costs, strict=True)))


def small_nights(company: Company) -> Iterator[str]:
    company.night(2_000, direct=False)  # Prefect creates its own database too.
    for what, direct in (("20 new results", True), ("The same, under Prefect", False)):
        floors, runs = [], []
        for _ in range(3):
            floors.append(company.floor(company.add_results(20, days=1)))
            runs.append(company.decide(20, direct=direct))
        yield night(what, median(runs), median(floors))
    quiet = median([company.command("run", "--direct") for _ in range(3)])
    yield night("Nothing new", quiet, median(floors))


def large_night(company: Company, rows: int) -> Iterator[str]:
    file = company.add_results(rows)
    floor, run = company.floor(file), company.decide(rows)
    growth = company.size_of("state.db") / file.stat().st_size
    yield night(f"{rows:,} experiments (the ledger is {growth:.1f} times the file)", run, floor)


def running_nights(company: RunningCompany) -> Iterator[str]:
    for what, days in (("1,000 running experiments, 29 looks at once", 29), ("Their 30th look", 1)):
        floor = company.floor(company.add_looks(days))
        yield night(what, company.tonight(), floor)


def commands(small: Company, large: Company) -> Iterator[str]:
    yield "\n| Command | Small project | Large project |\n|---|--:|--:|"
    for company in (small, large):
        company.configure("registering.toml", REGISTERING)
    for command in COMMANDS:
        times = (f"{company.command(*command.split()).seconds:.1f} s" for company in (small, large))
        yield f"| `{command}` | {' | '.join(times)} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=100_000, help="experiments in the large night")
    parser.add_argument("--only", choices=["large", "running"], help="measure only those nights")
    options = parser.parse_args()
    print(NIGHTS)
    with tempfile.TemporaryDirectory() as name:
        folder, program = Path(name), this_checkout()
        small = Company(folder / "small", program, Shape(families=20))
        large = Company(folder / "large", program, Shape())
        parts = {
            "small": small_nights(small),
            "large": large_night(large, options.rows),
            "running": running_nights(RunningCompany(folder / "running", program, 1_000)),
            "commands": commands(small, large),
        }
        for part in [parts[options.only]] if options.only else parts.values():
            for text in part:
                print(text, flush=True)


if __name__ == "__main__":
    main()
