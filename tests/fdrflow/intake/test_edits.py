"""Rows that their owners edit after a run has read them."""

import pytest

from tests.support.project import INBOX, row

pytestmark = pytest.mark.ledger_only


@pytest.mark.parametrize("edit", [{"higher_is_better": "false"}, {"effect": -12}])
def test_a_ship_that_now_points_the_other_way_is_to_be_reconsidered(project, edit):
    project.configure("[defaults]\ndiscoveries_only = true")
    project.write([row("a", 1e-6, effect=12)])
    project.night()
    project.write([row("a", 1e-6, effect=12) | edit])

    assert +project.night().rows == {"revision": 1}
    assert project.printed[0].startswith("fdrflow (default): 1 to reconsider")
    assert project.standings("reconsider") == {"a": True}
    assert project.decided("verdict") == {"a": "ship"}


def test_a_guardrail_that_proves_worse_has_a_ship_reconsidered(project):
    project.write([row("a", 1e-6, effect=1)])
    project.night()
    project.write([row("a", 0.001, metric="speed", role="guardrail", effect=-1)], "later.csv")
    assert +project.night().rows == {"revision": 1}
    [standing] = project.listed("experiments")
    assert (standing["reconsider"], standing["reason_code"]) == (True, "guardrail_harmed")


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
    assert project.standings("reconsider") == {"a": False, "b": False}


def test_a_waiting_row_that_the_source_now_leaves_out_is_not_tested(project):
    project.write([row("a", 1e-6, effect=1, region="north"), row("b", region="all")])
    project.night("2024-03-01T13:00")
    project.configure(sources=INBOX + 'filter = { region = "all" }')
    project.night()
    assert list(project.standings()) == ["b"]


def test_an_emptied_inbox_does_not_rid_a_win_of_its_unreadable_guardrail(project):
    guardrail = row("a", "n.s.", metric="speed", role="guardrail", effect=-1)
    path = project.write([row("a", 1e-6, effect=1), guardrail])
    project.night()
    path.unlink()
    project.night()
    assert project.standings() == {"a": "waiting"}
    project.write([guardrail | {"p_value": 0.9}], "mended.csv")
    project.night()
    assert (project.standings(), project.quarantine()) == ({"a": "ship"}, [])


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
