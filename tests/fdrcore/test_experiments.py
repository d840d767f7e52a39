"""One hypothesis for each experiment, and what step-down investing charges for several claims."""

import json
import math

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import brentq
from scipy.stats import norm

import fdrcore
from fdrcore.experiments import Comparison, Experiment, decide
from fdrcore.simulation import Scenario, simulate

ALPHA = 0.05
P = st.floats(0, 0.03) | st.floats(0, 1)
BATCHES = st.lists(st.lists(st.tuples(P, st.integers(1, 6)), min_size=1, max_size=6), max_size=6)


def fresh(**params):
    return fdrcore.create("step-down-investing", max_p=ALPHA / 2, **params)


def played(batches, procedure=None):
    procedure = procedure or fresh()
    return [procedure.test([p for p, _ in one], claims=[m for _, m in one]) for one in batches]


@given(BATCHES.filter(bool), st.data())
def test_a_lower_p_value_loses_no_ship(batches, data):
    lowered = [
        [(p * data.draw(st.sampled_from([1, 1, 0.5, 1e-3])), m) for p, m in one] for one in batches
    ]
    for before, after in zip(played(batches), played(lowered), strict=True):
        assert (after.rejected >= before.rejected).all()
        assert (after.thresholds >= before.thresholds).all()


@given(BATCHES)
def test_with_one_claim_the_thresholds_and_the_state_are_the_released_rules(batches):
    ours, released = fresh(), fresh()
    for one, outcome in zip(
        batches, played([[(p, 1) for p, _ in one] for one in batches], ours), strict=True
    ):
        assert released.test([p for p, _ in one]).thresholds.tolist() == outcome.thresholds.tolist()
    assert ours.to_dict() == released.to_dict()
    assert ours.to_dict()["state"].keys() == {"batches", "wealth"}


@settings(deadline=None)
@given(BATCHES)
def test_the_wealth_is_what_was_earned_less_what_the_proof_needs_paid(batches):
    procedure, wealth, fee = fresh(), ALPHA, ALPHA / 2
    for batch in batches:
        procedure = fdrcore.restore(json.loads(json.dumps(procedure.to_dict())))
        [outcome] = played([batch], procedure)
        odds = outcome.thresholds[0] / (1 - outcome.thresholds[0])
        for (_, m), shipped in zip(batch, outcome.rejected, strict=True):
            wealth += ALPHA - odds * (m - 1) / m if shipped else -odds
            if shipped and m > 1:
                wealth, fee = wealth - fee, 0
        assert procedure.budget == pytest.approx(wealth, abs=1e-12)


def test_the_threshold_solves_the_documented_equation():
    [outcome] = played([[(1e-9, 3), (0.9, 2)]])
    horizon = 4 + 0.025 * 2 + 15 * 2 / 11

    def unspent(o):
        return (
            2 * ALPHA - ALPHA / 2 - (1 + 2 / 3 + horizon / 2) * o - math.sqrt(ALPHA * o * horizon)
        )

    odds = brentq(unspent, 0, 1, xtol=1e-16)
    assert outcome.thresholds[0] == pytest.approx(odds / (1 + odds), rel=1e-10)


@pytest.mark.parametrize(
    ("params", "claims"), [({}, [1]), ({}, [0, 1]), ({}, [1.5, 1]), ({"max_p": 0.2}, [2, 1])]
)
def test_bad_claims_are_refused_and_nothing_is_tested(params, claims):
    procedure = fdrcore.create("step-down-investing", **params)
    with pytest.raises(ValueError, match="claims"):
        procedure.test([0.01, 0.5], claims=claims)
    assert procedure.tests == 0


def primary(arm, z):
    return Comparison.of_primary(arm, effect=z, standard_error=1)


def guardrail(arm, z, margin=None):
    return Comparison.of_guardrail(arm, effect=z, standard_error=1, margin=margin)


@pytest.mark.parametrize(
    ("comparisons", "verdict", "arm", "p_value"),
    [
        ([primary("a", 4), primary("b", 5)], "ship", "b", 2 * norm.sf(5)),
        ([primary("a", 4), primary("b", 5), guardrail("b", -2)], "ship", "a", 2 * norm.sf(4)),
        ([primary("a", 4), guardrail("a", -1.95)], "ship", "a", norm.sf(4)),
        ([primary("a", 4), guardrail(None, -1.97)], "review", "a", 1),
        ([primary("a", 4), guardrail("a", -3, margin=4.65)], "ship", "a", norm.sf(4)),
        ([primary("a", 4), guardrail("a", 0, margin=1.64)], "review", "a", 1),
        ([primary("a", 4), primary("a", -2)], "review", "a", 1),
        # With two comparisons, a harm needs a one-sided 0.0125, which is z = 2.24.
        ([primary("a", 0), guardrail("a", -2.25)], "roll_back", "a", 1),
        ([primary("a", 0), guardrail("a", -2.23)], "inconclusive", "a", 1),
        ([primary("a", 0), guardrail("a", -4, margin=2)], "inconclusive", "a", 1),
        ([primary("a", 1), primary("b", -3)], "roll_back", "b", 2 * norm.sf(1)),
        ([primary("a", 0), Comparison("a", 1, 1e-9, "guardrail", True)], "review", "a", 1),
        ([primary("a", 4), Comparison("b", 1, 1, doubted=True)], "ship", "a", 2 * norm.sf(4)),
    ],
)
def test_the_rule(comparisons, verdict, arm, p_value):
    experiment = Experiment(comparisons)
    [ruling] = decide(fresh(), [experiment])
    assert (ruling.verdict, ruling.comparison.arm) == (verdict, arm)
    assert experiment.p_value == pytest.approx(p_value)


@pytest.mark.parametrize("name", [n for n in fdrcore.names() if n != "e-lond"])
def test_every_procedure_spends_only_on_ships(name):
    procedure = fdrcore.create(name, max_p=ALPHA / 2)
    rulings = decide(
        procedure, [Experiment([primary("a", z), primary("b", 0)]) for z in (9, -9, 0)]
    )
    assert [one.verdict for one in rulings] == ["ship", "roll_back", "inconclusive"]
    assert (procedure.tests, procedure.discoveries) == (3, 1)


def test_simulated_false_ships_are_within_the_bound():
    scenario = Scenario(nights=60, arms=3, correlation=0.5, harmful_share=0.2, unit="experiment")
    found = simulate([fresh(), "uncorrected"], scenario, trials=200, workers=1)
    ours = found["step-down-investing"].ships.fdr
    assert ours.value <= ALPHA + 2 * ours.error < found["uncorrected"].ships.fdr.value
