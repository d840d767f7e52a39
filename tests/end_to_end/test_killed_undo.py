"""An undo that is killed and then given again ends as if the wrong file had never been read."""

import signal

import pytest

from tests.support.project import comparable, row
from tests.support.recovery import exit_status, forked

pytestmark = pytest.mark.slow

UNDO = "undo", "last", "--reason", "Wrong column"
STAGES = [
    "between two families of an undo",
    "in an undo's publish",
    "as a digest arrives",
    "before an undo's report",
]


def test_an_undo_killed_at_each_stage_and_repeated(new_project, webhook):
    clean, project = new_project(), new_project()
    settings = '[families.x]\nprocedure = "saffron"\n[families.y]\nprocedure = "lord++"'
    clean.configure(settings)
    project.configure(f'[defaults]\nnotify = "{webhook.url()}"\n{settings}')

    def night(one, day, p_value):
        rows = [row(f"{name}{day}", p_value, day, family=name, effect=1) for name in "xy"]
        one.write(rows, f"{day}.csv")
        return one.night(f"2024-03-{day + 1:02}")

    night(clean, 1, 1e-6)
    night(project, 1, 1e-6)
    for day, stage in enumerate(STAGES, 2):
        wrong = night(project, day, 1e-9)
        log = project.folder / "undo.log"
        with forked(project, "kill", stage, log, *UNDO) as killed:
            assert exit_status(killed) == -signal.SIGKILL, (stage, log.read_text())

        repeated = project.command(*UNDO)

        assert repeated.exit_code == 0, (stage, repeated.output)
        assert comparable(project.published()) == comparable(clean.published()), stage
        assert taken_back(webhook, wrong.run_id) == [f"x{day}", f"y{day}"], stage
        night(project, day, 0.004)
        night(clean, day, 0.004)
        assert comparable(project.decisions()) == comparable(clean.decisions()), stage
        verified = project.command("verify")
        assert verified.exit_code == 0, (stage, verified.output)
    assert len(project.published("retractions")) == 2 * len(STAGES)


def taken_back(webhook, run_id):
    """Name the retractions of a run's verdicts, reading each digest's id once."""
    digests = {body["digest"]["id"]: body["digest"]["sections"] for body in webhook.received()}
    return sorted(
        item["experiment_id"]
        for sections in digests.values()
        for item in sections.get("retractions", {"items": []})["items"]
        if item["decided_run_id"] == run_id
    )
