"""`fdrflow backtest`"""

import json

import pytest
from statsmodels.stats.multitest import multipletests

from tests.support.project import fdrflow, row, synthetic_rows


def backtest(*args):
    result = fdrflow("backtest", *args, "--format", "json")
    assert result.exit_code == 0, result.output
    return {(one["family"], one["procedure"]): one for one in json.loads(result.stdout)}


@pytest.mark.parametrize("name", ["paced-batch-bh", "saffron"])
def test_summarises_what_the_nightly_run_decides(project, name):
    project.configure(f'[defaults]\nprocedure = "{name}"\nalpha = 0.1\nbatch = "week"')
    path = project.write(synthetic_rows(200, families=2, days=30))
    project.night()
    decisions = project.decisions()

    found = backtest(path, "--alpha", 0.1, "--set", "batch=week")
    for family in ("family-0", "family-1"):
        theirs = [one for one in decisions if one["family"] == family]
        accepted = [one["p_value"] for one in theirs if one["discovery"]]
        expected = {
            "hypotheses": len(theirs),
            "discoveries": len(accepted),
            "above_alpha": sum(p > 0.1 for p in accepted),
            "largest_p": max(accepted),
            "min_threshold": min(one["threshold"] for one in theirs),
            "max_threshold": max(one["threshold"] for one in theirs),
            "guarantee": "FDR",
        }
        assert expected.items() <= found[family, name].items()


def test_the_baselines_are_uncorrected_tests_and_statsmodels_bh(project):
    rows = synthetic_rows(300, families=1)
    p = [one["p_value"] for one in rows]
    found = backtest(project.write(rows), "--procedure", "lond")

    assert [name for _, name in found] == ["lond", "uncorrected", "offline-bh"]
    assert found["family-0", "uncorrected"]["discoveries"] == sum(value <= 0.05 for value in p)
    assert found["family-0", "uncorrected"]["guarantee"] == "none"
    expected = multipletests(p, method="fdr_bh")[0].sum()
    assert found["family-0", "offline-bh"]["discoveries"] == expected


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


def test_warns_of_dependent_arms_until_they_are_combined(project):
    path = project.write([row("a", 0.01, variant="x"), row("a", 0.02, variant="y")])
    assert "several arms" in fdrflow("backtest", path).stderr
    assert "several arms" not in fdrflow("backtest", path, "--set", "combine=simes").stderr
    assert {one["hypotheses"] for one in backtest(path, "--set", "combine=simes").values()} == {1}


def test_warns_that_an_undated_file_is_one_batch(project):
    path = project.write([{"p_value": 0.01}, {"p_value": 0.3}])
    assert "one batch" in fdrflow("backtest", path).stderr


def test_agrees_with_onlinefdr_on_the_upworthy_archive(public_data):
    found = backtest(public_data / "upworthy_tests.csv")
    expected = {"batch-bh": 1450, "lord++": 1280, "saffron": 2229, "addis": 1928}
    assert {name: found["default", name]["discoveries"] for name in expected} == expected


@pytest.mark.parametrize(
    ("args", "message"),
    [
        (["--procedure", "safron"], "Did you mean 'saffron'"),
        (["--procedure", "lond", "--set", "lam=0.4"], "lam is no parameter of lond"),
        (["--set", "procedure=lond"], "with --procedure"),
        (["--set", "reserv=3"], "did you mean 'reserve'"),
        (["--set", "reserve=-3"], "reserve must be 0 or more"),
        (["--procedure", "e-lond"], "needs an e_value"),
    ],
)
def test_bad_usage_says_what_is_wrong(project, args, message):
    result = fdrflow("backtest", project.write([row("a")]), *args)
    assert (result.exit_code, result.stdout) == (2, "")
    assert message in result.stderr
