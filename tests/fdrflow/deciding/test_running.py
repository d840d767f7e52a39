"""Experiments that are followed while they run. Each began on 1 March, with a plan of 14 days."""

import json
import math
import random
from datetime import date, timedelta

import pandas as pd
import pytest

import fdrflow
from fdrcore import watching
from tests.fdrflow.cli.test_verify import tamper_with_ledger
from tests.support.project import INBOX, Project
from tests.support.project import fdrflow as command

pytestmark = pytest.mark.ledger_only

METRICS = {"orders": {"role": "primary"}, "speed": {"role": "guardrail", "margin": 6}}
CONFIG = """
[metrics.orders]
role = "primary"
[metrics.speed]
margin = 6
[defaults]
unit = "experiment"
planned_days = 14
"""
SNAPSHOTS = INBOX + 'snapshot = "ds"\neffect_scale = "difference"\n'


def day(number):
    return str(date(2024, 3, 1) + timedelta(days=number))


def steady(at_end, days=14):
    """Return the z-scores of an effect with no noise."""
    return [at_end * math.sqrt(number / 14) for number in range(1, days + 1)]


def looks(name, scores, *, start=0, metric="orders", variant="b", ends=False, **columns):
    rows = [
        {"experiment_id": name, "variant": variant, "metric": metric, "effect": z, "std_error": 1}
        | {"started_at": day(start), "ds": day(start + number), "completed_at": ""}
        | columns
        for number, z in enumerate(scores, 1)
        if z is not None
    ]
    rows[-1]["completed_at"] = rows[-1]["ds"] if ends else ""
    return rows


def decide(rows, **settings):
    given = {"unit": "experiment", "snapshot": "ds", "planned_days": 14, "metrics": METRICS}
    given["effect_scale"] = "difference"
    return fdrflow.decide(pd.DataFrame(rows), **given | settings).set_index("experiment_id")


@pytest.fixture
def watched(project):
    project.configure(CONFIG, sources=SNAPSHOTS)
    return project


def standing(project, name="a"):
    return next(one for one in project.listed("experiments") if one["experiment_id"] == name)


def speed(scores):
    return looks("", scores, metric="speed")


SPIKE = [*steady(0.5, 7), 7, 0.6]
RECOVERS = steady(-9, 5) + [(0.26 * n - 4.5) / math.sqrt(n / 14) for n in range(6, 15)]
SPLIT = {"control_users": 5000, "treatment_users": 4000, "planned_split": 0.5}
# The rows, up to day 20; then the verdict, the advice, the reason's code and the day.
CASES = {
    "early": (looks("", steady(9)), "ship", None, "improved", 7),
    "stopped at a good day": (looks("", steady(4.5, 8), ends=True), "inconclusive", None, None, 8),
    "stopped too soon": (looks("", steady(30, 3), ends=True), "review", None, "too_early", 3),
    "at its end": (looks("", steady(2.9)), "ship", None, "improved", 14),
    "flat": (looks("", steady(1)), "inconclusive", None, "weak_evidence", 14),
    "spike": (looks("", SPIKE + [0.6] * 5), "inconclusive", None, "weak_evidence", 14),
    "spike and a win": (looks("", [*SPIKE, 2, 3, 4, 5, 6]), "ship", None, "improved", 14),
    "spike and a stop": (looks("", SPIKE[:-1], ends=True), "review", None, "jumped", 8),
    "harm": (looks("", RECOVERS), "roll_back", None, "harm_alarm", 14),
    "margin": (looks("", steady(9)) + speed([-4] * 14), "ship", None, "improved", None),
    "past margin": (
        looks("", steady(9)) + speed(steady(-14)),
        *("roll_back", None, "harm_alarm", 14),
    ),
    "overrun": (looks("", [*steady(2), None, None, 4]), "review", None, "past_plan", 14),
    "only overrun": (looks("", [*steady(2, 12), *[None] * 4, 4]), "review", None, "past_plan", 17),
    "dropped": (looks("", steady(1, 2)), "inconclusive", None, "weak_evidence", 2),
    "running": (looks("", steady(3, 5), start=15), "running", None, "running", 5),
    "futile": (looks("", steady(-2, 6), start=14), "running", "stop_futile", "futile", 6),
    "one arm has hope": (
        looks("", steady(-2, 6), start=14) + looks("", steady(3, 6), start=14, variant="c"),
        *("running", None, "running", 6),
    ),
    "harmful": (looks("", steady(-9, 5), start=15), "running", "stop_harm", "harm_alarm", 5),
    "jumped": (looks("", SPIKE, start=11), "running", "check_data", "jumped", 9),
    "jumped to harm": (
        looks("", [0, 0, 0, -8], start=16),
        *("running", "check_data", "jumped_to_harm", 4),
    ),
    "uneven": (
        looks("", steady(9, 9), start=11, **SPLIT),
        *("running", "check_data", "sample_ratio", 9),
    ),
    "silent": (looks("", steady(2, 3), start=10), "running", "check_data", "looks_stopped", 3),
    "unreadable": (looks("", [1, 1.2, "?"], start=17), "running", None, "running", 2),
    "no plan": (looks("", steady(9, 20), started_at=""), "running", None, "running", None),
    "no plan, harmful": (
        looks("", steady(-9, 20), started_at=""),
        *("running", "stop_harm", "harm_alarm", None),
    ),
}


def every_case(**columns):
    return [
        one | {"experiment_id": name, "family": name} | columns
        for name, case in CASES.items()
        for one in case[0]
    ]


@pytest.fixture(scope="module")
def cases():
    return decide(every_case())


@pytest.mark.parametrize("name", CASES)
def test_each_course_gets_its_answer(cases, name):
    (_, verdict, advice, code, number), found = CASES[name], cases.loc[name]
    assert (found.verdict, None if pd.isna(found.advice) else found.advice) == (verdict, advice)
    assert code in (None, found.reason_code) and number in (None, found.day), found.reason
    assert not found.reconsider


def test_a_standing_has_the_figures_of_the_library(cases):
    early, running = cases.loc["early"], cases.loc["running"]
    assert early.p_value == pytest.approx(watching.watched_p_value(steady(9)[6], 0.5))
    assert "already on day 7 of 14" in early.reason
    needed = watching.z_needed(running.threshold)
    assert running.chance_to_ship == pytest.approx(
        watching.chance_to_pass(steady(3)[4], 5 / 14, needed)
    )
    assert running.reason.startswith("Running: day 5 of 14; orders +1.79 so far; it is sure of a")


@pytest.mark.parametrize(
    ("settings", "number"), [({"min_days": 10}, 10), ({"procedure": "batch-bh"}, 14)]
)
def test_an_early_ship_needs_its_days_and_a_deposit(settings, number):
    found = decide(looks("a", steady(9)), **settings).loc["a"]
    assert (found.verdict, found.day) == ("ship", number)


def test_a_family_of_rows_tests_only_the_final_copy():
    rows = looks("a", steady(9), ends=True) + looks("b", steady(9, 9))
    assert decide(rows, unit="row").effect.to_dict() == {"a": 9}


def mixed_history(seed):
    chance, rows = random.Random(seed), []
    for name in range(14):
        start, effect = chance.randrange(8), chance.choice([0, 0, 4, 6, -6])
        for variant in chance.choice(["b", "bc"]):
            walk = [chance.gauss(effect / 14, 14**-0.5) for _ in range(chance.choice([6, 14, 16]))]
            scores = [sum(walk[:n]) / math.sqrt(n / 14) for n in range(1, len(walk) + 1)]
            rows += looks(f"e{name}", scores, start=start, variant=variant, ends=name % 3 == 0)
        rows += looks(f"whole{name}", [effect], start=name, started_at="", ends=True)
    return rows


@pytest.mark.parametrize("seed", [0, pytest.param(1, marks=pytest.mark.slow)])
def test_nightly_runs_on_the_latest_copy_a_catch_up_and_decide_agree(new_project, seed):
    rows, nightly, caught_up = mixed_history(seed), new_project(), new_project()
    for project in (nightly, caught_up):
        project.configure(CONFIG, sources=SNAPSHOTS)
    for number in range(1, 27):
        if today := [one for one in rows if one["ds"] == day(number)]:
            nightly.write(today)
        if today or number == 26:
            nightly.night(day(number + 1))
    caught_up.write(random.Random(0).sample(rows, len(rows)))
    caught_up.night(day(27))
    assert nightly.listed("experiments") == caught_up.listed("experiments")
    assert {"ship", "roll_back", "inconclusive"} <= set(nightly.standings().values())
    at_once = decide(rows + looks("last", [0], start=25, family="other")).drop("last")
    assert at_once.reason.to_dict() == nightly.standings("reason")
    assert nightly.command("verify").exit_code == caught_up.command("verify").exit_code == 0


def test_repeated_late_and_corrected_looks_do_no_damage(watched):
    rows = looks("a", steady(3, 6))
    watched.write(rows[4:] + rows[:1])
    watched.night(day(7))
    before = standing(watched)
    watched.write(rows, "again.csv")
    watched.night(day(7))
    assert standing(watched) == before
    watched.write([rows[2] | {"effect": -9}], "wrong.csv")
    watched.night(day(7))
    assert standing(watched)["advice"] == "check_data"
    watched.write([rows[2] | {"effect": 1.4}], "wrong.csv")
    watched.night(day(7))
    assert standing(watched) == before
    assert watched.warnings().keys() <= {"unused_metric"} and not watched.quarantine()
    assert watched.command("verify").exit_code == 0


def test_a_running_row_is_a_look_that_the_run_dates(project):
    project.configure(CONFIG)
    for number, z in enumerate(steady(-9, 4), 1):
        project.write([{k: v for k, v in looks("a", [z])[0].items() if k != "ds"}])
        project.night(day(number))
    project.night(day(5), reconcile=True)
    assert (standing(project)["day"], standing(project)["advice"]) == (4, "stop_harm")


def test_days_of_new_users_are_added_up():
    def counts(cumulative):
        return [
            {"experiment_id": "a", "ds": day(n), "started_at": day(0), "variant": variant}
            | {"users": 1000 * (days := n if cumulative else 1), "conversions": rate * days}
            for n in range(1, 11)
            for variant, rate in (("control", 100), ("b", 130))
        ]

    added, given = decide(counts(False), cumulative=False), decide(counts(True))
    assert added.verdict.a == "ship" and added.reason.a == given.reason.a


def test_advice_is_told_once_and_first_and_status_counts_experiments(watched):
    rows = looks("bad", steady(-9, 6)) + looks("flat", steady(-2, 6)) + looks("fine", steady(4, 6))
    rows += looks("won", [9], start=4, started_at="", ends=True)
    watched.write([one for one in rows if one["ds"] < day(6)])
    watched.night(day(6))
    [digest] = watched.printed
    assert digest.index("Stop: doing harm (1)") < digest.index("Stop: unl") < digest.index("Ship (")
    watched.write(rows)
    watched.night(day(7))
    assert not watched.printed
    assert "3 experiments are running" in watched.command("status").stdout
    assert "day 6 of 14" in watched.command("explain", "fine").stdout
    published = {one["experiment_id"]: one for one in watched.published("experiments")}
    assert (published["bad"]["advice"], published["bad"]["variant"]) == ("stop_harm", "b")
    assert published["fine"]["day"] == 6 and 0.5 < published["fine"]["chance_to_ship"] < 1


def test_a_plan_is_frozen_and_a_change_is_warned_of(watched):
    watched.write(looks("a", steady(2, 3), planned_days=14))
    watched.night(day(4))
    watched.write(looks("a", steady(2, 4), planned_days=28))
    assert "plan_changed" in [one.kind for one in watched.night(day(5)).warnings]
    assert standing(watched)["planned_end"].startswith(day(14))


@pytest.mark.parametrize(
    ("later", "code"),
    [
        ([6.4, 6.5], None),
        ([6, 5, 4.2, 3.5, 2.9], None),
        ([0.7], "gain_gone"),
        ([4, 2, -0.1], "gain_gone"),
    ],
)
def test_an_early_ship_stands_unless_its_gain_goes(watched, later, code):
    watched.write(looks("a", steady(9, 7)))
    watched.night(day(8))
    watched.write(looks("a", steady(9, 7) + later, ends=True))
    watched.night(day(13))
    found = standing(watched)
    assert (found["verdict"], found["day"], found["reconsider"]) == ("ship", 7, bool(code))
    assert found["reason_code"] == (code or "improved") and len(watched.decisions()) == 1


def test_undo_takes_looks_and_their_ship_back(any_project):
    project, rows = any_project, looks("a", steady(7, 8)) + looks("other", steady(3, 8))
    project.configure(CONFIG, sources=SNAPSHOTS)
    project.write([one for one in rows if one["ds"] < day(7)])
    project.night(day(7))
    before = project.standings("day")
    project.write(rows[6:8], "staging.csv")
    project.night(day(9))
    assert project.standings()["a"] == "ship"
    assert project.command("undo", "last", "--reason", "Staging data").exit_code == 0
    assert project.standings("day") == before
    assert None not in project.standings("threshold").values()
    project.write([one | {"effect": 3.5} for one in rows[6:8]], "staging.csv")
    project.night(day(9))
    assert (standing(project)["verdict"], standing(project)["day"]) == ("running", 8)
    assert project.command("verify").exit_code == 0


def test_a_restart_gives_running_experiments_new_deposits(watched):
    watched.write(looks("a", steady(9, 3)))
    watched.night(day(4))
    said = watched.command("restart", "default", "--reason", "New year").stdout
    assert "1 running experiment" in said
    watched.write(looks("a", steady(9, 8)))
    watched.night(day(9))
    assert (watched.standings(), watched.decided("epoch")) == ({"a": "ship"}, {"a": 2})
    assert watched.command("verify").exit_code == 0


def test_verify_replays_looks_and_deposits(watched):
    watched.write(looks("a", SPIKE) + looks("b", steady(9, 9)))
    watched.night(day(10))
    tamper_with_ledger(watched, "UPDATE ledger_looks SET jumped = false")
    assert "its look of 2024-03-09 00:00 UTC is not what" in watched.command("verify").stdout
    tamper_with_ledger(watched, "UPDATE ledger_decisions SET threshold = 0.02")
    assert "threshold is 0.02 and the replay gives" in watched.command("verify").stdout


def test_a_registered_plan_pays_at_once_so_withholding_gains_nothing(tmp_path):
    budgets = []
    for reported in (True, False):
        project = Project(tmp_path / str(reported))
        project.configure(CONFIG + "register = true", sources=SNAPSHOTS)
        front = fdrflow.Project(project.path)
        told = [front.register("default", name, as_of=day(0), planned_days=14) for name in "ab"]
        assert "it is sure of a threshold" in told[0].text
        project.write(looks("a", steady(9)) + looks("b", steady(0.5)) * reported)
        project.night(day(20))
        assert project.standings() == {"a": "ship", "b": "inconclusive"}
        assert project.decided("threshold")["a"] >= told[0].threshold
        assert project.command("verify").exit_code == 0
        budgets.append(project.listed("plan", "default"))
    assert budgets[0] == budgets[1]


@pytest.mark.parametrize(
    ("unit", "plan", "words"),
    [
        ("row", {"planned_days": 3}, "tests rows"),
        ("experiment", {"planned_days": 0}, "must end after"),
        ("experiment", {"planned_end": "2020-01-01"}, "must end after"),
        ("experiment", {"planned_days": 3, "planned_end": day(9)}, "not both"),
    ],
)
def test_a_plan_that_cannot_hold_is_refused(project, unit, plan, words):
    project.configure(f'[defaults]\nunit = "{unit}"\nregister = true')
    with pytest.raises(fdrflow.UsageError, match=words):
        fdrflow.Project(project.path).register("default", "a", as_of=day(0), **plan)


def test_a_backtest_says_what_watching_would_have_saved(watched, monkeypatch):
    rows = looks("won", steady(9)) + looks("bad", steady(-9)) + looks("close", steady(2.4))
    for one in rows:
        one |= dict.fromkeys(("control_users", "treatment_users"), 100 * int(one["ds"][-2:]))
    watched.write(rows)
    monkeypatch.chdir(watched.folder)
    said = command("backtest", "--procedure", "step-down-investing").output
    assert "1 shipped early, 1 stopped for harm, 0 stopped as futile" in said
    assert "saved 19 of their 42 days" in said and "1,200 users" in said
    assert json.loads(command("backtest", "--format", "json").stdout)
