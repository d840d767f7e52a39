"""The simulation of daily looks, against a plain loop over the rules, and what it shows."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import norm

from fdrcore import day_shares
from fdrcore.companies import BASELINES, Company, Plan, Scenario, compare
from fdrcore.planning import course_of, effect_for_power
from fdrcore.runs import watch
from fdrcore.step_down import Start, StepDownInvesting


def new():
    return StepDownInvesting(max_p=0.025)


def night_by_night(runs):
    """Return whether each shipped and on which day it ended, by the scalar functions alone."""
    procedure, plan, fates, jumped = new(), runs.plan, {}, set()
    checkpoints = day_shares.checkpoints(plan.planned_days, plan.extend)
    settles, users = day_shares.settlement(plan.planned_days), [0, *runs.users]
    for night in range(1, len(runs.sizes) + plan.last_day):
        terms = Start(night - 1 + plan.planned_days, night - 1 + settles)
        procedure.night(
            night, starts={str(i): terms for i in np.flatnonzero(runs.starts == night - 1)}
        )
        for index in set(np.flatnonzero(runs.starts < night)) - fates.keys():
            day, p, hopes = int(night - runs.starts[index]), 1.0, []
            for arm, z in enumerate(runs.z[index]):
                kept = min((day - 1) / day, users[day - 1] / users[day])
                if day_shares.jumps(z[day - 2], z[day - 1], kept):
                    jumped.add((index, arm))
                share = day_shares.share(day, *plan)
                if share and (day in checkpoints or (index, arm) not in jumped):
                    p = min(p, len(runs.z[index]) * norm.sf(z[day - 1]) / share)
                traffic = (users[day], users[day] - users[day - 1])
                hopes.append(day_shares.hope(z[day - 1], day, plan.last_day, *traffic, plan.extend))
            shipped = procedure.look(str(index), p, claims=len(hopes))
            if shipped or day == plan.last_day or day_shares.is_futile(hopes, day, *plan):
                fates[index] = (shipped, day)
    return [fates[index] for index in sorted(fates)]


@pytest.mark.parametrize("plan", [Plan(6, 3), Plan(6, 3, extend=False), Plan(1, 7)])
@pytest.mark.parametrize("arms", [1, 2])
def test_the_arrays_give_what_a_plain_loop_does(plan, arms):
    rng = np.random.default_rng(0)
    runs = Company(Scenario(nights=40, real_share=0.4, arms=arms), plan)(rng)
    spikes = 5 * (rng.random(runs.z.shape) < 0.02)
    runs = replace(runs, z=runs.z + spikes, users=runs.users**1.5)
    fates, _ = watch(new(), runs)
    assert list(zip(fates.shipped, fates.days, strict=True)) == night_by_night(runs)
    assert 0 < fates.shipped.sum() < len(fates.shipped)


def test_a_guardrail_at_its_margin_clears_at_most_alpha_of_the_time():
    rng = np.random.default_rng(0)
    winners = Company(Scenario(nights=10, per_night=300, real_share=1, effect=20))
    runs = winners(rng)
    margin_z = runs.z - runs.effects[:, :, None] * np.sqrt(runs.users)
    fates, _ = watch(new(), replace(runs, margin_z=-margin_z))
    assert 0.02 < fates.shipped.mean() < 0.05


def test_the_baselines_have_their_textbook_rates():
    company = Company(Scenario(nights=50, per_night=10, real_share=0.2, harmful_share=0.1))
    plain, stopping, _ = compare(BASELINES, company, trials=30, workers=1).values()
    assert plain.real_wins.value == pytest.approx(100 * 0.8, abs=3 * plain.real_wins.error)
    assert plain.false_ships.value == pytest.approx(350 * 0.025, abs=3 * plain.false_ships.error)
    assert (plain.wins, plain.traffic, plain.extended) == ((1, 0), (1, 0), (0, 0))
    assert 0.95 < stopping.wins.value < 1 and stopping.traffic.value < 0.7


def test_extending_wins_more_than_the_uncorrected_test_on_less_traffic():
    company = Company(Scenario(nights=365, per_night=1, real_share=0.2))
    [record] = compare([new()], company, trials=20, workers=1).values()
    assert record.wins.value == pytest.approx(1.15, abs=0.04)
    assert record.traffic.value == pytest.approx(0.89, abs=0.04)
    assert record.performance.fdr.value < 0.05


@pytest.mark.parametrize("extend", [True, False])
@pytest.mark.parametrize("effect", [0.0, 2.5])
def test_the_course_of_one_experiment_is_that_of_many(effect, extend):
    # With this much wealth, every threshold is at the cap.
    saved = StepDownInvesting(max_p=0.01).to_dict() | {"state": {"batches": 0, "wealth": 1e6}}
    scenario = Scenario(nights=1, per_night=4000, real_share=float(effect > 0), effect=2.5)
    runs = Company(scenario, Plan(extend=extend))(np.random.default_rng(0))
    fates, _ = watch(StepDownInvesting._from_dict(saved), runs)
    course = course_of(effect, 0.01, 14, 7, extend)
    assert course.ships == pytest.approx(fates.shipped.mean(), abs=0.02 if effect else 0.005)
    assert course.days == pytest.approx(fates.days.mean(), rel=0.03)


def test_the_effect_for_a_power_has_that_power():
    assert course_of(effect_for_power(0.8, 0.005, 14, 7, True), 0.005, 14, 7, True).ships == (
        pytest.approx(0.8)
    )
    once = effect_for_power(0.9, 0.005, 7, 7, False)
    assert once == pytest.approx(norm.isf(0.005) + norm.ppf(0.9), abs=0.01)


def test_a_company_too_large_for_memory_is_refused():
    with pytest.raises(ValueError, match="fewer nights"):
        Company(Scenario(nights=10**6))
