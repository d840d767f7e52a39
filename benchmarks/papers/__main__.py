"""Rerun the source papers' experiments through fdrcore, and write README.md with its plots."""

import argparse
import os
import platform
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks.papers import (
    ar_database,
    ar_tables,
    fs_figure,
    jm_figure,
    jm_table,
    page,
    z_figures,
    z_monotonicity,
)

# Each has TRIALS, `simulate(rng, trials)` and `describe(results, trials, plot_folder)`.
SECTIONS = {
    "z-figures": z_figures,
    "z-monotonicity": z_monotonicity,
    "jm-figure": jm_figure,
    "jm-table": jm_table,
    "fs-figure": fs_figure,
    "ar-tables": ar_tables,
    "ar-database": ar_database,
}
MANUAL = Path(__file__).parent
SEED = 0


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.papers", description=__doc__)
    parser.add_argument(
        "sections",
        nargs="*",
        metavar="SECTION",
        help=f"rerun only these, and keep the rest of the page: {', '.join(SECTIONS)}",
    )
    parser.add_argument("--quick", action="store_true", help="a hundredth of the trials")
    parser.add_argument(
        "--out",
        type=Path,
        help="the folder to write to (default: benchmarks/papers, or a temporary one with --quick)",
    )
    options = parser.parse_args(arguments)
    if unknown := [name for name in options.sections if name not in SECTIONS]:
        parser.error(f"unknown section {unknown[0]!r}; choose from {', '.join(SECTIONS)}")
    folder = options.out or (Path(tempfile.mkdtemp()) if options.quick else MANUAL)
    plots = folder / "figures"
    plots.mkdir(parents=True, exist_ok=True)

    for name in options.sections or SECTIONS:
        section = SECTIONS[name]
        trials = max(section.TRIALS // 100, 2) if options.quick else section.TRIALS
        print(f"{name}: {trials:,} trials", file=sys.stderr)
        start = time.process_time()
        results = section.simulate(np.random.default_rng(SEED), trials)
        text = section.describe(results, trials, plots)
        footer = (
            f"`python -m benchmarks.papers {name}{' --quick' if options.quick else ''}` took "
            f"{time.process_time() - start:.0f} CPU-seconds on one of {os.cpu_count()} "
            f"{platform.machine()} cores, with Python {platform.python_version()}."
        )
        page.update(folder / "README.md", name, page.blocks(text, footer), order=list(SECTIONS))
    print(folder / "README.md")


if __name__ == "__main__":
    main()
