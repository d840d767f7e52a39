"""What real libraries write gets valid p-values, and no doubt that it does not deserve."""

import math

import numpy as np
import pandas as pd
import pytest
import tea_tasting

from fdrflow.model.metrics import OF_SIGN, doubt_on
from tests.support import growthbook
from tests.support.reading import results

USERS = 4000


def growthbook_rows(metric, engine, lifts):
    rng = np.random.default_rng(0)
    rows = [
        row | {"experiment_id": number}
        for number, lift in enumerate(lifts)
        for row in growthbook.export(metric(rng, lift, USERS), engine, USERS)
    ]
    return results(pd.DataFrame(rows).to_csv(index=False))


def doubts(rows):
    """Variance reduction may turn a small effect against its arms, which then matters to nobody."""
    found = ((row, doubt_on(row)) for row in rows)
    return [str(d) for row, d in found if d and (d.code not in OF_SIGN or row.p_value < 0.001)]


@pytest.mark.parametrize("engine", growthbook.ENGINES)
@pytest.mark.parametrize("metric", [growthbook.plain, growthbook.cuped, growthbook.quantile])
def test_growthbooks_results_raise_no_needless_doubt(metric, engine):
    found = doubts(growthbook_rows(metric, engine, [0, 0.05, -0.05, 0.3] * 20))
    # An export does not tell CUPED from a prior.
    assert bool(found) == ((metric, engine) == (growthbook.cuped, "bayesian"))


def test_tea_tastings_results_raise_no_doubt():
    metrics = {
        "orders": tea_tasting.Mean("orders", "orders_covariate"),
        "per_session": tea_tasting.RatioOfMeans("orders", "sessions"),
        "revenue": tea_tasting.Mean("revenue", "revenue_covariate", confidence_level=0.9),
    }
    for seed in range(8):
        users = tea_tasting.make_users_data(rng=seed, covariates=True, orders_uplift=0.05 * seed)
        rows = results(tea_tasting.Experiment(metrics).analyze(users).to_pandas().to_csv())
        assert len(rows) == 3 and doubts(rows) == []


@pytest.mark.parametrize("reduction", [0, 0.5, 0.85])
def test_adjusted_p_values_beside_raw_counts_raise_no_doubt(reduction):
    rng, error = np.random.default_rng(0), math.sqrt(2 * 0.09 / 20_000)
    effect = rng.choice([0, 0, 3, -3], 500) * error + rng.normal(
        0, error * (1 - reduction) ** 0.5, 500
    )
    raw = effect + rng.normal(0, error * reduction**0.5, 500)
    z = np.abs(effect) / error / math.sqrt(2 * (1 - reduction))
    table = pd.DataFrame({"effect": effect, "p": list(map(math.erfc, z)), "date": "2025-04-02"})
    table = table.assign(n_c=20_000, n_t=20_000, conversions_c=2000)
    rows = results(
        table.assign(conversions_t=(2000 + 20_000 * raw).round()).to_csv(index_label="id")
    )
    assert {row.doubt.code for row in rows if row.doubt} <= {"effect_against_arms"}


@pytest.mark.parametrize("name", ["asos_final.csv", "upworthy_tests.csv"])
def test_the_public_data_raise_no_doubt(public_data, name):
    keys = {"constants": {"completed_at": "2025-04-02"}}
    keys |= {"columns": {"p_value": "welch_p_value"}} if "asos" in name else {}
    rows = results((public_data / name).read_bytes(), **keys)
    assert len(rows) > 300 and not any(row.doubt for row in rows)
