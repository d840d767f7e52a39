"""`fdrflow plan`"""

import math

import pytest

import fdrcore
from fdrcore.planning import course_of, users_per_arm
from tests.support.project import row

pytestmark = pytest.mark.ledger_only

SIZED = ("--baseline", "10%", "--lift", "5%")
HISTORY = [row(f"e{n}", 1e-7 if n % 4 == 0 else 0.6, day=1 + n // 3, effect=1) for n in range(12)]


def decided(project, settings="", rows=HISTORY):
    project.configure(f"[families.default]\n{settings}")
    project.write(rows)
    project.night("2024-03-10")


@pytest.mark.parametrize("name", ["step-down-investing", "saffron"])
@pytest.mark.parametrize(("factor", "ships"), [(0.999, True), (1.001, False)])
def test_the_threshold_is_what_the_next_run_asks_of_one_comparison(project, name, factor, ships):
    decided(project, f'procedure = "{name}"')
    [plan] = project.listed("plan", " Default ", "--comparisons", 2)
    assert plan["batch_size"] == 3
    arms = {"a": plan["threshold"] * factor, "b": 0.99}
    rows = [row("next", p, day=12, variant=arm, effect=1) for arm, p in arms.items()]
    rows += [row(f"other-{n}", 0.99, day=12, effect=1) for n in range(2)]
    project.write(rows, "next.csv")
    project.night("2024-03-20")
    [decision] = (each for each in project.decisions() if each["experiment_id"] == "next")
    assert decision["discovery"] == ships


def test_a_family_with_only_a_registration_gets_the_threshold_that_status_gives(project):
    project.configure("[families.default]\nregister = true")
    assert project.command("register", "default", "a", "--planned-days", 14).exit_code == 0
    [plan] = project.listed("plan", "default")
    assert plan["threshold"] == pytest.approx(project.listed("status")["families"][0]["p_needed"])


def test_a_declared_family_needs_no_decision_and_no_ledger(project):
    project.configure("[families.checkout]\nalpha = 0.1\nreserve = 20")
    before = sorted(project.folder.rglob("*"))
    plans = project.listed("plan", "checkout", *SIZED, "--lift", -0.1, "--comparisons", 4)

    threshold = fdrcore.StepDownInvesting(alpha=0.1, reserve=20).next_threshold() * 2 / 4
    assert [(plan["users_per_arm"], plan["users_at_alpha"]) for plan in plans] == [
        tuple(users_per_arm(baseline=0.1, lift=lift, threshold=t) for t in (threshold, 0.1))
        for lift in (0.05, -0.1)
    ]
    assert sorted(project.folder.rglob("*")) == before


@pytest.mark.parametrize("daily_users", [30, 800, 10**6])
def test_a_watched_experiment_has_its_power_once_extensions_are_counted(project, daily_users):
    project.configure("[families.default]\n")
    sizing = ("--mean", 50, "--variance", 400, "--lift", "2%", "--daily-users", daily_users)
    [plan] = project.listed("plan", "default", *sizing)
    days, effect = plan["days"], 1 / math.sqrt(2 * 400 / plan["users_per_arm"])
    course = course_of(effect, plan["threshold"] / 2, days, 7, True)
    assert course.ships == pytest.approx(0.8, abs=0.005)
    assert days == math.ceil(2 * plan["users_per_arm"] / daily_users)
    assert plan["days_if_flat"] <= plan["usual_days"] < plan["longest_days"] == 3 * days
    assert plan["false_ship_chance"] < plan["threshold"] / 2 < plan["false_ship_chance_at_alpha"]
    assert project.command("plan", "default", *sizing).stderr.startswith(f"Plan {days} day")


def test_a_family_that_does_not_extend_is_planned_within_its_plan(project):
    project.configure("[families.default]\n[families.fixed]\nextend = false")
    [usual], [fixed] = (
        project.listed("plan", family, *SIZED, "--daily-users", 8000)
        for family in ("default", "fixed")
    )
    assert usual["days"] < fixed["days"] == fixed["longest_days"]


@pytest.mark.parametrize(("factor", "is_found"), [(0.999, True), (1.001, False)])
def test_a_family_of_bare_p_values_is_told_the_p_value_as_given(project, factor, is_found):
    decided(project, 'procedure = "lond"', [row("first", 1e-9)])
    [plan] = project.listed("plan", "default")
    project.write([row("next", plan["threshold"] * factor, day=12)], "next.csv")
    project.night("2024-03-20")
    assert project.decided("discovery")["next"] == is_found


def test_another_procedure_is_planned_for_one_test(project):
    project.configure('[families.default]\nprocedure = "lond"')
    [plan] = project.listed("plan", "default", *SIZED, "--daily-users", 3000)
    users = users_per_arm(baseline=0.1, lift=0.05, threshold=plan["threshold"])
    assert (plan["days"], plan["longest_days"]) == (math.ceil(users / 1500), None)


def test_changes_nothing_and_counts_the_waiting_experiments(project):
    decided(project, rows=[*HISTORY, row("later", day=15, effect=1)])
    ledger = project.folder / "state.db"
    before = ledger.read_bytes()
    assert "1 experiment is waiting" in project.command("plan", "default", *SIZED).stderr
    assert ledger.read_bytes() == before


@pytest.mark.parametrize("now_configured", ["", 'alternative = "two-sided"'])
def test_uses_the_frozen_alternative(project, now_configured):
    decided(project, 'alternative = "greater"')
    project.configure(f"[families.default]\n{now_configured}")
    [plan] = project.listed("plan", "default", *SIZED, "--power", 0.9)

    assert plan["users_per_arm"] == users_per_arm(
        baseline=0.1, lift=0.05, threshold=plan["threshold"], power=0.9, alternative="greater"
    )
    warned = "uses the stored settings" in project.command("plan", "default").stderr
    assert warned == bool(now_configured)


def test_says_when_the_family_can_reject_nothing_until_it_is_restarted(project):
    decided(project, 'procedure = "batch-bh"\ngamma = [1]', [row("a", 0.9, effect=1)])
    result = project.command("plan", "default", *SIZED)
    assert result.exit_code == 0
    assert "can reject nothing" in result.stderr
    assert "fdrflow restart default" in result.stderr
    [plan] = project.listed("plan", "default", *SIZED)
    assert (plan["threshold"], plan["users_per_arm"]) == (fdrcore.REJECT_NOTHING, None)

    project.command("restart", "default", "--reason", "spent")
    assert project.listed("plan", "default")[0]["threshold"] == 0.05


def test_a_family_of_e_values_gets_an_e_value_and_no_sample_size(project):
    project.configure('[families.default]\nprocedure = "e-lond"')
    needed = math.ceil(1 / fdrcore.create("e-lond").next_threshold())
    assert f"an e-value of {needed:,} or more" in project.command("plan", "default").stderr
    assert project.command("plan", "default", *SIZED).exit_code == 2


@pytest.mark.parametrize(
    ("args", "message"),
    [
        (["chekout"], "did you mean 'checkout'"),
        (["default"], "is not declared"),
        (["checkout", "--lift", "5%"], "both --baseline and --lift"),
        (["checkout", "--baseline", "10", "--lift", "5%"], "baseline must be above 0 and below 1"),
        (["checkout", "--baseline", "10%", "--lift", "-5%"], "Give a positive lift"),
    ],
)
def test_bad_usage_says_what_is_wrong(project, args, message):
    project.configure('[families.checkout]\nalternative = "greater"')
    result = project.command("plan", *args)
    assert (result.exit_code, result.stdout) == (2, "")
    assert message in result.stderr
