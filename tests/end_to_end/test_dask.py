"""Shards of families on a Dask cluster."""

from contextlib import ExitStack

import pytest

from tests.support.listeners import free_port
from tests.support.prefect_api import PrefectApi
from tests.support.processes import add_rival_packages, background, completed
from tests.support.project import COMMAND, Project, comparable, row, synthetic_rows
from tests.support.servers import wait_for

distributed = pytest.importorskip("distributed")
pytestmark = pytest.mark.slow

ROWS = synthetic_rows(300, families=24)


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    """A client of two workers, which were started in a folder that has its own `flows`."""
    folder = tmp_path_factory.mktemp("dask")
    add_rival_packages(folder)
    address = f"tcp://127.0.0.1:{free_port()}"
    local = ["--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    worker = ["dask", "worker", address, "--host", "127.0.0.1", "--nthreads", "1", *local]
    commands = [["dask", "scheduler", "--host", address, *local], worker, worker]
    with ExitStack() as stack:
        for number, command in enumerate(commands):
            log = folder / f"{number}.log"
            stack.enter_context(background(command, log, cwd=folder))
        client = stack.enter_context(distributed.Client(address, timeout=600, set_as_default=False))
        wait_for(lambda: len(client.nthreads()) == 2, "two workers")
        yield client


def on_dask(address):
    return f'[runner]\nkind = "dask"\naddress = "{address}"\nshards = 8'


def run(project, env):
    return completed([*COMMAND, "run"], project.folder, env)


def tasks_done(cluster):
    return cluster.run(lambda dask_worker: dask_worker.state.executed_count)


def test_two_workers_decide_as_threads_do(tmp_path, cluster, postgres, prefect_env):
    threads = Project(tmp_path / "threads", state=postgres.new_database())
    spread = Project(tmp_path / "dask", state=postgres.new_database())
    spread.configure(on_dask(cluster.scheduler.address))
    before = tasks_done(cluster)

    for project in (threads, spread):
        project.write(ROWS)
        done = run(project, prefect_env)
        assert (done.returncode, done.stderr) == (0, ""), done.stdout

    assert len(threads.decisions()) == len(ROWS)
    assert comparable(spread.decisions()) == comparable(threads.decisions())
    assert comparable(spread.published()) == comparable(threads.decisions())
    assert all(count > before[worker] for worker, count in tasks_done(cluster).items())
    api = PrefectApi(prefect_env)
    [flow_run] = api.flow_runs(spread)
    shards = sum(tasks_done(cluster).values()) - sum(before.values())
    wait_for(
        lambda: sum(t["name"].startswith("decide") for t in api.tasks(flow_run)) == shards,
        "the workers to report their tasks",
    )


@pytest.mark.release
def test_a_variable_that_the_workers_lack_is_named(tmp_path, cluster, postgres, prefect_env):
    project = Project(tmp_path, state="${LEDGER_URL}")
    project.configure(on_dask(cluster.scheduler.address))
    project.write([row("a")])

    done = run(project, prefect_env | {"LEDGER_URL": postgres.new_database()})

    assert (done.returncode, done.stderr) == (1, "")
    assert "family default: the configuration uses ${LEDGER_URL}" in done.stdout


@pytest.mark.release
def test_a_cluster_that_is_down_fails_the_run_and_the_rows_wait(project, prefect_env):
    project.configure(on_dask(f"tcp://127.0.0.1:{free_port()}"))
    project.write([row("a")])

    done = run(project, prefect_env | {"DASK_DISTRIBUTED__COMM__TIMEOUTS__CONNECT": "1s"})

    assert (done.returncode, done.stderr) == (1, "")
    assert "the Dask cluster" in done.stdout
    assert project.night().decisions == 1


@pytest.mark.release
def test_with_no_address_it_starts_a_cluster_of_its_own(tmp_path, prefect_env):
    direct, spread = Project(tmp_path / "direct"), Project(tmp_path / "dask")
    add_rival_packages(spread.folder)
    spread.configure('[runner]\nkind = "dask"\nshards = 2')
    for project in (direct, spread):
        project.write(ROWS)
    direct.night()

    done = run(spread, prefect_env)

    assert (done.returncode, done.stderr) == (0, ""), done.stdout
    assert comparable(spread.decisions()) == comparable(direct.decisions())
