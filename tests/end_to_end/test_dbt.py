"""examples/dbt, built by dbt itself on a warehouse that a run has filled."""

import json
import shutil
from contextlib import closing

import duckdb
import pytest

from tests.support.environments import uv
from tests.support.processes import CHECKOUT, output_of
from tests.support.project import row

pytestmark = [pytest.mark.slow, pytest.mark.release]

# Installing dbt-core 1.12 fetches a program from outside the package index.
DBT = ["dbt-core==1.11.16", "dbt-duckdb==1.12.0", f"duckdb=={duckdb.__version__}"]


def test_dbt_builds_and_tests_the_example_and_the_nights_go_on(project, tmp_path):
    venv, warehouse = tmp_path / "venv", project.folder / "warehouse.duckdb"
    example = shutil.copytree(CHECKOUT / "examples/dbt", tmp_path / "dbt")
    uv(venv, "install", *DBT)
    red = [row("winner", 1e-9, effect=1), row("no-direction", 1e-9), row("flat", effect=1)]
    project.write([*(one | {"team": "red"} for one in red), row("bad", 7, team="blue")])
    project.night()

    output_of([venv / "bin/dbt", "build"], example, {"FDRFLOW_WAREHOUSE": str(warehouse)})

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
