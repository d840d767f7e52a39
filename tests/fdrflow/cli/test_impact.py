"""`fdrflow impact` and `Project.impact`"""

import numpy as np
import pytest
from scipy.special import ndtr

import fdrflow
from fdrcore.shrinkage import adjust_effects
from tests.support.project import row

pytestmark = pytest.mark.ledger_only

FIGURES = ("adjusted_sum", "adjusted_low", "adjusted_high")
Z = np.random.default_rng(0).standard_normal(60) + np.resize([4.5, 0, 0, -4.5, 0], 60)


def results(z=Z, prefix="e", **columns):
    return [
        row(f"{prefix}{n}", 2 * ndtr(-abs(one)), day=1 + n // 6, effect=one / 100) | columns
        for n, one in enumerate(z)
    ]


def expected(project, rows, **where):
    """Return the figures from fdrcore, for the ships among `rows`."""
    ships = {
        (one["experiment_id"], one["variant"] or "")
        for one in project.decisions()
        if one["verdict"] == "ship" and all(test(one[key]) for key, test in where.items())
    }
    chosen = np.array([(one["experiment_id"], one.get("variant", "")) in ships for one in rows])
    fitted = adjust_effects([one["effect"] for one in rows], [one["p_value"] for one in rows])
    total = fitted.total(chosen)
    assert total.results
    return pytest.approx([total.results, total.measured, total.adjusted, total.low, total.high])


def figures(found):
    return [found[name] for name in ("shipped", "effect_sum", *FIGURES)]


def test_each_metric_is_summed_apart_in_its_own_units(any_project):
    sales = results(metric="sales", higher_is_better=True)
    speed = results(1.2 * Z, "s", metric="speed", higher_is_better=False)
    any_project.write(sales + speed)
    any_project.night()
    first, second = any_project.listed("impact")
    assert (first["metric"], first["results"], first["note"]) == ("sales", 60, None)
    assert figures(first) == expected(any_project, sales)
    assert figures(second) == expected(any_project, speed)
    assert second["adjusted_sum"] < 0 < first["adjusted_sum"]
    assert second["note"] == "lower is better"


def test_neither_since_nor_a_restart_cuts_the_priors_history(project):
    project.write(rows := results())
    project.night("2024-03-04")
    project.command("restart", "default", "--reason", "A new year")
    project.night()
    [found] = project.listed("impact", "--since", "2024-03-07", "--family", "Default")
    assert figures(found) == expected(project, rows, completed_at=lambda at: at > "2024-03-07")
    frame = fdrflow.Project(project.path).impact(family="default", since="2024-03-07")
    assert frame.astype(object).where(frame.notna(), None).to_dict("records") == [found]

    adjusted = adjust_effects(Z / 100, 2 * ndtr(-abs(Z))).adjusted[0]
    assert (
        f"About {adjusted:+.3g} once luck" in project.command("explain", "e0", "--verbose").stdout
    )


@pytest.mark.parametrize("directions", ["shared", "separate"])
def test_a_combined_experiments_rows_count_once_with_their_own_p_values(any_project, directions):
    any_project.configure(f'[defaults]\ncombine = "bonferroni"\ndirections = "{directions}"')
    rows = results(variant="b") + results(np.roll(Z, 2), variant="c")
    any_project.write([*rows, row("e0", "n.s.", variant="d")])
    any_project.night()
    [found] = any_project.listed("impact")
    assert (found["results"], figures(found)) == (120, expected(any_project, rows))


def test_a_one_sided_family_is_fitted_on_the_same_z_scores(project):
    project.configure('[defaults]\nalternative = "greater"')
    project.write([one | {"p_value": ndtr(-z)} for one, z in zip(results(), Z, strict=True)])
    project.night()
    assert figures(project.listed("impact")[0]) == expected(project, results())


def test_a_bound_stays_in_at_its_bound_and_is_mentioned(project):
    rows = [one | {"p_value": max(one["p_value"], 1e-4)} for one in results()]
    project.write([one | {"p_value": "<0.0001"} if one["p_value"] == 1e-4 else one for one in rows])
    project.night()
    [found] = project.listed("impact")
    assert figures(found) == expected(project, rows)
    assert "only a bound" in found["note"]


def test_a_result_whose_sign_is_in_doubt_is_no_part_of_the_prior(project):
    project.write(rows := results())
    counts = {"control_users": 9000, "control_conversions": 900, "treatment_users": 9000}
    doubted = row("odd", 1e-9, effect=0.05, treatment_conversions=500, **counts)
    project.write([doubted], "odd.csv")
    project.night()
    assert project.decided("verdict")["odd"] == "review"
    assert figures(project.listed("impact")[0]) == expected(project, rows)


def test_where_there_is_no_estimate_it_says_why(project):
    project.configure(
        '[families.e]\nprocedure = "e-lond"\n[families.few]\n[families.mixed]\n[families.new]'
    )
    turned = results(-Z, "t", family="mixed", higher_is_better=False)
    project.write(results(Z[:29], family="few") + results(family="mixed") + turned)
    project.write([one | {"e_value": 1 / one["p_value"]} for one in results(family="e")], "e.csv")
    project.night()
    e_values, few, mixed = found = project.listed("impact")
    assert {one[name] for one in found for name in FIGURES} == {None}
    assert "e-value" in e_values["note"]
    assert few["effect_sum"] > 0
    assert "few: too few results" in project.command("impact").stderr
    assert (mixed["effect_sum"], "different metrics" in mixed["note"]) == (None, True)
    assert project.listed("impact", "--family", "new") == []


def test_two_shipped_arms_of_one_experiment_are_pointed_out(project):
    project.write(results(variant="b") + results(Z[:1], variant="c"))
    project.night()
    assert "1 experiment shipped several arms" in project.listed("impact")[0]["note"]


@pytest.mark.parametrize(
    ("args", "message"),
    [(["--since", "spring"], "--since 'spring' is not"), (["--family", "x"], "no family 'x'")],
)
def test_bad_usage_says_what_is_wrong(project, args, message):
    result = project.command("impact", *args)
    assert (result.exit_code, result.stdout) == (2, "")
    assert message in result.stderr
