"""A flow of your own that computes results, has fdrflow decide them, and acts on the ships.

    pip install tea-tasting
    python examples/own_flow.py

The users are made up. A Prefect variable stands in for each feature flag.
"""

from pathlib import Path

import pandas as pd
import tea_tasting as tt
from prefect import flow, task
from prefect.variables import Variable

import fdrflow

CONFIG = Path(__file__).with_name("own_flow.toml")
# The experiments that have ended, and how much each really changes the orders of a user.
ENDED = {"short-form": 0.4, "new-font": 0.0, "pop-up": -0.4}


@task
def analyse(experiment_id: str, seed: int) -> pd.DataFrame:
    lift = ENDED[experiment_id]
    users = tt.make_users_data(rng=seed, n_users=10_000, orders_uplift=lift, revenue_uplift=lift)
    experiment = tt.Experiment(orders=tt.Mean("orders"), sample_ratio=tt.SampleRatio())
    result = experiment.analyze(users).to_pandas()
    return result.assign(experiment_id=experiment_id, completed_at="2025-04-04")


@task
def turn_on(experiment_id: str) -> None:
    Variable.set(f"flag-{experiment_id}", True, overwrite=True)


@flow(log_prints=True)
def experiments() -> None:
    results = pd.concat([analyse(name, seed) for seed, name in enumerate(ENDED)])
    summary = fdrflow.nightly(CONFIG, results=results)
    for decision in summary["ship"]:
        turn_on(decision["experiment_id"])
    print(f"Turned on {len(summary['ship'])} of {summary['decisions']} decided.")


if __name__ == "__main__":
    experiments()
