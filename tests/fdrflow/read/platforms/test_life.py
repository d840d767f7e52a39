"""The rows that a platform gives as an experiment is deleted, archived, reset or rolled out."""

import pytest

from fdrstore.records import Remote
from tests.support.platforms import WIN, GrowthBook, Statsig, Trial, ago

only_growthbook = pytest.mark.parametrize("kind", [GrowthBook])
only_statsig = pytest.mark.parametrize("kind", [Statsig])


def running(arms=WIN, **fields):
    return Trial("a", arms, started=6, ended=None, measured=2, **fields)


def abandoned(rows):
    return {row.experiment_id: row.abandoned for row in rows}


def groups(**sizes):
    return [
        {"name": name, "id": f"g{name}", "size": size, "parameterValues": {}}
        for name, size in sizes.items()
    ]


def test_a_deletion_abandons_a_running_experiment_once_and_leaves_an_ended_one(serve, reading):
    server = serve(running(), Trial("ended", WIN))
    assert abandoned(reading.rows()) == {"a": False, "ended": False}
    server.trials.clear()
    [row] = reading.rows()
    assert (row.experiment_id, row.abandoned, row.running, row.is_look) == ("a", True, True, False)
    assert (row.role, row.unreadable) == ("secondary", {})
    assert reading.rows() == []


@pytest.mark.ledger_only
@pytest.mark.parametrize("is_deleted", [False, True])
def test_a_winners_last_look_ships_unless_it_was_deleted(project, serve, is_deleted):
    server = serve(Trial("a", {"B": (0.3, 0)}, started=10, ended=None, measured=1, planned=14))
    project.night(now=ago(1))
    assert project.standings() == {"a": "running"}
    if is_deleted:
        server.trials.clear()
    project.night(now=ago(-2))
    assert project.quarantine() == []
    assert project.standings() == {"a": "inconclusive" if is_deleted else "ship"}


@only_growthbook
@pytest.mark.ledger_only
@pytest.mark.parametrize(
    ("archivings", "verdict"),
    [([True], "inconclusive"), ([True, False], "ship"), ([True, False, True], "inconclusive")],
)
def test_a_winner_ships_only_if_it_is_out_of_the_archive(project, serve, archivings, verdict):
    serve(trial := Trial("a", {"B": (0.3, 0)}, started=10, ended=None, measured=0, planned=14))
    now = ago(0)
    for is_archived in (False, *archivings):
        trial.change(fields={"archived": is_archived})
        project.night(now=now)
    project.night(now=ago(-2))
    assert project.standings() == {"a": verdict}


@only_statsig
@pytest.mark.ledger_only
def test_a_winner_that_is_reset_never_ships_and_its_next_run_begins_afresh(project, serve):
    serve(trial := Trial("a", {"B": (0.3, 0)}, started=10, ended=None, measured=1, planned=14))
    project.night(now=ago(1))
    trial.change(started=1, measured=0)
    project.night(now=ago(-2))
    assert project.standings() == {"a": "inconclusive", "a (run 2)": "running"}


@only_statsig
@pytest.mark.ledger_only
def test_a_launch_ships_on_its_own_results_and_not_on_a_holdbacks(project, serve):
    launched = {"arms": {"B": (0.3, 0)}, "launched": "B"}
    serve(Trial("plain", **launched), Trial("held", measured=5, **launched))
    project.night()
    assert project.standings() == {"plain": "ship", "held": "review"}
    assert "holdback" in project.standings("reason")["held"]


def test_a_stored_marker_that_does_not_say_may_be_of_a_running_experiment():
    stored = {"id": "1", "stamp": "", "name": "a", "family": "f", "experiment_id": "a"}
    assert Remote(**stored, is_read=True, is_unsettled=False, launch=None).is_open


@only_growthbook
def test_archiving_abandons_only_an_experiment_that_runs(serve, reading):
    serve(running(fields={"archived": True}), Trial("ended", fields={"archived": True}))
    assert abandoned(reading.rows()) == {"a": True, "ended": False}


@only_growthbook
@pytest.mark.parametrize("has_ended", [False, True])
def test_a_new_phase_is_a_new_experiment_and_abandons_one_that_ran(serve, reading, has_ended):
    serve(trial := Trial("a") if has_ended else running())
    reading.rows()
    trial.change(phases=2, started=1, ended=None, measured=0)
    assert abandoned(reading.rows()) == {"a (phase 2)": False} | ({} if has_ended else {"a": True})


@only_growthbook
@pytest.mark.parametrize(("days_ago", "metrics"), [(5, ["Revenue"]), (50, ["Revenue", "Latency"])])
def test_a_guardrail_that_joined_its_group_after_the_results_is_not_awaited(
    serve, reading, days_ago, metrics
):
    serve(Trial("a", lacks="Latency")).group_changed = days_ago
    rows = reading.rows()
    assert [row.metric for row in rows] == metrics
    assert all("update the experiment's results" in row.unreadable["p_value"] for row in rows[1:])


@only_statsig
@pytest.mark.parametrize("is_seen_unstarted", [False, True])
def test_a_reset_begins_a_second_run(serve, reading, is_seen_unstarted):
    serve(trial := running())
    reading.rows()
    if is_seen_unstarted:
        trial.change(kind="draft")
        assert abandoned(reading.rows()) == {"a": True}
    trial.change(kind="standard", started=1)
    assert [row for row in reading.rows() if row.is_look] == []  # The first run's are still there.
    trial.change(measured=0)
    assert abandoned(reading.rows()) == {"a": True, "a (run 2)": False}


@only_statsig
@pytest.mark.parametrize(("was_seen_running", "split"), [(True, 0.5), (False, None)])
def test_a_rollout_changes_neither_the_arms_nor_the_split(serve, reading, was_seen_running, split):
    serve(trial := running({"B": (0.08, 0), "C": (0, 0)}))
    if was_seen_running:
        reading.rows()
    resized = {"groups": groups(Old=0, B=100, C=0), "status": "active"}
    trial.change(ended=2, launched="B", fields=resized)
    found = {(row.variant, row.planned_split, row.running) for row in reading.rows()}
    assert found == {("B", split, False), ("C", split, False)}


@only_statsig
def test_a_group_that_was_ever_disabled_cannot_ship(serve, reading):
    sizes = groups(Old=30, B=30, C=30)
    sizes[1]["disabled"] = True
    serve(trial := running({"B": (0.08, 0), "C": (0, 0)}, fields={"groups": sizes}))
    reading.rows()
    trial.change(ended=1, measured=1, fields={})
    doubts = {(row.variant, row.doubt and row.doubt.code) for row in reading.rows()}
    assert doubts == {("B", "arm_disabled"), ("C", None)}


@only_statsig
def test_a_control_that_was_not_chosen_is_found_by_its_name_or_asked_for(serve, reading):
    named = groups(Old=50, B=50)
    named[0]["name"] = "Control"
    unchosen = {"controlGroupID": ""}
    serve(Trial("named", fields=unchosen | {"groups": named}), Trial("other", fields=unchosen))
    assert {(row.experiment_id, row.baseline) for row in reading.rows()} == {("named", "Control")}
    assert (reading.pull.failures, "choose a control" in reading.pull.remarks[0]) == ([], True)
