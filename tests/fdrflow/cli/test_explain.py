"""`fdrflow explain`, with and without --verbose."""

import hashlib
import re

import pytest

import fdrcore
import fdrflow
from fdrflow.model.wording import distinct
from fdrflow.reports.decision_detail import rule_text
from fdrflow.reports.explain import explain
from tests.support.project import INBOX, row

pytestmark = pytest.mark.ledger_only


def explained(project, *args):
    result = project.command("explain", *args, "--verbose")
    assert result.exit_code == 0, result.output
    return result.stdout


def test_a_near_miss_gets_its_threshold_what_set_it_and_its_revision(project):
    rows = [row("first", 1e-9, effect=1), row("near", 0.03, day=2, effect=0.1), row("other", day=2)]
    digest = hashlib.sha256(project.write(rows).read_bytes()).hexdigest()
    project.night()
    before = explained(project, "near")
    project.write([row("near", 0.04, day=2, effect=0.1)], "again.csv")
    project.night()
    text = explained(project, "near")

    decision = project.decisions()[1]
    assert f"p = 0.03, and it needed {2 * decision['threshold']:.3g} or less" in text
    assert decision["p_value"] == 0.015 and "0.015 " not in before
    assert re.search(r"\+0.1 +\+0.00968 to \+0.19 +0.03\n", before)
    assert "On its own this would pass at 0.05" in text
    assert "had made 1 discovery in 1 test" in text
    assert f"{decision['effect_low']:+.3g} to {decision['effect_high']:+.3g}" in text
    assert "No estimate (too few results" in text
    assert "Batch 2, the day 2024-03-02 (UTC): 2 tests, 0 discoveries" in text
    assert "(FDR) at or under 0.05" in text
    assert "the source now has p = 0.04, effect +0.1 (inbox/again.csv line 2" in text
    assert f"SHA-256 {digest}" in text


def test_the_p_value_that_it_says_was_needed_is_the_one_that_ships(project):
    def arms(family, p_value):
        return [
            row(family, p, variant=arm, effect=1, family=family)
            for arm, p in (("b", p_value), ("c", 0.5))
        ]

    project.configure("[families.first]\n[families.under]\n[families.over]")
    project.write(arms("first", 0.3))
    project.night()
    text = explained(project, "first")
    needed = float(re.search(r"it needed (\S+) or less. That allows for its 2 comp", text)[1])
    project.write(arms("under", 0.99 * needed) + arms("over", 1.01 * needed), "more.csv")
    project.night()
    assert project.standings() == {"first": "inconclusive", "under": "ship", "over": "inconclusive"}


def test_the_table_has_each_arm_and_guardrail_and_fits_a_narrow_terminal(project):
    project.configure('[metrics.speed]\nrole = "guardrail"\nmargin = 1')
    project.write(
        [
            row("a", "", variant="b", metric="sales", effect=6, std_error=1),
            row("a", "", variant="b", metric="speed", effect=-0.8, std_error=0.5),
            row("a", "n.s.", variant="c", metric="sales"),
        ]
    )
    project.night()
    text = project.command("explain", "a").stdout
    assert re.search(r"b +sales +\+6 +\+4.04 to \+7.96 +2e-09\n", text)
    assert re.search(r"b +speed +-0.8 .* guardrail, margin -1, not cleared\n", text)
    assert "-1.62 to +0.0224" in text  # The one-sided bound that was tested, as in the report.
    assert re.search(r"c +sales +in quarantine\n", text)
    narrow = explain(project.config, "a", None, verbose=True, width=60)
    assert max(map(len, narrow.splitlines())) <= 60


def test_undecided_experiments_say_why(project):
    project.configure('[defaults]\nbatch = "week"', sources=f'{INBOX}snapshot = "ds"')
    running = {"completed_at": "", "started_at": "2024-02-20", "ds": "2024-02-24"}
    project.write([row("past", ds="2024-03-01"), row("bad", "n.s.", ds="2024-03-01")])
    project.write([row("live", 0.3, effect=1, **running)], "looks.csv")
    project.night("2024-03-02")
    assert "\nWaiting: its result has come" in explained(project, "past")
    assert "p_value 'n.s.' is not a number" in explained(project, "bad")
    assert re.search(r"It ships if p is at most \S+ on day 14, or", explained(project, "live"))


def test_a_registration_is_followed_from_its_threshold_to_its_decision(project):
    project.configure('[defaults]\nregister = true\nprocedure = "saffron-star"\noverdue_days = 2')
    front = fdrflow.Project(project.path)
    told = {name: front.register("default", name, as_of="2024-03-01") for name in "abc"}
    front.register("default", "c", as_of="2024-03-01", withdraw=True)
    fixed = f"its threshold is fixed at {2 * told['b'].threshold:.3g}"
    assert fixed in told["b"].text
    assert f"2024-03-01 00:00 UTC: {fixed}" in explained(project, "b")
    assert "It was withdrawn on 2024-03-01" in explained(project, "c")

    project.write([row("b", 1e-9, day=2, effect=1)])
    project.night()
    text = explained(project, "b")
    assert f"it needed {2 * told['b'].threshold:.3g} or less" in text
    assert "It was fixed at its registration" in text
    assert "None was reported, so it counts as a miss" in explained(project, "a")


def test_it_names_the_run_that_undo_takes_and_tells_of_the_retraction(project):
    project.write([row("a", 1e-9, effect=1)])
    read, decided = project.night("2024-03-01 18:00"), project.night()
    text = explained(project, "a")
    assert f"Decided by run {decided.run_id}" in text
    assert re.findall(r"fdrflow undo (\w+)", text) == [read.run_id]
    assert project.command("undo", read.run_id, "--reason", "Wrong column").exit_code == 0
    text = explained(project, "a")
    assert "Taken back" in text and "Ship:" not in text

    project.write([row("a", 0.4, effect=1)])
    project.night()
    text = explained(project, "a")
    assert "Inconclusive" in text and "Taken back" not in text
    assert re.search(f"It was decided as ship.* run {read.run_id} was undone: Wrong column", text)


def test_an_unknown_id_suggests_those_that_contain_it(project):
    project.write([row("Checkout-12")])
    project.night()
    result = project.command("explain", "checkout")
    assert result.exit_code == 2
    assert "did you mean 'Checkout-12'?" in result.stderr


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
        thresholds = [found["threshold"] for found in decisions if found["family"] == name]
        assert thresholds == pytest.approx(expected, rel=1e-9), name
    assert explained(project, "e20").count("\n  Threshold ") == len(fdrcore.names())
    assert [name for name in fdrcore.names() if "earns nothing" in rule_text(name)] == [
        "alpha-spending"
    ]
    assert project.command("verify").exit_code == 0
