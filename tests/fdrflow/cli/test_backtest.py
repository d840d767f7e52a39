"""`fdrflow backtest`"""

import json
import math

import numpy as np
import pandas as pd
import pytest
from statsmodels.stats.multitest import multipletests

import fdrflow as library
from fdrcore.shrinkage import adjust_effects
from tests.support.project import fdrflow, row, synthetic_rows


def backtest(*args):
    result = fdrflow("backtest", *args, "--format", "json")
    assert result.exit_code == 0, result.output
    return {(one["family"], one["procedure"]): one for one in json.loads(result.stdout)}


@pytest.mark.ledger_only
@pytest.mark.parametrize("name", ["step-down-investing", "saffron"])
def test_summarises_what_the_nightly_run_decides(project, name):
    project.configure(f'[defaults]\nprocedure = "{name}"\nalpha = 0.1\nbatch = "week"')
    path = project.write(synthetic_rows(200, families=2, days=30))
    project.night()
    decisions = project.decisions()

    found = backtest(path, "--alpha", 0.1, "--set", "batch=week")
    for family in ("family-0", "family-1"):
        theirs = [one for one in decisions if one["family"] == family]
        accepted = [2 * one["p_value"] for one in theirs if one["discovery"]]
        expected = {
            "hypotheses": len(theirs),
            "discoveries": len(accepted),
            "above_alpha": sum(p > 0.1 for p in accepted),
            "largest_p": pytest.approx(max(accepted)),
            "min_threshold": min(one["threshold"] for one in theirs),
            "max_threshold": max(one["threshold"] for one in theirs),
            "guarantee": "FDR",
        }
        assert {key: found[family, name][key] for key in expected} == expected


def test_the_baselines_are_uncorrected_tests_and_statsmodels_bh(project):
    rows = synthetic_rows(300, families=1)
    p = [one["p_value"] / 2 if one["effect"] > 0 else 1 - one["p_value"] / 2 for one in rows]
    found = backtest(project.write(rows), "--procedure", "lond")

    assert [name for _, name in found] == ["lond", "uncorrected", "offline-bh"]
    assert found["family-0", "uncorrected"]["discoveries"] == sum(value <= 0.025 for value in p)
    assert found["family-0", "uncorrected"]["guarantee"] == "none"
    expected = multipletests(p, method="fdr_bh")[0].sum()
    assert found["family-0", "offline-bh"]["discoveries"] == expected


def test_the_usual_lineup_leads_with_the_recommendation(project):
    names = [name for _, name in backtest(project.write([row("a")]))]
    assert names[:3] == ["step-down-investing", "paced-batch-bh", "paced-batch-st-bh"]
    assert names[3:7] == ["batch-bh", "lord++", "saffron", "addis"]


def test_wins_are_valued_for_each_metric_in_its_good_direction(project):
    rows = [
        one | {"metric": "speed" if n % 2 else "sales", "higher_is_better": not n % 2}
        for n, one in enumerate(synthetic_rows(200, families=1))
    ]
    path = project.write(rows)
    decided = library.decide(path, procedure="lond")
    shipped = set(decided.experiment_id[decided.verdict == "ship"])
    frame = library.backtest(path, "lond")
    lond, uncorrected, _ = frame.to_dict("records")

    false = wins = 0
    for metric, sign, theirs in (("sales", 1, rows[::2]), ("speed", -1, rows[1::2])):
        effects, p = np.array([(one["effect"], one["p_value"]) for one in theirs]).T
        fitted = adjust_effects(effects, p)
        every = fitted.total((p <= 0.05) & (sign * effects > 0))
        kept = fitted.total(np.array([one["experiment_id"] in shipped for one in theirs]))
        assert uncorrected["adjusted_lift"][metric] == pytest.approx(sign * every.adjusted)
        lost = every.adjusted - kept.adjusted
        assert lond["lift_given_up"][metric] == pytest.approx(sign * lost)
        assert (
            f"{1 - lost / every.adjusted:.0%} of the lift in {metric}"
            in frame.attrs["estimates"][1]
        )
        false, wins = false + every.false, wins + every.results
    assert (uncorrected["wins"], uncorrected["false_wins"]) == (wins, pytest.approx(false))
    assert lond["wins_kept"] == len(shipped) < wins
    assert (
        f"{wins} wins: about {wins - false:.1f} real and {false:.1f} false"
        in frame.attrs["estimates"][0]
    )


def test_p_values_alone_give_false_wins_and_no_lift(project):
    p = [0.01] * 20 + [0.75] * 39 + [0.25] * 41
    result = fdrflow("backtest", project.write([{"p_value": x} for x in p]), "--procedure", "lond")
    assert "gives 20 wins: about 16.0 real and 4.0 false" in result.stderr  # 2 * 40 * 0.05
    assert "No lift is estimated" in result.stderr
    few = fdrflow("backtest", project.write([{"p_value": 0.01}]), "--procedure", "lond")
    assert "too short to show how many are false" in few.stderr


def test_several_alphas_give_the_rows_of_each(project):
    path = project.write(synthetic_rows(60, families=1))
    options = ("backtest", path, "--procedure", "lond", "--format", "json", "--alpha")
    apart = [one for alpha in (0.05, 0.2) for one in json.loads(fdrflow(*options, alpha).stdout)]
    assert json.loads(fdrflow(*options, "0.05,0.2", "--alpha", "0.2").stdout) == apart
    frame = library.backtest(path, "lond", alpha=np.array([0.05, 0.2]))
    assert frame.discoveries.tolist() == [one["discoveries"] for one in apart]
    assert sum(line.startswith("Shipping at p ≤") for line in frame.attrs["estimates"]) == 2


def test_an_uncorrected_win_is_an_experiment_whose_best_arm_is_better_at_alpha(project):
    arms = {"both": (1e-7, -1e-9), "edge": (0.04, 0.9), "loss": (-0.001, 0.5), "flat": (0.06, -0.5)}
    rows = [
        row(name, abs(p), variant=variant, effect=np.sign(p))
        for name, pair in arms.items()
        for variant, p in zip("bc", pair, strict=True)
    ]
    frame = library.backtest(project.write(rows), "step-down-investing")
    assert frame[["hypotheses", "wins", "wins_kept"]].values.tolist()[:2] == [[4, 1, 1], [4, 2, 2]]
    assert frame.attrs["estimates"][0].startswith("Shipping at p ≤ 0.05 gives 2 wins")


def test_daily_looks_give_the_traffic_that_following_the_advice_takes():
    effects = {"win": 8, "flat": 0, "harm": -10, "late": 1.9}
    days_run = {"late": 28}
    rows = [
        {"experiment_id": name, "as_of": f"2024-03-{day + 1:02}"}
        | {"started_at": "2024-03-01", "planned_days": 14}
        | {"completed_at": f"2024-03-{day + 1:02}" if day == last else None}
        | {"effect": effect * (1.5 if day > 20 else 1), "std_error": math.sqrt(14 / day)}
        | {"control_users": 100 * day, "treatment_users": 100 * day}
        for name, effect in effects.items()
        for last in [days_run.get(name, 14)]
        for day in range(1, last + 1)
    ]
    frame = library.backtest(pd.DataFrame(rows), "step-down-investing", snapshot="as_of")

    # They end on days 7, 8, 2 and 28. The late win has p = 0.057 on day 14.
    assert frame[["wins", "traffic"]].values.tolist()[:2] == [[2, 45 / 56], [1, 1]]
    said = "\n".join(frame.attrs["estimates"])
    assert "gives 2 wins, on 80% of the traffic" in said
    assert "1 shipped early, 1 stopped for harm, 1 stopped as futile" in said
    assert "saved 25 of their 70 days.\n  1,200 users would not have been exposed" in said


def test_prints_a_table_and_writes_nothing(project, monkeypatch):
    monkeypatch.chdir(project.folder)
    path = project.write([row("a", 0.9), row("b", "n.s.")])
    before = sorted(project.folder.rglob("*"))
    result = fdrflow("backtest", path)

    assert "FDR, independent tests" in result.stdout
    assert "'n.s.' is not a number" in result.stderr
    assert sorted(project.folder.rglob("*")) == before


def test_a_parameter_goes_to_the_procedures_that_take_it(project):
    path = project.write([row("a", 0.01)])
    found = backtest(path, "--procedure", "lond,paced-batch-bh", "--set", "reserve=1")
    assert found["default", "paced-batch-bh"]["max_threshold"] == pytest.approx(0.025)
    assert found["default", "lond"]["largest_p"] is None


def test_each_procedure_reads_its_own_kind_of_evidence(project):
    path = project.write([row("a", 0.9, e_value=1e6)])
    found = backtest(path, "--procedure", "lond", "--procedure", "e-lond")
    assert [found["default", name]["discoveries"] for name in ("lond", "e-lond")] == [0, 1]


def test_warns_that_an_undated_file_is_one_batch(project):
    path = project.write([{"p_value": 0.01}, {"p_value": 0.3}])
    assert "one batch" in fdrflow("backtest", path).stderr


@pytest.mark.parametrize(
    ("args", "message"),
    [
        (["--procedure", "safron"], "Did you mean 'saffron'"),
        (["--procedure", "lond", "--set", "lam=0.4"], "lam is no parameter of lond"),
        (["--set", "procedure=lond"], "with --procedure"),
        (["--alpha", "0.05,few"], "'few' is not a number"),
        (["--set", "alpha=[]"], "alpha is an empty list"),
        (["--set", "reserv=3"], "did you mean 'reserve'"),
        (["--set", "reserve=-3"], "reserve must be 0 or more"),
        (["--procedure", "e-lond"], "needs an e_value"),
    ],
)
def test_bad_usage_says_what_is_wrong(project, args, message):
    result = fdrflow("backtest", project.write([row("a")]), *args)
    assert (result.exit_code, result.stdout) == (2, "")
    assert message in result.stderr


def test_a_result_whose_good_direction_is_in_doubt_is_no_win(project):
    rows = [row(name, 1e-9, metric=name, effect=1) for name in ("purchases", "refund_rate")]

    found = backtest(project.write(rows))

    assert {(one["discoveries"], one["wins"]) for one in found.values()} == {(1, 1)}
