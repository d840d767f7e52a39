"""examples/dbt, built by dbt itself: from events to verdicts, and on a run's warehouse."""

import json
import shutil
import sys
from contextlib import closing

import duckdb
import pytest

import fdrflow
from tests.support.environments import uv
from tests.support.processes import CHECKOUT, output_of
from tests.support.project import row

pytestmark = [pytest.mark.slow, pytest.mark.release]

# Installing dbt-core 1.12 fetches a program from outside the package index.
DBT = ["dbt-core==1.11.16", "dbt-duckdb==1.12.0", f"duckdb=={duckdb.__version__}"]


@pytest.fixture(scope="module")
def dbt(tmp_path_factory):
    venv = tmp_path_factory.mktemp("dbt") / "venv"
    uv(venv, "install", *DBT)
    return venv / "bin/dbt"


def test_events_become_each_days_sums_and_the_right_verdicts(dbt, tmp_path, monkeypatch):
    example = shutil.copytree(CHECKOUT / "examples/dbt", tmp_path / "dbt")
    warehouse = str(example / "shop.duckdb")
    monkeypatch.setenv("FDRFLOW_WAREHOUSE", warehouse)
    output_of([sys.executable, "made_up_events.py", warehouse, "10000", "0.5"], example)

    output_of([dbt, "build", "--select", "+arm_sums"], example, {"FDRFLOW_WAREHOUSE": warehouse})

    with closing(duckdb.connect(warehouse, read_only=True)) as database:
        shown = database.sql("FROM raw.assignments WHERE experiment_id = 'new-font'").df()
        events = database.sql("FROM raw.events").df()
        sums = database.sql(
            "FROM analytics.arm_sums WHERE experiment_id = 'new-font' AND as_of = '2025-03-05'"
            " AND variant = 'control'"
        ).df()
    by_user = shown.groupby("user_id")
    exposed = by_user.assigned_at.min()[by_user.variant.max() == "control"]
    exposed = exposed[exposed < "2025-03-05"]
    events = events[events.occurred_at < "2025-03-05"].join(exposed, "user_id", how="inner")
    days = (events.occurred_at - events.assigned_at).dt.total_seconds() / 86_400
    after, before = events[days >= 0], events[(days >= -28) & (days < 0)]
    revenue, earlier = (part.groupby("user_id").amount.sum() for part in (after, before))
    sessions = after[after.event_name == "session"].groupby("user_id").size()
    sums = sums.set_index("metric")
    assert set(sums.users) == {len(exposed)}
    assert sums.sum_squares["revenue"] == pytest.approx((revenue**2).sum())
    assert sums.covariate_cross_sum["revenue"] == pytest.approx((revenue * earlier).sum())
    assert sums.denominator_sum_squares["revenue_per_session"] == (sessions**2).sum()
    assert sums["sum"]["conversion"] == (revenue > 0).sum()
    project = fdrflow.Project(example / "fdrflow.toml")
    project.run()
    verdicts = project.experiments().set_index("experiment_id").verdict.to_dict()
    assert verdicts == {
        "one-click-pay": "ship",
        "new-font": "inconclusive",
        "forced-login": "roll_back",
    }


def test_dbt_builds_and_tests_the_example_and_the_nights_go_on(dbt, project, tmp_path):
    warehouse = project.folder / "warehouse.duckdb"
    example = shutil.copytree(CHECKOUT / "examples/dbt", tmp_path / "dbt")
    red = [row("winner", 1e-9, effect=1), row("no-direction", 1e-9), row("flat", effect=1)]
    project.write([*(one | {"team": "red"} for one in red), row("bad", 7, team="blue")])
    project.night()

    build = [dbt, "build", "--select", "source:fdrflow+"]
    output_of(build, example, {"FDRFLOW_WAREHOUSE": str(warehouse)})

    results = json.loads((example / "target/run_results.json").read_text())["results"]
    assert {one["status"] for one in results} == {"success", "pass"}
    with closing(duckdb.connect(warehouse, read_only=True)) as database:
        ships = database.sql("SELECT experiment_id FROM analytics.to_ship").fetchall()
        backlog = database.sql("SELECT * FROM analytics.team_backlog ORDER BY team").fetchall()
    assert ships == [("winner",)]
    assert backlog == [("blue", 0, 1), ("red", 1, 0)]
    project.write([row("later", day=2)], "next.csv")
    assert project.night().published == 1
    assert project.command("verify").exit_code == 0
