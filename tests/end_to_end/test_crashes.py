"""After a run is killed, or loses its database, the next ends where one clean run would have."""

import signal

import pytest

from tests.support.processes import PATIENCE, background, completed
from tests.support.project import Project
from tests.support.recovery import (
    AS_OF,
    arrive,
    assert_like,
    clean_nights,
    interrupted,
    paused,
)
from tests.support.servers import Postgres, wait_for

pytestmark = pytest.mark.slow

STAGES = {
    "in the pull": "after fdrstore.sources.files:load 2",
    "in the intake transaction": "after fdrstore.ledger.intake:save_quarantine 1",
    # One shard has committed, and the second has written its decisions.
    "in the deciding transaction": "after fdrstore.ledger.families:add_decisions 2",
    "between commit and publish": "before fdrflow.services.run:publish 1",
    "in the publish": "after fdrstore.warehouse.publication:insert_rows 2",
    "between publish and its receipt": "before fdrstore.ledger.outbox:remove 1",
}


def kill(project, point, night):
    command = [*interrupted("kill", point), "run", "--direct", "--as-of", AS_OF[night]]
    done = completed(command, project.folder)
    assert done.returncode == -signal.SIGKILL, done.stdout + done.stderr


@pytest.mark.parametrize("stage", STAGES)
def test_a_run_killed_on_its_first_night_and_on_a_later_one(new_project, webhook, stage):
    clean, project = clean_nights(new_project(), webhook), new_project()
    for night, as_of in AS_OF.items():
        arrive(project, night, webhook.url())
        kill(project, STAGES[stage], night)
        project.night(as_of)
        assert_like(clean[night], project, webhook.received())


def test_a_run_killed_while_it_creates_the_ledger(new_project, webhook):
    clean, project = clean_nights(new_project(), webhook), new_project()
    arrive(project, 1, webhook.url())
    kill(project, "after fdrstore.ledger.schema:migrate 1", 1)
    project.night(AS_OF[1])
    assert_like(clean[1], project, webhook.received())


def test_a_run_killed_as_its_digest_arrives_has_it_repeated_under_one_id(new_project, webhook):
    clean, project = clean_nights(new_project(), webhook), new_project()
    arrive(project, 1, webhook.url())
    kill(project, "after fdrflow.steps.notify.channels:send 1", 1)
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
        ("in the intake transaction", True),
        ("in the deciding transaction", True),
        ("in the publish", True),
        ("between publish and its receipt", True),
        ("in the deciding transaction", False),
        ("in the publish", False),
    ],
)
def test_postgresql_restarting_in_mid_run(tmp_path, own_postgres, webhook, stage, back_in_time):
    def new_project(name):
        url = own_postgres.new_database()
        return Project(tmp_path / name, state=url, warehouse=url)

    clean, project = clean_nights(new_project("clean"), webhook), new_project("restarted")
    arrive(project, 1, webhook.url())
    attempts = 3 if back_in_time else 1
    project.path.write_text(f"{project.path.read_text()}[delivery]\nattempts = {attempts}")
    log = tmp_path / "run.log"
    command = [*interrupted(tmp_path, STAGES[stage]), "run", "--direct", "--as-of", AS_OF[1]]
    with background(command, log, cwd=project.folder) as run:
        wait_for(lambda: paused(tmp_path) or run.poll() is not None, stage)
        assert run.poll() is None, log.read_text()
        own_postgres.stop()
        try:
            if not back_in_time:
                (tmp_path / "go").touch()
                run.wait(PATIENCE)
        finally:
            own_postgres.start()
        (tmp_path / "go").touch()
        assert run.wait(PATIENCE) == (0 if back_in_time else 1), log.read_text()

    assert "Traceback" not in log.read_text()
    if not back_in_time:
        assert "the ledger: " in log.read_text()
        project.night(AS_OF[1])
    assert_like(clean[1], project, webhook.received())
