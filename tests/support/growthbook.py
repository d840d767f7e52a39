"""Results as GrowthBook's own engine, gbstats, works them out from made-up users."""

import numpy as np
from gbstats.bayesian.tests import EffectBayesianABTest, EffectBayesianConfig, GaussianPrior
from gbstats.frequentist.tests import (
    FrequentistConfig,
    SequentialConfig,
    SequentialTwoSidedTTest,
    TwoSidedTTest,
)
from gbstats.models import statistics
from scipy.stats import norm

ENGINES = {
    "bayesian": EffectBayesianABTest,
    "frequentist": TwoSidedTTest,
    "sequential": SequentialTwoSidedTTest,
}


def mean_of(values):
    return statistics.SampleMeanStatistic(len(values), values.sum(), (values**2).sum())


def plain(rng, lift, users):
    return [mean_of(rng.normal(10 * (1 + one), 4, users)) for one in (0, lift)]


def rare(rng, lift, users):
    """The control is expected to have 20 events."""
    return counts(*(rng.binomial(users, 20 * (1 + one) / users) for one in (0, lift)), users=users)


def counts(*events, users):
    return [statistics.ProportionStatistic(users, count) for count in events]


def cuped(rng, lift, users):
    """The earlier period explains four fifths of the variance."""
    arms = []
    for one in (0, lift):
        before = rng.normal(10, 4, users)
        after = before + rng.normal(10 * one, 2, users)
        parts = mean_of(after), mean_of(before), before @ after
        arms.append(statistics.RegressionAdjustedStatistic(users, *parts, theta=0))
    arms[0].theta = arms[1].theta = statistics.compute_theta(*arms)
    return arms


def quantile(rng, lift, users):
    """It is the median of the one user in ten who has a value."""
    arms = []
    for one in (0, lift):
        values = rng.lognormal(2, 0.5, count := users // 10) * (1 + one)
        reach = norm.isf(0.025) * np.sqrt(0.25 / count)
        ends = np.quantile(values, [0.5, 0.5 - reach, 0.5 + reach])
        arms.append(statistics.QuantileStatistic(count, count, 0.5, *ends))
    return arms


def export(arms, engine, users, metric="Revenue", prior=None, threshold=0.05):
    """Return the two rows that its export button writes. `prior` is a mean and a deviation."""
    config = {
        "bayesian": EffectBayesianConfig(
            alpha=threshold,
            prior_effect=GaussianPrior(prior[0], prior[1] ** 2, True) if prior else GaussianPrior(),
        ),
        "frequentist": FrequentistConfig(alpha=threshold),
        "sequential": SequentialConfig(alpha=threshold),
    }[engine]
    found = ENGINES[engine](*arms, config).compute_result()
    rows = [
        {
            "metric": metric,
            "variation": name,
            "users": users,
            "totalValue": arm.unadjusted_mean * arm.n,
            "perUserValue": arm.unadjusted_mean,
            "perUserValueStdDev": arm.stddev,
        }
        for name, arm in zip(("Control", "Variation 1"), arms, strict=True)
    ]
    rows[1] |= {
        "chanceToBeatControl": getattr(found, "chance_to_win", None),
        "percentChange": found.expected,
        "percentChangePValue": getattr(found, "p_value", None),
        "percentChangeCILower": found.ci[0],
        "percentChangeCIUpper": found.ci[1],
    }
    return rows
