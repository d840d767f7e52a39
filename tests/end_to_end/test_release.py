"""What users made with a release keeps working. That release's own code makes it here."""

import json
import re
import shutil
import signal
import subprocess
import sys
from contextlib import chdir, contextmanager
from datetime import UTC, datetime, timedelta
from importlib import import_module

import pytest

from fdrflow.config.databases import open_warehouse
from fdrflow.config.loading import load_config
from fdrflow.model.reasons import Code, because
from fdrflow.preflight import refuse_unusable
from tests.support.prefect_api import PrefectApi
from tests.support.processes import CHECKOUT, PATIENCE, background, output_of, users_env
from tests.support.project import COMMAND, INBOX, Project, fdrflow, row, synthetic_rows
from tests.support.servers import wait_for

pytestmark = pytest.mark.slow

FIRST, SECOND, THIRD = "52db30d", "119eb06", "6ead9ed"
OLD_COMMAND = [*COMMAND[:-1], "from flows.cli.main import main; main()"]
MANY_OLD_COMMANDS = """
import importlib, json, os, sys
from typer.testing import CliRunner
import fdrcore

main = importlib.import_module(sys.argv[2])
assert fdrcore.__file__.startswith(os.getcwd()) and main.__file__.startswith(os.getcwd())
answers = []
for folder, words in json.loads(sys.argv[1]):
    os.chdir(folder)
    result = CliRunner().invoke(main.app, words, catch_exceptions=False)
    # A run ends with 1 where it refuses a file.
    assert result.exit_code in (0, "--reconcile" in words), (words, result.output)
    answers.append(result.stdout)
print(json.dumps(answers))
"""
GONE = re.compile(r'(?m)^(combine|directions|unit(?= = "row")) = .*\n')
"""The lines that the changelog says to delete."""
NOW = datetime.now(UTC)
EARLIER = ["run", "--direct", "--as-of", (NOW - timedelta(days=20)).isoformat()]
TONIGHT = ["run", "--direct", "--as-of", NOW.isoformat()]
DECISIONS = ["decisions", "--format", "json"]


@pytest.fixture(scope="module")
def release(tmp_path_factory):
    return unpacked(FIRST, tmp_path_factory.mktemp("release"))


@pytest.fixture(scope="module")
def second(tmp_path_factory):
    return unpacked(SECOND, tmp_path_factory.mktemp("release"))


@pytest.fixture(scope="module")
def third(tmp_path_factory):
    return unpacked(THIRD, tmp_path_factory.mktemp("release"))


def unpacked(commit, folder):
    archive = shutil.which("git") and subprocess.run(
        ["git", "-C", CHECKOUT, "archive", commit], capture_output=True
    )
    if not archive or archive.returncode:
        pytest.skip(f"this copy has no git history, and so not the release {commit}")
    subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
    return folder


def old(release, *commands):
    """Run (folder, words) in one process of the release, and return what each printed."""
    is_first = not (release / "flows/fdrflow").exists()
    roots = [release] if is_first else [release, release / "flows", release / "storage"]
    words = json.dumps(commands, default=str), "flows.cli.main" if is_first else "fdrflow.cli.main"
    command = [sys.executable, "-P", "-c", MANY_OLD_COMMANDS, *words]
    return json.loads(output_of(command, release, {"PYTHONPATH": ":".join(map(str, roots))}))


def new(folder, words):
    with chdir(folder):
        result = fdrflow(*words)
    assert result.exit_code == 0, (words, result.output)
    return result.stdout


def blocks(release, language):
    pages = [release / "README.md", *sorted((release / "docs").glob("*.md"))]
    pattern = re.compile(rf"^```{language}\n(.*?)^```", re.MULTILINE | re.DOTALL)
    return [block for page in pages for block in pattern.findall(page.read_text())]


def added_to(before, now):
    """Return the new decisions. The old ones must be as they were, and none be tested again."""
    by_id = {decision["decision_id"]: decision for decision in now}
    assert before and len(by_id) == len(now)
    for earlier in before:
        later = by_id.pop(earlier["decision_id"])
        assert {key: later[key] for key in earlier} == earlier
    names = [(decision["family"], decision["experiment_id"]) for decision in by_id.values()]
    assert len(set(names)) == len(names)
    assert set(names).isdisjoint((d["family"], d["experiment_id"]) for d in before)
    return list(by_id.values())


def upgrade(folder):
    config = folder / "fdrflow.toml"
    config.write_text(GONE.sub("", config.read_text()))


@pytest.fixture(scope="module")
def starter(release, tmp_path_factory):
    """Copies the folder that the release's `init` wrote."""
    original = tmp_path_factory.mktemp("starter")
    old(release, (original, ["init"]))
    return lambda: shutil.copytree(original, tmp_path_factory.mktemp("copy") / "demo")


@pytest.mark.parametrize("which", ["release", "second", "third"])
def test_the_configurations_of_its_manual_are_still_usable(which, request, tmp_path, monkeypatch):
    texts = blocks(request.getfixturevalue(which), "toml")
    assert texts
    for text in (GONE.sub("", text) for text in texts):
        for name in re.findall(r"\$\{(\w+)\}", text):
            value = "sqlite:///x.db" if name.endswith("URL") else "word"
            notifies = re.search(rf"notify.*{name}", text)
            monkeypatch.setenv(name, "json://127.0.0.1/" if notifies else value)
        (tmp_path / "fdrflow.toml").write_text(text if "[[sources]]" in text else text + INBOX)
        refuse_unusable(load_config(tmp_path / "fdrflow.toml"))


def test_every_reason_that_a_ledger_may_hold_can_still_be_read(third):
    text = (third / "flows/fdrflow/model/reasons.py").read_text()
    stored = set(re.findall(r'(?m)^    [A-Z_]+ = "(\w+)"$', text))
    of_tests = {"improved", "harmed", "near_miss", "weak_evidence"}
    of_standings = {"direction_stated", "not_back", "restored"}  # These keep their sentences.
    migration = import_module("fdrstore.ledger.migrations.versions.0004_facts_and_turns")
    for code in stored - of_tests - of_standings - migration.RETIRED_REASONS.keys():
        assert str(because(Code(code), *[1] * 6))
    assert len(stored) > 50 and stored <= {*Code, *migration.RETIRED_REASONS}


def test_its_ledgers_and_warehouses_open_whole_and_continue(release, starter, postgres):
    on_files, on_postgresql = starter(), starter()
    url, config = postgres.new_database(), on_postgresql / "fdrflow.toml"
    config.write_text(f'state = "{url}"\n{config.read_text()}\n[warehouse]\nurl = "{url}"')
    folders = on_files, on_postgresql
    listings = old(release, *((f, words) for f in folders for words in (EARLIER, DECISIONS)))[1::2]

    for folder, begun in zip(folders, map(json.loads, listings), strict=True):
        upgrade(folder)
        assert added_to(begun, json.loads(new(folder, DECISIONS))) == []
        new(folder, ["verify"])
        new(folder, TONIGHT)
        finished = json.loads(new(folder, DECISIONS))
        assert added_to(begun, finished)
        warehouse = open_warehouse(load_config(folder / "fdrflow.toml"))
        published = {d["decision_id"]: d["run_id"] for d in warehouse.rows("decisions")}
        assert published == {d["decision_id"]: d["run_id"] for d in finished}
        new(folder, ["verify"])


def test_what_it_decided_is_not_decided_again_now_that_files_are_read_better(release, project):
    files = [one for one in sorted((CHECKOUT / "tests/cases/files").iterdir()) if one.is_file()]
    constants = {one: f'family = "{one.stem}"' for one in files}
    sources = (f"[[sources]]\npath = '{k}'\nconstants = {{ {v} }}\n" for k, v in constants.items())
    project.configure(sources="".join(sources))
    again = [*TONIGHT, "--reconcile"]
    before = json.loads(old(release, (project.folder, again), (project.folder, DECISIONS))[1])
    families = {one["family"] for one in before}
    assert {"small-arm", "rounded-zero", "p-with-counts", "status-running"} < families

    project.night(reconcile=True, fails=True)

    added_to(before, project.decisions())
    assert project.command("verify").exit_code == 0


@contextmanager
def serving(command, project, env):
    log = project.folder / "serve.log"
    command = [*command, "serve", "--cron", "0 0 1 1 *"]
    with background(command, log, cwd=project.folder, env=users_env(env)) as process:
        wait_for(lambda: "Serving the" in log.read_text() or process.poll(), "the deployment")
        assert process.poll() is None, log.read_text()
        yield re.search(r"Serving the deployment (\S+)\. ", log.read_text())[1]
        process.send_signal(signal.SIGINT)
        assert process.wait(PATIENCE) == 0


def trigger(api, name):
    deployment = api.request("GET", f"deployments/name/{name}")
    assert deployment["entrypoint"] == "flows.orchestration.flow.nightly"
    api.request("POST", f"deployments/{deployment['id']}/create_flow_run", {})


@pytest.mark.release
def test_serve_takes_over_its_deployment_and_a_run_that_waits(release, project, prefect_env):
    api = PrefectApi(prefect_env)
    project.write([row("a")])
    with serving(OLD_COMMAND, project, prefect_env | {"PYTHONPATH": str(release)}) as name:
        pass
    trigger(api, name)

    with serving(COMMAND, project, prefect_env) as same:
        [run] = wait_for(lambda: api.ended(project), "the run")

    assert (same, run["state_type"]) == (name, "COMPLETED")
    assert len(project.published()) == 1


@pytest.mark.release
def test_a_worker_runs_the_deployment_of_its_prefect_yaml(release, tmp_path, prefect_env):
    api, project = PrefectApi(prefect_env), Project(tmp_path / "project")
    project.write([row("a")])
    shutil.copy(release / "deploy" / "prefect.yaml", tmp_path)
    api.request("POST", "work_pools/", {"name": "fdrflow", "type": "process"})
    theirs = {"PYTHONPATH": str(release), "FDRFLOW_CONFIG": str(project.path)}
    output_of(["prefect", "deploy", "--all"], tmp_path, prefect_env | theirs)
    trigger(api, "fdrflow/nightly")

    worker = ["prefect", "worker", "start", "--pool", "fdrflow", "--run-once"]
    log = output_of(worker, tmp_path, prefect_env)

    assert {run["state_type"] for run in api.ended(project)} == {"COMPLETED"}, log
    assert len(project.published()) == 1
    assert "fdrflow-decisions" in {one["key"] for one in api.artifacts(api.ended(project)[0])}


def test_the_second_releases_pending_work_is_all_taken_up(second, any_project):
    project = any_project
    rows = [result | {"variant": "b"} for result in synthetic_rows(90, days=12)]
    rows += [r | {"metric": "speed", "role": "guardrail", "p_value": 0.3} for r in rows[:30]]
    rows += [row("stray", family="fixed", day=2, effect=1)]
    rows += [row("held", "n.s."), row("planned", 1e-5, 9, family="fixed", variant="b", effect=1)]
    project.configure(
        'allow_new_families = true\n[families.family-0]\ncombine = "simes"\n'
        '[families.family-1]\nprocedure = "step-down-investing"\ndirections = "separate"\n'
        '[families.fixed]\nprocedure = "saffron-star"\nregister = true'
    )
    project.write(rows)
    nights = [["run", "--direct", "--as-of", f"2024-03-{day:02}"] for day in (4, 6, 20)]
    registering = ["register", "fixed", "planned", "--as-of", "2024-03-01", "--variant"]
    undoing = ["undo", "last", "--reason", "A trial"]
    commands = [[*registering, "b"], [*registering, "c"], *nights[:2], undoing, DECISIONS]
    begun = json.loads(old(second, *((project.folder, words) for words in commands))[-1])
    upgrade(project.folder)

    new(project.folder, nights[2])

    added_to(begun, project.decisions())
    assert project.decided().keys() == {result["experiment_id"] for result in rows} - {
        "held",
        "stray",
    }
    assert sorted(e["experiment_id"] for e in project.published("quarantine")) == ["held", "stray"]
    assert project.decided("verdict")["planned"] == "ship"
    assert [r["status"] for r in project.published("registrations")] == ["reported"]
    assert (len(project.published("retractions")) > 0, project.published("revisions")) == (True, [])
    assert project.command("verify").exit_code == 0
