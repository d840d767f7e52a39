"""Runs that overlap end where one run would have, and announce nothing twice."""

from contextlib import ExitStack

import pytest

from tests.support.recovery import (
    arrive,
    assert_like,
    exit_status,
    forked_night,
    paused,
)
from tests.support.servers import wait_for

pytestmark = pytest.mark.slow

RUNS = 3
# All the runs wait here for each other, so that they do race however slowly each one starts.
STARTING_LINES = [
    "before the night",
    pytest.param("before the intake", marks=pytest.mark.release),
    "before deciding",
    pytest.param("before the digests", marks=pytest.mark.release),
]


@pytest.mark.parametrize("line", STARTING_LINES)
def test_three_runs_racing_on_a_fresh_ledger(new_project, clean, webhook, tmp_path, line):
    project = new_project()
    arrive(project, 1, webhook.url())
    # A retry must not hide a collision.
    project.path.write_text(f"{project.path.read_text()}[delivery]\nattempts = 1")
    logs = [tmp_path / f"{number}.log" for number in range(RUNS)]

    with ExitStack() as stack:
        nights = (forked_night(project, 1, tmp_path, line, log) for log in logs)
        runs = list(map(stack.enter_context, nights))
        wait_for(lambda: paused(tmp_path) == RUNS or not all(r.is_alive() for r in runs), line)
        arrived = paused(tmp_path)
        (tmp_path / "go").touch()
        statuses = list(map(exit_status, runs))

    assert (arrived, statuses) == (RUNS, [0] * RUNS), "\n".join(log.read_text() for log in logs)
    assert_like(clean[1], project, webhook.received())
    published = project.published("runs")
    assert [run["status"] for run in published] == ["completed"] * RUNS
    assert sum(run["decisions"] for run in published) == len(project.decisions())
