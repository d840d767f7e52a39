"""What the flow does beside a direct run, as far as it shows with no Prefect server."""

from dataclasses import replace

import pandas as pd
from prefect import Flow

from fdrflow import nightly, preflight
from fdrflow.deliver import events
from fdrflow.night import run_night
from tests.support.project import row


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

    ship, review = sent
    assert (ship.experiment_id, review.kind, review.standing.experiment_id) == (
        "recent",
        "review",
        "review",
    )


def test_a_frame_is_kept_out_of_the_parameters_that_prefect_stores(monkeypatch):
    def stored(flow, *arguments):
        return flow.serialize_parameters(
            dict(zip(flow.parameters.properties, arguments, strict=True))
        )

    monkeypatch.setattr(Flow, "__call__", stored)
    for flow in (nightly, nightly.with_options(name="ours").with_options(retries=1)):
        assert flow(results=pd.DataFrame([row("a")]))["results"] == "<Withheld>"
        assert flow(results="results.csv")["results"] == "results.csv"
