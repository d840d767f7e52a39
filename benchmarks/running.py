"""Wins, false ships, traffic and stated chances, measured through the engine of a nightly run.

python -m benchmarks.running --asos FILE --out benchmarks/running.md
"""

import argparse
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.extending import engine
from benchmarks.extending.calibration import BANDS
from benchmarks.extending.families import Family, asos_bridges
from benchmarks.extending.settings import (
    ASOS_SERIES,
    FRESH_SETTINGS,
    MIXED,
    NOTHING,
    SETTINGS,
    TEAMS,
)
from benchmarks.papers.page import blocks, table
from fdrcore import StepDownInvesting
from fdrcore.performance import ratio_of_means
from fdrcore.runs import Fates, Runs, uncorrected, watch
from fdrcore.trials import generator_for
from fdrcore.validation import Floats

_HEADER = ["Histories", "False ships", "At p ≤ 0.05", "Real wins", "Traffic"]
_HEADER += ["Fast simulation", "Ships that differ"]


class Measured(NamedTuple):
    """Each of the first three holds `_sums`, by history."""

    engine: Floats
    fast: Floats
    uncorrected: Floats
    differing: int
    chances: Floats
    """For each advice to extend: its chance, and whether the experiment shipped."""

    def cells(self) -> list[str]:
        histories = np.ones(len(self.engine))

        def figures(sums: Floats) -> list[tuple[float, float]]:
            wholes = histories, *self.uncorrected.T[1:3]
            return [
                ratio_of_means(part, whole) for part, whole in zip(sums.T[:3], wholes, strict=True)
            ]

        false, wins, traffic = figures(self.engine)
        fast = zip(figures(self.fast), (3, 2, 2), strict=True)
        return [
            str(len(histories)),
            "{:.3f} ± {:.3f}".format(*false),
            f"{self.uncorrected[:, 0].mean():.2f}",
            *("" if math.isnan(x[0]) else "{:.2f} ± {:.2f}".format(*x) for x in (wins, traffic)),
            ", ".join(f"{x:.{decimals}f}" for (x, _), decimals in fast if not math.isnan(x)),
            f"{self.differing} of {self.engine[:, 3].sum():,.0f}",
        ]

    def calibration(self) -> Iterator[str]:
        stated, shipped = self.chances.T
        bands = np.digitize(stated, BANDS[1:-1])
        for among in (bands == band for band in range(len(BANDS) - 1)):
            if among.any():
                share = shipped[among].mean()
                error = math.sqrt(share * (1 - share) / among.sum())
                yield f"{stated[among].mean():.0%}, {share:.0%} ± {100 * error:.0f}"
            else:
                yield ""


def measure(family: Family, histories: int) -> Measured:
    sums, chances, differing = [], [], 0
    for trial in range(histories):
        runs = family(generator_for(0, trial))
        fates, extensions = engine.follow(runs, family.margin)
        fast, _ = watch(StepDownInvesting(max_p=0.025), runs)
        sums.append([_sums(runs, each) for each in (fates, fast, uncorrected(runs, 0.05))])
        chances += [(chance, fates.shipped[index]) for index, chance in extensions]
        differing += int((fates.shipped != fast.shipped).sum())
    return Measured(*np.array(sums).swapaxes(0, 1), differing, np.array(chances).reshape(-1, 2))


def _sums(runs: Runs, fates: Fates) -> list[float]:
    """Return the false share of the ships, the real wins, the traffic and the ships."""
    is_good = runs.effects[np.arange(len(fates.arm)), fates.arm] > 0
    ships, wins = fates.shipped.sum(), (fates.shipped & is_good).sum()
    return [(ships - wins) / max(ships, 1), wins, runs.users[fates.days - 1].sum(), ships]


def page(years: int, asos: Path | None) -> str:
    def rows(found: dict[str, Measured]) -> Iterator[list[str]]:
        return ([label, *measured.cells()] for label, measured in found.items())

    def changed(changes: dict[str, dict[str, object]]) -> dict[str, Measured]:
        return {
            label: measure(replace(MIXED, **change), years) for label, change in changes.items()
        }

    usual = {label: measure(family, 2 * years) for label, family in SETTINGS.items()}
    usual |= {label: measure(family, years) for label, family in FRESH_SETTINGS.items()}
    others = changed({"The first, with three treatments": {"arms": 3}})
    others["Nothing is real, for 30 days"] = measure(replace(NOTHING, nights=30), 25 * years)
    harder = {f"A guardrail margin of {size} standard errors": {"margin": size} for size in (3, 2)}
    harder |= {"A ramp": {"traffic": "ramp"}, "Returning users": {"traffic": "returning"}}
    hard = changed(harder)
    for which, kept in list(ASOS_SERIES.items())[:2] if asos else ():
        bridges = asos_bridges(asos, MIXED.plan.last_day, *kept)
        label = f"Noise from {len(bridges[0])} ASOS series {which}"
        hard[label] = measure(replace(MIXED, bridges=bridges), 3 * years)
    teams = {
        label: {"team": team} for label, team in TEAMS.items() if team and "Never" not in label
    }
    return blocks(
        "# Running experiments, through the engine",
        "This page takes the made-up families of [the fast simulation](extending/README.md) "
        "through the engine of a nightly run, at its default settings. Each day's figures become "
        "facts, teams follow the advice in their experiments' standings, and the family takes a "
        "turn every night. Only the reading of files and the databases are left out. "
        "`python -m benchmarks.running --asos FILE --out PAGE` writes it, with fixed seeds.",
        "A history is a year in which one 14-day test starts each day. Wins and traffic are ratios "
        "to those of running each test for 14 days and shipping at p ≤ 0.05, and a figure after ± "
        "is one standard error. *Fast simulation* gives that page's false ships, wins and traffic "
        "on these same histories. The last column counts the experiments that only one of the two "
        "ships, beside the engine's ships. Where that is near 0, the other page's more precise "
        "figures hold for the engine too.",
        "## Beside p ≤ 0.05",
        table(["True effects", *_HEADER], rows(usual | others)),
        "With three treatments the engine takes more traffic. Once one arm has rung its alarm, the "
        "advice is `stop_harm`, and these teams run the other arms on to the next checkpoint.",
        "## Guardrails, ramps and real noise",
        "These have the first setting's effects.",
        table(["Experiments have", *_HEADER], rows(hard)),
        "**On noise from ASOS the bound does not hold.** Those series wander further than their "
        "standard errors allow, so a single look's p-value is not valid. Both the engine and the "
        "fast simulation have the guard against jumps, and only the engine has the alarm for harm.",
        "## Teams that ignore the advice",
        table(["Teams", *_HEADER], rows(changed(teams))),
        "## The chance of shipping",
        "Each pair is the mean chance that came with the advice `extend`, and the share of those "
        "experiments that shipped. All are counted, also those of a family's first two months, "
        "before it has the 50 decided claims to which its own prior is fitted.",
        table(
            ["True effects", *(f"Stated {low:.0%} to {high:.0%}" for low, high in pairwise(BANDS))],
            ([label, *measured.calibration()] for label, measured in usual.items()),
        ),
    )


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.running", description=__doc__)
    parser.add_argument("--out", type=Path, required=True, help="the page to write")
    parser.add_argument("--asos", type=Path, help="the ASOS snapshots, as CSV")
    parser.add_argument("--years", type=int, default=4, help="for a row; some take a multiple")
    options = parser.parse_args(argv)
    options.out.write_text(page(options.years, options.asos) + "\n", "utf-8")


if __name__ == "__main__":
    main()
