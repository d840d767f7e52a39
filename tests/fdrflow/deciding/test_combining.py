"""Several rows of one experiment: arms, metrics and guardrails. Also e-values."""

import json

import pytest
from statsmodels.stats.multitest import multipletests

import fdrcore
from fdrcore import combining
from tests.support.project import fdrflow, row

pytestmark = pytest.mark.ledger_only

ARMS = {"b": 0.0003, "c": 0.0002, "d": 0.6}


@pytest.mark.parametrize("p", [[0.3], [0.04, 0.01, 0.012], [0.9, 0.8], [0.0, 1.0], [0.2] * 5])
def test_combinations_are_the_smallest_adjusted_p_value(p):
    assert combining.bonferroni(p) == pytest.approx(min(multipletests(p, method="bonferroni")[1]))
    assert combining.simes(p) == pytest.approx(min(multipletests(p, method="fdr_bh")[1]))


@pytest.mark.parametrize(("combine", "p"), [("bonferroni", 0.0006), ("simes", 0.00045)])
def test_an_experiment_is_one_hypothesis_named_by_the_row_that_drove_it(project, combine, p):
    project.configure(f'[defaults]\nprocedure = "batch-bh"\ncombine = "{combine}"')
    arms = [row("a", p, variant=arm, effect=-1 if arm == "c" else 1) for arm, p in ARMS.items()]
    project.write([*arms, row("a", 1e-9, metric="clicks", role="secondary")])

    assert +project.night().rows == {"decided": 3, "context": 1}
    [decision] = project.decisions()
    assert (decision["variant"], decision["verdict"]) == ("c", "roll_back")
    assert decision["p_value"] == pytest.approx(p)
    assert +project.night(reconcile=True).rows == {"duplicate": 3, "context": 1}


def test_it_is_placed_by_its_latest_arm_and_a_later_arm_is_a_revision(project):
    project.configure('[defaults]\ncombine = "simes"')
    project.write([row("a", 0.2, variant="b"), row("a", 0.7, day=3, variant="c")])
    assert +project.night("2024-03-03").rows == {"waiting": 2}
    project.night("2024-03-04")
    project.write([row("a", 1e-9, day=4, variant="d")], "later.csv")

    assert +project.night().rows == {"revision": 1}
    [decision] = project.decisions()
    assert (decision["window_start"][:10], decision["p_value"]) == ("2024-03-03", 0.4)


def test_a_harmed_guardrail_turns_ship_into_review_and_spends_no_budget(project):
    guardrails = {
        "worse": {"p_value": 0.04, "effect": -1},
        "slower": {"p_value": 0.04, "effect": 1, "higher_is_better": "no"},
        "no direction": {"p_value": 0.04},
        "whole experiment": {"p_value": 0.04, "effect": -1, "variant": ""},
        "better": {"p_value": 0.04, "effect": 1},
        "noise": {"p_value": 0.06, "effect": -1},
        "another arm": {"p_value": 0.04, "effect": -1, "variant": "a"},
    }
    project.configure('[defaults]\nprocedure = "batch-bh"')
    project.write(
        [row(id_, 1e-8, variant="b", effect=1) for id_ in guardrails]
        + [row("another arm", variant="a")]
        + [row(id_, variant="b", role="guardrail") | cells for id_, cells in guardrails.items()]
    )

    assert +project.night().rows == {"decided": 8, "context": 7}
    verdicts = project.decided("verdict")
    assert [verdicts[id_] for id_ in guardrails] == ["review"] * 4 + ["ship"] * 3
    alone = fdrcore.create("batch-bh").test([1e-8] * 7 + [0.5])
    assert [one["threshold"] for one in project.decisions()] == alone.thresholds.tolist()


def test_a_guardrail_that_proves_worse_after_the_decision_warns(project):
    project.write([row("a", 1e-8, effect=1)])
    project.night()
    project.write([row("a", 0.001, metric="speed", role="guardrail", effect=-1)], "later.csv")
    project.night()
    assert project.decided("verdict") == {"a": "ship"}
    assert "the guardrail speed was harmed" in project.warnings()["late_guardrail"]


def test_e_lond_reads_e_values_and_no_family_takes_one_kind_for_the_other(project):
    project.configure('[families.e]\nprocedure = "e-lond"\n[families.p]')
    e_values = {"a": 5000, "b": 0, "c": 0.5, "d": 30, "e": 1e6}
    project.write(
        [
            *(row(id_, "", family="e", e_value=e) for id_, e in e_values.items()),
            row("only p", 1e-9, family="e"),
            row("only e", "", family="p", e_value=1e9),
        ]
    )
    project.night()

    expected = fdrcore.create("e-lond").test(list(e_values.values())).rejected.tolist()
    assert list(project.decided("discovery").values()) == expected
    assert expected == [True, False, False, False, True]
    reasons = {one["experiment_id"]: one["reason"] for one in project.quarantine()}
    assert "needs an e_value" in reasons["only p"]
    assert '`procedure = "e-lond"`' in reasons["only e"]


def both_ways(project, *options):
    """Return the nightly run's decisions, after checking that `decide` agrees."""
    project.night()
    alone = fdrflow("decide", project.folder / "inbox/results.csv", "--format=json", *options)
    found = [(one["p_value"], one["verdict"]) for one in project.decisions()]
    assert [(one["p_value"], one["verdict"]) for one in json.loads(alone.stdout)] == found
    return found


def test_writing_the_weak_arms_as_words_buys_no_discovery(project):
    project.configure('[defaults]\ncombine = "bonferroni"')
    arms = {"b": 0.0004, "c": "n.s.", "d": "n.s.", "e": ">0.05"}
    project.write([row("a", p, variant=arm, effect=1) for arm, p in arms.items()])

    assert both_ways(project, "--set=combine=bonferroni") == [(0.0016, "inconclusive")]
    assert project.command("verify").exit_code == 0
    assert +project.night(reconcile=True).rows == {"duplicate": 1, "quarantined": 3}


@pytest.mark.parametrize(("variant", "verdict"), [("b", "review"), ("c", "ship")])
def test_a_combined_win_does_not_hide_harm_in_the_same_arm(project, variant, verdict):
    project.configure('[defaults]\ncombine = "simes"')
    harm = row("a", 2e-7, variant=variant, metric="revenue", effect=-5)
    project.write([row("a", 1e-7, variant="b", metric="conversion", effect=0.1), harm])
    assert both_ways(project, "--set=combine=simes") == [(2e-7, verdict)]
    assert ("revenue got worse" in project.printed[0]) == (verdict == "review")


@pytest.mark.parametrize(
    ("fault", "reason"),
    [({"higher_is_better": "nope"}, "is in quarantine"), ({"variant": "b"}, "was harmed")],
)
def test_a_sloppy_guardrail_still_stops_a_ship(project, fault, reason):
    guardrail = row("a", 1e-5, metric="speed", role="guardrail", effect=-1, **fault)
    project.write([row("a", 1e-6, variant="B", effect=1), guardrail])
    assert both_ways(project) == [(1e-6, "review")]
    assert f"the guardrail speed {reason}" in project.printed[0]
