"""How often a smaller p-value leads to no fewer later discoveries, as the theorems assume."""

import copy
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

import fdrcore
from benchmarks.pacing.study import ALPHA, NINE_SETTINGS, Study, describe, mean_of, percent, table

_TRIALS = 500
_NAMES = ("paced-batch-bh", "batch-bh", "paced-batch-st-bh", "batch-st-bh")

Batches = Sequence[NDArray[np.float64]]


def check(study: Study) -> list[str]:
    trials = study.trials(_TRIALS)
    at_the_end, on_every_night, mean_gain = [], [], []
    worst = dict.fromkeys(_NAMES, 0.0)
    for seed, scenario in enumerate(NINE_SETTINGS):
        rng = np.random.default_rng(seed)
        gains: dict[str, list[NDArray[np.int64]]] = {name: [] for name in _NAMES}
        for _ in range(trials):
            stream = scenario(rng)
            batches = np.split(stream.p, stream.sizes.cumsum()[:-1])
            night = int(rng.integers(len(batches) - 1))
            position = int(rng.integers(len(batches[night])))
            for name in _NAMES:
                gains[name].append(later_gains(name, batches, night, position))
        label = describe(scenario)
        ends = [np.array([gain[-1] for gain in gains[name]]) for name in _NAMES]
        lows = [np.array([gain.min() for gain in gains[name]]) for name in _NAMES]
        for name, low in zip(_NAMES, lows, strict=True):
            worst[name] = max(worst[name], float(np.mean(low < 0)))
        at_the_end.append([label, *(percent(mean_of(end >= 0)) for end in ends)])
        on_every_night.append([label, *(percent(mean_of(low >= 0)) for low in lows)])
        mean_gain.append([label, *("{:+.2f} ± {:.2f}".format(*mean_of(end)) for end in ends)])
    header = ["Setting", *_NAMES]
    failures = ", ".join(f"{share:.1%} for `{name}`" for name, share in worst.items())
    return [
        "Theorems 1 and 2 of the batching paper assume that making a p-value smaller never leads "
        "to fewer discoveries in later batches. That is proved neither for the paper's algorithms "
        "nor for the paced rules, and any figure under 100% here is a stream on which it fails. "
        "The guarantee is therefore the paper's theorem under a condition that simulation checks; "
        "the FDR itself is measured above. `step-down-investing` is monotone by construction, "
        "which a property test checks with no tolerance.",
        f"In its worst setting below, the share of trials that fail is {failures}.",
        f"Each of {trials:,} trials a row sets one p-value to 0, on a random night but the last, "
        "and runs the stream again. The share with no fewer later discoveries at the end:",
        table(header, at_the_end),
        "The share with no fewer at any later night, which is the stricter reading:",
        table(header, on_every_night),
        "The mean change in the number of later discoveries:",
        table(header, mean_gain),
    ]


def later_gains(name: str, batches: Batches, night: int, position: int) -> NDArray[np.int64]:
    """Return the discoveries after `night` that zeroing one p-value adds, up to each night."""
    original = fdrcore.create(name, alpha=ALPHA)
    _discoveries(original, batches[:night])
    changed = copy.deepcopy(original)
    zeroed = batches[night].copy()
    zeroed[position] = 0
    original.test(batches[night])
    changed.test(zeroed)
    later = batches[night + 1 :]
    return np.cumsum(_discoveries(changed, later) - _discoveries(original, later))


def _discoveries(procedure: fdrcore.Procedure, batches: Batches) -> NDArray[np.int64]:
    return np.array([np.count_nonzero(procedure.test(batch).rejected) for batch in batches])
