"""Run with `python -m benchmarks.faults`. It ends with status 1 if any history differs."""

import argparse
import sys
import time
from collections.abc import Sequence
from itertools import count
from pathlib import Path

from benchmarks.faults import page
from benchmarks.faults.campaign import campaign
from benchmarks.faults.history import NIGHTS


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.faults", description=__doc__)
    parser.add_argument("--faults", type=int, default=10_000, help="go on until so many have fired")
    parser.add_argument("--seeds", type=int, nargs="+", help="play these histories instead")
    parser.add_argument("--nights", type=int, default=NIGHTS, help="in each history")
    parser.add_argument("--out", type=Path, help="write the page here, if no history differs")
    options = parser.parse_args(argv)
    started, differing = time.monotonic(), []
    with campaign() as running:
        for seed in options.seeds or count():
            if difference := running.play(seed, options.nights):
                differing.append(seed)
                print(f"Seed {seed} differs from the model:\n{difference}", flush=True)
            seconds = time.monotonic() - started
            print(f"Seed {seed}: {running.faults:,} faults in {seconds:.0f} s", file=sys.stderr)
            if not options.seeds and running.faults >= options.faults:
                break
    print(*page.tables(running.tallies), f"Seeds that differ: {differing or 'none'}", sep="\n\n")
    if options.out and not differing:
        options.out.write_text(page.text(running.tallies), encoding="utf-8")
    return 1 if differing else 0


if __name__ == "__main__":
    sys.exit(main())
