"""Running experiments through whole nights: what is read, stored, told and taken back."""

import math
from datetime import date, datetime, timedelta

import pandas as pd
import pytest

import fdrflow
from fdrstore.ledger import families
from tests.support.project import INBOX

pytestmark = pytest.mark.ledger_only

SNAPSHOTS = INBOX + 'snapshot = "ds"\neffect_scale = "difference"\n'


def day(number):
    return str(date(2024, 3, 1) + timedelta(days=number))


def looks(name, at_end, days, **columns):
    """Return the looks of an effect with no noise, whose z-score is `at_end` on day 14."""
    return [
        {"experiment_id": name, "variant": "b", "metric": "orders", "std_error": 1}
        | {"effect": at_end * math.sqrt(on / 14), "started_at": day(0), "ds": day(on)}
        | {"completed_at": ""}
        | columns
        for on in range(1, days + 1)
    ]


def counts(is_cumulative):
    return [
        {"experiment_id": "a", "ds": day(on), "started_at": day(0), "variant": variant}
        | {"users": 1000 * (days := on if is_cumulative else 1), "conversions": rate * days}
        for on in range(1, 11)
        for variant, rate in (("control", 100), ("b", 130))
    ]


@pytest.fixture
def watched(project):
    project.configure(sources=SNAPSHOTS)
    return project


def standing(project):
    [found] = project.listed("experiments")
    return found


def test_days_of_new_users_are_added_up():
    added = fdrflow.decide(pd.DataFrame(counts(False)), snapshot="ds", cumulative=False)
    given = fdrflow.decide(pd.DataFrame(counts(True)), snapshot="ds")
    assert added.verdict[0] == "ship" and added.reason[0] == given.reason[0]


def test_looks_that_are_dealt_over_files_keep_their_baselines(watched):
    for part in range(3):
        watched.write(counts(True)[part::3], f"part-{part}.csv")
    watched.night(day(11))
    assert (standing(watched)["verdict"], standing(watched)["day"]) == ("ship", 7)


def test_a_look_that_fails_the_familys_check_is_told_of(project):
    expectation = 'type = "expect_column_values_to_be_in_set"\ncolumn = "qa"\nvalue_set = ["ok"]'
    project.configure(f"[[families.default.expectations]]\n{expectation}", sources=SNAPSHOTS)
    project.write(looks("a", 9, 8, qa="bad"))
    project.night(day(9))
    assert (standing(project)["advice"], standing(project)["chance_to_ship"]) == (
        "check_data",
        None,
    )


def test_a_look_with_no_e_value_says_that_its_family_needs_one(project):
    project.configure('[defaults]\nprocedure = "e-lond"', sources=SNAPSHOTS)
    project.write(looks("a", 3, 4))
    project.night(day(5))
    assert "no result yet, as its family needs an e_value" in standing(project)["reason"]


def test_a_wrong_look_does_no_damage_once_it_is_corrected(watched):
    rows = looks("a", 3, 6)
    for effect, advice in ((-9, "check_data"), (1.4, None)):
        watched.write([*rows[:2], rows[2] | {"effect": effect}, *rows[3:]])
        watched.night(day(7))
        assert standing(watched)["advice"] == advice
    assert not watched.warnings() and not watched.quarantine()
    assert watched.command("verify").exit_code == 0


def test_a_running_row_is_a_look_that_the_run_dates(project):
    for on, row in enumerate(looks("a", -12, 3), 1):
        project.write([{name: cell for name, cell in row.items() if name != "ds"}])
        project.night(day(on))
    assert (standing(project)["day"], standing(project)["advice"]) == (3, "stop_harm")


def test_advice_and_a_changed_plan_are_each_told_once(watched):
    told = []
    for days, plan in ((3, 14), (4, 28), (5, 28)):
        watched.write(looks("a", -12, days, planned_days=plan))
        told.append([notice.kind for notice in watched.night(day(days + 1)).warnings])
    assert told == [["stop_harm"], ["plan_changed"], []]
    assert not watched.printed and standing(watched)["planned_end"].startswith(day(14))


def test_undo_takes_looks_and_their_ship_back(watched):
    rows = looks("a", 7, 8)
    watched.write(rows[:6])
    watched.night(day(7))
    before = standing(watched)
    watched.write(rows[6:], "staging.csv")
    watched.night(day(9))
    assert standing(watched)["verdict"] == "ship"
    assert watched.command("undo", "last", "--reason", "Staging data").exit_code == 0
    after = standing(watched)
    assert (after["verdict"], after["day"], after["threshold"]) == (
        "running",
        6,
        before["threshold"],
    )


def test_a_margin_that_is_widened_clears_only_later_experiments(project):
    def night(on, margin, *names):
        metrics = f'[metrics.orders]\nrole = "primary"\n[metrics.speed]\nmargin = {margin}'
        project.configure(metrics, sources=SNAPSHOTS)
        for name in names:
            project.write(looks(name, 9, on) + looks(name, -4, on, metric="speed"), f"{name}.csv")
        project.night(day(on + 1))

    night(3, 2, "watched")
    night(9, 50, "watched", "new")
    assert project.standings() == {"watched": "running", "new": "ship"}
    assert project.command("verify").exit_code == 0


def test_a_restart_gives_running_experiments_new_deposits(watched):
    watched.write(looks("a", 9, 3))
    watched.night(day(4))
    assert "1 running experiment" in watched.command("restart", "default", "--reason", "New").stdout
    watched.write(looks("a", 9, 8))
    watched.night(day(9))
    assert (watched.standings(), watched.decided("epoch")) == ({"a": "ship"}, {"a": 2})
    assert watched.command("verify").exit_code == 0


@pytest.mark.parametrize(
    ("plan", "words"),
    [
        ({"planned_days": 0}, "must end after"),
        ({"planned_end": "2020-01-01"}, "must end after"),
        ({"planned_days": 3, "planned_end": day(9)}, "not both"),
    ],
)
def test_a_plan_that_cannot_hold_is_refused(project, plan, words):
    project.configure("[defaults]\nregister = true")
    with pytest.raises(fdrflow.UsageError, match=words):
        fdrflow.Project(project.path).register("default", "a", as_of=day(0), **plan)


def test_advice_is_no_warning_and_no_verdict(watched):
    watched.write(looks("a-rather-long-name", -12, 3))
    assert "Warnings" not in watched.night(day(4)).as_text()
    status = watched.command("status").stdout
    assert "Warnings" not in status and "`fdrflow experiments --open`" in status
    heading = watched.command("experiments").stdout.splitlines()[0]
    assert heading.split() == ["family", "experiment_id", "verdict", "reason"]
    assert (
        "verdict"
        not in watched.command(
            "resolve", "a-rather-long-name", "declined", "--reason", "Harm"
        ).stdout
    )


def test_a_deposit_settles_on_its_day_though_nothing_is_pending(any_project):
    any_project.configure(sources=SNAPSHOTS)
    any_project.write(looks("a", 9, 8))

    def budget_on(number):
        any_project.night(datetime.fromisoformat(f"{day(number)}T03:00Z"))
        with any_project.ledger.read() as connection:
            return families.current_epochs(connection)["default"].budget

    shipped = budget_on(9)
    assert standing(any_project)["verdict"] == "ship"
    assert budget_on(40) == shipped < budget_on(50)
