"""`fdrflow run` with no Prefect server configured."""

import re
import signal
import sqlite3
import sys
from contextlib import closing, contextmanager

import psutil
import pytest

from tests.support.prefect_api import losable
from tests.support.processes import (
    PATIENCE,
    add_rival_packages,
    background,
    completed,
    descendants,
    is_alive,
    output_of,
    users_env,
)
from tests.support.project import COMMAND, row
from tests.support.recovery import interrupted, paused
from tests.support.servers import wait_for

pytestmark = pytest.mark.slow

ANALYTICS = "PREFECT_SERVER_ANALYTICS_ENABLED"


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    return tmp_path_factory.mktemp("prefect-home")


def history(home, query, project):
    """Read Prefect's own database, which is all that is left of a temporary server."""
    with closing(sqlite3.connect(home / "prefect.db")) as connection:
        query += " WHERE json_extract(flow_run.parameters, '$.config') = ?"
        return {found for (found,) in connection.execute(query, [str(project.path)])}


@contextmanager
def run_paused(project, env):
    """Yield a run that waits between commit and publish, and its output's file."""
    project.write([row("a")])
    log = project.folder / "run.log"
    command = [*interrupted(project.folder, "as the publish begins"), "run"]
    with background(command, log, cwd=project.folder, env=env) as run:
        wait_for(lambda: paused(project.folder) or run.poll() is not None, "the run")
        assert run.poll() is None, log.read_text()
        yield run, log


def test_it_says_so_once_is_otherwise_quiet_and_keeps_the_history(project, home, webhook):
    add_rival_packages(project.folder)
    project.write([row("a")])
    proxy = {"http_proxy": f"http://{webhook.address}", "no_proxy": "", "NO_PROXY": ""}

    done = completed([*COMMAND, "run"], project.folder, proxy | {"PREFECT_HOME": str(home)})

    assert done.returncode == 0, done.stderr
    assert webhook.attempts == []  # The proxy is not asked for the temporary server.
    [line] = done.stderr.splitlines()
    assert "a temporary one is starting" in line
    assert done.stdout.splitlines()[-1] == "  Published 1 decision to the warehouse"
    assert history(home, "SELECT state_type FROM flow_run", project) == {"COMPLETED"}
    of_run = "JOIN flow_run ON flow_run.id = flow_run_id"
    tasks = history(home, f"SELECT task_run.name FROM task_run {of_run}", project)
    assert {"pull", "check", "decide", "publish", "notify"} <= {name.split()[0] for name in tasks}
    ended = history(home, f"SELECT task_run.state_type FROM task_run {of_run}", project)
    assert ended == {"COMPLETED"}
    logs = history(home, f"SELECT message FROM log {of_run}", project)
    assert any(message.startswith("Run as of") for message in logs)


@pytest.mark.release
def test_ctrl_c_ends_the_run_and_its_server_without_a_traceback(project, home):
    with run_paused(project, users_env({"PREFECT_HOME": str(home)})) as (run, log):
        run.send_signal(signal.SIGINT)
        assert run.wait(PATIENCE) == 130

    assert len(log.read_text().splitlines()) == 1, log.read_text()
    assert history(home, "SELECT state_type FROM flow_run", project) == {"CRASHED"}


@pytest.mark.release
def test_a_killed_run_leaves_no_server_behind(project, home):
    with run_paused(project, users_env({"PREFECT_HOME": str(home)})) as (run, _):
        sockets = psutil.Process(run.pid).net_connections()
        # The run itself is the server.
        assert [one.laddr.ip for one in sockets if one.status == "LISTEN"] == ["127.0.0.1"]
        children = descendants(run)
        assert [one for child in children for one in child.net_connections()] == []
        run.kill()

    wait_for(lambda: not any(map(is_alive, children)), "its children to end")
    assert project.night().published == 1


@pytest.mark.release
def test_a_run_that_loses_its_server_still_does_the_work_and_says_so(project, prefect_env):
    with (
        losable(prefect_env) as (env, lose_server),
        run_paused(project, users_env(env)) as (run, log),
    ):
        lose_server()
        (project.folder / "go").touch()
        assert run.wait(PATIENCE) == 1

    assert "the work is done, but Prefect did not record it" in log.read_text()
    assert not re.search("Traceback|Error logging", log.read_text()), log.read_text()
    assert len(project.published()) == 1


@pytest.mark.release
def test_analytics_are_off_unless_the_user_has_chosen(tmp_path, home, webhook):
    code = f"""
import os
del os.environ["{ANALYTICS}"], os.environ["DO_NOT_TRACK"]
from fdrflow.orchestration.server import prefect_server, quieten_prefect
quieten_prefect()
import httpx
from prefect import settings

def report():
    with prefect_server(lambda: None) as url:
        print(httpx.get(url + "/admin/settings", timeout=60).json()["server"]["analytics_enabled"])

report()
with settings.temporary_settings({{settings.{ANALYTICS}: True}}):
    report()
print(os.environ["DO_NOT_TRACK"])
"""
    # Whatever is reported goes no further than this proxy.
    env = {f"{scheme}_proxy": f"http://{webhook.address}" for scheme in ("http", "https")}

    printed = output_of([sys.executable, "-c", code], tmp_path, env | {"PREFECT_HOME": str(home)})

    assert printed.split() == ["False", "True", "1"]


@pytest.mark.release
def test_a_server_that_cannot_start_is_explained(project, tmp_path_factory):
    broken = tmp_path_factory.mktemp("broken-home")
    (broken / "prefect.db").write_text("This is no database. " * 100)

    done = completed([*COMMAND, "run"], project.folder, {"PREFECT_HOME": str(broken)})

    assert done.returncode == 1
    _, error = done.stderr.splitlines()
    assert f"did not start in {broken}" in error
    assert "not a database" in error


@pytest.mark.release
def test_a_direct_run_and_a_listing_can_read_a_secret_block(project, home):
    env = {"PREFECT_HOME": str(home)}
    save = (
        "from fdrflow.orchestration.server import prefect_server\n"
        "with prefect_server(print):\n"
        "    from prefect.blocks.system import Secret\n"
        "    Secret(value='sqlite:///hidden.db').save('ledger')"
    )
    assert completed([*COMMAND[:-1], save], project.folder, env).returncode == 0
    project.configure('state = "${prefect-secret:ledger}"')
    project.write([row("only-row")])

    ran = completed([*COMMAND, "run", "--direct"], project.folder, env)
    listed = completed([*COMMAND, "decisions", "--format", "csv"], project.folder, env)

    assert (ran.returncode, len(ran.stderr.splitlines())) == (0, 1), ran.stderr
    assert (project.folder / "hidden.db").exists()
    assert (listed.returncode, listed.stderr) == (0, "")
    assert "only-row" in listed.stdout
