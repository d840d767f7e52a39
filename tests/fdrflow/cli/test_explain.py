import re
from datetime import UTC, datetime

import pytest

import fdrcore
import fdrflow
from fdrflow.model.sentences import distinct
from tests.support.project import row

pytestmark = pytest.mark.ledger_only


def explained(project, *args):
    result = project.command("explain", *args, "--verbose")
    assert result.exit_code == 0, result.output
    return result.stdout


def test_a_near_miss_gets_its_threshold_what_set_it_and_its_revision(project):
    project.write([row("first", 1e-9), row("near", 0.02, day=2, effect=0.1), row("other", day=2)])
    project.night()
    project.write([row("near", 0.001, day=2)], "again.csv")
    project.night()
    text = explained(project, "near")

    decision = project.decisions()[1]
    assert "Inconclusive: not a discovery." in text
    assert f"p = 0.02, above the threshold of {decision['threshold']:.3g}" in text
    assert "On its own this would pass at 0.05" in text
    assert "had made 1 discovery in 1 test" in text
    assert "2 results drew on that budget together" in text
    assert f"{decision['effect_low']:+.3g} to {decision['effect_high']:+.3g}" in text
    assert "No estimate (too few results" in text
    assert "Batch 2, the day 2024-03-02 (UTC): 2 results, 0 discoveries" in text
    assert "(FDR) at or under 0.05, given independent tests" in text
    assert "the source now has p = 0.001 (inbox/again.csv line 2" in text


def test_an_online_rule_is_explained_by_its_last_discovery(project):
    project.configure('[defaults]\nprocedure = "lord++"')
    project.write([row("a", 1e-9), row("b"), row("c", 1e-9, effect=-1)])
    project.night()
    text = explained(project, "c")
    assert "Roll back" in text
    assert "1 discovery in 2 tests, the last 2 tests earlier" in text


def test_a_combined_decision_names_its_rows_and_the_harmed_guardrail(project):
    project.configure('[defaults]\ncombine = "bonferroni"')
    guardrail = row("a", 0.001, metric="speed", role="guardrail", effect=-1)
    project.write([row("a", 0.3, variant="b"), row("a", 1e-9, variant="c", effect=1), guardrail])
    project.night()
    text = explained(project, "a")
    assert "Review: a discovery, but the guardrail speed was harmed (p = " in text
    assert "has the strongest evidence: c, p = 1e-09, effect +1; b, p = 0.3" in text
    assert "Context: a guardrail metric" in text


def test_separate_directions_name_the_budget_and_count_only_its_own_past(project):
    project.configure('[defaults]\nprocedure = "step-down-investing"\ndirections = "separate"')
    first = [row("win", 1e-9, effect=1), row("flat", effect=1), row("dip", effect=-1)]
    second = [row(name, 1e-9, day=2, effect=e) for name, e in (("up", 1), ("down", -1), ("x", -1))]
    project.write(first + second)
    project.night()
    harm, gain = explained(project, "down"), explained(project, "up")
    [batch] = (one for one in project.published("batches") if one["batch"] == 1)
    assert "It drew on the budget for harms" in harm
    assert f"harms had made 0 discoveries in 1 test, with {batch['harm_budget']:.3g} of" in harm
    assert "2 results drew on that budget" in harm
    assert f"improvements had made 1 discovery in 2 tests, with {batch['budget']:.3g} of" in gain
    assert "results drew on" not in gain
    assert "each discovery adds 0.05" in gain


def test_each_direction_of_a_combined_experiment_names_its_own_driver(project):
    project.configure('[defaults]\ncombine = "simes"\ndirections = "separate"')
    project.write([row("a", 1e-6, variant="b", effect=1), row("a", 1e-9, variant="c", effect=-1)])
    project.night()
    better, worse = explained(project, "a").split("is any row worse?")
    assert "is any row better?\nShip" in better
    assert "evidence in this direction: b, p = 1e-06" in better
    assert "evidence in this direction: c, p = 1e-09" in worse


def test_undecided_rows_say_why(project):
    project.configure('[defaults]\nbatch = "week"')
    soon = datetime.now(UTC).replace(hour=23, minute=59)
    project.write([row("today", completed_at=soon.isoformat()), row("past"), row("bad", "n.s.")])
    project.night("2024-03-02")
    assert "Its window closed on 2024-03-04 00:00 UTC, so the next run" in explained(
        project, "past"
    )
    assert "Waiting." in explained(project, "today")
    assert "p_value 'n.s.' is not a number" in explained(project, "bad")


def test_a_review_says_which_way_it_points_once_the_direction_is_stated(project):
    effects = {"fewer": -1, "more": 1}
    project.write([row(name, 1e-9, metric="bounce_rate", effect=e) for name, e in effects.items()])
    project.night()
    assert "points to" not in explained(project, "fewer")
    project.configure("[metrics]\nbounce_rate = { higher_is_better = false }")
    assert "points to ship. Its verdict stays review" in explained(project, "fewer")
    assert "points to roll back" in explained(project, "more")


def test_a_registration_is_followed_from_its_threshold_to_its_decision(project):
    project.configure('[defaults]\nregister = true\nprocedure = "saffron-star"\noverdue_days = 2')
    front = fdrflow.Project(project.path)
    told = {name: front.register("default", name, as_of="2024-03-01") for name in "abc"}
    front.register("default", "c", as_of="2024-03-01", withdraw=True)
    text = explained(project, "b")
    assert f"2024-03-01 00:00 UTC: its threshold is fixed at {told['b'].threshold:.3g}" in text
    assert "overdue since 2024-03-03 00:00 UTC. With none by 2024-03-05 00:00 UTC" in text
    assert "Withdrawn." in explained(project, "c")

    project.write([row("b", 1e-9, day=2, effect=1)])
    project.night("2024-03-02 18:00")
    text = explained(project, "b")
    assert ("Waiting." in text, "is fixed at" in text, "no result" in text) == (True, True, False)

    project.night()
    text = explained(project, "b")
    # The withdrawn one was decided first, but after this threshold had been fixed.
    assert "when the family had tested nothing. Budget was set aside for 1 other test" in text
    assert "which fixed its threshold" in text
    assert "No result was reported for its registration" in explained(project, "a")


def test_it_names_the_run_that_undo_takes_and_tells_of_the_retraction(project):
    project.write([row("a", 1e-9, effect=1)])
    read, decided = project.night("2024-03-01 18:00"), project.night()
    text = explained(project, "a")
    assert f"Decided by run {decided.run_id}, and read by run {read.run_id}" in text
    [run] = re.findall(r"fdrflow undo (\w+)", text)
    assert project.command("undo", run, "--reason", "Wrong column").exit_code == 0
    text = explained(project, "a")
    assert "Taken back: no verdict." in text
    assert "Ship:" not in text

    project.write([row("a", 0.4, effect=1)])
    project.night()
    text = explained(project, "a")
    assert ("Inconclusive" in text, "Taken back" in text) == (True, False)
    assert re.search(f"It was decided as ship .* run {run} was undone: Wrong column", text)


def test_an_unknown_id_suggests_those_that_contain_it(project):
    project.write([row("Checkout-12")])
    project.night()
    result = project.command("explain", "checkout")
    assert result.exit_code == 2
    assert "Did you mean 'Checkout-12'?" in result.stderr


@pytest.mark.parametrize("p", [0.0012341, 0.00123400001])
def test_numbers_that_differ_are_never_printed_alike(p):
    first, second = distinct(p, 0.001234)
    assert float(first) > float(second)


def test_every_procedure_decides_explains_and_verifies_in_the_nightly_run(project):
    project.configure(
        "\n".join(f'[families."{name}"]\nprocedure = "{name}"' for name in fdrcore.names())
    )
    evidence = [(1e-8, 1e8), (0.7, 0.4), (0.0, 1e300), (0.03, 5.0), (1.0, 0.0), (2e-5, 5e4)]
    for day, part in ((1, evidence[:3]), (2, evidence[3:])):
        rows = [
            row(f"e{day}{n}", p, day=day, family=name, e_value=e)
            for name in fdrcore.names()
            for n, (p, e) in enumerate(part)
        ]
        project.write(rows, f"{day}.csv")
        project.night()

    decisions = project.decisions()
    for name in fdrcore.names():
        procedure = fdrcore.create(name)
        values = [pair[procedure.takes_e_values] for pair in evidence]
        expected = [*procedure.test(values[:3]).thresholds, *procedure.test(values[3:]).thresholds]
        assert [one["threshold"] for one in decisions if one["family"] == name] == pytest.approx(
            expected, rel=1e-9
        )
    accounts = [
        line for line in explained(project, "e20").splitlines() if line.startswith("  Threshold")
    ]
    assert len(accounts) == len(fdrcore.names())
    assert not re.search("level|wealth|odds", " ".join(accounts))
    [fixed] = (line for line in accounts if "a discovery earns nothing" in line)
    assert "Under alpha-spending," in fixed
    assert project.command("verify").exit_code == 0
    assert project.command("report", "--out", project.folder / "report.html").exit_code == 0
