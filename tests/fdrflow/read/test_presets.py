"""tea-tasting and spotify-confidence wrote their own files here, from made-up users."""

import sqlite3
from contextlib import closing
from pathlib import Path

import pandas as pd
import pytest
import tea_tasting
from statsmodels.stats import proportion

from fdrflow.config.loading import parse_config
from fdrflow.read.reader import Reader
from fdrstore.sources.frames import read_frame
from tests.support.reading import read, results

EXPORTS = Path(__file__).parents[2] / "cases" / "exports"


def export(name):
    return (EXPORTS / f"{name}.csv").read_text()


def test_growthbook_has_its_baseline_first_and_is_named_by_its_file():
    rows = results(export("growthbook"), "short-form.csv")
    assert [(row.variant, row.p_value, row.effect) for row in rows[:2]] == [
        ("Three fields", 0.00004, 0.209),
        ("Five fields", pytest.approx(0.86, abs=0.005), 0.0075),
    ]
    assert {(row.experiment_id, row.is_undated, row.doubt) for row in rows} == {
        ("short-form", True, None)
    }


@pytest.mark.parametrize(
    ("figures", "p_value", "doubt"),
    [
        ("0.9999996,0.03846,0.0229,0.054", 7.6e-7, None),
        ("0.99,0.01,0.002,0.018", 0.2, "may_hold_a_prior"),
        ("1,0.09,0.08,0.1", 7.6e-7, "may_hold_a_prior"),
        ("0.5,,,", 7.6e-7, "no_valid_test"),
    ],
)
def test_growthbooks_bayesian_lift_must_be_that_of_its_arms(figures, p_value, doubt):
    text = (
        "metric,variation,users,totalValue,perUserValue,perUserValueStdDev,chanceToBeatControl,"
        "percentChange,percentChangeCILower,percentChangeCIUpper\n"
        f"Revenue,Control,12000,374400,31.2,18.5,,,,\nRevenue,Bundle,12040,390096,32.4,19.1,{figures}"
    )
    [row] = results(text)
    assert (row.p_value, row.doubt and row.doubt.code) == (pytest.approx(p_value, rel=0.02), doubt)


@pytest.mark.parametrize("spelling", [str, str.upper])
def test_statsig_gives_final_copies_and_their_sequential_p_values(spelling):
    header, body = export("statsig").split("\n", 1)
    rows = read(f"{spelling(header)}\n{body}").rows
    assert [(row.running, row.p_value, row.higher_is_better) for row in rows] == [
        (True, 1e-7, True),
        (False, 0.000005, True),
        (False, 0.00002, False),
        (True, 1e-6, True),
    ]
    assert f"{rows[3].started_at:%F}" == "2025-04-01"


def test_optimizely_gives_one_less_its_significance_and_times_in_utc():
    rows = results(export("optimizely"), config={"timezone": "Asia/Tokyo"})
    assert [(row.metric, row.p_value, row.higher_is_better) for row in rows] == [
        ("Signup", 0.0001, True),
        ("Help (unique conversions)", 1, False),
        ("Help (total conversions)", 0.88, False),
    ]
    assert {(row.variant, row.completed_at.hour) for row in rows} == {("Three fields", 15)}


def test_tea_tasting_is_read_alike_as_a_file_and_as_a_frame_without_its_sample_ratio():
    frame = pd.read_parquet(EXPORTS / "tea-tasting.parquet")
    config = parse_config({"sources": [{"path": "x"}]}, Path(), origin="the test")
    reader = Reader(config, config.sources[0], {}, standalone=True)
    of_frame = reader.read_table(read_frame(frame, reader.file_options(100)), "frame").rows

    expected = list(zip(frame.metric, frame.pvalue, frame.effect_size, strict=True))[1:]
    for rows in (of_frame, read(export("tea-tasting")).rows):
        assert [(row.metric, row.p_value, row.effect) for row in rows if row.is_result] == expected


def test_a_failed_sample_ratio_check_puts_its_experiment_in_doubt():
    frame = pd.read_parquet(EXPORTS / "tea-tasting.parquet")
    frame.loc[0, ["treatment", "pvalue"]] = 9000, 1e-11
    assert ["sample-ratio" in str(row.doubt) for row in results(frame.to_csv())] == [True] * 3


def test_spotify_confidence_gives_its_unadjusted_p_values():
    row = results(export("spotify-confidence"))[-1]
    assert (row.variant, row.metric, row.doubt) == ("short", "signups", None)
    assert (row.p_value, row.effect) == pytest.approx((4.6188e-6, 0.010448), rel=1e-4)


def test_a_reversed_comparison_is_doubted():
    row = results(export("spotify-confidence-reversed"))[-1]
    assert (row.variant, "reversed" in str(row.doubt)) == ("short", True)


def test_spotify_confidences_tests_against_a_margin_become_tests_of_no_change():
    counts = [(4600, 4000), (7990, 8000), (2980, 3000)]
    expected = [
        proportion.test_proportions_2indep(t, 20000, c, 20000, method="wald").pvalue
        for t, c in counts
    ]
    rows = results(export("spotify-confidence-margins"))
    assert [row.p_value for row in rows] == pytest.approx(expected, rel=1e-3)
    assert [(row.doubt, row.higher_is_better) for row in rows] == [(None, x) for x in (1, 1, 0)]
    [row] = results("level_1,level_2,difference,p-value,null_hypothesis\nx,y,-0.01,0.2,-0.02")
    assert row.doubt.code == "not_non_inferior"


def test_spotify_confidences_sequential_frame_is_tested_by_its_adjusted_interval():
    rows = results(export("spotify-confidence-sequential"), confidence_level=0.95)
    assert [(row.p_value > 0.1, row.is_sequential) for row in rows] == [(True, True)] * 2


@pytest.mark.parametrize("alternative", ["greater", "less"])
def test_tea_tastings_one_sided_results_are_its_two_sided_ones(alternative):
    users = tea_tasting.make_users_data(rng=0, covariates=True, revenue_uplift=0.5)

    def p_values(side):
        metrics = {
            name: tea_tasting.Mean(name, f"{name}_covariate", alternative=side)
            for name in ("sessions", "orders", "revenue")
        }
        found = tea_tasting.Experiment(metrics).analyze(users).to_pandas().to_csv()
        rows = results(found)
        assert not any(row.doubt for row in rows)
        return [row.p_value for row in rows]

    assert p_values(alternative) == pytest.approx(p_values("two-sided"), rel=1e-3)


def test_statsigs_team_last_copy_and_missing_sequential_p_value():
    header, _, _, sequential, _ = export("statsig").splitlines()
    last = sequential.replace("2025-04-03 06", "2025-04-02 06").removesuffix("0.00002")
    [row] = results(f"{header}\n{last}")
    assert (row.team, row.doubt.code) == ("web", "not_sequential")


def statsig_row(**cells):
    """Return the line of a finished experiment in `statsig_daily_results`."""
    line = pd.read_csv(EXPORTS / "statsig.csv").iloc[1].to_dict()
    return line | cells


@pytest.mark.parametrize(
    ("effect", "given", "reach", "p_value", "doubt"),
    [
        (0.03, 0.0026998, 0.0196, 0.0027, None),
        (0.03, 0.0026998, 0.016449, 0.0027, None),
        (0.03, 0.0013499, 0.016449, 0.0027, None),
        (-0.03, 0.9986501, 0.012816, 0.0027, None),
        (0.03, 0.0026998, 0.0215, 0.0027, "sides_unknown"),
    ],
)
def test_statsigs_interval_shows_whether_its_p_value_is_one_sided(
    effect, given, reach, p_value, doubt
):
    cells = {"absoluteDelta": effect, "absoluteDeltaPValue": given, "absoluteDeltaCI": reach}
    line = statsig_row(**cells, testMean=0.05 + effect)
    [row] = results(pd.DataFrame([line]).to_csv(index=False))
    assert (row.p_value, row.doubt and row.doubt.code) == (pytest.approx(p_value, rel=1e-3), doubt)


@pytest.mark.parametrize(("days", "doubt"), [(13, "not_sequential"), (14, None)])
def test_statsig_needs_no_sequential_p_value_at_its_target_duration(days, doubt):
    line = statsig_row(useSequential=True, targetDuration=14, actualDuration=days)
    [row] = results(pd.DataFrame([line]).to_csv(index=False))
    assert (row.doubt and row.doubt.code) == doubt


def test_statsigs_metrics_of_one_name_are_told_apart_by_their_types():
    lines = [statsig_row(metricType=kind) for kind in ("event_count", "event_dau")]
    rows = results(pd.DataFrame(lines).to_csv(index=False))
    assert [row.metric for row in rows] == ["signups (event_count)", "signups (event_dau)"]


def test_growthbook_may_compare_its_control_with_another_baseline():
    text = export("growthbook").replace("Five fields", "Control")
    assert {row.variant for row in results(text)} == {"Three fields", "Control"}


@pytest.mark.ledger_only
def test_statsig_is_read_from_its_table_as_copies_arrive(project):
    frame = pd.read_csv(EXPORTS / "statsig.csv")
    project.configure(sources='[[sources]]\nurl = "sqlite:///s.db"\ntable = "results"')
    decided = []
    for day, copies in frame.groupby("ds"):
        with closing(sqlite3.connect(project.folder / "s.db")) as connection:
            copies.to_sql("results", connection, if_exists="append", index=False)
        project.night(day)
        decided.append(project.decided().keys())
    assert decided == [set(), {"short-form", "lazy-images"}]
    final = {result["p_value"] for result in project.published("results")}
    assert final >= {0.000005, 0.00002}
