"""`fdrflow.nightly` in a user's own flows, with its events and artifacts, on a real server."""

import json
import shutil
import signal
import sys

import pytest

import fdrflow
from tests.support.histories import METRICS, SNAPSHOTS, look
from tests.support.prefect_api import PrefectApi
from tests.support.processes import CHECKOUT, background, completed, output_of, users_env
from tests.support.project import COMMAND, Project, awkward_rows, comparable, row
from tests.support.recovery import interrupted
from tests.support.servers import wait_for

pytestmark = pytest.mark.slow

FIRST = [
    row("sub-winner", 1e-9, effect=0.5, notes="only-in-the-frame"),
    row("sub-loser", 1e-9, effect=-0.5, notes="only-in-the-frame"),
    row("sub-flat", 0.6, effect=0.1, notes="only-in-the-frame"),
]
SECOND = [*FIRST, row("sub-later", 1e-9, day=2, effect=0.5, notes="only-in-the-frame")]
USERS_FLOWS = f"""
import asyncio, json, sys
import pandas as pd
from prefect import flow
import fdrflow

def frame(rows):
    # Too large for a parameter: Prefect's server takes 512 KiB.
    return pd.DataFrame(rows).assign(**{{f"blob{{n}}": "x" * 10_000 for n in range(20)}})

@flow
def plain():
    return fdrflow.nightly(sys.argv[1], results=frame({FIRST}))

@flow
async def asynchronous():
    await asyncio.sleep(0)
    return fdrflow.nightly(sys.argv[1], results=frame({SECOND}))

@flow
def awkward():
    rows = pd.read_csv(sys.argv[3], dtype={{"p_value": str}}, float_precision="round_trip")
    return fdrflow.nightly(sys.argv[2], results=rows)

@flow
def failing():
    try:
        fdrflow.nightly(sys.argv[2], results=pd.DataFrame({{"x": [1]}}))
    except fdrflow.RunError as error:
        return error.summary

fdrflow.nightly(sys.argv[4], as_of="2024-03-16")
nights = [plain(), asyncio.run(asynchronous()), asyncio.run(asynchronous())]
print(json.dumps({{"nights": nights, "awkward": awkward(), "failing": failing()}}))
"""


@pytest.fixture(scope="module")
def api(prefect_env):
    return PrefectApi(prefect_env)


@pytest.fixture(scope="module")
def users_process(tmp_path_factory, api):
    """Two projects, and what the flows of one process returned."""
    first, second = (Project(tmp_path_factory.mktemp("subflow")) for _ in range(2))
    for project in (first, second):
        project.configure(sources="")
    promising = Project(tmp_path_factory.mktemp("promising"))
    promising.configure(METRICS, sources=SNAPSHOTS)
    promising.write(look("promising", 1, {"b": 0}) + look("promising", 14, {"b": 0.02}))
    arguments = first.path, second.path, second.write(awkward_rows()), promising.path
    printed = output_of([sys.executable, "-c", USERS_FLOWS, *arguments], first.folder, api.env)
    return first, second, json.loads(printed)


@pytest.fixture
def called(users_process):
    """A project, and the summaries of three nights, the last two from an async flow."""
    project, _, returned = users_process
    return project, returned["nights"]


def ids(decisions):
    return [one["experiment_id"] for one in decisions]


def events_of(api, project, count):
    """Return the verdicts' events, which the server stores a little after it takes them."""
    resources = [f"fdrflow.decision.{one['decision_id']}" for one in project.decisions()]
    query = {"filter": {"event": {"prefix": ["fdrflow."]}, "resource": {"id": resources}}}

    def stored():
        found = api.request("POST", "events/filter", query)["events"]
        return len(found) >= count and found

    return wait_for(stored, "the events", seconds=120)


def test_it_runs_again_in_one_process_and_inside_an_async_flow(called, api, tmp_path):
    project, summaries = called
    direct = Project(tmp_path)
    for rows in (FIRST, SECOND):
        direct.write(rows)
        direct.night()

    assert [one["decisions"] for one in summaries] == [3, 1, 0]
    assert [ids(one["ship"]) for one in summaries] == [["sub-winner"], ["sub-later"], []]
    assert [ids(one["roll_back"]) for one in summaries] == [["sub-loser"], [], []]
    assert project.decided("threshold") == direct.decided("threshold")
    assert comparable(project.published()) == comparable(project.decisions())
    runs = api.flow_runs(project)
    assert [run["state_type"] for run in runs] == ["COMPLETED"] * 3
    assert all(run["parent_task_run_id"] for run in runs)


def test_it_decides_and_warns_as_the_command_line_does(users_process, project):
    """The tests of the Python interface compare the other ways in with the command line."""
    _, by_subflow, returned = users_process
    project.write(awkward_rows())
    assert project.command("run", "--direct").exit_code == 0
    warnings = fdrflow.Project(project.path).status().attrs["warnings"]
    warnings = [text.replace("inbox/results.csv", "results") for text in warnings]

    assert comparable(by_subflow.decisions()) == comparable(project.decisions())
    assert sorted(returned["awkward"]["warnings"]) == sorted(warnings) != []
    assert returned["awkward"]["rows"]["quarantined"] == len(project.quarantine()) == 1


def test_a_failure_reaches_the_calling_flow_with_the_summary(users_process, api):
    _, project, returned = users_process
    [failure] = returned["failing"]["failures"]
    assert "no column for" in failure
    assert [run["state_type"] for run in api.flow_runs(project)] == ["COMPLETED", "FAILED"]


def test_the_server_stores_nothing_of_the_frame(called, api):
    for run in api.flow_runs(called[0]):
        parent = api.request("GET", f"task_runs/{run['parent_task_run_id']}")
        assert run["parameters"]["results"] == "<Withheld>"
        assert "only-in-the-frame" not in api.everything(run) + json.dumps(parent)


def test_the_manual_names_the_tasks_in_their_order(called, api):
    tasks = sorted(api.tasks(api.flow_runs(called[0])[0]), key=lambda task: task["start_time"])
    ran = dict.fromkeys(task["name"].split()[0] for task in tasks)
    listed = (CHECKOUT / "docs/prefect.md").read_text().split("## Tasks")[1].split(".")[0]
    assert listed.split("`")[1::2] == list(ran)


def test_a_run_that_decides_leaves_a_table_of_its_decisions(called, api):
    project, _ = called
    first, second, idle = (
        {one["key"]: one for one in api.artifacts(run)} for run in api.flow_runs(project)
    )

    assert first["fdrflow-decisions"]["type"] == "table"
    rows = json.loads(first["fdrflow-decisions"]["data"])
    assert {one["experiment_id"]: (one["verdict"], one["p_value"]) for one in rows} == {
        "sub-winner": ("ship", 5e-10),  # As tested, which is one-sided.
        "sub-loser": ("roll_back", 1.0),
        "sub-flat": ("inconclusive", 0.3),
    }
    assert ids(json.loads(second["fdrflow-decisions"]["data"])) == ["sub-later"]
    assert set(idle) == {"fdrflow-summary", "fdrflow-checks"}


def test_each_ship_and_roll_back_is_an_event_that_holds_its_decision(called, api):
    project, _ = called
    events = {one["payload"]["experiment_id"]: one for one in events_of(api, project, 3)}

    assert {name: one["event"] for name, one in events.items()} == {
        "sub-winner": "fdrflow.verdict.ship",
        "sub-later": "fdrflow.verdict.ship",
        "sub-loser": "fdrflow.verdict.roll_back",
    }
    [winner] = [one for one in project.published() if one["experiment_id"] == "sub-winner"]
    assert events["sub-winner"]["payload"] == winner
    assert events["sub-winner"]["resource"]["fdrflow.family"] == "default"


def test_the_advice_to_extend_is_an_event_that_holds_the_standing(users_process, api):
    query = {"filter": {"event": {"name": ["fdrflow.experiment.extend"]}}}

    def stored():
        found = api.request("POST", "events/filter", query)["events"]
        return [event for event in found if event["payload"]["experiment_id"] == "promising"]

    [event] = wait_for(stored, "the event", seconds=60)
    assert (event["payload"]["advice"], event["payload"]["more_days"]) == ("extend", 14)
    assert event["resource"]["fdrflow.experiment_id"] == "promising"


def test_events_outlast_a_crash_and_an_undo_takes_them_back(project, api):
    project.write([row("crash-winner", 1e-9, effect=1)])
    killing = interrupted("kill", "before the events")

    assert completed([*killing, "run"], project.folder, api.env).returncode == -signal.SIGKILL
    assert project.decided("verdict") == {"crash-winner": "ship"}
    assert "1 Prefect event" in output_of([*COMMAND, "run"], project.folder, api.env)
    [event] = events_of(api, project, 1)
    assert event["related"][0]["prefect.resource.id"].endswith(api.flow_runs(project)[1]["id"])

    assert project.command("undo", "last", "--reason", "the wrong sign").exit_code == 0
    project.write([row("crash-winner", 1e-9, effect=-1)])

    # The server would hide a repeat of the ship, which has the same id, so ask the run.
    assert "2 Prefect events" in output_of([*COMMAND, "run"], project.folder, api.env)
    events = sorted(events_of(api, project, 3), key=lambda one: one["occurred"])
    assert [one["event"] for one in events] == [
        "fdrflow.verdict.ship",
        "fdrflow.retraction.ship",
        "fdrflow.verdict.roll_back",
    ]
    assert [events[1]["payload"]] == project.published("retractions")


@pytest.mark.release
def test_the_examples_turn_on_what_ships_and_nothing_else(tmp_path, api):
    folder = shutil.copytree(CHECKOUT / "examples", tmp_path / "examples")
    log, env = tmp_path / "on_ship.log", users_env(api.env | {"PREFECT_RUNNER_POLL_FREQUENCY": "1"})
    # Two more ships in one run, one with an id that a template could take for a number.
    other = Project(tmp_path / "other")
    other.write([row("1234", 1e-9, effect=1, variant="B"), row("Big Button", 1e-9, effect=1)])

    def flags(prefix):
        found = api.request("POST", "variables/filter", {})
        return {one["name"]: one["value"] for one in found if one["name"].startswith(prefix)}

    with background([sys.executable, "on_ship.py"], log, cwd=folder, env=env) as waiting:
        wait_for(lambda: "being served" in log.read_text() or waiting.poll(), "the automation")
        deployment = api.request("GET", "deployments/name/roll-out/on-ship")
        try:
            own = completed([sys.executable, folder / "own_flow.py"], tmp_path, api.env)
            assert "Turned on 1 of 3 decided." in own.stderr, own.stderr
            output_of([*COMMAND, "run"], other.folder, api.env)
            wait_for(lambda: len(flags("rolled-out")) >= 3, "the automation's runs", seconds=300)
            query = {"deployments": {"id": {"any_": [deployment["id"]]}}}
            assert api.request("POST", "flow_runs/count", query) == 3
        finally:  # With its automation, which other tests' ships would fire.
            api.request("DELETE", f"deployments/{deployment['id']}")

    assert flags("flag-") == {"flag-short-form": True}
    assert flags("rolled-out") == {
        "rolled-out-short-form": "treatment",
        "rolled-out-1234": "B",
        "rolled-out-big-button": "treatment",
    }
