"""Checks that warn and hold nothing back."""

import pytest

from tests.support.project import row

pytestmark = pytest.mark.ledger_only


def warnings_after(project, p_values):
    project.write([row(f"{n:03}", p) for n, p in enumerate(p_values)])
    assert +project.night().rows == {"decided": len(p_values)}
    return project.warnings()


def test_an_ordinary_family_gets_no_warning(project):
    assert warnings_after(project, [(n / 31) ** 4 for n in range(1, 31)]) == {}


def test_a_source_that_goes_quiet_is_stale_once(project):
    project.configure(sources='[[sources]]\npath = "inbox"')
    project.write([row("a")])
    assert project.night("2024-03-15").warnings == []
    assert len(project.night("2024-03-16").warnings) == 1
    assert "`stale_after_days`" in project.warnings()["stale"]
    assert project.night("2024-03-17").warnings == []


def test_p_values_rounded_past_the_threshold(project):
    project.configure('[defaults]\nprocedure = "lond"')
    p_values = ["0.01", "0.35", "0.5", "0.72", "0.08"]
    assert "rounded to 0.01" in warnings_after(project, p_values)["coarse"]


def test_a_rounded_zero_is_warned_of_as_a_bound(project):
    assert "given as a bound" in warnings_after(project, ["0.00", "0.4567"])["bound"]


def test_a_family_that_reports_only_winners(project):
    found = warnings_after(project, [0.05 / n for n in range(1, 26)])
    assert "100% of recent p-values" in found["winners_only"]


def test_a_starved_family(project):
    project.configure('[defaults]\nprocedure = "lord++"')
    found = warnings_after(project, [0.5 + n / 997 for n in range(200)])
    assert "`fdrflow plan`" in found["starved"]


def test_a_stopped_family(project):
    project.configure('[defaults]\nprocedure = "foster-stine-revisit"')
    found = warnings_after(project, [0.5 + n / 997 for n in range(200)])
    assert "Every later experiment is inconclusive" in found["stopped"]


def test_a_warning_leaves_status_with_its_cause_and_is_news_again_if_that_returns(project):
    project.configure("[teams.growth]", sources='[[sources]]\npath = "inbox"')
    arms = [row("twice", day=9, family=family) for family in ("x", "y")]
    faulty = [row("a", "<0.1", team="grwoth", family="x"), row("b", "n.s.", family="x"), *arms]
    project.write(faulty)
    project.night("2024-03-02")
    assert project.warnings().keys() == {"bound", "left_out", "second_family", "unknown_team"}
    project.night("2024-03-03")
    assert len(project.warnings()) == 4

    moved = row("twice", day=9, family="x", metric="other", role="secondary")
    project.write([row("a", 0.4, team="growth", family="x"), row("b", family="x"), arms[0], moved])
    project.night("2024-03-30")
    assert project.warnings().keys() == {"stale"}

    project.write([row("c", "n.s.", day=30, family="x"), row("d", day=30, family="x")], "next.csv")
    assert [one.kind for one in project.night("2024-03-31").warnings] == ["left_out"]
    assert project.warnings().keys() == {"left_out"}
