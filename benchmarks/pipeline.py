"""What a night costs, beside release 0.1.0 and beside a bare import, read and insert.

Run it as `python -m benchmarks.pipeline`. It prints the table of docs/benchmarks/pipeline.md, and
with --write puts it into that page.
"""

import argparse
import re
import statistics
import tempfile
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from benchmarks.nights import ROOT, Company, Cost, Program, Shape, release, this_checkout

PAGE = ROOT / "docs" / "benchmarks" / "pipeline.md"
HEADER = (
    "| What runs | Time | Memory | Compared with | Its time | Its memory | Ratio | Ratio of CPU |\n"
    "|---|--:|--:|---|--:|--:|--:|--:|"
)
RELEASED = "release 0.1.0"
LISTING, LISTED = ("decisions", "--format", "csv"), "`decisions --format csv`"
SMALL = Shape(families=20, procedure="batch-bh")
USUAL = Shape()
SHAPES = {
    "over 100 days": USUAL,
    "on one day": Shape(days=1),
    "over 100 days, bare columns": Shape(real_share=0.2, procedure="batch-bh", bare=True),
}
LIMIT = 10_000_000
STATUS_NEEDS = "numpy, pydantic, sqlmodel, typer"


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

    def company(self, program: Program, shape: Shape) -> Company:
        return Company(Path(tempfile.mkdtemp(dir=self.folder)), program, shape)

    def in_turn(
        self, pair: Sequence[Company], work: Callable[[Company], Cost], times: int = 1
    ) -> tuple[list[Cost], list[Cost]]:
        costs = [(work(pair[0]), work(pair[1])) for _ in range(times * self.rounds)]
        return [one for one, _ in costs], [other for _, other in costs]

    def beside_release(
        self, what: str, pair: Sequence[Company], work: Callable[[Company], Cost], times: int = 1
    ) -> str:
        ours, theirs = self.in_turn(pair, work, times)
        return line(what, ours, RELEASED, theirs)

    def quiet_nights(self) -> Iterator[str]:
        pair = [self.company(program, SMALL) for program in (self.ours, self.released)]
        for company in pair:
            company.night(2_000)
            company.command("run")  # Prefect creates its own database.
        for what, args in (
            ("Nothing new, `--direct`", ("run", "--direct")),
            ("Nothing new, under Prefect", ("run",)),
        ):
            yield self.beside_release(what, pair, lambda one, args=args: one.command(*args))
        yield self.beside_release("20 new rows", pair, lambda one: one.night(20, days=1))
        rounds = [
            (*map(_status, pair), pair[0].importing(STATUS_NEEDS)) for _ in range(5 * self.rounds)
        ]
        ours, theirs, imports = zip(*rounds, strict=True)
        yield line("`status`, 20 families", ours, RELEASED, theirs)
        yield line("Only importing its libraries", imports, f"`status` in {RELEASED}", theirs)

    def large_runs(self, rows: int) -> Iterator[str]:
        for spread, shape in SHAPES.items():
            floors, ours, theirs = [], [], []
            for _ in range(self.rounds):
                pair = [self.company(program, shape) for program in (self.ours, self.released)]
                floors.append(pair[0].floor(pair[0].add_results(rows)))
                ours.append(pair[0].decide(rows))
                theirs.append(pair[1].night(rows))
            yield line(f"{rows:,} rows {spread}", ours, "the floor", floors)
            yield line(f"The same in {RELEASED}", theirs, "the floor", floors)
            if shape is USUAL:
                usual, usual_costs = pair, ours
        yield self.beside_release("`status`, 1,000 families", usual, _status, times=3)
        yield from self.ten_times_as_many(rows, usual[0], usual_costs)

    def ten_times_as_many(self, rows: int, small: Company, costs: list[Cost]) -> Iterator[str]:
        large = self.company(self.ours, USUAL)
        first = large.night(10 * rows)
        yield line(f"{10 * rows:,} rows over 100 days", [first], f"{rows:,} rows", costs)
        ours, theirs = self.in_turn([large, small], lambda one: one.night(rows // 100, days=1))
        yield line(f"{rows // 100:,} rows on that ledger", ours, f"on one of {rows:,}", theirs)
        yield from self.reading_it_all(large)
        over = self.company(self.ours, Shape(bare=True))
        over.add_copies(LIMIT // 100, copies=101)
        refusal = over.command("run", "--direct", expect="`rows` under [limits]", status=1)
        yield line(
            f"Refusing {LIMIT * 1.01:,.0f} rows", [refusal], f"deciding {10 * rows:,}", [first]
        )

    def reading_it_all(self, large: Company) -> Iterator[str]:
        listed = large.command(*LISTING)
        for what, cost in (
            ("`verify` on that ledger", large.command("verify", expect="agree")),
            ("`report` on that ledger", large.command("report", "--out", "report.html")),
            ("Opening that report in Chromium", large.open_report()),
        ):
            yield line(what, [cost], LISTED, [listed])

    def impact(self, rows: int) -> Iterator[str]:
        for families, named in ((1, "one family"), (1_000, "1,000 families")):
            company = self.company(self.ours, Shape(families=families))
            company.night(rows)
            costs = [
                (company.command("impact", expect="family-0"), company.command(*LISTING))
                for _ in range(self.rounds)
            ]
            ours, theirs = zip(*costs, strict=True)
            yield line(f"`impact`, {rows:,} results in {named}", ours, LISTED, theirs)


def _status(company: Company) -> Cost:
    return company.command("status", expect="family-19")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=100_000, help="rows in a large run")
    parser.add_argument("--rounds", type=int, default=3, help="runs to take each median of")
    parser.add_argument("--write", action="store_true", help="replace the page's table")
    options = parser.parse_args()
    if options.rounds < 1 or not 1_000 <= options.rows <= 100_000:
        parser.error("--rounds must be 1 or more, and --rows from 1,000 to 100,000")
    lines = [HEADER]
    print(HEADER)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        study = Study(folder, this_checkout(), release(folder / "release"), options.rounds)
        for part in (
            study.quiet_nights(),
            study.large_runs(options.rows),
            study.impact(options.rows),
        ):
            for text in part:
                print(text, flush=True)
                lines.append(text)
    if options.write:
        table = "\n".join(lines) + "\n"
        PAGE.write_text(re.sub(r"(?m)^\| What runs .*\n(\|.*\n)+", table, PAGE.read_text()))


if __name__ == "__main__":
    main()
