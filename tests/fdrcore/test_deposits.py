"""Step-down investing with deposits, weights, caps and results that earn nothing."""

import json
import math
from typing import NamedTuple

import numpy as np
import pytest
from scipy.optimize import brentq

import fdrcore
from fdrcore.step_down import Start, StepDownInvesting

ALPHA = 0.05
NIGHTS = 30


def odds(threshold):
    return threshold / (1 - threshold)


class Trial(NamedTuple):
    """An experiment with a p-value for each night. With no `start`, it comes complete."""

    night: int
    start: Start | None
    claims: int
    weight: float
    earns: bool
    p: np.ndarray


def draw(seed):
    """Return some experiments, and each night's cap, which rises as well as falls."""
    rng, trials = np.random.default_rng(seed), []
    for _ in range(rng.integers(2, 25)):
        night, weight = int(rng.integers(12)), float(rng.choice([1, 1, 0.125, 3, 20]))
        end = night + int(rng.integers(-2, 6))
        start = Start(end, max(end, night) + int(rng.integers(1, 12)), weight)
        is_running = rng.random() < 0.6
        p = 10 ** rng.uniform(-4, 0) * rng.uniform(0.5, 1, NIGHTS)
        earns = is_running or rng.random() < 0.7
        claims = int(rng.choice([1, 1, 2, 5]))
        trials.append(Trial(night, start if is_running else None, claims, weight, earns, p))
    return trials, np.where(np.arange(NIGHTS) < rng.integers(10), *rng.choice([0.05, 0.01], 2))


def play(trials, caps, *, saving=False):
    """Return each one's threshold on each night, the night of each discovery, and the wealths."""
    procedure, thresholds, found, wealths = StepDownInvesting(reserve_batches=3), {}, {}, []
    for night, cap in enumerate(caps):
        new = {index: trial for index, trial in enumerate(trials) if trial.night == night}
        complete = {index: trial for index, trial in new.items() if not trial.start}
        outcome = procedure.night(
            night,
            starts={str(index): trial.start for index, trial in new.items() if trial.start},
            p=[trial.p[0] for trial in complete.values()],
            claims=[trial.claims for trial in complete.values()],
            weights=[trial.weight for trial in complete.values()],
            earns=[trial.earns for trial in complete.values()],
            cap=cap,
        )
        for index, threshold, passed in zip(
            complete, outcome.thresholds, outcome.rejected, strict=True
        ):
            thresholds[index, night] = threshold
            found |= {index: night} if passed else {}
        for name, deposit in list(procedure.deposits.items()):
            thresholds[int(name), night], trial = deposit.threshold, trials[int(name)]
            if deposit.is_open and procedure.look(name, trial.p[night], claims=trial.claims):
                found[int(name)] = night
        wealths.append(procedure.budget)
        if saving:
            procedure = fdrcore.restore(json.loads(json.dumps(procedure.to_dict())))
    return thresholds, found, np.array(wealths)


def with_first(trials, p):
    return [trials[0]._replace(p=np.full(NIGHTS, p)), *trials[1:]]


@pytest.mark.parametrize("seeds", [range(60), range(60, 120)])
def test_lower_p_values_lose_no_ship_threshold_or_wealth(seeds):
    gained = 0
    for seed in seeds:
        (trials, caps), rng = draw(seed), np.random.default_rng(seed)
        lowered = [trial._replace(p=trial.p * rng.choice([1, 1, 0.3, 0])) for trial in trials]
        (thresholds, found, wealths), after = play(trials, caps), play(lowered, caps)
        assert all(after[0][key] >= thresholds[key] * (1 - 1e-12) for key in thresholds)
        assert all(after[1].get(index, math.inf) <= night for index, night in found.items())
        assert (after[2] >= wealths * (1 - 1e-12)).all()
        gained += len(after[1]) > len(found)
    assert gained > 30


def test_an_experiment_reaches_the_rest_only_as_a_settled_discovery():
    for seed in range(60):
        trials, caps = draw(seed)
        missed, won = play(with_first(trials, 1), caps)[0], play(with_first(trials, 0), caps)[0]
        first = trials[0]
        sealed_until = (
            first.start.settles if first.start else first.night if first.earns else NIGHTS
        )
        assert all(won[key] == missed[key] for key in missed if key[1] < sealed_until)
        own = max(threshold for (index, _), threshold in missed.items() if index == 0)
        assert play(with_first(trials, math.nextafter(own, 1)), caps)[0] == missed
        assert play(with_first(trials, own), caps)[0] == won


def test_the_payments_and_the_wealth_add_up_to_the_earnings():
    for seed in range(60):
        trials, caps = draw(seed)
        thresholds, found, wealths = play(trials, caps)
        final = {index: threshold for (index, _), threshold in thresholds.items()}
        earners = {index for index in found if trials[index].earns}
        paid = sum(
            odds(threshold) * (1 - (index in earners) / trials[index].claims)
            for index, threshold in final.items()
        )
        charge = ALPHA * (len(earners) + 1) - paid - wealths[-1]
        several = [final[index] for index in earners if trials[index].claims > 1]
        assert min(abs(charge - cap) for cap in (set(caps) if several else {0})) < 1e-12
        assert charge >= max(several, default=0) - 1e-12
        assert (wealths >= 0).all()


def test_saving_changes_nothing():
    for seed in range(15):
        assert play(*draw(seed), saving=True)[:2] == play(*draw(seed))[:2]


@pytest.mark.parametrize("cap", [0.05, 0.004])
def test_weighted_thresholds_solve_the_equation(cap):
    weights, p = np.array([20, 3, 1, 1, 0.125]), [0.9, 1e-9, 0.9, 1e-9, 0.9]
    horizon = 4 + 0.025 * weights.sum() + 15 * weights.sum() / 11
    pays = np.array([1, 0.5, 1, 1, 1])

    def excess(usual):
        keep = usual * horizon / 2 + math.sqrt(ALPHA * usual * horizon)
        return pays @ np.minimum(weights * usual, odds(cap)) + keep - (2 * ALPHA - cap)

    outcome = StepDownInvesting().test(
        p, claims=[1, 2, 1, 1, 1], weights=weights, earns=[True, True, True, False, True], cap=cap
    )
    expected = np.minimum(weights * brentq(excess, 0, 1, xtol=1e-18), odds(cap))
    np.testing.assert_allclose(odds(outcome.thresholds), expected, rtol=1e-9)
    assert outcome.rejected.tolist() == [False, True, False, True, False]


def test_the_next_threshold_is_what_a_weighted_test_gets():
    procedure = StepDownInvesting()
    procedure.night(0, starts={"a": Start(5, 19, 2)})
    promised = procedure.next_threshold(3, weight=4, cap=0.025)
    assert procedure.test([1, 1, 1], weights=[1, 4, 1], cap=0.025).thresholds[1] == promised


def test_a_late_start_takes_one_deposit_and_may_pass_until_it_settles():
    procedure = StepDownInvesting()
    procedure.night(20, starts={"late": Start(14, 46)})
    threshold = procedure.deposits["late"].threshold
    assert procedure.budget == pytest.approx(ALPHA - odds(threshold)) and threshold > 0
    procedure.night(21, p=[0.0] * 5)
    assert not procedure.look("late", threshold * 1.01)
    procedure.night(45)
    assert procedure.look("late", threshold)
    before = procedure.budget
    procedure.night(46)
    assert procedure.budget - before == pytest.approx(ALPHA + odds(threshold))


def test_a_deposit_that_was_saved_without_a_settlement_keeps_its_dates():
    state = {"batches": 1, "wealth": 0.04, "day": 3.0, "deposits": {"a": [14, 0.005, False, 2]}}
    procedure = fdrcore.restore(StepDownInvesting(max_p=0.025).to_dict() | {"state": state})
    procedure.night(17.9)
    assert procedure.budget == 0.04
    procedure.night(18)
    assert procedure.budget == pytest.approx(0.04 + ALPHA + odds(0.005) / 2 - 0.025)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"starts": {"b": Start(2, 6)}}, "past its settlement"),
        ({"starts": {"b": Start(9, 9)}}, "settle after"),
        ({"starts": {"b": Start(9, 20, 0)}}, "weight must be above 0"),
        ({"p": [0.1], "weights": [math.nan]}, "finite"),
        ({"p": [0.1], "weights": [1, 2]}, "one entry for each"),
        ({"p": [0.1], "earns": ["no"]}, "True or False"),
        ({"p": [0.1], "claims": [2], "cap": 0.06}, "at most alpha"),
        ({"cap": 0}, "cap must be above 0"),
    ],
)
def test_a_refused_night_changes_nothing(arguments, words):
    procedure = StepDownInvesting()
    procedure.night(5, starts={"a": Start(5, 6)})
    before = procedure.to_dict()
    with pytest.raises(ValueError, match=words):
        procedure.night(6, **arguments)
    assert procedure.to_dict() == before
