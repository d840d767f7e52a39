"""JM's table 1: LORD with the stopping rule of equation 44."""

from itertools import product
from pathlib import Path

import numpy as np

import fdrcore
from benchmarks.papers import page
from benchmarks.papers.trials import ALPHA, Flags, Floats, mean, z_tests

TRIALS = 5000

_TESTS = 1000
_SHARES = (0.005, 0.01, 0.02, 0.03, 0.04)
_TOLERANCE = 0.15
_PRINTED = {
    "FDX": (0.028, 0.004, 0.000, 0.000, 0.000),
    "FDR": (0.006, 0.005, 0.005, 0.005, 0.005),
    "Power": (0.666, 0.699, 0.679, 0.658, 0.639),
}
_READINGS = ("Example 6.2 as written", "`lord-fdx`", "Example 6.2 with no stop")


def _decide(p: Floats) -> tuple[Flags, Flags, Flags]:
    """Return the discoveries of each reading."""
    w0 = (_TOLERANCE - ALPHA) / 2
    lord = fdrcore.create("lord-3", alpha=w0 + ALPHA, w0=w0, b0=ALPHA).test(p)
    lost = np.where(lord.rejected, 0, lord.levels)
    limit = (_TOLERANCE - ALPHA) / (2 * (1 - ALPHA))
    running = np.logical_and.accumulate(lord.levels + np.cumsum(lost) - lost <= limit)
    return lord.rejected & running, fdrcore.create("lord-fdx").test(p).rejected, lord.rejected


def simulate(rng: np.random.Generator, trials: int) -> Floats:
    """Return each trial's results, by measure, reading, share and trial."""
    results = np.empty((len(_PRINTED), len(_READINGS), len(_SHARES), trials))
    for (j, share), trial in product(enumerate(_SHARES), range(trials)):
        real = np.arange(_TESTS) < round(share * _TESTS)
        for i, rejected in enumerate(_decide(z_tests(rng, 3.0 * real, two_sided=False))):
            fdp = np.cumsum(rejected & ~real) / np.maximum(np.cumsum(rejected), 1)
            results[:, i, j, trial] = fdp.max() >= _TOLERANCE, fdp[-1], rejected[real].mean()
    return results


def describe(results: Floats, trials: int, folder: Path) -> str:
    estimates = mean(results)
    rows = []
    for m, (measure, printed) in enumerate(_PRINTED.items()):
        rows.append([measure, "The paper", *(f"{value:.3f}" for value in printed)])
        rows += [
            ["", reading, *(estimates[m][i][j].text() for j in range(len(_SHARES)))]
            for i, reading in enumerate(_READINGS)
        ]
    fdx, fdr, power = estimates.value[:, 0]
    gap = np.abs(power - _PRINTED["Power"]).max()
    return page.blocks(
        "## JM, table 1",
        f"{_TESTS:,} one-sided z-tests, with the real effects, of size 3, first. Alpha is {ALPHA}, "
        f"and the FDX is the chance that the share of false discoveries ever reaches {_TOLERANCE}. "
        f"{trials:,} trials; the paper has 30,000.",
        "`lord-fdx` runs at its largest tolerance, 0.145, since [the paper's 0.15 is "
        "refused](../../fdrcore/investing/README.md#the-tolerance-of-lord-fdx). The example as "
        "written is `lord-3` "
        "with w0 = b0 = 0.05, cut off by equation 44. The same rule with no stop, which has no "
        "FDX guarantee, shows what the stop costs.",
        page.table(["Measure", "Rule", *(f"π₁ = {share}" for share in _SHARES)], rows),
        page.claims(
            page.Claim(
                "The rule keeps the FDX and the FDR under alpha",
                "Both at most 0.05, as written",
                f"At most {fdx.max():.3f} and {fdr.max():.3f}",
                max(fdx.max(), fdr.max()) <= ALPHA,
            ),
            page.Claim(
                "Its power is 0.64 to 0.70",
                "Within 0.02 of each printed figure, as written",
                f"{power.min():.2f} to {power.max():.2f}; off by up to {gap:.2f}",
                gap <= 0.02,
            ),
        ),
    )
