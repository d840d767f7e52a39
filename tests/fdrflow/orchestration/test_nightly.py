"""What the flow does beside a direct run, as far as it shows with no Prefect server."""

import ast
from dataclasses import replace

from fdrflow.services import preflight
from fdrflow.services.run import run_night
from fdrflow.steps import events
from tests.support.processes import CHECKOUT
from tests.support.project import row


def steps_in(path):
    """Return each call of a step as it is written, in order, such as `night.once(check, pulls)`."""
    nodes = ast.walk(ast.parse((CHECKOUT / "flows/fdrflow" / path).read_text()))
    calls = sorted((n.lineno, ast.unparse(n)) for n in nodes if isinstance(n, ast.Call))
    return [text for _, text in calls if text.startswith("night.")]


def test_the_flow_and_a_direct_run_take_the_same_steps_in_the_same_order():
    of_flow = [call for call in steps_in("orchestration/nightly.py") if "(emit" not in call]
    direct = [call for call in steps_in("services/run.py") if "(preview" not in call]
    assert of_flow == direct
    assert len(direct) > 10


def test_events_are_owed_only_for_recent_verdicts_that_the_flow_decided(project):
    project.configure("[defaults]\nannounce_within_days = 5")
    project.write([row("direct", 1e-9, effect=1)])
    project.night("2024-03-02")
    rows = [row("old", 1e-9, day=2, effect=1), row("recent", 1e-9, day=19, effect=1)]
    project.write([*rows, row("flat", day=19, effect=1), row("review", 1e-9, day=19)], "next.csv")
    job = replace(preflight.prepare(project.config, "2024-03-20"), emits_events=True)
    assert run_night(job).discoveries == 3

    sent = []
    for _ in range(2):
        events.emit(job, sent.extend)

    assert [one.experiment_id for one in sent] == ["recent"]
