"""fdrflow installed outside the checkout, in a project with its own `flows` and `storage`."""

import json
import re
import shlex
import shutil
import sys
import sysconfig
from functools import cache
from pathlib import Path
from string import Template

import pytest

from tests.support.processes import CHECKOUT, add_rival_packages, completed, output_of
from tests.support.project import comparable

pytestmark = [pytest.mark.slow, pytest.mark.release]

USERS_SCRIPT = """
import json
import pandas as pd
import flows.etl, storage.tables
import fdrcore, fdrflow, fdrstore

decided = fdrflow.decide(pd.DataFrame(flows.etl.ROWS))
modules = flows.etl, storage.tables, fdrcore, fdrflow, fdrstore
print(json.dumps([list(decided["verdict"]), [one.__file__ for one in modules]]))
"""


def copy_as_the_image_does(folder):
    """Build from only what the Dockerfile copies, so that a file it lacks shows here."""
    build_stage = (CHECKOUT / "deploy" / "Dockerfile").read_text().split("\nFROM ")[1]
    for line in build_stage.splitlines():
        if line.startswith("COPY "):
            *names, target = line.split()[1:]
            for name in names:
                if (CHECKOUT / name).is_dir():
                    ignored = shutil.ignore_patterns("__pycache__")
                    shutil.copytree(CHECKOUT / name, folder / target, ignore=ignored)
                else:
                    shutil.copy(CHECKOUT / name, folder / target)
    [install] = [line for line in build_stage.splitlines() if "pip install" in line]
    defaults = dict(re.findall(r"^ARG (\w+)=(.*)", build_stage, re.MULTILINE))
    return shlex.split(Template(install.partition("pip install")[2]).substitute(defaults))


@pytest.fixture(scope="module")
def installed(tmp_path_factory):
    """Returns an environment in which fdrflow was installed in the given way."""

    @cache
    def install(way):
        source, venv = tmp_path_factory.mktemp("source"), tmp_path_factory.mktemp("venv")
        arguments = copy_as_the_image_does(source)
        if way == "wheel":
            output_of([sys.executable, "-P", "-m", "build", "--wheel"], source)
            arguments = list((source / "dist").glob("*.whl"))
        elif way == "git URL":
            git = "git -c user.name=test -c user.email=test@example.com -c commit.gpgsign=false"
            for command in ("init", "add .", "commit --no-verify -m all"):
                output_of(f"{git} {command}".split(), source)
            arguments = [f"git+{source.as_uri()}"]
        output_of([sys.executable, "-m", "venv", "--without-pip", venv], venv)
        pip = [sys.executable, "-m", "pip", "--python", venv / "bin" / "python"]
        output_of([*pip, "install", "--no-deps", *arguments], source)
        shutil.rmtree(source)
        # Only the dependencies: Python does not follow the .pth of an editable install from here.
        [site] = venv.glob("lib/*/site-packages")
        (site / "dependencies.pth").write_text(sysconfig.get_path("purelib"))
        return venv

    return install


def files_of(venv):
    """Return the hash of each file that was installed."""
    [record] = venv.glob("lib/*/site-packages/fdrflow-*.dist-info/RECORD")
    found = dict(line.split(",")[:2] for line in record.read_text().splitlines())
    incidental = ("fdrflow-", "../")
    return {name: sha for name, sha in found.items() if sha and not name.startswith(incidental)}


def test_every_way_installs_the_same_files_and_no_package_of_a_common_name(installed):
    wheel, git, image = (files_of(installed(way)) for way in ("wheel", "git URL", "Dockerfile"))
    assert wheel == git == image
    ours = ("fdrcore/", "fdrflow/", "fdrstore/")
    assert {name for name in wheel if not name.startswith(ours)} == {"flows/orchestration/flow.py"}
    assert {f"{package}py.typed" for package in ours} <= wheel.keys()


@pytest.mark.parametrize("way", ["wheel", "git URL"])
@pytest.mark.parametrize("with_init", [True, False])
def test_the_users_imports_and_ours_both_work(installed, tmp_path, way, with_init):
    for name in ("flows", "storage"):
        (tmp_path / name).mkdir()
        if with_init:
            (tmp_path / name / "__init__.py").touch()
    (tmp_path / "flows/etl.py").write_text("ROWS = {'p_value': [1e-9, 0.5], 'effect': [1, 1]}")
    (tmp_path / "storage/tables.py").touch()
    (tmp_path / "main.py").write_text(USERS_SCRIPT)
    venv = installed(way)

    verdicts, files = json.loads(output_of([venv / "bin/python", "main.py"], tmp_path))

    assert verdicts == ["ship", "inconclusive"]
    homes = [tmp_path, tmp_path, venv, venv, venv]
    assert all(Path(file).is_relative_to(home) for file, home in zip(files, homes, strict=True))


def test_the_entry_point_of_the_first_release_is_installed(installed, tmp_path):
    code = (
        "import fdrflow\nfrom flows.orchestration import flow\n"
        "assert flow.nightly is fdrflow.nightly.flow\nprint(flow.__file__)"
    )
    venv = installed("wheel")
    assert output_of([venv / "bin/python", "-c", code], tmp_path).startswith(str(venv))


def test_the_starter_runs_as_a_flow_and_reports(installed, tmp_path, prefect_env):
    """These read the files that are not Python: the starter, the migrations and the templates."""
    add_rival_packages(tmp_path)
    for command in ("init", "run", "report --out report.html"):
        output_of([installed("git URL") / "bin/fdrflow", *command.split()], tmp_path, prefect_env)
    assert "sample-checkout" in (tmp_path / "report.html").read_text()


def test_the_flow_decides_upworthy_once(public_data, installed, project, webhook, prefect_env):
    add_rival_packages(project.folder)
    project.configure(f'[defaults]\nprocedure = "batch-bh"\nnotify = ["{webhook.url()}"]')
    shutil.copy(public_data / "upworthy_tests.csv", project.folder / "inbox")

    done = completed([installed("wheel") / "bin/fdrflow", "run"], project.folder, prefect_env)

    assert (done.returncode, done.stderr) == (0, ""), done.stdout
    assert project.night().read == 0
    decisions = project.decisions()
    assert len(decisions) == 4_872
    assert len({one["batch"] for one in decisions}) == 708
    assert sum(one["discovery"] for one in decisions) == 1_450
    assert len(project.quarantine()) == 1
    assert comparable(project.published()) == comparable(decisions)
    assert [body["digest"]["decided"] for body in webhook.received()] == [4_872]
