"""Our own test of a platform's figures, whatever the platform's settings make of its result."""

import math

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from tests.support import growthbook
from tests.support.platforms import USERS, WIN, GrowthBook, Statsig, Trial
from tests.support.reading import results

only_growthbook = pytest.mark.parametrize("kind", [GrowthBook])
only_statsig = pytest.mark.parametrize("kind", [Statsig])
HOPEFUL = (0.2, 0.02)
DRAWS = 300


def welch(trial):
    arms = ((arm.mean, arm.stddev, arm.n) for arm in trial.statistics("Revenue"))
    return stats.ttest_ind_from_stats(*sum(arms, ()), equal_var=False).pvalue


def exported(trial):
    rows = [row for goal in trial.goals for row in trial.export(goal, "B")]
    config = {"metrics": {"Errors": {"higher_is_better": False}}}
    return results(pd.DataFrame(rows).to_csv(index=False), config=config)


def goals_of(rows):
    return [row for row in rows if row.metric not in ("Revenue", "Latency")]


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"threshold": 0.2, "is_one_sided": True},
        {"engine": "bayesian", "prior": HOPEFUL},
        {"engine": "sequential", "planned": 14},
    ],
)
def test_no_setting_of_the_platform_changes_the_p_value(serve, reading, settings):
    serve(trial := Trial("a", {"B": (0.02, 0)}, **settings))
    row = reading.rows()[0]
    assert (row.p_value, row.doubt) == (pytest.approx(welch(trial)), None)


@pytest.mark.parametrize("was_seen_running", [False, True])
def test_a_sequential_p_value_counts_where_nothing_else_allows_for_peeking(
    serve, reading, was_seen_running
):
    serve(trial := Trial("a", WIN, engine="sequential", ended=None, measured=25))
    if was_seen_running:
        reading.rows()
    trial.change(ended=20, measured=20)
    ratio = reading.rows()[0].p_value / welch(trial)
    assert ratio == pytest.approx(1) if was_seen_running else ratio > 10


@only_statsig
@pytest.mark.parametrize(("planned", "doubt"), [(None, "not_sequential"), (14, None)])
def test_an_sprt_needs_a_plan(serve, reading, planned, doubt):
    serve(Trial("a", WIN, engine="sprt", planned=planned))
    row = reading.rows()[0]
    assert (row.doubt and row.doubt.code) == doubt


@only_statsig
@pytest.mark.parametrize("is_one_sided", [False, True])
def test_without_the_arms_errors_the_interval_gives_the_error(serve, reading, is_one_sided):
    serve(trial := Trial("a", {"B": (0.02, 0)}, is_one_sided=is_one_sided))
    whole = trial.pulse
    trial.pulse = lambda *names: {k: v for k, v in whole(*names).items() if not k.endswith("Std")}
    assert reading.rows()[0].p_value == pytest.approx(welch(trial), rel=0.01)


@only_statsig
def test_a_guardrails_namesake_is_a_guardrail_too(serve, reading):
    server = serve(trial := Trial("a"), config='[metrics.Latency]\nrole = "guardrail"')

    def with_namesake(path, query):
        status, reply = server.reply(path.split("/")[1:], query, None)
        if path.endswith("pulse_results"):
            namesake = trial.pulse("Latency", "B") | {"metricID": "Latency::event_count"}
            reply["data"]["secondaryMetrics"].append(namesake)
        return status, reply, {}

    server.before = with_namesake
    roles = {row.metric: row.role for row in reading.rows()[1:]}
    assert roles == {"Latency": "guardrail", "Latency (event_count)": "guardrail"}


@only_growthbook
@pytest.mark.parametrize(
    ("events", "sign"), [((3, 400), 1), ((0, 99), 1), ((47, 0), -1), ((0, 0), 0)]
)
def test_few_events_are_tested_as_counts(serve, reading, events, sign):
    serve(trial := Trial("a", goals={"Errors": growthbook.counts(*events, users=USERS)}))
    for [row] in (goals_of(reading.rows()), exported(trial)):
        assert (row.control_conversions, row.treatment_conversions) == events
        assert (np.sign(row.effect), row.p_value < 1e-9, row.doubt) == (sign, bool(sign), None)


@only_growthbook
@pytest.mark.parametrize(
    ("metric", "settings", "is_held", "is_export_held"),
    [
        (growthbook.rare, {"threshold": 0.2}, False, False),
        (growthbook.rare, {"engine": "bayesian", "prior": HOPEFUL}, False, False),
        (growthbook.plain, {"engine": "bayesian", "prior": HOPEFUL}, False, True),
        (growthbook.cuped, {"threshold": 0.2}, False, False),
        (growthbook.cuped, {"engine": "bayesian", "threshold": 0.2}, False, True),
        (growthbook.cuped, {"engine": "bayesian", "prior": HOPEFUL}, True, True),
        (growthbook.quantile, {"threshold": 0.2}, False, False),
        (growthbook.quantile, {"engine": "bayesian", "threshold": 0.2}, False, False),
        (growthbook.quantile, {"engine": "bayesian", "prior": HOPEFUL}, True, True),
    ],
)
@pytest.mark.slow
def test_a_a_tests_win_no_more_often_than_they_should(
    serve, reading, metric, settings, is_held, is_export_held
):
    rng = np.random.default_rng(0)
    goals = {f"m{number}": metric(rng, 0, USERS) for number in range(DRAWS)}
    serve(trial := Trial("a", goals=goals, has_cuped=metric is growthbook.cuped, **settings))
    for rows, held in ((goals_of(reading.rows()), is_held), (exported(trial), is_export_held)):
        free = [row for row in rows if not row.doubt]
        assert len(rows) == DRAWS
        assert len(free) < 0.05 * DRAWS if held else len(free) == DRAWS
        for level in (0.025, 0.25):
            wins = sum(row.effect > 0 and row.p_value / 2 <= level for row in free)
            slack = 3 * math.sqrt(level * (1 - level) / DRAWS)
            assert wins / DRAWS < level + slack
            assert held or wins / DRAWS > level - slack


@only_growthbook
def test_a_held_result_names_the_setting_that_would_mend_it(serve, reading):
    goals = {"p50": growthbook.quantile(np.random.default_rng(0), 0, USERS)}
    serve(Trial("a", goals=goals, engine="bayesian", prior=HOPEFUL))
    [row] = goals_of(reading.rows())
    assert "turn off the metric's proper prior" in str(row.doubt)
