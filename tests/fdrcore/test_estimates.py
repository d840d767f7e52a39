"""Every procedure keeps its paper's estimate of the false discovery proportion at most alpha.

The estimates are worked out from outcomes alone, never from a procedure's own accounts. A newly
registered procedure gets the estimate of its base class, or else the default.
"""

from functools import singledispatch

import numpy as np
import pytest
from hypothesis import given

import fdrcore
from fdrcore.batch_engine import BatchProcedure
from tests.fdrcore.literal_batches import batch_terms
from tests.fdrcore.streams import caps, feed, gaussian_stream, joined, seeded, streams

ROUNDING = 1 + 1e-9


def spending(outcomes):
    """Return each test's threshold, whether it was a discovery, and the discoveries up to it."""
    outcome = joined(outcomes)
    return np.maximum(outcome.thresholds, 0), outcome.rejected, np.cumsum(outcome.rejected)


@singledispatch
def estimates(procedure, batches, outcomes):
    """Return the estimate after each test or batch. It is to stay at or under alpha."""
    spent, rejected, found = spending(outcomes)
    params, error_rate = procedure.params, procedure.guarantee.error_rate
    if "lam" in params or "tau" in params:  # SAFFRON, ADDIS and D-LORD pay between the two only.
        p, lam, tau = np.concatenate(batches), params.get("lam", 0), params.get("tau", 1)
        spent = spent * ((lam < p) & (p <= tau)) / (tau - lam)
    if error_rate == "FWER":
        return np.cumsum(spent * ~rejected)
    if error_rate == "FDR" or procedure.conflict_keywords:
        return np.cumsum(spent) / np.maximum(found, 1)
    # Alpha-investing: misses are paid for out of at most alpha, and alpha for each discovery.
    after_each = np.cumsum(spent * ~rejected) / (found + 1)
    return after_each[np.cumsum([len(p) for p in batches]) - 1] if procedure.batched else after_each


@estimates.register
def _(procedure: fdrcore.AlphaInvesting, batches, outcomes):
    spent, rejected, found = spending(outcomes)
    return np.cumsum(spent / (1 - spent) * ~rejected) / np.maximum(found, 1)


@estimates.register
def _(procedure: fdrcore.Lond, batches, outcomes):
    spent, rejected, found = spending(outcomes)
    return np.cumsum(spent / (found - rejected + 1))


@estimates.register
def _(procedure: fdrcore.AddisExhaustive, batches, outcomes):
    lam, tau, left = procedure.params["lam"], procedure.params["tau"], [procedure.alpha]
    for p, spent in zip(np.concatenate(batches), spending(outcomes)[0], strict=True):
        left.append(left[-1] - (lam < p <= tau) * spent * (1 - left[-1]) / (tau - lam))
    return procedure.alpha - np.array(left)


@estimates.register
def _(procedure: BatchProcedure, batches, outcomes):
    lam, cap = procedure.params.get("lam"), procedure.params["max_p"] or 1
    history, after_each = [], []
    for p, outcome in zip(batches, outcomes, strict=True):
        if level := outcome.levels[0]:
            history.append(batch_terms(p, level, lam, cap))
        total = sum(found for *_, found in history)
        after_each.append(sum(spent * plus / (plus + total - r) for spent, plus, r in history))
    return np.array(after_each)


@estimates.register
def _(procedure: fdrcore.BatchPRDS, batches, outcomes):
    sizes = np.array([len(p) for p in batches])
    found = np.array([outcome.rejected.sum() for outcome in outcomes])
    levels = np.array([outcome.levels[0] for outcome in outcomes])
    return np.cumsum(levels * sizes / (sizes + np.cumsum(found) - found))


@estimates.register
def _(procedure: fdrcore.StepDownInvesting, batches, outcomes):
    spent, rejected, found = spending(outcomes)
    after_each = np.cumsum(spent / (1 - spent) * ~rejected) / (found + 1)
    return after_each[np.cumsum([len(p) for p in batches]) - 1]


@estimates.register
def _(procedure: fdrcore.BatchBY, batches, outcomes):
    shares = np.diff(estimates.dispatch(fdrcore.BatchPRDS)(procedure, batches, outcomes), prepend=0)
    return np.cumsum(shares * [sum(1 / k for k in range(1, len(p) + 1)) for p in batches])


def largest_estimate(procedure, batches):
    return estimates(procedure, batches, [feed(procedure, batch) for batch in batches]).max()


@pytest.mark.parametrize("name", fdrcore.names())
@seeded
@given(stream=streams, cap=caps)
def test_the_estimate_stays_under_alpha_on_awkward_streams(name, stream, cap):
    procedure = fdrcore.create(name, **cap)
    assert largest_estimate(procedure, stream) <= procedure.alpha * ROUNDING


@pytest.mark.parametrize("real_share", [0, 0.1, 0.6])
@pytest.mark.parametrize("name", fdrcore.names())
def test_the_estimate_stays_under_alpha_when_all_of_gamma_is_spent(name, real_share):
    rng = np.random.default_rng(0)
    batches = [gaussian_stream(rng, n, real_share)[0].tolist() for n in rng.integers(1, 9, 100)]
    short = {"gamma": {"name": "power", "horizon": 20}}
    params = short if "gamma" in fdrcore.lookup(name).parameter_names() else {}
    procedure = fdrcore.create(name, alpha=0.1, **params)
    assert 0 < largest_estimate(procedure, batches) <= 0.1 * ROUNDING
