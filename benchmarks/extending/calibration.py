"""Sets the chance that comes with the advice `extend` beside what then happened."""

import numpy as np

from benchmarks.extending.families import Family
from fdrcore import StepDownInvesting, day_shares
from fdrcore.runs import watch
from fdrcore.trials import generator_for
from fdrcore.validation import Floats

BANDS = (0.0, 0.2, 0.4, 0.6, 1.0)
HISTORY = 150
"""The experiments to which a family's own prior is fitted. Only later ones are scored."""


def stated_and_shipped(family: Family, trials: int, seed: int) -> Floats:
    """Return a row for each extension: its chance by the usual and own prior, and if it shipped."""
    plan, rows = family.plan, []
    for trial in range(trials):
        runs = family(generator_for(seed, trial))
        fates, thresholds = watch(StepDownInvesting(max_p=0.025), runs)
        past_days = fates.days[:HISTORY]
        last_z = runs.z[np.arange(HISTORY), 0, past_days - 1]
        own = day_shares.fit_prior(last_z, past_days / plan.planned_days)
        for day in day_shares.checkpoints(plan.planned_days, plan.extend)[:-1]:
            for index in HISTORY + np.flatnonzero(fates.days[HISTORY:] > day):
                look = (runs.z[index, 0, day - 1], day, *plan, thresholds[index])
                chances = [day_shares.chance_to_ship(*look, prior) for prior in (None, own)]
                rows.append([*chances, fates.shipped[index]])
    return np.array(rows)


def by_band(stated: Floats, shipped: Floats) -> list[str]:
    """Return the mean stated chance and the share that shipped, in each band of the first."""
    bands = np.digitize(stated, BANDS[1:-1])
    return [
        f"{stated[among].mean():.0%}, {shipped[among].mean():.0%}" if among.any() else "–"
        for among in (bands == band for band in range(len(BANDS) - 1))
    ]
