"""An automation that runs a flow for each `ship` verdict, whichever run decided it.

    python examples/on_ship.py

It needs a Prefect server, and waits until it is stopped. A Prefect variable stands in for each
feature flag.
"""

import re

from prefect import flow
from prefect.events import DeploymentEventTrigger
from prefect.variables import Variable


@flow(name="roll-out")
def roll_out(experiment_id: str, variant: str | None = None) -> None:
    """An event can arrive twice, so doing this again must do no harm."""
    name = re.sub(r"[^a-z0-9]+", "-", experiment_id.lower())
    Variable.set(f"rolled-out-{name}", variant or "treatment", overwrite=True)


each_ship = DeploymentEventTrigger(
    expect={"fdrflow.verdict.ship"},
    for_each={"prefect.resource.id"},  # One run for each decision, though they arrive together.
    parameters={
        "experiment_id": "{{ event.payload.experiment_id }}",
        "variant": "{{ event.payload.variant }}",
    },
)

if __name__ == "__main__":
    roll_out.serve(name="on-ship", triggers=[each_ship])
