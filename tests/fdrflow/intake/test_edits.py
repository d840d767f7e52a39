"""Rows that their owners edit after a run has read them."""

import pytest

from tests.support.project import INBOX, row

pytestmark = pytest.mark.ledger_only


TURNED = "Review 'a': it was decided as ship, but its result was corrected to p = 1e-06"


@pytest.mark.parametrize("edit", [{"higher_is_better": "false"}, {"effect": -12}])
def test_a_ship_that_now_points_the_other_way_is_to_be_reconsidered(project, edit):
    project.configure("[defaults]\ndiscoveries_only = true")
    project.write([row("a", 1e-6, effect=12)])
    project.night()
    project.write([row("a", 1e-6, effect=12) | edit])

    assert +project.night().rows == {"revision": 1}
    assert project.printed[0].startswith("fdrflow (default): 1 to reconsider")
    assert TURNED in project.printed[0]
    explained = project.command("explain", "a", "--verbose").stdout
    assert "But reconsider it" in explained and "decided at p = 1e-06, effect +12" in explained
    assert project.decided("verdict") == {"a": "ship"}


def test_a_guardrail_that_proves_worse_shows_in_the_explanation(project):
    project.write([row("a", 1e-6, effect=1)])
    project.night()
    assert "But review it" not in project.command("explain", "a").stdout
    project.write([row("a", 0.001, metric="speed", role="guardrail", effect=-1)], "later.csv")
    project.night()
    assert "the guardrail speed was harmed" in project.command("explain", "a").stdout


@pytest.mark.parametrize(
    ("edit", "expected"),
    [
        ({"role": "secondary"}, []),
        ({"family": "search"}, [("search", None)]),
        ({"metric": "clicks"}, [("default", "clicks")]),
    ],
)
def test_a_waiting_row_that_is_relabelled_counts_only_as_it_now_is(project, edit, expected):
    project.write([row("a", 1e-6, effect=1)])
    project.night("2024-03-01T13:00")
    project.write([row("a", 1e-6, effect=1, **edit)])
    project.night()

    assert [(one["family"], one["metric"]) for one in project.decisions()] == expected
    assert project.warnings() == {}


def test_naming_the_metric_of_decided_rows_tests_nothing_again(project):
    project.write([row("a", 1e-6, effect=1), row("b", 0.3)])
    project.night()
    project.configure(sources=INBOX + 'constants = { metric = "conversion" }')
    assert +project.night().rows == {"duplicate": 2}

    project.write([row("a", 1e-6, effect=1), row("a", 1e-6, effect=1, metric="other", day=2)])
    assert +project.night().rows == {"duplicate": 1, "decided": 1}


def test_a_second_metric_with_the_same_result_is_tested(project):
    project.write([row("a", metric="x")])
    project.night()
    project.write([row("a", metric="x"), row("a", metric="y")])
    assert +project.night().rows == {"duplicate": 1, "decided": 1}


def test_respelling_a_sources_path_announces_nothing_again(project):
    project.write([row("a"), row("bad", "n.s.")])
    project.night()
    project.configure(sources=INBOX.replace('"inbox"', '"inbox/*.csv"'))
    project.night()
    assert project.printed == []
    assert [one["experiment_id"] for one in project.quarantine()] == ["bad"]


def test_ratios_for_effects_and_a_misspelt_team_are_warned_of(project, webhook):
    project.configure(f'[teams.growth]\nnotify = "{webhook.url()}"')
    teams = ("grwoth", "Growth", "search", "", "growth")
    project.write(
        [row(f"e{n}", 0.512345, lift=0.93 + n / 40, team=team) for n, team in enumerate(teams)]
    )
    project.night()

    warnings = project.listed("status")["warnings"]
    assert sorted(one["kind"] for one in warnings) == ["ratios", "unknown_team"]
    assert "'grwoth' is not declared (did you mean 'growth'?)" in project.warnings()["unknown_team"]
