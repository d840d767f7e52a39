"""A treatment against its control, worsened by a margin."""

import math

import numpy as np
import pytest
from scipy import stats

from fdrcore.summary_tests import margin_z


def of_counts(users, conversions, margin, *, relative=True, higher_is_better=False):
    keys = {"margin": margin, "relative": relative, "higher_is_better": higher_is_better}
    return margin_z(users, conversions, None, None, **keys)


@pytest.mark.parametrize(
    ("means", "margin", "relative", "higher_is_better", "gap", "factor"),
    [
        ((100, 99), 0.02, True, True, 1, 0.98),
        ((100, 99), 0.02, True, False, 3, 1.02),
        ((100, 97), 2, False, True, -1, 1),
        ((100, 101), 2, False, False, 1, 1),
        ((-100, -101), 0.02, True, True, 1, 1.02),
    ],
)
def test_means_are_tested_against_the_worsened_control(
    means, margin, relative, higher_is_better, gap, factor
):
    keys = {"margin": margin, "relative": relative, "higher_is_better": higher_is_better}
    z = margin_z((1e6, 1e6), None, means, (4e5, 9e5), **keys)
    assert z == pytest.approx(gap / math.sqrt(0.4 * factor**2 + 0.9), rel=1e-4)


def test_with_no_margin_and_many_events_it_is_the_pooled_z_test_less_half_a_count():
    pooled = 0.002995 / math.sqrt(0.1015 * 0.8985 * 2e-5)
    assert of_counts((1e5, 1e5), (10_300, 10_000), 0) == pytest.approx(pooled, rel=1e-3)


def test_rare_events_and_none_at_all():
    users = 50_000, 50_000
    assert of_counts(users, (3, 400), 0.1) < -15
    assert of_counts(users, (0, 40), 0.1) < -5
    assert of_counts(users, (40, 0), 0.1) > 5
    assert of_counts(users, (0, 0), 0.1) == 0
    assert of_counts(users, (0, 0), 0.001, relative=False) == pytest.approx(49.5 / 49.95**0.5)
    assert of_counts(users, users, 0.001, relative=False, higher_is_better=True) > 7
    assert of_counts(users, (9, 1), 1.5, higher_is_better=True) > 7


@pytest.mark.parametrize("users", [(50_000, 50_000), (90_000, 10_000), (10_000, 90_000)])
@pytest.mark.parametrize("relative", [True, False])
def test_at_the_margin_rare_events_keep_both_tails_within_their_level(users, relative):
    """The chances are summed over every likely pair of counts, and not simulated."""
    margin, counts = 0.1 if relative else 2e-5, np.arange(45)
    z = np.array(
        [[of_counts(users, (c, t), margin, relative=relative) for t in counts] for c in counts]
    )
    for rate in (1e-5, 5e-5, 2e-4):
        worse = rate * (1 + margin) if relative else rate + margin
        chances = np.outer(*stats.binom.pmf(counts, np.c_[list(users)], np.c_[[rate, worse]]))
        for level in (0.05, 0.005):
            tails = [chances[sign * z >= stats.norm.isf(level)].sum() for sign in (1, -1)]
            assert max(tails) <= level


@pytest.mark.parametrize(
    "figures",
    [
        (None, (1, 2), None, None),
        ((0, 10), (0, 2), None, None),
        ((10, 10), (11, 2), None, None),
        ((10, 10), None, (1, 2), None),
        ((10, 10), None, (1, 1), (0, 0)),
        ((10, 10), None, (1, 1), (-1, 3)),
        ((1, 10), None, (1, 1), (1, 1)),
    ],
)
def test_figures_that_allow_no_test_give_none(figures):
    assert margin_z(*figures, margin=0.02, relative=True, higher_is_better=True) is None


def test_means_that_only_restate_the_counts_leave_the_counts_their_test():
    users, counts = (50_000, 5_000), (9, 0)
    means = (9 / 50_000, 0.0)
    variances = (9 * (1 - means[0]) / 49_999, 0.0)
    keys = {"margin": 0.1, "relative": True, "higher_is_better": False}
    assert margin_z(users, counts, means, variances, **keys) == of_counts(users, counts, 0.1)
    wider = (4 * variances[0], variances[0])
    assert margin_z(users, counts, means, wider, **keys) != of_counts(users, counts, 0.1)
