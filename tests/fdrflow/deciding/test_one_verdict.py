"""One verdict for each completed experiment. Every standard error is 1 unless it is given."""

import random

import pandas as pd
import pytest
from scipy.stats import norm

import fdrcore
import fdrflow
from tests.support.engine import Family, result
from tests.support.project import row

pytestmark = pytest.mark.ledger_only

METRICS = {
    "orders": {"role": "primary"},
    "latency": {"role": "guardrail", "higher_is_better": False, "margin": 4, "aliases": ["speed"]},
}
CONFIG = """
[metrics.orders]
role = "primary"
[metrics.latency]
role = "guardrail"
higher_is_better = false
margin = 4
"""
REQUIRED = CONFIG + "required = true\n"


def arm(name, variant="b", day=1, **effects):
    return [
        row(name, "", day, variant=variant, metric=metric, effect=effect, std_error=1)
        for metric, effect in effects.items()
    ]


def decide(rows, metrics=METRICS, **settings):
    frame = fdrflow.decide(pd.DataFrame(rows), metrics=metrics, **settings)
    return frame.set_index("experiment_id")


CASES = {
    "clear": (arm("", orders=6, latency=0), "ship", "b", "improved", "latency is safe"),
    "small harm": (arm("", orders=6, latency=2.3), "ship", "b", "improved", "latency is safe"),
    "unproven": (arm("", orders=6, latency=2.4), "review", "b", "margin_not_shown", "up to 4.04"),
    "flat and harmed": (arm("", orders=0.2, latency=9), "roll_back", "b", "past_margin", "9 worse"),
    "worse": (arm("", orders=-4, latency=0), "roll_back", "b", "harmed", "orders got worse"),
    "flat": (
        arm("", orders=0.2, latency=0),
        "inconclusive",
        "b",
        "weak_evidence",
        "not significant",
    ),
    "close": (arm("", orders=1.97, latency=0), "inconclusive", "b", "near_miss", "it needed"),
    "the other arm": (
        arm("", "a", orders=7, latency=9) + arm("", orders=6, latency=-3),
        "ship",
        "b",
        "improved",
        "Turn a off: latency is 9 worse",
    ),
    "a clear winner": (
        arm("", "c", orders=1, latency=0) + arm("", orders=6, latency=-3),
        "ship",
        "b",
        "improved",
        "Ship b: orders +6",
    ),
    "two harmed": (
        arm("", orders=-5, latency=0) + arm("", "c", orders=0, latency=8),
        "roll_back",
        "b",
        "harmed",
        "Turn c off",
    ),
    "for every arm": (arm("", orders=6) + arm("", "", latency=9), "review", "b", "past_margin", ""),
    "stray": (
        arm("", orders=6) + arm("", "x", latency=9),
        "review",
        "b",
        "guardrail_missing",
        "'x'",
    ),
    "alias": (arm("", orders=6, Speed=9), "review", "b", "past_margin", "Speed is 9 worse"),
    "absent": (arm("", orders=6), "ship", "b", "improved", "latency was not checked"),
    "renamed": (arm("", orders=6, lag_p95=9), "review", "b", "guardrail_renamed", "`aliases`"),
    "renamed and alone": (arm("", page=9), "review", "b", "guardrail_renamed", "'page'"),
    "secondary": (
        arm("", orders=0, latency=0, clicks=9),
        "inconclusive",
        "b",
        "weak_evidence",
        "",
    ),
    "no primary": (
        arm("", clicks=9, views=9),
        "waiting",
        None,
        "primary_unstated",
        "[metrics.clicks]",
    ),
    "unreadable": (arm("", orders=6, latency="?"), "waiting", None, "guardrail_unread", "'?'"),
}


@pytest.fixture(scope="module")
def cases():
    named = (
        one | {"experiment_id": k, "family": k} for k, case in CASES.items() for one in case[0]
    )
    return decide(list(named), effect_scale="difference")


@pytest.mark.parametrize("name", CASES)
def test_each_experiment_gets_one_answer(cases, name):
    _, verdict, variant, code, words = CASES[name]
    found = cases.loc[name]
    assert (found.verdict, found.reason_code, found.reconsider) == (verdict, code, False)
    assert (None if pd.isna(found.variant) else found.variant) == variant
    assert words in found.reason


def test_what_was_assumed_is_warned_of(cases):
    assert any("Nobody has given 'clicks' a role" in text for text in cases.attrs["warnings"])
    assert not any("so tight" in text for text in cases.attrs["warnings"])
    tight = decide(arm("a", orders=6, latency=0), METRICS | {"latency": {"margin": 1.6}})
    assert any(
        "The margin of 1.6 on 'latency' is so tight" in one for one in tight.attrs["warnings"]
    )


def test_a_quarantined_claim_is_still_paid_for_and_a_holdout_is_no_claim():
    rows = (
        arm("a", orders=6)
        + arm("a", "c", orders="?")
        + [arm("a", "d", orders=9)[0] | {"role": "holdout"}]
    )
    found = decide(rows, {}).loc["a"]
    assert (found.variant, found.p_value) == ("b", pytest.approx(2 * norm.sf(6)))


@pytest.mark.parametrize(
    ("figures", "margin", "code"),
    [
        (
            {"control_mean": 200, "treatment_mean": 202, "effect": 2, "std_error": 1},
            "2%",
            "improved",
        ),
        ({"control_mean": 200, "effect": 2, "std_error": 1}, "2%", "improved"),
        ({"control_mean": 200, "effect": 3, "std_error": 1}, "2%", "margin_not_shown"),
        ({"control_mean": 200, "effect": 0.03, "std_error": 0.01}, "2%", "no_control_mean"),
        ({"effect": 0.01, "std_error": 1}, "2%", "no_control_mean"),
        ({"effect": 2.01, "p_value": 2 * norm.sf(2.01)}, 4, "improved"),
        ({"effect": 2.41, "p_value": 2 * norm.sf(2.41)}, 4, "margin_not_shown"),
        ({"effect": 2, "ci_lower": 0.04, "ci_upper": 3.96, "p_value": 0.046}, 4, "improved"),
        ({"effect": 0, "p_value": 1}, 4, "no_standard_error"),
        ({"p_value": 0.7}, 4, "no_standard_error"),
    ],
)
def test_a_margin_needs_figures_that_support_it(figures, margin, code):
    rows = [row("a", 1e-9, metric="orders", effect=1), row("a", "", metric="latency") | figures]
    metrics = METRICS | {"latency": METRICS["latency"] | {"margin": margin}}
    assert decide(rows, metrics, confidence_level=0.95).loc["a"].reason_code == code


def test_a_percentage_is_of_the_controls_mean():
    def arms(metric, sd, **means):
        return [
            row("a", "", metric=metric, variant=v, users=200, mean=m, sd=sd)
            for v, m in means.items()
        ]

    # Each difference has a standard error of 1, so b's 8 more is within a margin of 10.
    rows = arms("orders", 10, control=100, a=104, b=106.1) + arms(
        "latency", 10, control=500, a=500, b=508
    )
    found = decide(rows, METRICS | {"latency": METRICS["latency"] | {"margin": "2%"}}).loc["a"]
    assert found.reason == "Ship b: orders +6.1%, and latency is safe."


@pytest.mark.parametrize("procedure", ["step-down-investing", "batch-bh", "batch-st-bh", "saffron"])
def test_with_one_claim_the_thresholds_are_the_procedures_on_one_sided_p_values(procedure):
    chance = random.Random(0)
    z = [[chance.gauss(3 * (chance.random() < 0.3), 1) for _ in range(4)] for _ in range(9)]
    rows = [
        arm(f"{d}-{n}", day=d + 1, orders=x)[0]
        for d, day in enumerate(z)
        for n, x in enumerate(day)
    ]
    alone = fdrcore.create(procedure, max_p=0.025)
    outcomes = [alone.test(norm.sf(day)) for day in z]
    found = decide(rows, {}, procedure=procedure)
    assert found.threshold.tolist() == pytest.approx([t for o in outcomes for t in o.thresholds])
    assert (found.verdict == "ship").tolist() == [r for one in outcomes for r in one.rejected]


def test_e_values_and_one_sided_tests_ship_only_what_is_better():
    signs = [("up", 1), ("down", -1)]
    e_values = [row(name, "", e_value=1e9, effect=sign) for name, sign in signs]
    assert decide(e_values, {}, procedure="e-lond").verdict.to_dict() == {
        "up": "ship",
        "down": "roll_back",
    }
    rows = [row(name, p, effect=sign) for (name, sign), p in zip(signs, (1e-6, 1), strict=True)]
    assert decide(rows, {}, alternative="greater").p_value.to_dict() == {"up": 1e-6, "down": 1}
    assert "ship" not in set(decide(rows, {}, alternative="less").verdict)


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"metrics": {"a": {"margin": "two"}}}, "the loss that you can live with"),
        ({"metrics": {"a": {"margin": -1}}}, "0 or more"),
        ({"metrics": {"a": {"margin": True}}}, "0 or more"),
        ({"metrics": {"a": {"aliases": ["B"]}, "b": {}}}, "names both"),
    ],
)
def test_settings_that_cannot_hold_are_refused(settings, words):
    with pytest.raises(fdrflow.UsageError, match=words):
        decide(arm("a", orders=6), **settings)


@pytest.mark.parametrize("seed", range(4))
def test_no_order_of_arrival_ships_an_arm_whose_required_guardrail_is_not_cleared(seed):
    chance, facts = random.Random(seed), []
    for name in map(str, range(30)):
        for variant in chance.choice(["b", "bc", "bcd"]):
            facts.append(
                result(name, chance.randint(1, 3), z=chance.choice([0, 7]), variant=variant)
            )
            if (z := chance.choice([0, 0, 0, -3, -9, None])) is not None:
                facts.append(result(name, z=z, variant=variant, metric="speed"))
    chance.shuffle(facts)
    speed = {"role": "guardrail", "margin": "5%", "required": True}
    family, cleared = Family({"conv": {"role": "primary"}, "speed": speed}), set()
    for night in range(3):
        come = facts[night::3]
        cleared |= {
            (f.experiment_id, f.variant) for f in come if f.metric == "speed" and not f.effect
        }
        standings = family.night(night + 3, come).values()
        shipped = {(s.experiment_id, s.variant) for s in standings if s.verdict == "ship"}
        assert shipped <= cleared
    assert shipped


def test_an_experiment_waits_for_a_required_guardrail_and_its_team_hears(project):
    project.configure(REQUIRED)
    project.write(arm("win", orders=6) + arm("flat", orders=0))
    assert [one.kind for one in project.night("2024-03-03").warnings] == ["unused_metric"]
    assert set(project.standings("reason_code").values()) == {"guardrail_awaited"}
    assert len(project.night("2024-03-05").warnings) == 2
    assert "'win' has no verdict. Waiting: its required guardrail latency" in project.printed[0]

    project.write(arm("win", latency=0) + arm("flat", latency=9), "later.csv")
    summary = project.night("2024-03-06")

    assert project.standings() == {"win": "ship", "flat": "roll_back"}
    assert (summary.discoveries, project.warnings()) == (1, {})
    assert "1 to ship, 1 to roll back" in project.printed[0]
    assert project.decided("metric") == {"win": "orders", "flat": "latency"}
    assert project.decided("discovery") == {"win": True, "flat": False}


def test_only_the_experiments_that_a_refused_file_may_concern_wait(project):
    project.configure(CONFIG)
    project.write(arm("whole", orders=6, latency=0) + arm("part", orders=6))
    (project.folder / "inbox" / "guardrails.csv").write_text("nothing,known\n1,2\n")
    project.night(fails=True)
    assert project.standings() == {"whole": "ship", "part": "waiting"}


def test_undoing_the_run_that_read_a_guardrail_takes_back_the_ship_that_stood_on_it(any_project):
    project = any_project
    project.configure(REQUIRED)
    wrong = project.write(arm("a", latency=0), "guardrails.csv")
    first = project.night()
    project.write(
        arm("a", orders=6, clicks=1) + arm("a", "c", orders="?") + arm("a", "c", latency=0)
    )
    project.night()
    assert project.standings() == {"a": "ship"}

    assert project.command("undo", first.run_id, "--reason", "Staging data").exit_code == 0
    assert project.standings() == {"a": "waiting"}
    wrong.unlink()
    project.write(arm("a", latency=9), "right.csv")
    project.night()

    assert project.standings() == {"a": "review"}
    assert [one["verdict"] for one in project.published("retractions")] == ["ship"]
    assert project.command("verify").exit_code == 0


@pytest.mark.parametrize("procedure", ["step-down-investing", "saffron-star"])
def test_a_registration_covers_the_whole_experiment(project, procedure):
    keys = f'[defaults]\nprocedure = "{procedure}"\nregister = true\noverdue_days = 1'
    project.configure(keys + CONFIG)
    front = fdrflow.Project(project.path)
    told = front.register("default", "a", as_of="2024-03-01", baseline=0.1, lift=0.05)
    front.register("default", "dropped", as_of="2024-03-01")
    project.write(arm("a", "c", orders=0, latency=0) + arm("a", orders=6, latency=0))
    project.night("2024-03-06")
    assert project.standings("reason_code") == {"a": "improved", "dropped": "never_reported"}
    assert project.decided("claims") == {"a": 2, "dropped": 1}
    sized = fdrcore.planning.users_per_arm(
        baseline=0.1, lift=0.05, threshold=told.threshold, alternative="greater"
    )
    assert told.users_per_arm == sized
    assert project.command("verify").exit_code == 0
