"""Compares ways to decide a made-up company's experiments: real wins, false ships and traffic.

>>> company = Company(Scenario(nights=100, per_night=1, real_share=0.2))
>>> procedure = StepDownInvesting(max_p=0.025)
>>> results = compare([procedure, "uncorrected"], company, trials=20, workers=1)
>>> ours, theirs = results.values()
>>> ours.performance.fdr.value < 0.05 < theirs.performance.fdr.value
True
>>> ours.wins.value > 0.9 and ours.traffic.value < 1
True
"""

import copy
import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Final

import numpy as np

from fdrcore import validation
from fdrcore.performance import Estimate, Performance, Tally, ratio_of_means, summarise
from fdrcore.procedure import Procedure
from fdrcore.runs import Fates, Plan, Runs, offline_bh, uncorrected, wait, watch
from fdrcore.scenario import Scenario
from fdrcore.simulation import read_procedures
from fdrcore.step_down import StepDownInvesting
from fdrcore.trials import generator_for, run_trials
from fdrcore.validation import Floats, Integers

__all__ = ["BASELINES", "Company", "Plan", "Record", "Runs", "Scenario", "compare", "noise"]

BASELINES: Final = ("uncorrected", "uncorrected-stopping", "offline-bh")
"""A two-sided p <= alpha; the same where hopeless tests stop early; and BH on all at once."""

_MOST_LOOKS = 20_000_000  # In one trial. Each takes about 50 bytes.


@dataclass(frozen=True)
class Company:
    """A scenario whose experiments run for days, on steady traffic. Call it to draw one `Runs`.

    The scenario gives the starts, the effects at the planned end, the arms and their correlation.
    """

    scenario: Scenario = field(default_factory=Scenario)
    plan: Plan = field(default_factory=Plan)

    def __post_init__(self) -> None:
        validation.whole_number("min_days", self.plan.min_days)
        shape = self.scenario
        looks = shape.nights * max(shape.per_night, 1) * shape.arms * self.plan.last_day
        if looks > _MOST_LOOKS:
            raise ValueError(
                f"A trial would have {looks:,.0f} looks, and the limit is {_MOST_LOOKS:,}. "
                "Simulate fewer nights, experiments, arms or planned days."
            )

    def __call__(self, rng: np.random.Generator) -> Runs:
        sizes, helps, harms = self.scenario.draw_experiments(rng)
        sign = helps.astype(np.float64) - harms
        effects = self.scenario.effect * sign[:, None].repeat(self.scenario.arms, axis=1)
        users = np.arange(1, self.plan.last_day + 1) / self.plan.planned_days
        z = noise(rng, effects.shape, users, self.scenario.correlation)
        return Runs(self.plan, sizes, effects, z + effects[:, :, None] * np.sqrt(users), users)


def noise(
    rng: np.random.Generator, shape: tuple[int, ...], users: Floats, correlation: float = 0.0
) -> Floats:
    """Draw the running z-scores of (experiments, arms) with no effect, given the users by day."""
    steps = rng.standard_normal((*shape, len(users)))
    if correlation:
        shared = rng.standard_normal((shape[0], 1, len(users)))
        steps = math.sqrt(1 - correlation) * steps + math.sqrt(correlation) * shared
    return np.cumsum(steps * np.sqrt(np.diff(users, prepend=0)), axis=2) / np.sqrt(users)


@dataclass(frozen=True, kw_only=True, eq=False)
class Record:
    """How one way of deciding did. A ratio is to "uncorrected", on the same experiments.

    Attributes:
        performance: Here a discovery is a ship, and it is false unless its arm is truly better.
            Figures by night are for the experiments that had started by then.
        real_wins: The mean number of ships that are true.
        false_ships: The mean number that are false.
        wins: The ratio of the real wins.
        lift: The ratio of the sums of the true effects that were shipped.
        traffic: The ratio of the users that the experiments took.
        days: The ratio of the days that they ran.
        extended: The share of the experiments that ran past their plan.
        days_to_win: The mean length of a real win's run.
    """

    performance: Performance
    real_wins: Estimate
    false_ships: Estimate
    wins: Estimate
    lift: Estimate
    traffic: Estimate
    days: Estimate
    extended: Estimate
    days_to_win: Estimate


def compare(
    procedures: Iterable[str | Procedure] | Mapping[str, str | Procedure],
    company: Callable[[np.random.Generator], Runs],
    *,
    alpha: float = 0.05,
    trials: int = 200,
    seed: int = 0,
    workers: int | None = None,
    progress: Callable[[int], object] | None = None,
) -> dict[str, Record]:
    """Decide the same histories in every way, and return how each did, by name.

    Step-down investing watches each experiment by day shares, and any other procedure tests it
    once, at its planned end. The p-values are one-sided, so give procedures a `max_p` of half their
    alpha. The arguments are those of `fdrcore.simulation.simulate`, with this module's `BASELINES`.
    """
    alpha = validation.fraction("alpha", alpha)
    rules = read_procedures(procedures, alpha, BASELINES)
    study = _Study(tuple(rules.values()), company, alpha, validation.whole_number("seed", seed))
    tallies, totals = zip(*run_trials(study.run, trials, workers, progress), strict=True)
    *of_rules, baseline = np.concatenate(totals).transpose(1, 2, 0)
    return {
        label: _record(summarise(its_tallies), its_totals, baseline)
        for label, its_tallies, its_totals in zip(
            rules, zip(*tallies, strict=True), of_rules, strict=True
        )
    }


@dataclass(frozen=True)
class _Study:
    rules: tuple[Procedure | str, ...]
    company: Callable[[np.random.Generator], Runs]
    alpha: float
    seed: int

    def run(self, trials: range) -> tuple[list[Tally], Floats]:
        """Return each rule's tally, and `_totals` by trial and rule, with the baseline's last."""
        counts, totals = [], []
        for trial in trials:
            runs = self.company(generator_for(self.seed, trial))
            fates = [self._decide(rule, runs) for rule in self.rules]
            counts.append([_running_counts(runs, its_fates) for its_fates in fates])
            fates.append(uncorrected(runs, self.alpha))
            totals.append([_totals(runs, its_fates) for its_fates in fates])
        return list(map(Tally.of, np.array(counts).swapaxes(0, 1))), np.array(totals)

    def _decide(self, rule: Procedure | str, runs: Runs) -> Fates:
        if isinstance(rule, StepDownInvesting):
            return watch(copy.deepcopy(rule), runs)[0]
        if isinstance(rule, Procedure):
            return wait(copy.deepcopy(rule), runs)
        if rule == "offline-bh":
            return offline_bh(runs, self.alpha)
        return uncorrected(runs, self.alpha, stopping=rule == "uncorrected-stopping")


def _shipped_effects(runs: Runs, fates: Fates) -> Floats:
    return np.where(fates.shipped, runs.effects[np.arange(len(fates.arm)), fates.arm], 0.0)


def _running_counts(runs: Runs, fates: Fates) -> Integers:
    """Count the false ships, all ships and experiments with a good arm, up to each night."""
    false = fates.shipped & (_shipped_effects(runs, fates) <= 0)
    running = np.zeros((3, len(false) + 1), dtype=np.int64)
    np.cumsum([false, fates.shipped, runs.effects.max(axis=1) > 0], axis=1, out=running[:, 1:])
    return running[:, np.cumsum(runs.sizes)]


def _totals(runs: Runs, fates: Fates) -> list[float]:
    """Return one trial's sums, in the order in which `_record` unpacks them."""
    effects = _shipped_effects(runs, fates)
    won = effects > 0
    figures = (
        won,
        effects,
        runs.users[fates.days - 1],
        fates.days,
        fates.shipped & ~won,
        fates.days > runs.plan.planned_days,
        fates.days[won],
    )
    return [*(float(figure.sum()) for figure in figures), len(won)]


def _record(performance: Performance, totals: Floats, baseline: Floats) -> Record:
    wins, lift, users, days, false, extended, days_of_wins, experiments = totals
    their_wins, their_lift, their_users, their_days, *_ = baseline
    each_trial = np.ones_like(wins)
    return Record(
        performance=performance,
        real_wins=ratio_of_means(wins, each_trial),
        false_ships=ratio_of_means(false, each_trial),
        wins=ratio_of_means(wins, their_wins),
        lift=ratio_of_means(lift, their_lift),
        traffic=ratio_of_means(users, their_users),
        days=ratio_of_means(days, their_days),
        extended=ratio_of_means(extended, experiments),
        days_to_win=ratio_of_means(days_of_wins, wins),
    )
