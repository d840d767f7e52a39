"""Measures the error rates and power of procedures on made-up streams.

>>> scenario = Scenario(nights=100, per_night=3, real_share=0.2)
>>> results = simulate(["paced-batch-bh", "uncorrected"], scenario, trials=50, workers=1)
>>> results["paced-batch-bh"].fdr.value < 0.1 < results["uncorrected"].fdr.value
True
"""

import copy
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Final

import numpy as np
from numpy.typing import NDArray

from fdrcore import offline, registry, validation
from fdrcore.experiments import spend
from fdrcore.performance import Estimate, Performance, Tally, summarise
from fdrcore.procedure import Procedure
from fdrcore.scenario import Scenario, Stream
from fdrcore.trials import generator_for, run_trials

__all__ = ["BASELINES", "Estimate", "Performance", "Scenario", "Stream", "simulate"]

BASELINES: Final = ("uncorrected", "offline-bh")
"""Yardsticks that `simulate` takes beside procedures: p <= alpha, and BH on the whole stream."""


def simulate(
    procedures: Iterable[str | Procedure] | Mapping[str, str | Procedure],
    scenario: Callable[[np.random.Generator], Stream],
    *,
    alpha: float = 0.05,
    trials: int = 1000,
    seed: int = 0,
    workers: int | None = None,
    progress: Callable[[int], object] | None = None,
) -> dict[str, Performance]:
    """Run every procedure on the same `trials` streams, and return how each did, by name.

    Args:
        procedures: Names from `fdrcore.names()` or `BASELINES`, or procedures made with
            parameters of your own, of which each trial gets a copy. A mapping gives them labels.
            "offline-bh" decides once, at the end; its figures by night are that decision's.
        scenario: A `Scenario`, or a function that draws a `Stream` from a random generator.
            Other processes must be able to unpickle it, unless `workers` is 1.
        alpha: For the procedures given by name.
        trials: The number of streams. Four times as many halve the standard errors.
        seed: The same seed gives the same figures, whatever the number of workers.
        workers: The number of processes; one for each core if left out. Where Python starts
            them afresh, a script must call this under `if __name__ == "__main__":`.
        progress: Called now and then with the number of trials done.

    Raises:
        ValueError: If a name is unknown or given twice, or a value is out of range.
    """
    alpha = validation.fraction("alpha", alpha)
    rules = read_procedures(procedures, alpha, BASELINES)
    study = _Study(tuple(rules.values()), scenario, alpha, validation.whole_number("seed", seed))
    done = run_trials(study.tally, trials, workers, progress)
    performances = {}
    for label, of_rule in zip(rules, zip(*done, strict=True), strict=True):
        overall, *ships = map(summarise, zip(*of_rule, strict=True))
        performances[label] = replace(overall, ships=ships[0]) if ships else overall
    return performances


@dataclass(frozen=True)
class _Study:
    rules: tuple[Procedure | str, ...]
    scenario: Callable[[np.random.Generator], Stream]
    alpha: float
    seed: int

    def tally(self, trials: range) -> list[list[Tally]]:
        """For each rule, tally its discoveries and then, if the streams have signs, its ships."""
        counts = np.array([self._trial(trial) for trial in trials])
        return [list(map(Tally.of, of_rule)) for of_rule in np.moveaxis(counts, 0, 2)]

    def _trial(self, trial: int) -> list[list[NDArray[np.int64]]]:
        stream = self.scenario(generator_for(self.seed, trial))
        decide = self._decide_each_side if stream.separate else self._decide
        return [_running_counts(stream, decide(rule, stream)) for rule in self.rules]

    def _decide_each_side(self, rule: Procedure | str, stream: Stream) -> NDArray[np.bool_]:
        if isinstance(rule, Procedure) and not rule.suits_separate_directions:
            raise ValueError(
                f"{rule.name} cannot keep a budget for each direction. Simulate it with shared "
                "directions, or choose another procedure."
            )
        better, nights = np.asarray(stream.better, dtype=np.bool_), len(stream.sizes)
        night = np.arange(nights).repeat(stream.sizes)
        rejected = np.zeros_like(better)
        for side in (better, ~better):
            sizes = np.bincount(night[side], minlength=nights)
            part = Stream(np.asarray(stream.p)[side], np.asarray(stream.real)[side], sizes)
            rejected[side] = self._decide(rule, part)
        return rejected

    def _decide(self, rule: Procedure | str, stream: Stream) -> NDArray[np.bool_]:
        if isinstance(rule, str):
            if rule == "offline-bh":
                return offline.bh(stream.p, self.alpha)
            # Uncorrected, an arm ships at a two-sided alpha however many there are.
            level = self.alpha if stream.claims is None else self.alpha / 2 * stream.claims
            p = validation.p_values(stream.p)
            return (p <= level) & (p < 1)
        values = stream.e if rule.takes_e_values else stream.p
        if values is None:
            raise ValueError(f"{rule.name} takes e-values. Give the stream its `e`.")
        procedure = copy.deepcopy(rule)
        if not rule.batched:
            # Where the nights end makes no difference to such a rule, and one call is quicker.
            return procedure.test(values).rejected
        nights = pairwise([0, *np.cumsum(stream.sizes).tolist()])
        if (claims := stream.claims) is None:
            return np.concatenate([procedure.test(values[a:b]).rejected for a, b in nights])
        return np.concatenate(
            [spend(procedure, values[a:b], claims[a:b]).rejected for a, b in nights]
        )


def _running_counts(stream: Stream, rejected: NDArray[np.bool_]) -> list[NDArray[np.int64]]:
    """Count the false claims, all claims and real effects up to each night; then those of ships."""
    real = np.asarray(stream.real, dtype=np.bool_)
    views = [[rejected & ~real, rejected, real]]
    if stream.better is not None:
        better = np.asarray(stream.better, dtype=np.bool_)
        helps = real if stream.harmful is None else real & np.logical_not(stream.harmful)
        if stream.separate:
            views[0][0] |= rejected & (better != helps)
        views.append([rejected & better & ~helps, rejected & better, helps])
    running = np.zeros((len(views), 3, len(real) + 1), dtype=np.int64)
    np.cumsum(views, axis=2, out=running[:, :, 1:])
    return list(running[:, :, np.cumsum(stream.sizes)])


def read_procedures(
    procedures: Iterable[str | Procedure] | Mapping[str, str | Procedure],
    alpha: float,
    baselines: Sequence[str],
) -> dict[str, Procedure | str]:
    """Return each procedure by its label. A baseline stays a name."""
    if isinstance(procedures, str | Procedure):
        procedures = [procedures]
    if isinstance(procedures, Mapping):
        pairs = list(procedures.items())
    else:
        pairs = [(each.name if isinstance(each, Procedure) else each, each) for each in procedures]
    rules: dict[str, Procedure | str] = {}
    for label, given in pairs:
        if label in rules:
            raise ValueError(
                f"{label} is given twice. Pass a dict to give each a label of its own."
            )
        if not isinstance(given, Procedure) and given not in baselines:
            validation.refuse_unknown("procedure", [given], (*registry.names(), *baselines))
            given = registry.create(given, alpha=alpha)
        rules[label] = given
    if not rules:
        raise ValueError("There is nothing to simulate. Name at least one procedure.")
    return rules
