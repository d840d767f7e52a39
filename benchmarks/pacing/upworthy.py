"""Discoveries in a real stream: the headline tests of the Upworthy Research Archive."""

import numpy as np
import pandas as pd

import fdrcore
from benchmarks.pacing.study import ALPHA, PACED, RECOMMENDED, Study, table
from fdrcore import offline

_NAMES = (RECOMMENDED, *PACED, "batch-bh", "batch-st-bh", "lord++", "saffron", "addis")


def replay(study: Study) -> list[str]:
    if study.upworthy is None:
        return []
    rows = pd.read_csv(study.upworthy, dtype={"experiment_id": str}).dropna(subset="p_value")
    rows["completed_at"] = pd.to_datetime(rows["completed_at"], utc=True)
    rows = rows.sort_values(["completed_at", "experiment_id"])
    days = [day.to_numpy() for _, day in rows["p_value"].groupby(rows["completed_at"].dt.date)]
    p = np.concatenate(days)

    accepted = {}
    for name in _NAMES:
        procedure = fdrcore.create(name, alpha=ALPHA)
        accepted[name] = np.concatenate([day[procedure.test(day).rejected] for day in days])
    accepted["offline-bh"] = p[offline.bh(p, ALPHA)]
    accepted["uncorrected"] = p[p <= ALPHA]

    return [
        f"{len(p):,} headline tests in {len(days):,} daily batches, from the exploratory set of "
        "the Upworthy Research Archive (Matias, Munger, Aubin Le Quere and Ebersole, Scientific "
        "Data 2021; CC BY 4.0). Each p-value is a Pearson chi-square across a test's arms, and a "
        "test's creation time stands in for its completion. The truth is unknown, so these are "
        "counts and not power. The archive warns of faulty randomisation in part of the period.",
        table(
            ["Procedure", "Discoveries", "With p above alpha", "Largest p accepted"],
            (
                [name, f"{len(each):,}", f"{np.sum(each > ALPHA):,}", f"{each.max(initial=0):.4f}"]
                for name, each in accepted.items()
            ),
        ),
    ]
