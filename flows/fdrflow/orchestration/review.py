"""The flow that asks a person about one experiment, through a form in Prefect's UI."""

from datetime import UTC, datetime
from itertools import count
from typing import Literal

from prefect import flow
from prefect.flow_runs import suspend_flow_run
from prefect.input import RunInput

from fdrflow.admin.resolve import Resolution, resolve
from fdrflow.config.loading import config_path, load_config
from fdrflow.deliver.events import emit
from fdrflow.job import Job
from fdrflow.model.errors import UsageError
from fdrflow.orchestration.outputs import send_events
from fdrflow.reports.explain import explain


class Answer(RunInput):
    action: Literal["launched", "declined"]
    reason: str
    by: str
    variant: str = ""


@flow(name="fdrflow-review", flow_run_name="review {experiment_id}", persist_result=False)
def review(experiment_id: str, family: str | None = None, config: str = "fdrflow.toml") -> str:
    """Wait for a person to say what was done about an experiment, and record that as an action.

    It holds no worker while it waits, and so must run as a deployment.
    """
    loaded, fault = load_config(config_path(config)), ""
    explanation = explain(loaded, experiment_id, family, verbose=False, width=90).replace("```", "")
    # A resumed run starts again from the top, and gets each earlier answer back by its key.
    for number in count(1):
        form = Answer.with_initial_data(description=f"{fault}```\n{explanation}\n```")
        answer = suspend_flow_run(wait_for_input=form, timeout=None, key=f"answer-{number}")
        assert isinstance(answer, Answer)
        wanted = Resolution(
            experiment_id, answer.action, answer.reason, answer.variant, answer.by, family
        )
        try:
            recorded = resolve(loaded, wanted, emits_events=True)
            break
        except UsageError as error:
            fault = f"That was not recorded: {error}.\n\n"
    emit(Job(loaded, datetime.now(UTC)), send_events)
    return recorded
