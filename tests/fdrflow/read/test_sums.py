"""Tests from an arm's sums, and stated effects beside the arms' figures."""

import math

import numpy as np
import pandas as pd
import pytest
import tea_tasting as tt

from tests.support.reading import read, read_one, results

DAILY = {"snapshot": "date", "cumulative": False, "columns": {"completed_at": ""}}


@pytest.fixture(scope="module")
def users():
    random, count = np.random.default_rng(1), 6_000
    variant, keenness = random.integers(0, 2, count), random.gamma(2, 0.5, count)
    sessions = 1 + random.poisson(2 * keenness)
    return pd.DataFrame(
        {
            "variant": variant,
            "sessions": sessions,
            "revenue": random.poisson(sessions * (0.3 + 0.03 * variant)) * 7.5,
            "before": random.poisson(keenness) * 7.5,
        }
    )


def sums_of(users, **second):
    """Return a row for each arm. `second` names the denominator's or the covariate's column."""
    y = users.revenue
    columns = {"users": 1, "sum": y, "sum_squares": y * y}
    for kind, name in second.items():
        x = users[name]
        columns |= {f"{kind}_sum": x, f"{kind}_sum_squares": x * x, f"{kind}_cross_sum": x * y}
    arms = users.variant.map({0: "control", 1: "b"})
    return pd.DataFrame(columns).groupby(arms).sum().reset_index().assign(id="e", date="2025-03-01")


def result_of(table, **source):
    [row] = [row for row in read(table.to_csv(index=False), **source).rows if row.variant == "b"]
    return row


@pytest.mark.parametrize(
    ("second", "metric"),
    [
        ({}, tt.Mean("revenue")),
        ({"denominator": "sessions"}, tt.RatioOfMeans("revenue", "sessions")),
        ({"covariate": "before"}, tt.Mean("revenue", "before")),
        (
            {"denominator": "sessions", "covariate": "before"},
            tt.RatioOfMeans("revenue", "sessions"),
        ),
    ],
    ids=["mean", "ratio", "cuped", "a ratio is not adjusted"],
)
@pytest.mark.parametrize("source", [{}, {"snapshot": "date"}], ids=["complete", "look"])
def test_sums_give_tea_tastings_figures(users, second, metric, source):
    expected = tt.Experiment(m=metric).analyze(users)["m"]
    row = result_of(sums_of(users, **second), **source)
    assert (row.doubt, row.unreadable) == (None, {})
    assert (row.control_mean, row.treatment_mean) == pytest.approx(expected[:2], rel=1e-9)
    assert (row.p_value, row.effect, row.relative_effect, row.effect / row.std_error) == (
        pytest.approx(
            (expected.pvalue, expected.effect_size, expected.rel_effect_size, expected.statistic),
            rel=1e-9,
        )
    )


@pytest.mark.parametrize(
    ("kind", "names"),
    [
        ("denominator", "users main_sum main_sum_squares main_denominator_sum_product"),
        ("covariate", "users main_sum main_sum_squares main_covariate_sum_product"),
        ("denominator", "number_of_samples sum sum_squares numerator_denominator_sum_product"),
        ("covariate", "num_users total_sum total_sum_of_squares covariate_sum_product"),
    ],
)
def test_growthbooks_and_posthogs_names_are_read(users, kind, names):
    table = sums_of(users, **{kind: "sessions"})
    ours = ["users", "sum", "sum_squares", f"{kind}_cross_sum"]
    renamed = table.rename(columns=dict(zip(ours, names.split(), strict=True)))
    assert result_of(renamed).p_value == result_of(table).p_value


@pytest.mark.parametrize("filler", [0, ""])
def test_a_metric_with_no_denominator_or_covariate_is_a_mean(users, filler):
    table = sums_of(users, denominator="sessions", covariate="before")
    table[[name for name in table if name.startswith(("denominator", "covariate"))]] = filler
    assert result_of(table).p_value == result_of(sums_of(users)).p_value


def test_sums_of_zeros_and_ones_get_the_test_of_counts():
    rows = "id,date,variant,users,sum,sum_squares\ne,2025-03-01,control,19000,95,95\n"
    [row] = results(rows + "e,2025-03-01,b,1000,14,14")
    assert row.p_value == pytest.approx(0.00213, rel=0.01)
    assert (row.treatment_conversions, row.treatment_variance) == (14, None)


@pytest.mark.parametrize(
    ("kind", "changes", "words"),
    [
        ("denominator", {"sum_squares": 10}, "Add up each user's events first"),
        ("denominator", {"denominator_cross_sum": 1e9}, "correlation beyond 1"),
        ("denominator", {"denominator_sum_squares": ""}, "denominator_sum_squares is missing"),
        ("denominator", {"denominator_sum": "many"}, "'many' is not a number"),
        ("covariate", {"covariate_cross_sum": ""}, "covariate_cross_sum is missing"),
        ("covariate", {"users": 0}, "no users"),
        ("covariate", {"sum": 1e300}, "too small for its sum"),
    ],
)
def test_sums_that_cannot_be_right_are_blamed(users, kind, changes, words):
    row = result_of(sums_of(users, **{kind: "sessions"}).assign(**changes))
    assert row.p_value is None
    assert words in row.unreadable["p_value"]


def test_a_covariate_that_the_treatment_moved_is_blamed(users):
    table = sums_of(users.assign(before=users.before + 3 * users.variant), covariate="before")
    assert "before each user's first exposure" in result_of(table).unreadable["p_value"]


def test_a_days_sums_keep_what_pooling_needs_and_a_ratio_is_refused(users):
    day = result_of(sums_of(users, covariate="before"), **DAILY)
    assert day.effect == pytest.approx(day.treatment_mean - day.control_mean)
    assert day.treatment_variance < users[users.variant == 1].revenue.var()
    flags = result_of(sums_of(users.assign(revenue=1.0 * (users.revenue > 0))), **DAILY)
    assert None not in (flags.treatment_conversions, flags.treatment_variance)
    ratio = result_of(sums_of(users, denominator="sessions"), **DAILY)
    assert "running totals" in ratio.unreadable["p_value"]


MEANS = {"n_c": 100_000, "n_t": 100_000, "mean_c": 0.4, "mean_t": 0.406, "var_c": 1.1, "var_t": 1.1}
RAW_ERROR = math.sqrt(2.2e-5)


@pytest.mark.parametrize(
    ("cells", "words"),
    [
        ({"p": 0.01, "effect": 1}, "needs its users"),
        (MEANS | {"effect": 0.0095, "se": 0.0028}, "adjusted"),
    ],
)
def test_a_day_that_cannot_be_pooled_is_blamed(cells, words):
    source = {"snapshot": "day", "cumulative": False}
    row = read_one(None, source, completed_at="", day="2025-03-01", **cells)
    assert words in row.unreadable["p_value"]


@pytest.mark.parametrize(
    ("stated", "z", "lift"),
    [
        ({"effect": 0.0095, "se": 0.0028}, 0.0095 / 0.0028, 0.02375),
        ({"estimate": 0.0095, "se": 0.0028}, 0.0095 / 0.0028, 0.02375),
        ({"lift": 0.0095, "se": 0.0028}, 0.0095 / 0.0028, 0.02375),
        ({"effect": 0.024, "se": 0.007}, 0.024 / 0.007, 0.024),
        ({"effect": 0.0095, "ci95_lower": 0.004012, "ci95_upper": 0.014988}, 3.393, 0.02375),
        ({"effect": 0.006, "se": 0.0094}, 0.006 / 0.0094, 0.015),
        # These only restate the arms, in units that need not agree.
        ({"effect": 0.006, "se": 0.0047}, 0.006 / RAW_ERROR, 0.015),
        ({"lift": 0.015, "se": 0.0047}, 0.006 / RAW_ERROR, 0.015),
        ({"lift": "1.5%", "se": 0.0047}, 0.006 / RAW_ERROR, 0.015),
        ({"effect": 0.006, "ci_lower": -0.003, "ci_upper": 0.015}, 0.006 / RAW_ERROR, 0.015),
    ],
)
def test_a_stated_effect_and_error_count_before_the_arms(stated, z, lift):
    row = read_one(**MEANS, **stated)
    assert row.p_value == pytest.approx(math.erfc(z / math.sqrt(2)), rel=0.002)
    assert (row.relative_effect, row.doubt) == (pytest.approx(lift), None)


def test_an_adjusted_interval_of_no_known_level_is_not_passed_over():
    row = read_one(**MEANS, effect=0.0095, ci_lower=0.004, ci_upper=0.015)
    assert "confidence_level" in row.unreadable["p_value"]


def test_a_stated_error_that_is_too_small_to_believe_is_doubted():
    assert read_one(**MEANS, effect=0.0095, se=0.0002).doubt.code == "p_too_small"


@pytest.mark.parametrize("given", [{}, {"p": 0.523}])
def test_a_clustered_error_widens_the_arms_that_a_margin_is_tested_on(given):
    row = read_one(**MEANS, **given, effect=0.006, se=0.0094)
    assert math.sqrt((row.control_variance + row.treatment_variance) / 1e5) == pytest.approx(0.0094)


def test_a_rare_events_relative_lift_is_tested_on_its_counts():
    counts = {"n_c": 50_000, "n_t": 50_000, "conversions_c": 3, "conversions_t": 400}
    assert read_one(**counts, lift=132.33, se=77.26).p_value < 1e-50


@pytest.mark.parametrize("size", ["", "40000"])
def test_each_arms_mean_with_its_own_error_is_read(size):
    rows = [f"e,2025-03-01,{arm},{size}" for arm in ("control,10,0.03", "b,10.1,0.04")]
    [row] = results("\n".join(["id,date,variant,mean,std_error,users", *rows]))
    figures = row.p_value, row.effect, row.std_error, row.control_share
    assert (figures, row.doubt) == (pytest.approx((0.0455, 0.1, 0.05, 0.36), rel=1e-3), None)


@pytest.mark.parametrize(
    ("cells", "effect"),
    [
        ({"p": 0.192, "ci_low": -0.00688, "ci_high": 0.00138}, -0.00275),
        ({"p": 0.0033, "ci_low": 0.002, "ci_high": 0.01}, 0.006),
        ({"p": 0.0033, "ci_low": 0.002, "ci_high": 0.01, "estimate1": 3}, None),
        ({"p": 0.002, "ci_low": 0.8, "ci_high": 0.95}, None),
        ({"p": 1e-38, "ci_low": 0.3, "ci_high": 0.41}, None),
        ({"p": "<0.01", "ci_low": 0.002, "ci_high": 0.01}, None),
    ],
)
def test_an_interval_gives_the_effect_only_if_it_is_plainly_of_a_difference(cells, effect):
    assert read_one(**cells).effect == pytest.approx(effect)
