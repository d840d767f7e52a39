"""What withholding results does to the FDR, with and without registration.

Run with `python -m benchmarks.withheld`. It writes benchmarks/withheld.md.
"""

import argparse
from collections import defaultdict
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.stats import norm

import fdrcore
from benchmarks.pacing.study import ALPHA, decimal, mean_of, percent, table
from benchmarks.papers.page import blocks
from fdrcore import day_shares
from fdrcore.simulation import Estimate
from fdrcore.step_down import Start

_PAGE = Path(__file__).with_suffix(".md")
_MIN_DAYS = 7


class Setting(NamedTuple):
    days: int = 365
    starts_a_day: float = 3
    real_share: float = 0.3
    effect: float = 3.5
    shortest: int = 7
    longest: int = 21


class Experiment(NamedTuple):
    start: int
    end: int
    mean: float
    z: float
    p_value: float
    withheld: bool


class Family(NamedTuple):
    procedure: str
    overdue_days: int | None = None
    """None if the family takes no registrations."""
    plans: bool = False
    """Whether its results have signs and its registrations plans. If not, p-values are bare."""


class Decided(NamedTuple):
    experiment: int
    """Its place in the order of starting."""
    p_value: float
    threshold: float
    discovery: bool


def draw(setting: Setting, chance: np.random.Generator) -> list[Experiment]:
    starts = np.repeat(np.arange(setting.days), chance.poisson(setting.starts_a_day, setting.days))
    count, real = len(starts), setting.real_share
    ends = starts + chance.integers(setting.shortest, setting.longest, count, endpoint=True)
    means = setting.effect * chance.choice([0, 1, -1], count, p=[1 - real, real / 2, real / 2])
    z = chance.normal(means)
    p_values = 2 * norm.sf(np.abs(z))
    withheld = (p_values > ALPHA) & (chance.random(count) < 0.5)
    columns = starts, ends, means, z, p_values, withheld
    return [
        Experiment(*fields) for fields in zip(*(each.tolist() for each in columns), strict=True)
    ]


def decide(experiments: Sequence[Experiment], family: Family, days: int) -> list[Decided]:
    """Return what nightly runs decide. Each experiment is registered on the day that it starts."""
    if family.plans:
        return _with_plans(experiments, family, days)
    starting, batches = defaultdict(list), defaultdict(list)
    for number, experiment in enumerate(experiments):
        starting[experiment.start].append(number)
        if not experiment.withheld:
            batches[experiment.end].append((number, experiment.p_value))
        elif family.overdue_days:
            batches[experiment.start + 2 * family.overdue_days].append((number, 1.0))
    procedure = fdrcore.create(family.procedure, alpha=ALPHA)
    fixes = family.overdue_days and isinstance(procedure, fdrcore.OverlapProcedure)
    started, decided = {}, []
    for day in range(days):
        if fixes:
            started |= {number: procedure.start() for number in starting[day]}
            for number, p_value in batches[day]:
                found = procedure.finish(started[number].position, p_value)
                decided.append(Decided(number, p_value, started[number].threshold, found))
        elif batches[day]:
            numbers, p_values = zip(*batches[day], strict=True)
            outcome = procedure.test(p_values)
            decided += map(Decided, numbers, p_values, outcome.thresholds, outcome.rejected)
    return decided


def _with_plans(experiments: Sequence[Experiment], family: Family, days: int) -> list[Decided]:
    procedure, decided = fdrcore.StepDownInvesting(alpha=ALPHA, max_p=ALPHA / 2), []
    starting, ending = defaultdict(dict), defaultdict(dict)
    for number, experiment in enumerate(experiments):
        settles = experiment.start + day_shares.settlement(experiment.end - experiment.start)
        starting[experiment.start][str(number)] = Start(experiment.end, settles)
        ending[experiment.end] |= (
            {} if experiment.withheld else {number: float(norm.sf(experiment.z))}
        )
    for day in range(days):
        if not family.overdue_days:
            outcome = procedure.test(p_values := list(ending[day].values()))
            decided += map(Decided, ending[day], p_values, outcome.thresholds, outcome.rejected)
            continue
        procedure.night(day, starts=starting[day])
        for number, p_value in ending[day].items():
            threshold = procedure.deposits[str(number)].threshold
            length = experiments[number].end - experiments[number].start
            shared = min(p_value / day_shares.share(length, length, _MIN_DAYS, extend=False), 1)
            found = procedure.look(str(number), shared, last=True)
            decided.append(Decided(number, shared, threshold, found))
    return decided


def rates(
    experiments: Sequence[Experiment], decided: Sequence[Decided], sign: int, days: int
) -> tuple[float, float]:
    """Return the share of false discoveries, and the power, in one direction or with 0 in both."""

    def is_real(experiment: Experiment) -> bool:
        return experiment.mean * sign > 0 if sign else experiment.mean != 0

    found = [experiments[test.experiment] for test in decided if test.discovery]
    found = [experiment for experiment in found if experiment.z * sign >= 0]
    true = sum(map(is_real, found))
    real = sum(is_real(experiment) for experiment in experiments if experiment.end < days)
    return (len(found) - true) / max(len(found), 1), true / max(real, 1)


RULES = {
    "`step-down-investing`, on bare p-values": Family("step-down-investing"),
    "`saffron-star`, on bare p-values": Family("saffron-star"),
    "`step-down-investing`, registered with a plan": Family("step-down-investing", plans=True),
}
CASES = {
    "All reported": (False, None),
    "Half withheld": (True, None),
    "Half withheld, registered, overdue after 30 days": (True, 30),
    "Half withheld, registered, overdue after 90 days": (True, 90),
}


def measure(setting: Setting, trials: int, seed: int) -> dict[str, dict[str, np.ndarray]]:
    """Return each trial's two rates, by rule and then by case. All see the same experiments."""
    chance, found = np.random.default_rng(seed), defaultdict(lambda: defaultdict(list))
    for _ in range(trials):
        drawn = draw(setting, chance)
        reported = [experiment._replace(withheld=False) for experiment in drawn]
        for label, rule in RULES.items():
            for case, (withholds, overdue_days) in CASES.items():
                experiments = drawn if withholds else reported
                decided = decide(
                    experiments, rule._replace(overdue_days=overdue_days), setting.days
                )
                found[label][case].append(
                    rates(experiments, decided, int(rule.plans), setting.days)
                )
    return {label: {k: np.array(v) for k, v in cases.items()} for label, cases in found.items()}


def page(setting: Setting, trials: int) -> str:
    found = measure(setting, trials, seed=0)

    def figures(column: int, spelled: Callable[[Estimate], str]) -> str:
        rows = (
            [label, *(spelled(mean_of(pairs[:, column])) for pairs in cases.values())]
            for label, cases in found.items()
        )
        return table(["Procedure", *CASES], rows)

    text = blocks(
        "# Withheld results",
        "Suppose that teams report every significant result, and only half of the others. The "
        "family never pays for the tests that it does not see, so its thresholds are too generous. "
        "With [`register = true`](../docs/planning.md#registering-experiments), an experiment "
        "that stays unreported for "
        "twice its `overdue_days` is decided at p = 1. This page measures how far that helps.",
        "## False discovery rate",
        f"The target is {ALPHA}. A figure after ± is one standard error.",
        figures(0, decimal),
        "Under `saffron-star`, a registration fixes the threshold and pays for it at once, so "
        "withholding a result gains nothing. Under `step-down-investing`, a withheld result pays "
        "only when it is decided at p = 1, and the family overspends until then. At the default of "
        "90 days, that leaves the last half of the year unpaid, and the rate is still above the "
        "target. So set `overdue_days` not far above the length of your longest experiment. Better "
        "still, register [a plan](../docs/running.md): the experiment then pays its deposit as it "
        "starts, whatever `overdue_days` is.",
        "## Power",
        "The share of the real effects that were found, among the experiments that had ended.",
        figures(1, percent),
        "## Method",
        f"Each of {trials} trials is one family's first {setting.days} days. On average "
        f"{setting.starts_a_day} experiments start each day, and each lasts {setting.shortest} to "
        f"{setting.longest} days. They are independent two-sided z-tests. A share of "
        f"{setting.real_share:.0%} have a real effect of {setting.effect} standard errors, as "
        f"often for the worse as for the better. A result with p above {ALPHA} is withheld with a "
        "chance of one half. Every experiment is registered as it starts, where the family takes "
        "registrations. The rates are taken on the last day, and all cases see the same "
        "experiments.",
        "`python -m benchmarks.withheld` writes this page. The seed is fixed, so with NumPy "
        f"{np.__version__} the figures do not depend on the hardware. For speed it calls `fdrcore` "
        "directly, and `tests/benchmarks/test_withheld.py` shows that real nightly runs give a "
        "simulated history the same thresholds and discoveries under the first two rules. The "
        "third has `extend = false`, counts only the effects for the better, and tests at the "
        "planned end.",
    )
    return f"{text}\n"


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.withheld", description=__doc__)
    parser.add_argument("--trials", type=int, default=30)
    parser.add_argument("--out", type=Path, default=_PAGE)
    options = parser.parse_args(argv)
    options.out.write_text(page(Setting(), options.trials), encoding="utf-8")


if __name__ == "__main__":
    main()
