"""Ask a person, through a form in Prefect's UI, about each experiment that needs a review."""

import sys

from prefect.events import DeploymentEventTrigger
from prefect.types.entrypoint import EntrypointType

import fdrflow

if __name__ == "__main__":
    trigger = DeploymentEventTrigger(
        expect={"fdrflow.experiment.review"},
        for_each={"prefect.resource.id"},
        parameters={
            "experiment_id": "{{ event.payload.experiment_id }}",
            "family": "{{ event.payload.family }}",
        },
    )
    fdrflow.review.serve(
        "review",
        parameters={"config": sys.argv[1]},
        triggers=[trigger],
        entrypoint_type=EntrypointType.MODULE_PATH,
    )
