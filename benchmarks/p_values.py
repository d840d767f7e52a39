"""How often tests on summary statistics reject in A/A experiments, and their power."""

import argparse
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy import stats

from benchmarks.papers.page import blocks, table
from fdrcore.performance import Estimate
from fdrcore.summary_tests import from_means, from_rates
from fdrcore.two_sample import compare_means, compare_rates
from fdrcore.validation import Floats

_PAGE = Path(__file__).with_suffix(".md")
_LEVELS = (0.001, 0.0001)
_SIDES = ("two-sided", "greater", "less")
_CHUNK = 2000


@dataclass(frozen=True)
class Outcomes:
    """Experiments that could be significant, as a test's arguments, with the chance of each."""

    arguments: list[tuple[tuple[float, float], ...]]
    chances: Floats
    trials: float
    """Infinite where the outcomes were enumerated, not drawn."""

    def rejections(self, test: Callable[..., Sequence[float]], side: str) -> list[Estimate]:
        """Return the chance of rejecting at each level."""
        p = np.array([test(*arguments, side)[0] for arguments in self.arguments])
        shares = [min(1.0, float(self.chances[p <= level].sum())) for level in _LEVELS]
        return [Estimate(x, math.sqrt(x * (1 - x) / self.trials)) for x in shares]


@dataclass(frozen=True)
class Conversion:
    users: tuple[int, int]
    rate: float

    def __str__(self) -> str:
        return f"Conversion {self.rate:.1%}"

    def outcomes(self, shift: float, trials: int, chance: np.random.Generator) -> Outcomes:
        rates = self.rate, _shifted(self.rate, self.rate * (1 - self.rate), self.users, shift)
        arms = [stats.binom(n, rate) for n, rate in zip(self.users, rates, strict=True)]
        counts = [np.arange(arm.ppf(1e-11), arm.isf(1e-11) + 1) for arm in arms]
        chances = np.outer(arms[0].pmf(counts[0]), arms[1].pmf(counts[1])).ravel()
        pairs = [(self.users, (x, y)) for x in counts[0].tolist() for y in counts[1].tolist()]
        return Outcomes(pairs, chances, math.inf)


@dataclass(frozen=True)
class Revenue:
    users: tuple[int, int]
    rate: float
    sigma: float

    def __str__(self) -> str:
        return f"Revenue, {self.rate:.1%} buy, σ {self.sigma:g}"

    def outcomes(self, shift: float, trials: int, chance: np.random.Generator) -> Outcomes:
        variance = self.rate * (math.exp(self.sigma**2) - self.rate)  # In average purchases.
        rates = self.rate, _shifted(self.rate, variance, self.users, shift)
        arms = [
            np.hstack([self._arm(n, rate, chance) for _ in range(0, trials, _CHUNK)])
            for n, rate in zip(self.users, rates, strict=True)
        ]
        return _drawn(self.users, *np.swapaxes(arms, 0, 1))

    def _arm(self, users: int, rate: float, chance: np.random.Generator) -> Floats:
        buyers = chance.binomial(users, rate, _CHUNK)
        # A last 0 gives arms with no buyer somewhere to start.
        spent = np.exp(self.sigma * chance.standard_normal(buyers.sum() + 1, np.float32))
        spent[-1] = 0
        starts = np.cumsum(buyers) - buyers
        total, squares = (
            np.where(buyers > 0, np.add.reduceat(x, starts), 0).astype(np.float64)
            for x in (spent, spent**2)
        )
        return np.array([total / users, (squares - total**2 / users) / (users - 1)])


@dataclass(frozen=True)
class Normal:
    users: tuple[int, int]
    variance: float
    """Of the treatment; the control's is 1."""

    def __str__(self) -> str:
        return f"Normal, small arm's variance × {self.variance:g}"

    def outcomes(self, shift: float, trials: int, chance: np.random.Generator) -> Outcomes:
        users, variances = np.array(self.users)[:, None], np.array([[1], [self.variance]])
        means = chance.normal(0, np.sqrt(variances / users), (2, trials))
        means[1] += shift * math.sqrt(np.sum(variances / users))
        spreads = variances * chance.chisquare(users - 1, (2, trials)) / (users - 1)
        return _drawn(self.users, means, spreads)


Setting = Conversion | Revenue | Normal

SETTINGS: tuple[Setting, ...] = (
    Conversion((9000, 1000), 0.01),
    Conversion((19_000, 1000), 0.005),
    Revenue((18_000, 2000), 0.03, 1.2),
    Revenue((90_000, 10_000), 0.01, 1.0),
    Revenue((19_000, 1000), 0.02, 1.5),
    Normal((18_000, 2000), 2.0),
)
EDGES: tuple[Setting, ...] = (
    Conversion((5500, 4500), 0.01),
    Revenue((5500, 4500), 0.03, 1.2),
    Revenue((6000, 4000), 0.03, 1.2),
    Revenue((19_000, 1000), 0.01, 0.3),
    Revenue((19_000, 1000), 0.01, 0.0),
    Normal((18_000, 2000), 0.5),
)


def _shifted(rate: float, variance: float, users: tuple[int, int], shift: float) -> float:
    """Move a rate by `shift` standard errors of an A/A test, but down by no more than 90%."""
    return max(rate / 10, rate + shift * math.sqrt(variance * (1 / users[0] + 1 / users[1])))


def _drawn(users: tuple[int, int], means: Floats, variances: Floats) -> Outcomes:
    # No test here gives p <= 0.001 unless Welch's statistic is above 3, so the rest are skipped.
    errors = np.sqrt(variances[0] / users[0] + variances[1] / users[1])
    kept = np.abs(means[1] - means[0]) > 3 * errors
    pairs = zip(means.T[kept].tolist(), variances.T[kept].tolist(), strict=True)
    arguments = [(users, tuple(mean), tuple(variance)) for mean, variance in pairs]
    return Outcomes(arguments, np.full(len(arguments), 1 / len(kept)), len(kept))


def _tests(setting: Setting) -> tuple[Callable[..., Sequence[float]], ...]:
    rates = isinstance(setting, Conversion)
    return (compare_rates, from_rates) if rates else (compare_means, from_means)


def _label(setting: Setting) -> str:
    return f"{setting}; {setting.users[0]:,} to {setting.users[1]:,}"


def _cell(estimate: Estimate, unit: float = 1.0, digits: int = 2) -> str:
    if 0 < estimate.error / unit < 10**-digits / 2:
        digits += 1
    value, error = (f"{x / unit:.{digits}f}" for x in estimate)
    return f"{value} ± {error}" if estimate.error else value


def error_rates(settings: Sequence[Setting], trials: int, chance: np.random.Generator) -> str:
    rows = []
    for setting in settings:
        outcomes, (plain, chosen) = setting.outcomes(0, trials, chance), _tests(setting)
        columns = [outcomes.rejections(plain, "two-sided")]
        columns += [outcomes.rejections(chosen, side) for side in _SIDES]
        for i, level in enumerate(_LEVELS):
            cells = [_cell(column[i], level) for column in columns]
            rows.append(["" if i else _label(setting), f"{level:g}", *cells])
    return table(["A/A test", "Level", "Plain", "Chosen", "Chosen, greater", "Chosen, less"], rows)


def power(settings: Sequence[Setting], trials: int, chance: np.random.Generator) -> str:
    rows = []
    for setting in settings:
        row = [_label(setting)]
        for shift in (4, -4):
            outcomes = setting.outcomes(shift, trials, chance)
            row += [_cell(outcomes.rejections(x, "two-sided")[0], 1, 3) for x in _tests(setting)]
        rows.append(row)
    return table(["Setting", "Rise, plain", "Rise, chosen", "Fall, plain", "Fall, chosen"], rows)


def page(trials: int) -> str:
    chance, power_trials = np.random.default_rng(2024), max(_CHUNK, trials // 100)
    return blocks(
        "# p-values benchmark",
        "How the tests of [p-values from summary statistics](../docs/methods.md) behave far out "
        "in the "
        "tail. *Plain* is the z-test for conversions and Welch's test for means. *Chosen* is the "
        "test that fdrflow picks for the split. Both are two-sided unless a column says otherwise.",
        "`python -m benchmarks.p_values` writes this page. The seed is fixed, so with NumPy "
        f"{np.__version__} the figures do not depend on the hardware. The treatment is the smaller "
        "arm. In the revenue settings a share of users buy, and each spends a log-normal amount "
        "with the σ shown. A figure after ± is one standard error. The conversion figures have "
        "none, because they add up the chances of all outcomes but the rarest 1 in 10 billion.",
        "## False alarms",
        "How often an experiment with no effect has p at or below the level, as a multiple of that "
        "level. A valid test gives at most 1. Each simulated setting has "
        f"{trials:,} trials, and a bare 0.00 there means that none was rejected.",
        error_rates(SETTINGS, trials, chance),
        "## At the edges",
        "The same measure where the choice is weakest: at 55:45, which is the most uneven split "
        "that keeps the plain tests; just beyond it; with only ten buyers expected in the small "
        "arm, who all spend much the same; and with less variance in the small arm.",
        error_rates(EDGES, trials, chance),
        "## Power",
        "How often p is at most 0.001 when the treatment's true mean is four standard errors above "
        "or below the control's. For conversions and revenue it is the share who buy that changes, "
        "and a fall stops at 90%. Where the plain test gives too many false alarms, part of its "
        f"power comes from the same fault. Each simulated figure has {power_trials:,} trials.",
        power((*SETTINGS, EDGES[2], EDGES[-1]), power_trials, chance),
    )


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=2_000_000)
    parser.add_argument("--out", type=Path, default=_PAGE)
    options = parser.parse_args(argv)
    options.out.write_text(page(options.trials) + "\n", encoding="utf-8")


if __name__ == "__main__":
    main()
