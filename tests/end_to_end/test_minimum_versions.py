"""The oldest version of each dependency that pyproject.toml allows, installed and run."""

import json
import sys
import tomllib

import pandas as pd
import pytest
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name
from packaging.version import Version

from tests.support.processes import CHECKOUT, output_of
from tests.support.project import Project, comparable, row, synthetic_rows

pytestmark = [pytest.mark.slow, pytest.mark.release]

UV = [sys.executable, "-m", "uv"]


@pytest.fixture(scope="module")
def oldest(tmp_path_factory):
    venv = tmp_path_factory.mktemp("oldest")
    output_of([*UV, "venv", "--python", sys.executable, venv], venv)
    install = [*UV, "pip", "install", "--python", venv]
    # On a later Python, this takes the oldest version that was built for it.
    lowest = ["--resolution", "lowest-direct", "--only-binary", ":all:"]
    output_of([*install, *lowest, "--requirements", CHECKOUT / "pyproject.toml"], venv)
    output_of([*install, "--no-deps", CHECKOUT], venv)
    return venv


@pytest.mark.skipif(sys.version_info >= (3, 12), reason="the minimums are those for Python 3.11")
def test_the_declared_minimums_install_together(oldest):
    listed = output_of([*UV, "pip", "list", "--quiet", "--format=json", "--python", oldest], oldest)
    installed = {canonicalize_name(one["name"]): one["version"] for one in json.loads(listed)}
    project = tomllib.loads((CHECKOUT / "pyproject.toml").read_text())["project"]
    declared = {
        canonicalize_name(one.name): Version(bound.version)
        for one in map(Requirement, project["dependencies"])
        for bound in one.specifier
        if bound.operator == ">="
    }
    assert len(declared) == len(project["dependencies"])
    assert {name: Version(installed[name]) for name in declared} == declared


def test_they_decide_what_the_newest_decide(oldest, tmp_path, postgres, webhook):
    old = Project(tmp_path / "old", state=postgres.new_database())
    new = Project(tmp_path / "new")
    old.configure(f'[defaults]\nnotify = ["{webhook.url()}"]')
    for project in (old, new):
        inbox = project.write([*synthetic_rows(50), row("tiny", 1e-300), row("bad", "")]).parent
        pd.DataFrame(synthetic_rows(20, seed=1)).to_parquet(inbox / "more.parquet")
        pd.DataFrame(synthetic_rows(20, seed=2)).to_excel(inbox / "more.xlsx", index=False)
    new.night()

    def fdrflow(command):
        env = {"PREFECT_HOME": str(tmp_path / "prefect")}
        return output_of([oldest / "bin" / "fdrflow", *command.split()], old.folder, env)

    assert "91 decisions to the warehouse" in fdrflow("run")
    again = fdrflow("run --direct")
    assert "nothing new" in again and "filled again" not in again
    fdrflow("verify")
    fdrflow("report --out report.html")
    assert "family-0" in (old.folder / "report.html").read_text()
    fdrflow("simulate --nights 5 --trials 4 --workers 1 --plot power.svg")
    assert "uncorrected" in (old.folder / "power.svg").read_text()
    assert len(webhook.received()) == 1
    decided = comparable(json.loads(fdrflow("decisions --format json")))
    assert decided == [
        {
            k: pytest.approx(v, rel=1e-9, abs=0) if isinstance(v, float) else v
            for k, v in one.items()
        }
        for one in comparable(new.decisions())
    ]
