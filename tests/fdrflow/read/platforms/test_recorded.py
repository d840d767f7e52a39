"""The replies of a real GrowthBook 5.0.1, which are kept beside the project and not in it."""

import json
from copy import deepcopy
from datetime import UTC, datetime, timedelta
from pathlib import Path

import pytest

from tests.support.platforms import Recording

FOLDER = Path(__file__).parents[5] / "shared" / "growthbook"
RECORDED_AT = datetime(2027, 1, 2, 12, tzinfo=UTC)
CONFIG = '[defaults]\nplanned_days = 14\n[metrics."Latency (ms)"]\nmargin = "2%"\n'
SHIPS = "clear-winner three-arms bayes-winner archived rollout huge-winner aov-winner bayes-prior"
VERDICTS = dict.fromkeys([*SHIPS.split(), "ramp (phase 2)", "errors-none", "errors-fixed"], "ship")
VERDICTS |= dict.fromkeys(("winner-slow", "winner-errors", "errors-new"), "review")
VERDICTS |= {"flat": "inconclusive", "loser": "roll_back"}

pytestmark = [
    pytest.mark.skipif(not FOLDER.is_dir(), reason="the recorded replies are not here"),
    pytest.mark.parametrize("kind", [Recording]),
    pytest.mark.ledger_only,
]


def recorded(name):
    return json.loads((FOLDER / f"{name}.json").read_text("utf-8"))


def show(server, *results):
    """Make these the server's only experiments."""
    experiments = [result["experiment"] for result in results]
    page = {"experiments": experiments, "total": len(results), "hasMore": False, "nextOffset": None}
    server.replies["/experiments"] = 200, page
    for result in results:
        server.replies[f"/experiments/{result['experiment']['id']}/results"] = 200, result


def before_the_changes():
    """Return `ramp-live` in its first phase, and `deleted-live`, on the users of `running`."""
    results = []
    for name, key in (("ramp-live", "exp_kp5myeaudi1"), ("deleted-live", "exp_kp5myeauf11")):
        results.append(result := deepcopy(recorded("results-running")))
        result["experiment"] |= {"id": key, "trackingKey": name}
    return results


def test_each_experiment_gets_its_right_verdict(project, serve):
    serve(FOLDER, config=CONFIG)
    for days in (0, 1):
        project.night(now=RECORDED_AT + timedelta(days=days))
    verdicts = project.standings()
    assert {name: verdicts[name] for name in VERDICTS} == VERDICTS
    assert verdicts.keys() - VERDICTS.keys() == {"running", "running-harm", "archived-running"}
    assert verdicts["archived-running"] == "inconclusive"
    assert project.standings("variant")["three-arms"] == "Variation 2"
    assert project.standings("reason_code")["errors-new"] == "guardrail_harmed"
    assert project.standings("advice")["running-harm"] == "stop_harm"
    assert set(project.standings("team").values()) == {"ada@example.com"}
    actions = project.standings("action")
    assert (actions["rollout"], actions["loser"]) == ("launched", "declined")


def test_each_kind_of_metric_has_growthbooks_own_error(serve, reading):
    show(serve(FOLDER), winner := recorded("results-clear-winner"))
    rows = {row.metric: row for row in reading.rows(RECORDED_AT)}
    assert len(rows) == 12
    for metric in winner["result"]["results"][0]["metrics"]:
        row, [theirs] = rows[metric["metricName"]], metric["variations"][1]["analyses"]
        variances = row.control_variance, row.treatment_variance
        means = row.control_mean, row.treatment_mean
        if row.control_conversions is not None:
            means = (
                row.control_conversions / row.control_users,
                row.treatment_conversions / row.treatment_users,
            )
            variances = [mean * (1 - mean) for mean in means]
        ratio = means[1] / means[0]
        variance = ratio**2 * variances[0] / row.control_users + variances[1] / row.treatment_users
        assert ratio - 1 == pytest.approx(theirs["percentChange"])
        reach = (theirs["ciHigh"] - theirs["ciLow"]) / 2
        assert 1.96 * variance**0.5 / means[0] == pytest.approx(reach, rel=0.001)
        assert row.doubt is None


def test_a_prior_is_not_taken_for_data(serve, reading):
    show(serve(FOLDER), recorded("results-bayes-prior"))
    assert reading.rows(RECORDED_AT)[0].relative_effect == pytest.approx(2467 / 1968 - 1)


def test_the_changes_afterwards_abandon_what_was_running(serve, reading):
    show(server := serve(FOLDER), *before_the_changes())
    assert not any(row.abandoned for row in reading.rows(RECORDED_AT))
    server.load(FOLDER / "after-changes")
    server.replies["/experiments/exp_kp5myeaooch/results"][1]["experiment"]["archived"] = True
    rows = reading.rows(RECORDED_AT)
    abandoned = {row.experiment_id for row in rows if row.abandoned}
    assert abandoned == {"ramp-live", "deleted-live", "running-harm", "archived-running"}
    assert any(row.is_look for row in rows if row.experiment_id == "ramp-live (phase 2)")


def test_nothing_that_the_changes_abandoned_ships(project, serve):
    show(server := serve(FOLDER, config=CONFIG), *before_the_changes())
    project.night(now=RECORDED_AT)
    server.load(FOLDER / "after-changes")
    for days in (1, 60):
        project.night(now=RECORDED_AT + timedelta(days=days))
    verdicts = project.standings()
    abandoned = {verdicts[name] for name in ("ramp-live", "deleted-live", "archived-running")}
    assert abandoned == {"inconclusive"}
    assert verdicts["ramp-live (phase 2)"] != "ship"


def test_daily_looks_ship_early_after_day_7(project, serve):
    server, verdicts = serve(FOLDER, config=""), []
    for day in (2, 4, 6, 7, 8, 9):
        show(server, recorded(f"daily/day-{day}"))
        project.night(now=RECORDED_AT + timedelta(days=day))
        verdicts += project.standings().values()
    assert (verdicts[:3], verdicts[4:]) == (["running"] * 3, ["ship"] * 2)
