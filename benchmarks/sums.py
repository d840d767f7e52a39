"""A/A rates of the tests from sums, and the wins that CUPED adds: python -m benchmarks.sums."""

from collections.abc import Callable, Iterator

import numpy as np
from numpy.typing import NDArray

from fdrcore.arm_sums import Moments, Sums
from fdrcore.summary_tests import from_means, from_rates

LEVEL = 0.005
RUNS = 20_000
POPULATION = 1_000_000
SPLITS = ((10_000, 10_000), (18_000, 2_000))

Floats = NDArray[np.float64]
Test = Callable[[Sums, Sums], float]


def _compare(control: Sums, treatment: Sums, first: Moments, second: Moments) -> float:
    means, variances = (first.mean, second.mean), (first.variance, second.variance)
    return from_means((control.users, treatment.users), means, variances, "two-sided").p_value


def plain(control: Sums, treatment: Sums) -> float:
    if control.is_count and treatment.is_count:
        users = control.users, treatment.users
        return from_rates(users, (control.y, treatment.y), "two-sided").p_value
    return _compare(control, treatment, control.mean(), treatment.mean())


def ratio(control: Sums, treatment: Sums) -> float:
    return _compare(control, treatment, control.ratio(), treatment.ratio())


def cuped(control: Sums, treatment: Sums) -> float:
    joint = control + treatment
    return _compare(control, treatment, control.adjusted(joint), treatment.adjusted(joint))


def arms(random: np.random.Generator, y: Floats, x: Floats, users: int, runs: int) -> list[Sums]:
    """Draw arms from a population, by counting how many users of each kind they get."""
    kinds, sizes = np.unique(y + 1j * x, return_counts=True)
    y, x = kinds.real, kinds.imag
    counts = random.multinomial(users, sizes / sizes.sum(), runs)
    return [Sums(users, *sums) for sums in (counts @ np.c_[y, y * y, x, x * x, x * y]).tolist()]


def coarse(values: Floats) -> Floats:
    """Round to a power of 1.5, so that a population has few kinds of user and keeps its tail."""
    powers: Floats = 1.5 ** np.round(np.log(np.maximum(values, 1)) / np.log(1.5))
    return powers * (values > 0)


def metrics(random: np.random.Generator) -> Iterator[tuple[str, Floats, Floats, dict[str, Test]]]:
    keenness = random.gamma(0.5, 2, POPULATION)
    sessions = coarse(1.0 + random.poisson(3 * keenness))
    revenue, before = (
        coarse(random.poisson(0.06 * keenness) * random.lognormal(3, 1.2, POPULATION))
        for _ in range(2)
    )
    yield "Revenue from 5% of users", revenue, before, {"mean": plain, "CUPED": cuped}
    yield "That revenue for each session", revenue, sessions, {"ratio": ratio}
    rare, earlier = (1.0 * (random.random(POPULATION) < 0.001 * keenness) for _ in range(2))
    yield "An event in 0.1% of users", rare, earlier, {"count": plain, "CUPED": cuped}
    yield "That event for each session", rare, sessions, {"ratio": ratio}


def share_reaching(test: Test, controls: list[Sums], treatments: list[Sums]) -> float:
    return float(np.mean(np.array(list(map(test, controls, treatments))) <= LEVEL))


def main() -> None:
    random = np.random.default_rng(0)
    print(f"The share of {RUNS:,} A/A tests with p <= {LEVEL}, for arms of {SPLITS}")
    for name, y, x, tests in metrics(random):
        drawn = [[arms(random, y, x, users, RUNS) for users in split] for split in SPLITS]
        for kind, test in tests.items():
            print(f"  {name}, {kind}:", *(f"{share_reaching(test, *pair):.4f}" for pair in drawn))
    print("The share of real effects with the same p, where the covariate's correlation is 0.6")
    x, noise = np.round(2 * random.normal(size=(2, POPULATION))) / 2
    y, users = 0.6 * x + 0.8 * noise, SPLITS[0][0]
    controls = arms(random, y, x, users, RUNS // 4)
    for errors in (2, 3):
        shift = errors * float(y.std()) * (2 / users) ** 0.5
        treatments = arms(random, y + shift, x, users, RUNS // 4)
        shares = (share_reaching(test, controls, treatments) for test in (plain, cuped))
        print("  {} standard errors: {:.3f} without CUPED, {:.3f} with it".format(errors, *shares))


if __name__ == "__main__":
    main()
