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


def test_every_arm_is_in_the_history_with_its_own_p_value(project):
    rows = results(variant="b") + results(np.roll(Z, 2), variant="c")
    project.write([*rows, row("e1", "n.s.", variant="d")])
    project.night()
    [found] = project.listed("impact")
    assert (found["results"], figures(found)) == (120, expected(project, rows))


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


def test_a_launch_that_aimed_at_no_harm_is_counted_apart(project):
    project.configure('[metrics.sales]\nrole = "primary"\nmargin = 1')
    migration = row("move", "", effect=0.1, std_error=0.1, aim="no_harm", metric="sales")
    project.write([migration, row("win", 1e-9, effect=2, metric="sales")])
    project.night()
    assert project.standings() == {"move": "ship", "win": "ship"}
    [found] = project.listed("impact")
    assert [found[name] for name in ("shipped", "no_harm", "effect_sum", "results")] == [1, 1, 2, 1]


def test_a_launch_is_judged_by_the_advice_of_its_time(project):
    def counts():
        [found] = project.listed("impact")
        return found["shipped"], found["overridden"], found["effect_sum"]

    front, effects = fdrflow.Project(project.path), {"early": 1, "late": 2, "idle": 4}
    project.write([row(name, 1e-9, effect=effect) for name, effect in effects.items()])
    project.night()
    front.resolve("early", "launched", reason="As advised")
    project.write([row(name, 0.5, effect=effect / 8) for name, effect in effects.items()])
    project.night()
    assert counts() == (1, 0, 1 / 8)
    front.resolve("early", "launched", reason="It stays")
    front.resolve("late", "launched", reason="In spite of the correction")
    assert counts() == (2, 1, 3 / 8)
    assert "1 ship to reconsider left out" in project.listed("impact")[0]["note"]


def test_a_ship_or_a_launch_gets_its_adjusted_effect_once(any_project):
    any_project.write(rows := results())
    any_project.night()
    fitted = adjust_effects(Z / 100, 2 * ndtr(-abs(Z))).adjusted
    ships = [name for name, verdict in any_project.standings().items() if verdict == "ship"]

    def adjusted():
        found = any_project.published("experiments")
        return {r["experiment_id"]: r["adjusted_effect"] for r in found if r["adjusted_effect"]}

    first = adjusted()
    assert ships and first == pytest.approx({name: fitted[int(name[1:])] for name in ships})
    fdrflow.Project(any_project.path).resolve("e1", "launched", reason="We like it")
    any_project.configure('[metrics.other]\nrole = "secondary"')  # Every standing is derived again.
    any_project.write([*rows, row("more", 1e-3, day=20, effect=-0.5)])
    any_project.night()
    later = adjusted()
    assert (later.pop("e1") != 0, later) == (True, first)


@pytest.mark.parametrize(
    ("args", "message"),
    [(["--since", "spring"], "--since 'spring' is not"), (["--family", "x"], "no family 'x'")],
)
def test_bad_usage_says_what_is_wrong(project, args, message):
    result = project.command("impact", *args)
    assert (result.exit_code, result.stdout) == (2, "")
    assert message in result.stderr
