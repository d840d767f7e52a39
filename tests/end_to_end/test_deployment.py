"""The files in deploy/ and the manual's Prefect commands, with processes for containers."""

import re
import shlex
import shutil
import sys
from contextlib import ExitStack

import httpx
import pytest
import sqlalchemy as sa
import yaml

from tests.support.histories import look
from tests.support.listeners import free_port
from tests.support.prefect_api import PrefectApi
from tests.support.processes import (
    CHECKOUT,
    add_rival_packages,
    background,
    completed,
    output_of,
    users_env,
)
from tests.support.project import Project
from tests.support.recovery import AS_OF, arrive, assert_like
from tests.support.servers import wait_for

DEPLOY = CHECKOUT / "deploy"
SERVICES = yaml.safe_load((DEPLOY / "compose.yaml").read_text())["services"]
MANUAL = (CHECKOUT / "docs" / "operating.md").read_text()
PASSWORD = "pa55/w@rd"
REQUIRED = re.compile(r"\$\{\w+:\?[^}]+\}")


def blocks(language):
    return re.findall(rf"```{language}\n(.*?)```", MANUAL, re.DOTALL)


def manual(start):
    """Return the one command in the manual that starts with these words."""
    lines = {line for block in blocks("sh") for line in block.splitlines()}
    [line] = [line for line in lines if line.startswith(start)]
    return shlex.split(line, comments=True)


def environment(service):
    given = SERVICES[service]["environment"]
    return {name: REQUIRED.sub(PASSWORD, value) for name, value in given.items()}


def test_compose_publishes_ports_on_loopback_only():
    ports = [port for service in SERVICES.values() for port in service.get("ports", ())]
    assert {port.split(":")[0] for port in ports} == {"127.0.0.1"}


def test_compose_has_no_default_password():
    passwords = [
        value.removeprefix("admin:")
        for service in SERVICES.values()
        for name, value in service["environment"].items()
        if name.endswith(("PASSWORD", "AUTH_STRING"))
    ]
    assert passwords
    assert all(map(REQUIRED.fullmatch, passwords))


def test_the_image_is_not_root_and_is_sent_all_that_it_copies():
    lines = [line.split() for line in (DEPLOY / "Dockerfile").read_text().splitlines() if line]
    [(_, user)] = [words for words in lines if words[0] == "USER"]
    assert int(user) > 0
    copies = [w for w in lines if w[0] == "COPY" and not w[1].startswith("--from")]
    copied = {name for words in copies for name in words[1:-1] if not name.startswith("--")}
    sent = {line[1:] for line in (CHECKOUT / ".dockerignore").read_text().split() if line[0] == "!"}
    assert copied == sent
    assert all((CHECKOUT / name).exists() for name in copied)


def test_the_manual_and_compose_give_the_same_commands():
    register = SERVICES["register"]["command"][-1].split(" && ")
    used = [SERVICES["server"]["command"], *register, SERVICES["worker"]["command"]]
    shown = {line for block in blocks("sh") for line in block.splitlines()}
    others = {line for line in shown if line.startswith("prefect ")} - set(used)
    assert set(used) <= shown
    # So the tests below run every one.
    assert list(map(shlex.split, others)) == [manual("prefect deployment run")]


@pytest.mark.slow
@pytest.mark.release
def test_prefect_reads_its_database_from_the_compose_settings(tmp_path):
    code = (
        "from prefect.settings import PREFECT_API_DATABASE_CONNECTION_URL as url\n"
        "print(url.value())"
    )
    printed = output_of([sys.executable, "-c", code], tmp_path, environment("server"))
    url = sa.make_url(printed.strip())
    found = url.drivername, url.host, url.database, url.username, url.password
    assert found == ("postgresql+asyncpg", "postgres", "prefect", "fdrflow", PASSWORD)


@pytest.fixture(scope="module")
def deployed(tmp_path_factory):
    """The server of the Compose file. It is on SQLite: the tests' PostgreSQL lacks pg_trgm."""
    home, port = tmp_path_factory.mktemp("server"), free_port()
    shutil.copy(DEPLOY / "prefect.yaml", home)
    add_rival_packages(home)
    env = {name: value for name, value in environment("server").items() if "DATABASE" not in name}
    env |= {
        "PREFECT_HOME": str(home / ".prefect"),
        "PREFECT_SERVER_API_HOST": "127.0.0.1",
        "PREFECT_SERVER_API_PORT": str(port),
        "PREFECT_SERVER_UI_STATIC_DIRECTORY": str(home / "ui"),
    }
    health = [word.replace("4200", str(port)) for word in SERVICES["server"]["healthcheck"]["test"]]
    log = home / "server.log"
    with background(manual("prefect server"), log, cwd=home, env=users_env(env)) as server:

        def healthy():
            assert server.poll() is None, log.read_text()
            return completed(health[1:], home).returncode == 0

        wait_for(healthy, "the server")
        assert httpx.get(f"http://127.0.0.1:{port}/", follow_redirects=True).status_code == 200
        client = {
            "PREFECT_HOME": str(home / ".client"),
            "PREFECT_API_URL": f"http://127.0.0.1:{port}/api",
            "PREFECT_API_AUTH_STRING": environment("worker")["PREFECT_API_AUTH_STRING"],
        }
        yield home, client


@pytest.mark.slow
@pytest.mark.release
def test_the_deployment_runs_on_two_workers_and_postgresql(
    tmp_path, deployed, postgres, clean, webhook
):
    home, env = deployed
    api = PrefectApi(env)
    url = postgres.new_database()
    project = Project(tmp_path / "deployed", state=url, warehouse=url)
    add_rival_packages(project.folder)
    for _ in range(2):  # Compose registers at every start.
        output_of(
            SERVICES["register"]["command"], home, env | {"FDRFLOW_CONFIG": str(project.path)}
        )
    deployment = api.request("GET", "deployments/name/fdrflow/nightly")
    assert deployment["parameters"] == {"config": str(project.path)}
    assert [one["schedule"]["cron"] for one in deployment["schedules"]] == ["0 2 * * *"]

    def trigger(night, **more):
        body = {"parameters": {"as_of": AS_OF[night]}} | more
        api.request("POST", f"deployments/{deployment['id']}/create_flow_run", body)

    def states():
        return [run["state_type"] for run in api.flow_runs(project) if not run["auto_scheduled"]]

    with ExitStack() as stack:
        logs = [tmp_path / f"worker{number}.log" for number in range(2)]
        polling = users_env(env | {"PREFECT_WORKER_QUERY_SECONDS": "1"})
        for log in logs:
            stack.enter_context(
                background(manual("prefect worker"), log, cwd=project.folder, env=polling)
            )
        arrive(project, 1, webhook.url())
        # Neither run can finish before both have begun, so each worker takes one.
        with project.ledger.write():
            trigger(1)
            trigger(1, job_variables={"working_dir": str(project.folder)})
            wait_for(lambda: not {"SCHEDULED", "PENDING"} & set(states()), "both runs to begin")
        wait_for(lambda: "RUNNING" not in states(), "both runs to end")

        assert states() == ["COMPLETED"] * 2, "\n".join(log.read_text() for log in logs)
        assert [log.read_text().count("Beginning flow run") for log in logs] == [1, 1]
        assert_like(clean[1], project, webhook.received())

        project.write(look("cli", 40, {"b": 0}, start=26, ends=True, family="search"))
        output_of(manual("prefect deployment run"), project.folder, env)
        assert "cli" in project.decided()

        project.write(look("python", 41, {"b": 0}, start=27, ends=True, family="search"))
        [code] = [block for block in blocks("python") if "run_deployment" in block]
        assert output_of([sys.executable, "-c", code], project.folder, env).strip() == "Completed"
        assert "python" in project.decided()


@pytest.mark.slow
@pytest.mark.release
def test_the_server_refuses_a_run_without_its_password(project, deployed):
    _, env = deployed

    done = completed(["fdrflow", "run"], project.folder, env | {"PREFECT_API_AUTH_STRING": "a:b"})

    assert done.returncode == 1
    assert done.stderr.startswith("Error: Prefect could not run the flow")
    assert "401" in done.stderr
    assert "Traceback" not in done.stderr
