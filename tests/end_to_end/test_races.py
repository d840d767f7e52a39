"""Runs that overlap end where one run would have, and announce nothing twice."""

from contextlib import ExitStack

import pytest

from tests.support.processes import PATIENCE, background
from tests.support.recovery import (
    AS_OF,
    arrive,
    assert_like,
    clean_nights,
    interrupted,
    paused,
)
from tests.support.servers import wait_for

pytestmark = pytest.mark.slow

RUNS = 4
# All the runs wait here for each other, so that they do race however slowly each one starts.
STARTING_LINES = {
    "to create the ledger": "before fdrflow.services.run:run_night 1",
    "to record the rows": "before fdrflow.services.run:record 1",
    "to decide": "after fdrflow.services.run:find_shards 1",
    "to publish": "before fdrflow.services.run:publish 1",
    "to notify": "after fdrflow.steps.notify.delivery:recipients 1",
}


@pytest.mark.parametrize("line", STARTING_LINES)
def test_four_runs_racing_on_a_fresh_ledger(new_project, webhook, tmp_path, line):
    clean, project = clean_nights(new_project(), webhook), new_project()
    arrive(project, 1, webhook.url())
    # A retry must not hide a collision.
    project.path.write_text(f"{project.path.read_text()}[delivery]\nattempts = 1")
    command = [*interrupted(tmp_path, STARTING_LINES[line]), "run", "--direct", "--as-of", AS_OF[1]]
    logs = [tmp_path / f"{number}.log" for number in range(RUNS)]

    with ExitStack() as stack:
        runs = [stack.enter_context(background(command, log, cwd=project.folder)) for log in logs]
        wait_for(lambda: paused(tmp_path) == RUNS or any(r.poll() is not None for r in runs), line)
        arrived = paused(tmp_path)
        (tmp_path / "go").touch()
        statuses = [run.wait(PATIENCE) for run in runs]

    assert (arrived, statuses) == (RUNS, [0] * RUNS), "\n".join(log.read_text() for log in logs)
    assert_like(clean[1], project, webhook.received())
    published = project.published("runs")
    assert [run["status"] for run in published] == ["completed"] * RUNS
    assert sum(run["decisions"] for run in published) == len(project.decisions())
