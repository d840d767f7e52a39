import csv
import json

import pandas as pd
import pytest
from scipy import stats
from statsmodels.stats.proportion import proportions_ztest

from fdrflow.model.errors import ReadingError
from tests.support.project import fdrflow
from tests.support.reading import read_one, results

RATES = {"users_a": 10_000, "users_b": 12_000, "conversions_a": 1000, "conversions_b": 1320}
MEANS = {"n_c": 45, "n_t": 50, "mean_c": 5.0, "mean_t": 4.5, "var_c": 1.5, "var_t": 2.5}
RATES_P = proportions_ztest([1320, 1000], [12_000, 10_000])[1]


def test_conversions_give_the_p_value_and_the_effect():
    row = read_one(**RATES)
    assert (row.p_value, row.effect) == pytest.approx((RATES_P, 0.01), rel=1e-12)


@pytest.mark.parametrize("alternative", ["two-sided", "greater", "less"])
def test_means_are_tested_on_the_side_that_the_family_declares(alternative):
    config = {"families": {"x": {"alternative": alternative}}}
    row = read_one(config, family="X", **MEANS)
    expected = stats.ttest_ind_from_stats(
        4.5, 2.5**0.5, 50, 5.0, 1.5**0.5, 45, equal_var=False, alternative=alternative
    )
    assert (row.p_value, row.effect) == pytest.approx((expected.pvalue, -0.5), rel=1e-12)


def test_a_guardrail_is_two_sided_in_a_one_sided_family():
    row = read_one({"defaults": {"alternative": "less"}}, role="guardrail", **RATES)
    assert row.p_value == pytest.approx(RATES_P, rel=1e-12)


def test_a_given_p_value_or_effect_is_kept():
    assert read_one(p_value=0.4, **RATES).p_value == 0.4
    assert read_one(p_value="", lift="10%", **RATES).effect == 0.1


@pytest.mark.parametrize("mark", ",. '")
def test_counts_may_group_their_thousands(mark):
    cells = {name: f"{count:,}".replace(",", mark) for name, count in RATES.items()}
    assert read_one(**cells).p_value == pytest.approx(RATES_P, rel=1e-12)


def test_counts_that_all_end_in_three_zeros_need_the_decimal_mark():
    padded = dict(zip(RATES, ("100.000", "120.000", "10.000", "13.000"), strict=True))
    with pytest.raises(ReadingError, match=r"line 2: '100.000' could have .*`decimal"):
        read_one(**padded)
    assert read_one(source={"decimal": "."}, **padded).p_value > 0.8
    assert read_one(source={"decimal": ","}, **padded).p_value < 1e-9


@pytest.mark.parametrize(
    ("cells", "fault"),
    [
        (RATES | {"conversions_b": 12_001}, "12,001 conversions of 12,000 users"),
        (RATES | {"conversions_b": 0.11}, "'0.11' is not a count"),
        (RATES | {"users_a": 0}, "an arm has no users"),
        (MEANS | {"var_t": ""}, "treatment_variance is missing"),
        (MEANS | {"var_t": -1}, "a variance is negative"),
    ],
)
def test_impossible_statistics_give_no_p_value(cells, fault):
    row = read_one(**cells)
    assert row.p_value is None
    assert fault in row.unreadable["p_value"]


def test_the_asos_data_gives_its_welch_p_values(public_data):
    path = public_data / "asos_final.csv"
    read = results(path.read_bytes(), constants={"completed_at": "2021-01-01"})

    with path.open(newline="") as file:
        rows = [row for row in csv.DictReader(file) if row["variance_c"]]
    expected = {
        (row["experiment_id"], row["variant_id"], row["metric_id"]): float(row["welch_p_value"])
        for row in rows
    }
    usable = (row for row in read if row.p_value is not None)
    found = {(row.experiment_id, row.variant, row.metric): row.p_value for row in usable}
    assert found.keys() == expected.keys()
    for key, row in zip(expected, rows, strict=True):
        share = float(row["count_t"]) / (float(row["count_t"]) + float(row["count_c"]))
        if 0.45 <= share <= 0.55:
            assert found[key] == pytest.approx(expected[key], rel=1e-9, abs=0)
        else:
            assert found[key] >= expected[key] * (1 - 1e-9)
    faults = [str(row.unreadable) for row in read if row.p_value is None]
    assert (len(found), len(faults)) == (381, 15)
    assert all("variance is missing" in fault for fault in faults)


def test_the_asos_data_is_decided_alike_with_one_row_for_each_arm(public_data, tmp_path):
    wide = pd.read_csv(public_data / "asos_final.csv", dtype=str, keep_default_na=False)
    arms = [
        wide[["experiment_id", "metric_id"]].assign(
            variant=name, **{one: wide[f"{one}_{end}"] for one in ("count", "mean", "variance")}
        )
        for name, end in (("control", "c"), (wide.variant_id, "t"))
    ]
    wide.to_csv(tmp_path / "wide.csv", index=False)
    pd.concat(arms).drop_duplicates().to_csv(tmp_path / "long.csv", index=False)

    primary = "--set=metrics.1.role=primary"
    by_pair, by_arm = (
        json.loads(fdrflow("decide", tmp_path / name, primary, "--format", "json").stdout)
        for name in ("wide.csv", "long.csv")
    )
    assert (len(by_arm), by_arm) == (78, by_pair)
    assert any(one["discovery"] for one in by_arm)
