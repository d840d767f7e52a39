"""Families with `register = true`."""

import random
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, date, datetime, timedelta

import pytest

import fdrcore
import fdrflow
from fdrcore.planning import users_per_arm
from fdrstore.ledger import families
from tests.support.project import comparable, row

pytestmark = pytest.mark.ledger_only


def configure(project, procedure="saffron-star", more=""):
    project.configure(f'[defaults]\nregister = true\nprocedure = "{procedure}"\n{more}')
    return fdrflow.Project(project.path)


def assert_verified(project):
    verified = project.command("verify")
    assert verified.exit_code == 0, verified.output


def overlapping(project, procedure, days, seed=0):
    """Register and report night by night. Return the ids, p-values and decision times."""
    front, chance = configure(project, procedure), random.Random(seed)
    ends, results, times = {}, [], {}
    for today in (date(2024, 1, 1) + timedelta(n) for n in range(days + 6)):
        done = [one for one in results if ends[one["experiment_id"]] < today]
        times |= {
            one["experiment_id"]: len(ends) for one in done if one["experiment_id"] not in times
        }
        if done:
            project.write(done)
        project.night(str(today))
        for _ in range(chance.randrange(4) if today < date(2024, 1, 1) + timedelta(days) else 0):
            name = f"e{len(ends):04}"
            ends[name] = today + timedelta(chance.randrange(5))
            p = chance.random() ** chance.choice((1, 20))
            results.append(
                {"experiment_id": name, "completed_at": f"{ends[name]} 18:00", "p_value": p}
            )
            front.register("default", name, as_of=f"{today} 09:00")
    return list(ends), [one["p_value"] for one in results], [times[name] for name in ends]


@pytest.mark.parametrize(
    ("procedure", "days"),
    [
        ("addis-star", 4),
        pytest.param("addis-spending", 6, marks=pytest.mark.slow),
        pytest.param("saffron-star", 365, marks=[pytest.mark.slow, pytest.mark.release]),
    ],
)
def test_overlapping_experiments_get_the_levels_of_their_decision_times(project, procedure, days):
    names, p, times = overlapping(project, procedure, days)
    expected = fdrcore.create(procedure).test(p, decision_times=times)

    assert any(time > place for place, time in enumerate(times, 1))
    assert project.decided("level") == dict(zip(names, expected.levels.tolist(), strict=True))
    assert project.decided("discovery") == dict(zip(names, expected.rejected.tolist(), strict=True))
    told = {one["experiment_id"]: one["threshold"] for one in project.published("registrations")}
    assert told == project.decided("threshold")
    assert_verified(project)


def test_the_threshold_is_fixed_and_sized_and_repeats_are_harmless(any_project):
    front = configure(any_project)
    with ThreadPoolExecutor(3) as pool:
        list(pool.map(lambda _: front.register("default", "a", as_of="2024-03-01"), range(3)))
    threshold = 2 * fdrcore.create("saffron-star").next_threshold()  # People see it two-sided.
    users = users_per_arm(baseline=0.1, lift=0.05, threshold=threshold)

    said = any_project.command(
        "register", "default", "a", "--baseline", "10%", "--lift", "5%"
    ).stdout

    assert f"fixed at {threshold:.3g}" in said
    assert f"{users:,} users" in said
    any_project.night("2024-03-02")
    assert [one["status"] for one in any_project.published("registrations")] == ["running"]
    assert any_project.listed("status")["families"][0]["registered"] == 1
    assert_verified(any_project)


def test_under_other_rules_it_is_an_estimate(project):
    told = configure(project, "batch-bh").register("default", "a", as_of="2024-03-01")
    assert ("estimated" in told.text, told.fixed) == (True, False)
    project.write([row("a", variant=arm) for arm in "bc"])
    assert project.night().decisions == 1
    assert [one["status"] for one in project.published("registrations")] == ["reported"]


def test_a_running_row_registers_and_its_team_is_told(project, webhook):
    configure(project, more=f'[teams.red]\nnotify = "{webhook.url()}"')
    running = {
        "experiment_id": "a",
        "completed_at": "",
        "p_value": "",
        "started_at": "2024-03-01",
        "team": "red",
    }
    project.write(
        [running, row("history", 0.3), running | {"experiment_id": "undated", "started_at": ""}]
    )
    assert project.night("2024-03-02").decisions == 1
    [told] = webhook.received()[0]["digest"]["sections"]["registrations"]["items"]

    project.write([row("a", 1e-5, day=5, effect=1), row("undated", day=5)], "done.csv")
    project.night("2024-03-06")

    assert project.decided("threshold")["a"] == told["threshold"]
    [held] = project.quarantine()
    assert held["experiment_id"] == "undated"
    fix = held["reason"].split("`")[1].split()[1:]
    assert project.command(*fix, "--as-of", "2024-03-07").exit_code == 0
    late = project.night("2024-03-08")
    assert (late.decisions, project.quarantine()) == (1, [])
    assert [one.kind for one in late.warnings] == ["registered_late"]
    assert_verified(project)


@pytest.mark.parametrize("plan", [[], ["--planned-days", 2]], ids=["no plan", "a plan"])
def test_a_budget_weight_raises_the_threshold_and_no_harm_spends_nothing(project, plan):
    configure(project, "step-down-investing", '[metrics.orders]\nrole = "primary"\nmargin = 6')
    options = {"usual": [], "heavy": ["--budget-weight", 2], "migration": ["--aim", "no_harm"]}
    rows = []
    for name, given in options.items():
        done = project.command("register", name, "a" + name, "--as-of", "2024-03-01", *given, *plan)
        assert done.exit_code == 0, done.output
        rows.append(row("a" + name, "", 3, family=name, metric="orders", effect=0.1, std_error=1))
    project.write([flat | {"control_mean": 100} for flat in rows])
    project.night("2024-03-20")

    thresholds = project.decided("threshold")
    if plan:
        assert thresholds["aheavy"] > thresholds["ausual"]
    else:
        procedure = fdrcore.create("step-down-investing")
        assert thresholds["aheavy"] == pytest.approx(procedure.next_threshold(1, 2))
        assert thresholds["ausual"] == pytest.approx(procedure.next_threshold(1, 1))
    assert project.standings() == {
        "ausual": "inconclusive",
        "aheavy": "inconclusive",
        "amigration": "ship",
    }
    with project.ledger.read() as connection:
        epochs = families.current_epochs(connection)
    whole = fdrcore.create("step-down-investing").budget
    assert epochs["migration"].budget in (None, whole)
    assert epochs["heavy"].budget < epochs["usual"].budget < whole
    assert_verified(project)


def test_an_aim_or_a_weight_cannot_be_chosen_later(project):
    front = configure(project, "step-down-investing")
    front.register("default", "a", as_of="2024-03-01", aim="no_harm", budget_weight=3)
    front.register("default", "a", as_of="2024-03-01 09:00", planned_days=7)
    assert project.standings("aim") == {"a": "no_harm"}
    project.write([row("unregistered", 0.01, effect=1)])
    project.night("2024-03-03")
    for name, options, message in [
        ("a", {"aim": "win"}, "is registered already, so its aim stays no_harm"),
        ("a", {"budget_weight": 1}, "its budget weight 3"),
        ("unregistered", {"budget_weight": 20}, "has figures already"),
        ("new", {"budget_weight": 21}, "at most 20"),
        ("new", {"aim": "glory"}, "say win or no_harm"),
    ]:
        with pytest.raises(fdrflow.UsageError, match=message):
            front.register("default", name, as_of="2024-03-04", **options)
    with pytest.raises(fdrflow.UsageError, match="only step-down-investing"):
        configure(project, "lord++").register("other", "new", budget_weight=2)


def test_rows_cannot_change_the_aim_of_a_registered_plan_after_an_undo(project):
    front = configure(project, "step-down-investing", '[metrics.orders]\nrole = "primary"')
    project.write([row("wrong")])
    wrong = project.night("2024-03-02")
    front.register("default", "a", as_of="2024-03-02", planned_days=2)
    assert project.command("undo", wrong.run_id, "--reason", "Wrong").exit_code == 0
    project.write([row("a", day=4, metric="orders", effect=1, aim="no_harm")])
    project.night("2024-03-05")
    assert project.standings("aim") == {"a": "win"}


def test_an_id_that_another_family_has_used_can_be_registered(project):
    front = configure(project)
    project.write([row("a", family="other")])
    project.night("2024-03-03")
    assert front.register("default", "a", as_of="2024-03-04").fixed
    assert_verified(project)


@pytest.mark.parametrize(
    "procedure",
    ["lord-star", "step-down-investing", pytest.param("e-lond", marks=pytest.mark.slow)],
)
def test_an_overdue_one_is_announced_and_then_decided_at_1(project, procedure):
    configure(project, procedure, "overdue_days = 10").register("default", "a", as_of="2024-03-01")
    assert project.night("2024-03-10").warnings == []
    assert [one.kind for one in project.night("2024-03-11").warnings] == ["overdue"]
    assert project.night("2024-03-20").decisions == 0

    assert [one.kind for one in project.night("2024-03-21").warnings] == ["expired"]

    assert (project.decided(), "overdue" in project.warnings()) == ({"a": 1}, False)
    project.write([row("a", 1e-9, day=22, variant="b", e_value=1e9)])
    assert +project.night("2024-03-23").rows == {"revision": 1}
    assert_verified(project)


def test_a_withdrawn_one_is_decided_at_1_with_no_alarm(project):
    front = configure(project)
    front.register("default", "typo", as_of="2024-03-01")
    front.register("default", "typo", as_of="2024-03-02", withdraw=True)
    assert project.night("2024-12-01").warnings == []
    assert project.decided() == {"typo": 1}
    assert [one["status"] for one in project.published("registrations")] == ["withdrawn"]


@pytest.mark.slow
def test_undo_takes_back_the_thresholds_that_stood_on_a_wrong_result(new_project):
    def play(project, p):
        front = configure(project)
        for name in "ab":
            front.register("default", name, as_of="2024-03-01")
        project.write([row("a", p, day=2)], "a.csv")
        night = project.night("2024-03-03")
        front.register("default", "c", as_of="2024-03-03 09:00")
        project.write([row("b", 0.2, day=4), row("c", 0.003, day=4)], "later.csv")
        project.night("2024-03-05")
        return night

    clean, project = new_project(), new_project()
    play(clean, 0.9)
    assert project.command("undo", play(project, 1e-9).run_id, "--reason", "Wrong").exit_code == 0
    assert_verified(project)
    project.write([row("a", 0.9, day=2)], "a.csv")
    project.night("2024-03-06")

    assert comparable(project.decisions()) == comparable(clean.decisions())
    assert_verified(project)


def test_a_restart_gives_running_experiments_new_thresholds(project):
    front = configure(project)
    for name in "ab":
        front.register("default", name, as_of="2024-03-01")
    configure(project, "lond-star")
    assert project.command("restart", "default", "--reason", "Another rule").exit_code == 0
    project.write([row("b", day=2)])
    project.night("2024-03-03")
    expected = fdrcore.create("lond-star").test([0.5, 0.5]).thresholds[1]
    assert project.decided("threshold") == {"b": expected}
    assert_verified(project)


def test_mistakes_are_refused(project):
    project.write([row("old")])
    with pytest.raises(fdrflow.UsageError, match="Set `register = true`"):
        fdrflow.Project(project.path).register("default", "a")
    assert not (project.folder / "state.db").exists()
    front = configure(project)
    project.night("2024-03-05")
    front.register("default", "a", as_of="2024-03-06")
    for name, options, message in [
        ("b", {"as_of": "2024-03-05"}, "is before default's last registration"),
        ("old", {}, "decided already"),
        ("aa", {"withdraw": True}, "did you mean 'a'"),
        ("b", {"baseline": 0.1}, "both the baseline and the lift"),
        ("b", {"baseline": 0.1, "lift": 0}, "lift must not be 0"),
    ]:
        with pytest.raises(fdrflow.UsageError, match=message):
            front.register("default", name, **options)
    assert "is before default's last" in project.night("2024-03-05", fails=True).failures[0]
    assert project.listed("status")["families"][0]["registered"] == 1


def test_a_time_in_the_future_is_refused_and_a_family_that_has_one_gets_out(project, monkeypatch):
    project.configure("[defaults]\nregister = true")
    front = fdrflow.Project(project.path)
    with pytest.raises(fdrflow.UsageError, match="in the future"):
        front.register("default", "slip", as_of="2062-03-01")
    with monkeypatch.context() as released:
        released.setattr("fdrflow.job.Job.latest_completion", datetime(2999, 1, 1, tzinfo=UTC))
        front.register("default", "slip", as_of="2062-03-01")

    assert front.register("default", "next").status == "running"
