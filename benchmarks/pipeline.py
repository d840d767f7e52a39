"""What a night costs, beside release 0.2.0 and beside a bare import, read and insert.

Run it as `python -m benchmarks.pipeline`. pipeline.md has the method.
"""

import argparse
import statistics
import tempfile
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from benchmarks.nights import Company, Cost, Program, Shape, release, this_checkout

HEADER = (
    "| What runs | Time | Memory | Compared with | Its time | Its memory | Ratio | Ratio of CPU |\n"
    "|---|--:|--:|---|--:|--:|--:|--:|"
)
RELEASED = "release 0.2.0"


def line(what: str, ours: Sequence[Cost], baseline: str, theirs: Sequence[Cost]) -> str:
    one, other = (
        Cost(*map(statistics.median, zip(*costs, strict=True))) for costs in (ours, theirs)
    )
    return (
        f"| {what} | {one.seconds:.1f} s | {one.megabytes:,.0f} MB | {baseline} "
        f"| {other.seconds:.1f} s | {other.megabytes:,.0f} MB "
        f"| {one.seconds / other.seconds:.2f} | {one.cpu_seconds / other.cpu_seconds:.2f} |"
    )


@dataclass
class Study:
    folder: Path
    ours: Program
    released: Program
    rounds: int

    def pair(self, shape: Shape) -> list[Company]:
        programs = self.ours, self.released
        return [Company(Path(tempfile.mkdtemp(dir=self.folder)), one, shape) for one in programs]

    def beside_release(
        self, what: str, pair: Sequence[Company], work: Callable[[Company], Cost]
    ) -> str:
        ours, theirs = zip(*(map(work, pair) for _ in range(self.rounds)), strict=True)
        return line(what, ours, RELEASED, theirs)

    def small_nights(self) -> Iterator[str]:
        pair = self.pair(Shape(families=20))
        for company in pair:
            company.night(2_000, direct=False)  # Prefect creates its own database too.
        yield self.beside_release("Nothing new", pair, lambda one: one.command("run", "--direct"))
        yield self.beside_release("20 new rows", pair, lambda one: one.night(20, days=1))
        yield self.beside_release(
            "20 new rows, under Prefect", pair, lambda one: one.night(20, days=1, direct=False)
        )

    def large_night(self, rows: int) -> Iterator[str]:
        ours, theirs = pair = self.pair(Shape())
        floor, run = ours.floor(ours.add_results(rows)), ours.decide(rows)
        yield line(f"{rows:,} rows in 1,000 families", [run], "the floor", [floor])
        yield line(f"The same in {RELEASED}", [theirs.night(rows)], "the floor", [floor])
        yield line(
            "`verify` of that ledger", [ours.command("verify", expect="agree")], "its run", [run]
        )
        yield self.beside_release(
            "100 rows appended to that file", pair, lambda one: one.append(100)
        )

    def alone(self, rows: int) -> Iterator[str]:
        ours, _ = self.pair(Shape())
        floor = ours.floor(ours.add_results(rows))
        yield line(f"{rows:,} rows in 1,000 families", [ours.decide(rows)], "the floor", [floor])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=100_000, help="rows in the large night")
    parser.add_argument("--rounds", type=int, default=3, help="short runs to take each median of")
    parser.add_argument("--only", type=int, help="measure only a night of so many rows")
    options = parser.parse_args()
    print(HEADER)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        study = Study(folder, this_checkout(), release(folder / "release"), options.rounds)
        usual = study.small_nights(), study.large_night(options.rows)
        for part in [study.alone(options.only)] if options.only else usual:
            for text in part:
                print(text, flush=True)


if __name__ == "__main__":
    main()
