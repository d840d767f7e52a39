"""How close the adjusted sum of shipped effects comes to their true sum."""

import argparse
import math
import platform
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import special

from benchmarks.papers.page import blocks, table
from fdrcore.shrinkage import FEWEST_RESULTS, adjust_effects, false_wins_from_p_values
from fdrcore.validation import Floats

Truths = Callable[[np.random.Generator, int], Floats]

_PAGE = Path(__file__).with_suffix(".md")
_SHIP_AT, _WIN_AT = 0.003, 0.05
_SIZES = (1000, 200, 50, FEWEST_RESULTS)
_NOTHING = "No effect at all"
SETTINGS: dict[str, Truths] = {
    "10% are 2.8, the rest 0": lambda r, n: 2.8 * (r.random(n) < 0.1),
    "30% are normal with deviation 1.8": lambda r, n: r.normal(0, 1.8, n) * (r.random(n) < 0.3),
    "Normal with deviation 1.5": lambda r, n: r.normal(0, 1.5, n),
    "0.6 times a t on 3 degrees of freedom": lambda r, n: 0.6 * r.standard_t(3, n),
    "5% are 2.5, 20% are −2.5": lambda r, n: r.choice([2.5, -2.5, 0], n, p=[0.05, 0.2, 0.75]),
    _NOTHING: lambda r, n: np.zeros(n),
}


class Trials(NamedTuple):
    """Each field has a value for each simulated history."""

    shipped: Floats
    truth: Floats
    measured: Floats
    james_stein: Floats
    adjusted: Floats
    low: Floats
    high: Floats
    wins: Floats
    false: Floats
    false_by_prior: Floats
    false_by_p: Floats


def james_stein(effects: Floats, errors: Floats) -> Floats:
    """Shrink towards the mean, under a normal prior that is fitted by its moments."""
    variance = max(0.0, effects.var(ddof=1) - np.mean(errors**2))
    return effects.mean() + variance / (variance + errors**2) * (effects - effects.mean())


def _history(truths: Floats, chance: np.random.Generator) -> tuple[Floats, Floats, Floats]:
    errors = chance.lognormal(0, 0.3, len(truths))
    effects = chance.normal(truths, errors)
    return effects, errors, 2 * special.ndtr(-np.abs(effects) / errors)


def simulate(draw: Truths, size: int, trials: int, chance: np.random.Generator) -> Trials:
    rows = []
    for _ in range(trials):
        truths = draw(chance, size)
        effects, errors, p = _history(truths, chance)
        shipped, wins = ((p <= level) & (effects > 0) for level in (_SHIP_AT, _WIN_AT))
        fit, by_p = adjust_effects(effects, p), false_wins_from_p_values(p, _WIN_AT)
        assert fit is not None and by_p is not None
        total = fit.total(shipped)
        sums = (x[shipped].sum() for x in (truths, effects, james_stein(effects, errors)))
        # Half of the changes with no effect look like wins, and half like losses.
        false = np.sum(truths[wins] <= 0), fit.total(wins).false, by_p / 2
        rows.append(
            (total.results, *sums, total.adjusted, total.low, total.high, wins.sum(), *false)
        )
    return Trials(*np.transpose(rows))


def ratio_of(top: Floats, bottom: Floats) -> str:
    """Give the ratio of two sums over the trials, with its standard error by the delta method."""
    if not bottom.sum():
        return "–"
    ratio = top.sum() / bottom.sum()
    return f"{ratio:.3f} ± {math.sqrt(np.sum((top - ratio * bottom) ** 2)) / bottom.sum():.3f}"


def mean_of(values: Floats) -> str:
    return f"{values.mean():.2f} ± {values.std(ddof=1) / math.sqrt(len(values)):.2f}"


def _sums(run: Trials) -> list[str]:
    return [ratio_of(x, run.truth) for x in (run.measured, run.james_stein, run.adjusted)]


def _coverage(run: Trials) -> list[str]:
    any_shipped = run.shipped > 0
    covered = any_shipped & (run.low <= run.truth) & (run.truth <= run.high)
    return [ratio_of(covered, any_shipped), ratio_of((run.high - run.low) / 2, run.measured)]


def _false_wins(run: Trials) -> list[str]:
    return [mean_of(x) for x in (run.wins, run.false, run.false_by_prior, run.false_by_p)]


def _seconds(size: int, chance: np.random.Generator) -> float:
    effects, _, p = _history(chance.normal(0, 1.5, size), chance)
    times = []
    for _ in range(3):
        start = time.process_time()
        fit = adjust_effects(effects, p)
        assert fit is not None
        fit.total(p <= _SHIP_AT)
        times.append(time.process_time() - start)
    return min(times)


def page(trials: int, timed: int) -> str:
    chance = np.random.default_rng(2024)
    runs = {
        (size, name): simulate(draw, size, trials, chance)
        for size in _SIZES
        for name, draw in SETTINGS.items()
    }

    def rows(cells: Callable[[Trials], list[str]], sizes: Sequence[int]) -> list[list[str]]:
        return [[name, f"{n:,}", *cells(runs[n, name])] for n in sizes for name in SETTINGS]

    first, nothing = ["True effects", "Results"], runs[200, _NOTHING]
    small, large = _seconds(timed, chance), _seconds(10 * timed, chance)
    return blocks(
        "# Impact benchmark",
        "How well the [adjusted effects](../docs/impact.md) recover what shipped changes are "
        "worth.",
        "`python -m benchmarks.impact` writes this page. The seed is fixed, so with NumPy "
        f"{np.__version__} only the last section depends on the hardware. Each row has {trials:,} "
        "simulated histories of one metric. Standard errors are log-normal with median 1 and σ "
        f"0.3, and a change ships if its effect is positive with a two-sided p ≤ {_SHIP_AT}. A "
        "figure after ± is one standard error. The method's constants were chosen on these same "
        "settings, with another seed.",
        "## The sum of the shipped effects",
        "The estimated sum over the true sum, each added up over all the histories, so 1 is right "
        "on average. One history can be much further off, which is what the interval is for. "
        "James-Stein shrinks towards the mean under a normal prior, fitted by its moments.",
        table(
            [*first, "As measured", "James-Stein", "Adjusted"],
            [row for row in rows(_sums, _SIZES) if row[0] != _NOTHING],
        ),
        "With no effect at all the true sum is 0. With 200 results, the adjusted sum is then "
        f"{ratio_of(nothing.adjusted, nothing.measured)} of the measured one, and James-Stein's is "
        f"{ratio_of(nothing.james_stein, nothing.measured)}.",
        "## The interval for the sum",
        "How often the 95% interval contains the true sum, among the histories that shipped "
        "anything, and how far it reaches to each side as a share of the measured sum.",
        table([*first, "Coverage", "Reach"], rows(_coverage, _SIZES)),
        "## False wins",
        f"A win here is a positive effect with p ≤ {_WIN_AT}, uncorrected. It is false if the true "
        "effect is 0 or negative. The figures are means for one history. The estimate from "
        "p-values alone knows no direction, so it is halved to count only the positive side.",
        table(
            [*first, "Wins", "False", "By the fitted prior", "By p-values alone"],
            rows(_false_wins, (200, 50)),
        ),
        "## Time",
        f"Adjusting {10 * timed:,} results and adding up the shipped ones takes "
        f"{large / small:.1f} times as long as for {timed:,}, which took {small:.2f} seconds of "
        f"one core's time ({platform.machine()}, Python {platform.python_version()}).",
    )


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=2000)
    parser.add_argument("--timed", type=int, default=100_000, help="How many results to time.")
    parser.add_argument("--out", type=Path, default=_PAGE)
    options = parser.parse_args(argv)
    options.out.write_text(page(options.trials, options.timed) + "\n", encoding="utf-8")


if __name__ == "__main__":
    main()
