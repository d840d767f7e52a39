"""`fdrflow serve`: a schedule that really fires, and a clean stop."""

import os
import re
import signal
from contextlib import contextmanager

import pytest

from fdrstore.ledger import outbox
from tests.support.prefect_api import PrefectApi, losable
from tests.support.processes import (
    PATIENCE,
    add_rival_packages,
    background,
    descendants,
    is_alive,
    users_env,
)
from tests.support.project import COMMAND, Project, row, synthetic_rows
from tests.support.servers import wait_for

NEW_YEAR = "0 0 1 1 *"


@contextmanager
def serving(project, env, *args):
    """Yield the process, and a function that waits for some text and returns all its output."""
    log = project.folder / "serve.log"
    env = users_env(env | {"PREFECT_RUNNER_POLL_FREQUENCY": "1"})
    with background([*COMMAND, "serve", *args], log, cwd=project.folder, env=env) as process:

        def printed(text):
            wait_for(lambda: text in log.read_text() or process.poll() is not None, text)
            assert text in log.read_text(), log.read_text()
            return log.read_text()

        printed("Serving the deployment")
        yield process, printed


def stop(process, send):
    children = descendants(process)
    send(children)
    assert process.wait(PATIENCE) == 0
    wait_for(lambda: not any(map(is_alive, children)), "its children to end")


def deployment_of(api, project):
    found = api.request("POST", "deployments/filter", {})
    [deployment] = [one for one in found if one["parameters"]["config"] == str(project.path)]
    return deployment


def trigger(api, project):
    path = f"deployments/{deployment_of(api, project)['id']}/create_flow_run"
    return api.request("POST", path, {})


@pytest.mark.parametrize(
    ("args", "message"),
    [
        (["--cron", "nightly"], "--cron 'nightly' is no schedule"),
        (["--cron", "0 25 * * *"], "--cron '0 25 * * *' is no schedule"),
        (["--cron", "0 2 31 2 *"], "that ever comes due"),
        (["--cron", ""], "--cron '' is no schedule"),
        (["--timezone", "Europe/Pariss"], "did you mean 'Europe/Paris'"),
        (["--timezone", "../x"], "--timezone: unknown time zone"),
    ],
)
def test_a_bad_schedule_is_refused_before_anything_starts(project, args, message):
    result = project.command("serve", *args)
    assert result.exit_code == 2
    [line] = result.stderr.splitlines()
    assert message in line


@pytest.mark.slow
@pytest.mark.release
def test_with_no_server_it_fires_from_a_folder_with_its_own_flows(project, webhook, tmp_path):
    add_rival_packages(project.folder)
    project.configure(f'[defaults]\nnotify = ["{webhook.url()}"]')
    project.write(synthetic_rows(20))
    env = {"PREFECT_HOME": str(tmp_path / "home")}

    with serving(project, env, "--cron", "* * * * *") as (process, printed):
        printed("Published 20 decisions")
        # As a terminal sends Ctrl-C.
        stop(process, lambda children: os.killpg(process.pid, signal.SIGINT))
        output = printed("Stopped.")

    assert "a temporary one with a scheduler is starting" in output
    assert "Traceback" not in output
    assert " | " not in output  # Prefect's log.
    due, ran = (re.search(f"{words} (.{{16}})", output)[1] for words in ("due at", "Run as of"))
    assert ran >= due
    assert len(project.published()) == 20
    assert len(webhook.received()) == 1


@pytest.mark.slow
def test_on_a_server_it_outlasts_a_failed_run_and_pauses_when_stopped(project, prefect_env):
    api = PrefectApi(prefect_env)
    project.configure('timezone = "Asia/Tokyo"')
    project.write([row("a")])

    with serving(project, prefect_env, "--cron", NEW_YEAR) as (process, printed):
        [schedule] = deployment_of(api, project)["schedules"]
        project.configure("tmezone = 1")
        trigger(api, project)
        printed("did you mean 'timezone'")
        project.configure()
        trigger(api, project)
        printed("Published 1 decision")
        wait_for(lambda: len(api.ended(project)) == 2, "both runs")
        # As a service manager does.
        stop(process, lambda children: [one.terminate() for one in (process, *children)])
        assert "Traceback" not in printed("Stopped.")

    assert (schedule["schedule"]["cron"], schedule["schedule"]["timezone"]) == (
        NEW_YEAR,
        "Asia/Tokyo",
    )
    assert sorted(run["state_type"] for run in api.ended(project)) == ["COMPLETED", "FAILED"]
    assert deployment_of(api, project)["paused"]
    assert deployment_of(api, project)["entrypoint"] == "fdrflow.orchestration.nightly.nightly"


@pytest.mark.slow
@pytest.mark.release
def test_stopping_in_mid_run_cancels_it_and_loses_nothing(project, prefect_env):
    api = PrefectApi(prefect_env)
    project.write([row("a")])
    project.ledger.prepare()

    with (
        project.ledger.exclusive(outbox.EVENTS),
        serving(project, prefect_env, "--cron", NEW_YEAR) as (process, printed),
    ):
        trigger(api, project)
        wait_for(project.decisions, "the run to decide")
        stop(process, lambda children: os.killpg(process.pid, signal.SIGINT))
        assert "Traceback" not in printed("Stopped.")

    assert [run["state_type"] for run in api.ended(project)] == ["CANCELLED"]
    project.night()
    assert "1 experiment decided" in project.printed[0]
    assert len(project.published()) == 1


@pytest.mark.slow
@pytest.mark.release
def test_two_projects_in_folders_of_one_name_keep_their_own_schedules(tmp_path, prefect_env):
    api = PrefectApi(prefect_env)
    first, second = (Project(tmp_path / team / "experiments") for team in ("red", "blue"))

    with (
        serving(first, prefect_env),
        serving(second, prefect_env, "--timezone", "Europe/Paris"),
    ):
        found = [deployment_of(api, one)["schedules"][0]["schedule"] for one in (first, second)]

    assert [(one["cron"], one["timezone"]) for one in found] == [
        ("0 2 * * *", "UTC"),
        ("0 2 * * *", "Europe/Paris"),
    ]


@pytest.mark.slow
@pytest.mark.release
def test_losing_the_server_ends_it_with_status_1(project, prefect_env):
    # While it starts, the server may say 503 because its SQLite is busy.
    retrying = {"PREFECT_CLIENT_MAX_RETRIES": "2"}
    with (
        losable(prefect_env) as (env, lose_server),
        serving(project, env | retrying, "--cron", NEW_YEAR) as (process, printed),
    ):
        lose_server()
        assert process.wait(PATIENCE) == 1
        assert "Traceback" not in printed("nothing is scheduled any more")
