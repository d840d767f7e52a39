"""fdrflow as a Prefect collection, on a real server: blocks, assets and the review form."""

import json
import sys
from pathlib import Path

import pandas as pd
import pytest
import sqlalchemy as sa

from tests.support.prefect_api import PrefectApi
from tests.support.processes import background, output_of, users_env
from tests.support.project import Project, row
from tests.support.servers import wait_for

pytestmark = pytest.mark.slow

ON_REVIEW = Path(__file__).parents[2] / "examples" / "on_review.py"
CONFIG = """
state = "${prefect-secret:collection-ledger}"
[warehouse]
block = "analytics"
[[sources]]
block = "sqlalchemy-connector/analytics"
table = "results"
stale_after_days = 1e6
"""
SET_UP = """
import fdrflow
from prefect.blocks.system import Secret
from prefect_sqlalchemy import SqlAlchemyConnector

Secret(value={url!r}).save("collection-ledger")
SqlAlchemyConnector(connection_info={url!r}).save("analytics")
fdrflow.ProjectBlock(config={config!r}).save("shop")
"""
SERVE = """
import fdrflow
from prefect.types.entrypoint import EntrypointType

fdrflow.nightly.serve(
    "from-a-block",
    parameters={"config": "prefect-block://fdrflow-project/shop"},
    entrypoint_type=EntrypointType.MODULE_PATH,
)
"""


@pytest.mark.release
def test_a_night_runs_from_the_block_alone_and_a_review_is_answered_in_the_form(
    prefect_env, postgres, tmp_path
):
    api, url, empty = PrefectApi(prefect_env), postgres.new_database(), tmp_path / "worker"
    empty.mkdir()
    rows = [row("win", 1e-9, effect=1), row("unsigned", 1e-9)]
    pd.DataFrame(rows).to_sql("results", sa.create_engine(url, poolclass=sa.NullPool), index=False)
    api.python(SET_UP.format(url=url, config=CONFIG))
    env = users_env(api.env | {"PREFECT_RUNNER_POLL_FREQUENCY": "1"})
    block = "prefect-block://fdrflow-project/shop"

    def deployment(name):
        found = api.request(
            "POST", "deployments/filter", {"deployments": {"name": {"any_": [name]}}}
        )
        return found and found[0]["id"]

    def run_in(name, *states):
        query = {"deployments": {"id": {"any_": [deployment(name)]}}}
        found = api.request("POST", "flow_runs/filter", query)
        assert not [one["state"] for one in found if one["state_type"] in ("FAILED", "CRASHED")]
        return next((one for one in found if one["state_type"] in states), None)

    def answer(number, **form):
        def asked():
            run = run_in("review", "PAUSED")
            keys = run and run["state"]["state_details"]["run_input_keyset"]
            return run and f"answer-{number}" in keys["schema"] and (run["id"], keys)

        run_id, keys = wait_for(asked, "the form")
        shown = api.request("GET", f"flow_runs/{run_id}/input/{keys['description']}")
        resumed = api.request("POST", f"flow_runs/{run_id}/resume", {"run_input": form})
        assert resumed["status"] == "ACCEPT"
        return shown

    with (
        background([sys.executable, "-c", SERVE], tmp_path / "night.log", cwd=empty, env=env),
        background([sys.executable, ON_REVIEW, block], tmp_path / "review.log", cwd=empty, env=env),
    ):
        wait_for(lambda: deployment("from-a-block") and deployment("review"), "the deployments")
        wait_for(lambda: api.request("POST", "automations/filter", {}), "the automation")
        api.request("POST", f"deployments/{deployment('from-a-block')}/create_flow_run", {})
        night = wait_for(lambda: run_in("from-a-block", "COMPLETED"), "the night")

        form = {"action": "launched", "by": "payments", "reason": "Checked by hand"}
        assert "Review" in answer(1, **form, variant="nonesuch")
        assert "has no arm 'nonesuch'" in answer(2, **form)
        wait_for(lambda: run_in("review", "COMPLETED"), "the answer")

    project = Project(tmp_path / "reader", state=url, warehouse=url)
    assert project.standings() == {"win": "ship", "unsigned": "review"}
    [action] = project.published("actions")
    assert (action["experiment_id"], action["action_by"]) == ("unsigned", "payments")
    assert night["name"].startswith("shop 20") and list(empty.iterdir()) == []
    artifacts = {one["key"]: one["data"] for one in api.artifacts(night)}
    assert "1 to ship, 1 to review" in artifacts["fdrflow-digest"]
    assert url not in api.everything(night)

    wanted = {"filter": {"event": {"prefix": ["prefect.asset.", "fdrflow.experiment.launched"]}}}
    events = json.dumps(api.request("POST", "events/filter", wanted | {"limit": 50})["events"])
    database = sa.make_url(url).database
    for text in (f"postgres://{database}/public/{name}" for name in ("fdr_experiments", "results")):
        assert text in events
    assert "fdrflow.experiment.launched" in events


def test_prefect_finds_the_block_through_the_entry_point(prefect_env, tmp_path):
    code = (
        "from prefect.blocks.core import Block\n"
        "print(Block.get_block_class_from_key('fdrflow-project').__name__)"
    )
    assert output_of([sys.executable, "-c", code], tmp_path, prefect_env).strip() == "ProjectBlock"
