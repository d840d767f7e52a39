"""`fdrflow plan`"""

import math

import pytest

import fdrcore
from fdrcore.planning import users_per_arm
from tests.support.project import row

pytestmark = pytest.mark.ledger_only

SIZED = ("--baseline", "10%", "--lift", "5%")
HISTORY = [row(f"e{n}", 1e-7 if n % 4 == 0 else 0.6, day=1 + n // 3) for n in range(12)]


def decided(project, settings="", rows=HISTORY):
    project.configure(f"[families.default]\n{settings}")
    project.write(rows)
    project.night("2024-03-10")


def next_decision(project, p, others, **columns):
    project.write([row("next", p, day=12, **columns), *others], "next.csv")
    project.night("2024-03-20")
    [decision] = (one for one in project.decisions() if one["experiment_id"] == "next")
    return decision["discovery"], decision["threshold"]


@pytest.mark.parametrize("name", ["paced-batch-bh", "saffron"])
def test_the_threshold_is_exactly_what_the_next_run_asks(project, name):
    decided(project, f'procedure = "{name}"')
    [plan] = project.listed("plan", " Default ")
    assert plan["batch_size"] == 3
    others = [row("other-1", 0.99, day=12), row("other-2", 0.99, day=12)]
    assert next_decision(project, plan["threshold"], others) == (True, plan["threshold"])


def test_a_combined_experiment_shares_the_threshold_among_its_comparisons(project):
    decided(project, 'combine = "simes"')
    [plan] = project.listed("plan", "default", "--comparisons", 2, "--batch-size", 1)
    other = row("next", 0.99, day=12, variant="b")
    decision = next_decision(project, plan["threshold"], [other], variant="a")
    assert decision == (True, 2 * plan["threshold"])


SIGNED = [
    one | {"effect": -1 if one["p_value"] > 0.5 and n % 2 else 1} for n, one in enumerate(HISTORY)
]


@pytest.mark.parametrize(("lift", "direction"), [(0.05, "better"), (-0.05, "worse")])
def test_separate_directions_plan_on_the_side_of_the_lift(project, lift, direction):
    decided(project, 'procedure = "step-down-investing"\ndirections = "separate"', SIGNED)
    options = ("plan", "default", "--baseline", "10%", "--batch-size", 1, "--lift")
    [plan] = project.listed(*options, lift)
    [turned] = project.listed(*options, -lift, "--lower-is-better")
    assert (plan["direction"], turned["threshold"]) == (direction, plan["threshold"])
    name = "improvements" if lift > 0 else "harms"
    assert f"uses the budget for {name}" in project.command(*options, lift).stderr
    just_above = plan["threshold"] * 1.001
    assert next_decision(project, just_above, [], effect=lift) == (False, plan["threshold"])


def test_a_combined_experiment_with_separate_directions_just_reaches_its_plan(project):
    decided(project, 'combine = "simes"\ndirections = "separate"', SIGNED)
    [plan] = project.listed("plan", "default", "--comparisons", 2, "--batch-size", 1)
    arms = (("a", plan["threshold"]), ("b", 0.99))
    project.write([row("next", p, day=12, variant=v, effect=1) for v, p in arms], "next.csv")
    project.night("2024-03-20")
    [won] = (one for one in project.decisions()[-2:] if one["direction"] == "better")
    assert (won["discovery"], won["p_value"]) == (True, won["threshold"])


def test_a_declared_family_needs_no_decision_and_no_ledger(project):
    project.configure("[families.checkout]\nalpha = 0.1\nreserve = 20")
    before = sorted(project.folder.rglob("*"))
    plans = project.listed("plan", "checkout", *SIZED, "--lift", -0.1, "--comparisons", 4)

    threshold = fdrcore.create("paced-batch-bh", alpha=0.1, reserve=20).next_threshold(4)
    assert [(plan["users_per_arm"], plan["users_at_alpha"]) for plan in plans] == [
        tuple(users_per_arm(baseline=0.1, lift=lift, threshold=t) for t in (threshold, 0.1))
        for lift in (0.05, -0.1)
    ]
    assert sorted(project.folder.rglob("*")) == before


def test_changes_nothing_and_counts_the_waiting_rows(project):
    decided(project, rows=[*HISTORY, row("later", day=15)])
    ledger = project.folder / "state.db"
    before = ledger.read_bytes()
    assert "1 row is waiting" in project.command("plan", "default", *SIZED).stderr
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
    decided(project, 'procedure = "batch-bh"\ngamma = [1]', [row("a", 0.9)])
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
        (["checkout", "--comparisons", "3", "--batch-size", "2"], "at least 3"),
    ],
)
def test_bad_usage_says_what_is_wrong(project, args, message):
    project.configure('[families.checkout]\nalternative = "greater"')
    result = project.command("plan", *args)
    assert (result.exit_code, result.stdout) == (2, "")
    assert message in result.stderr
