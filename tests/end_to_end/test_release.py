"""What users made with either release keeps working. That release's own code makes it here."""

import doctest
import json
import re
import shlex
import shutil
import signal
import subprocess
import sys
from contextlib import chdir, contextmanager
from datetime import UTC, datetime, timedelta
from itertools import product

import pytest

from tests.support.prefect_api import PrefectApi
from tests.support.processes import CHECKOUT, PATIENCE, background, output_of, users_env
from tests.support.project import COMMAND, INBOX, OF_ONE_RUN, Project, fdrflow, row, synthetic_rows
from tests.support.servers import wait_for

pytestmark = pytest.mark.slow

FIRST, SECOND = "52db30d", "119eb06"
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
LISTINGS = {"backtest", "decide", "decisions", "plan", "procedures", "quarantine", "simulate"}
# Clock times, ids of runs, and wording, which the release did not promise.
INCIDENTAL = {*OF_ONE_RUN, "seen_at", "reason"}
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


def assert_same_rows(before, now, what):
    """Columns may have been added."""
    assert len(before) == len(now) > 0, what
    for earlier, later in zip(before, now, strict=True):
        kept = earlier.keys() - INCIDENTAL
        assert {key: later[key] for key in kept} == {key: earlier[key] for key in kept}, what


@pytest.fixture(scope="module")
def starter(release, tmp_path_factory):
    """Copies the folder that the release's `init` wrote."""
    original = tmp_path_factory.mktemp("starter")
    old(release, (original, ["init"]))
    return lambda: shutil.copytree(original, tmp_path_factory.mktemp("copy") / "demo")


@pytest.mark.release
def test_the_commands_of_its_manual_give_the_same_answers(release, starter):
    lines = "".join(blocks(release, "sh")).replace("\\\n", " ").splitlines()
    shown = [shlex.split(line, comments=True)[1:] for line in lines if line.startswith("fdrflow ")]
    commands = [TONIGHT, DECISIONS]
    for words in map(list, dict.fromkeys(map(tuple, shown))):
        # The last --format counts. Serving is tried below.
        more = {"run": TONIGHT[1:], "serve": ["--help"]} | dict.fromkeys(LISTINGS, DECISIONS[1:])
        commands.append(words + more.get(words[0], []))
    commands.append(DECISIONS)
    theirs, ours = starter(), starter()

    # Its report needs Plotly, which is no longer installed. Ours is still asked for one below.
    asked = (words + ["--help"] * (words[0] == "report") for words in commands)
    answers = old(release, *((theirs, words) for words in asked))

    assert {words[0] for words in commands} >= LISTINGS - {"procedures"}
    for words, before in zip(commands, answers, strict=True):
        now = new(ours, words)
        if words[0] in LISTINGS:
            before, now = json.loads(before), json.loads(now)
            if words[0] in ("backtest", "procedures", "simulate"):  # They show newer ones too.
                known = {one.get("procedure") for one in before}
                now = [one for one in now if one.get("procedure") in known]
            assert_same_rows(before, now, words)


@pytest.mark.parametrize("which", ["release", "second"])
def test_the_configurations_of_its_manual_are_still_usable(which, request, tmp_path, monkeypatch):
    from fdrflow.config.loading import load_config
    from fdrflow.preflight import refuse_unusable

    texts = blocks(request.getfixturevalue(which), "toml")
    assert texts
    for text in texts:
        for name in re.findall(r"\$\{(\w+)\}", text):
            value = "sqlite:///x.db" if name.endswith("URL") else "word"
            notifies = re.search(rf"notify.*{name}", text)
            monkeypatch.setenv(name, "json://127.0.0.1/" if notifies else value)
        (tmp_path / "fdrflow.toml").write_text(text if "[[sources]]" in text else text + INBOX)
        refuse_unusable(load_config(tmp_path / "fdrflow.toml"))


def test_its_ledgers_and_warehouses_continue_as_it_would_have(release, starter, postgres):
    theirs, on_files, on_postgresql = starter(), starter(), starter()
    url, config = postgres.new_database(), on_postgresql / "fdrflow.toml"
    config.write_text(f'state = "{url}"\n{config.read_text()}\n[warehouse]\nurl = "{url}"')
    earlier = [(folder, EARLIER) for folder in (theirs, on_files, on_postgresql)]
    *_, begun, _, finished = old(
        release, *earlier, (theirs, DECISIONS), (theirs, TONIGHT), (theirs, DECISIONS)
    )
    assert 0 < len(json.loads(begun)) < len(json.loads(finished))

    for folder in (on_files, on_postgresql):
        assert_same_rows(json.loads(begun), json.loads(new(folder, DECISIONS)), folder)
        new(folder, ["verify"])
        new(folder, TONIGHT)
        assert_same_rows(json.loads(finished), json.loads(new(folder, DECISIONS)), folder)
        replayed = f"Replayed {len(json.loads(finished))} decisions: ledger, state and warehouse"
        assert replayed in new(folder, ["verify"])


def test_what_it_decided_is_not_revised_or_decided_again_now_that_files_are_read_better(
    release, project
):
    files = [one for one in sorted((CHECKOUT / "tests/cases/files").iterdir()) if one.is_file()]
    asos = CHECKOUT.parent / "shared/data/asos_final.csv"
    constants = {one: f'family = "{one.stem}"' for one in files}
    if asos.exists():
        constants[asos] = 'family = "asos", completed_at = 2021-01-01'
    sources = (f"[[sources]]\npath = '{k}'\nconstants = {{ {v} }}\n" for k, v in constants.items())
    project.configure(sources="".join(sources))
    again = [*TONIGHT, "--reconcile"]
    before = json.loads(old(release, (project.folder, again), (project.folder, DECISIONS))[1])
    families = {one["family"] for one in before}
    assert {"small-arm", "rounded-zero", "p-with-counts", "status-running"} < families

    for reconcile in (False, True):
        assert project.night(reconcile=reconcile, fails=True).rows["revision"] == 0

    # It had quarantined the one starred row. Other files it refused whole.
    theirs = [one for one in project.decisions() if one["family"] in families]
    added = [one for one in theirs if one["run_id"] != before[0]["run_id"]]
    assert [one["family"] for one in added] == ["starred-effect"]
    assert_same_rows(before, [one for one in theirs if one not in added], "decisions")
    assert project.published("revisions") == []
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


@pytest.mark.release
def test_the_second_manuals_commands_give_the_same_answers(second, tmp_path):
    old(second, (tmp_path, ["init", "starter"]), (tmp_path / "starter", TONIGHT))
    listings, commands = LISTINGS | {"impact"}, []
    for page in sorted((second / "docs").glob("*.md")):
        text = "".join(re.findall(r"(?ms)^```sh\n(.*?)^```", page.read_text())).replace("\\\n", " ")
        shown = [shlex.split(one, comments=True)[1:] for one in re.findall("(?m)^fdrflow .*", text)]
        more = {"run": ["--direct"], "serve": ["--help"]} | dict.fromkeys(listings, DECISIONS[1:])
        commands += [(page.stem, words + more.get(words[0], [])) for words in shown]
        commands += [(page.stem, DECISIONS)] * bool(shown)
    for name, side in product({name for name, _ in commands}, ("theirs", "ours")):
        shutil.copytree(tmp_path / "starter", tmp_path / side / name)

    answers = old(second, *((tmp_path / "theirs" / name, words) for name, words in commands))

    assert {words[0] for _, words in commands} >= {"undo", "verify", "plan", "decide", "impact"}
    for (name, words), before in zip(commands, answers, strict=True):
        now = new(tmp_path / "ours" / name, words)
        if words[0] in listings:
            assert_same_rows(json.loads(before), json.loads(now), words)


@pytest.mark.release
def test_the_second_manuals_python_programs_give_what_they_show(second):
    pages = [second / "README.md", *sorted((second / "docs").glob("*.md"))]
    tried = 0
    for page in (one for one in pages if "```pycon" in one.read_text()):
        shutil.copytree(second / "docs", second / page.stem / "docs")
        with chdir(second / page.stem):
            found = doctest.testfile(str(page), module_relative=False, optionflags=doctest.ELLIPSIS)
        assert not found.failed, page.name
        tried += found.attempted
    assert tried > 50


def test_the_second_releases_pending_work_continues_as_it_would_have(second, new_project, tmp_path):
    theirs, ours = Project(tmp_path), new_project()
    rows = [one | {"variant": "b"} for one in synthetic_rows(90, days=12)]
    rows += [one | {"metric": "speed", "role": "guardrail", "p_value": 0.3} for one in rows[:30]]
    rows += [row("held", "n.s."), row("planned", 1e-4, day=9, family="fixed", effect=1)]
    for project in (theirs, ours):
        project.configure(
            'allow_new_families = true\n[families.family-0]\ncombine = "simes"\n'
            '[families.family-1]\nprocedure = "step-down-investing"\ndirections = "separate"\n'
            '[families.fixed]\nprocedure = "saffron-star"\nregister = true'
        )
        project.write(rows)
    nights = [["run", "--direct", "--as-of", f"2024-03-{day:02}"] for day in (4, 6, 20)]
    registering = ["register", "fixed", "planned", "--as-of", "2024-03-01"]
    begun = [registering, *nights[:2], ["undo", "last", "--reason", "A trial"]]
    *_, finished = old(
        second,
        *((project.folder, words) for project in (theirs, ours) for words in begun),
        (theirs.folder, nights[2]),
        (theirs.folder, DECISIONS),
    )

    new(ours.folder, nights[2])

    assert_same_rows(json.loads(finished), ours.decisions(), "decisions")
    assert ours.decided("verdict")["planned"] == "ship"
    assert (len(ours.published("retractions")) > 0, ours.published("revisions")) == (True, [])
    assert ours.command("verify").exit_code == 0
