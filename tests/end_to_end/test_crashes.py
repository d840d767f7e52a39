"""After a run is killed, or loses its database, the next ends where one clean run would have."""

import signal

import pytest

from tests.support.project import Project
from tests.support.recovery import (
    AS_OF,
    arrive,
    assert_like,
    exit_status,
    forked_night,
    paused,
)
from tests.support.servers import Postgres, wait_for

pytestmark = pytest.mark.slow

STAGES = [
    "in the pull",
    "in the intake transaction",
    "in the deciding transaction",
    "between commit and publish",
    "in the publish",
    "between publish and its receipt",
]


def kill(project, point, night):
    log = project.folder / "run.log"
    with forked_night(project, night, "kill", point, log) as run:
        assert exit_status(run) == -signal.SIGKILL, log.read_text()


def test_runs_killed_at_one_stage_after_another(new_project, clean, webhook):
    project = new_project()
    for night, stages in {1: ["while the ledger is created", *STAGES], 2: STAGES[2::2]}.items():
        arrive(project, night, webhook.url())
        for stage in stages:
            kill(project, stage, night)
        project.night(AS_OF[night])
        assert_like(clean[night], project, webhook.received())


def test_a_run_killed_as_its_digest_arrives_has_it_repeated_under_one_id(project, clean, webhook):
    arrive(project, 1, webhook.url())
    kill(project, "as a digest arrives", 1)
    project.night(AS_OF[1])

    first, again = webhook.received()
    assert first == again
    assert_like(clean[1], project, [first])


@pytest.fixture(scope="module")
def own_postgres():
    server = Postgres()
    yield server
    server.remove()


@pytest.mark.parametrize(
    ("stage", "back_in_time"),
    [
        ("in the deciding transaction", True),
        pytest.param("in the intake transaction", True, marks=pytest.mark.release),
        pytest.param("between publish and its receipt", True, marks=pytest.mark.release),
        pytest.param("in the publish", False, marks=pytest.mark.release),
    ],
)
def test_postgresql_restarting_in_mid_run(
    tmp_path, own_postgres, clean, webhook, stage, back_in_time
):
    url = own_postgres.new_database()
    project = Project(tmp_path / "project", state=url, warehouse=url)
    arrive(project, 1, webhook.url())
    attempts = 3 if back_in_time else 1
    project.path.write_text(f"{project.path.read_text()}[delivery]\nattempts = {attempts}")
    log = tmp_path / "run.log"
    with forked_night(project, 1, tmp_path, stage, log) as run:
        wait_for(lambda: paused(tmp_path) or not run.is_alive(), stage)
        assert run.is_alive(), log.read_text()
        own_postgres.stop()
        try:
            if not back_in_time:
                (tmp_path / "go").touch()
                exit_status(run)
        finally:
            own_postgres.start()
        (tmp_path / "go").touch()
        assert exit_status(run) == (0 if back_in_time else 1), log.read_text()

    assert "Traceback" not in log.read_text()
    if not back_in_time:
        assert "the ledger: " in log.read_text()
        project.night(AS_OF[1])
    assert_like(clean[1], project, webhook.received())
