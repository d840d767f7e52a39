"""The manual's commands, configurations, queries and Python examples work as they are shown."""

import doctest
import json
import re
import shlex
import shutil
from pathlib import Path

import pandas as pd
import pytest
import sqlalchemy as sa

from docs.generate import example_export
from fdrflow import decide
from fdrflow.config.loading import load_config
from fdrflow.preflight import refuse_unusable
from tests.support.manual import DOCS, ROOT, blocks, each, fenced, pages_with
from tests.support.project import INBOX, fdrflow, row

TUTORIAL = DOCS / "getting-started.md"


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    """The folder that `fdrflow init` writes, after its first run."""
    folder = tmp_path_factory.mktemp("demo")
    fdrflow("init", folder)
    assert fdrflow("run", "--direct", "--config", folder / "fdrflow.toml").exit_code == 0
    return folder


@pytest.fixture
def clone(tmp_path, monkeypatch):
    """A working folder that has the example export where a clone has it."""
    (tmp_path / "docs").mkdir()
    for export in DOCS.glob("*.csv"):
        shutil.copy(export, tmp_path / "docs")
    monkeypatch.chdir(tmp_path)
    return tmp_path


def run_as_shown(line):
    _, command, *options = shlex.split(line, comments=True)
    # Serving and the Prefect server have tests of their own; here their options are parsed.
    extra = {"run": ["--direct"], "serve": ["--help"]}.get(command, [])
    result = fdrflow(command, *options, *extra)
    assert result.exit_code == 0, (line, result.output)
    return result.output


def follow(transcript):
    """Run each `$ fdrflow` line, and compare its output. An ellipsis stands for any text."""
    for line, shown in re.findall(r"(?m)^\$ (.*)\n((?:(?!\$ ).*\n)*)", transcript):
        printed = " ".join(run_as_shown(line).split())
        pieces = (re.escape(" ".join(piece.split())) for piece in shown.split("…"))
        assert re.fullmatch(".*".join(pieces), printed), (line, printed)


def test_the_readme_shows_real_output(clone):
    transcripts = blocks(ROOT / "README.md", "console")
    assert transcripts
    for transcript in transcripts:
        follow(transcript)


def test_the_tutorial_can_be_followed(tmp_path, monkeypatch, webhook):
    (tmp_path / "inbox").mkdir()
    export = shutil.copy(DOCS / "quarter.csv", tmp_path / "inbox")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("DIGEST_URL", webhook.url())
    for language, text in fenced(TUTORIAL):
        if language == "console":
            follow(text)
        elif language == "toml":
            # A section takes the place of the one with the same heading, if there is one.
            config, heading = Path("fdrflow.toml"), re.escape(text.split("\n")[0])
            config.write_text(re.sub(rf"(?m)^{heading}\n(.+\n)+", "", config.read_text()) + text)
        elif language == "csv":
            Path("inbox/july.csv").write_text(text)
        elif language == "text":
            assert Path(export).read_text().startswith(text)
    assert len(webhook.received()) == 1


def test_the_tutorial_tells_the_truth_about_its_export():
    truth = {name: arms for name, arms, _ in example_export.experiments_with_arms()}
    arms = pd.read_csv(DOCS / "quarter.csv").query("metric == 'purchases'")
    arms = arms.assign(experiment_id=arms.experiment, variance=arms.sd**2 / arms.users)
    rows = arms.merge(arms.query("variant == 'control'"), on="experiment", suffixes=("", "_0"))
    rows["z"] = (rows["mean"] - rows.mean_0) / (rows.variance + rows.variance_0) ** 0.5
    uncorrected = rows.query("z >= 1.96").sort_values("z").groupby("experiment").tail(1)
    metrics = {"load_ms": {"higher_is_better": False, "margin": "2%"}}
    shipped = decide(DOCS / "quarter.csv", metrics=metrics).query("verdict == 'ship'")

    def counts(wins):
        changes = [truth[one.experiment_id][one.variant] for one in wins.itertuples()]
        return len(wins), sum(gain <= 0 for gain, _ in changes), sum(lag > 0 for _, lag in changes)

    told = "of the {}, {} do no good and {} slow the page by 6%; of the {}, {} and {}."
    assert told.format(*counts(uncorrected), *counts(shipped)) in TUTORIAL.read_text("utf-8")


@each(pages_with("pycon"))
def test_python_examples_give_what_they_show(page, clone):
    failed, attempted = doctest.testfile(
        str(page), module_relative=False, optionflags=doctest.ELLIPSIS, encoding="utf-8"
    )
    assert attempted and not failed


@each([page for page in pages_with("sh", containing="fdrflow ") if page != TUTORIAL])
def test_commands_succeed(page, demo, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(demo, tmp_path / "demo"))
    for line in "".join(blocks(page, "sh")).replace("\\\n", " ").splitlines():
        if line.startswith("fdrflow "):
            run_as_shown(line)


@each(pages_with("toml"))
def test_configurations_are_usable(page, tmp_path, monkeypatch):
    for text in blocks(page, "toml"):
        for name, is_url in ((n, n.endswith("URL")) for n in re.findall(r"\$\{(\w+)\}", text)):
            notifies = re.search(rf"notify.*{name}", text)
            monkeypatch.setenv(
                name, "json://127.0.0.1/" if notifies else "sqlite:///x.db" if is_url else "word"
            )
        (tmp_path / "fdrflow.toml").write_text(text if "[[sources]]" in text else text + INBOX)
        config = load_config(tmp_path / "fdrflow.toml")
        refuse_unusable(config)
        assert config.sources


def test_the_starter_configuration_is_valid_with_every_comment_switched_on(demo, tmp_path):
    text = re.sub(r"(?m)^# (?=\[|\w+ = )", "", (demo / "fdrflow.toml").read_text())
    (tmp_path / "fdrflow.toml").write_text(text)
    assert list(load_config(tmp_path / "fdrflow.toml").families) == ["checkout"]


def test_the_simplest_table_can_be_decided(tmp_path):
    [text] = blocks(DOCS / "input.md", "csv")
    (tmp_path / "first.csv").write_text(text)
    assert decide(tmp_path / "first.csv").verdict.tolist() == ["ship", "inconclusive"]


def test_the_webhook_example_has_a_real_digests_shape(project, webhook):
    project.configure(f'[defaults]\nnotify = ["{webhook.url()}"]')
    project.write([row("a", 1e-9, effect=1)])
    project.night()
    [shown] = map(json.loads, blocks(DOCS / "notifications.md", "json"))
    [sent] = webhook.received()
    assert shown.keys() == sent["digest"].keys()
    assert shown["sections"]["ship"].keys() == sent["digest"]["sections"]["ship"].keys()


def test_example_queries_find_rows(any_project, demo):
    shutil.copy(demo / "inbox" / "synthetic.csv", any_project.folder / "inbox")
    any_project.night()
    url = any_project.warehouse_url or f"duckdb:///{any_project.folder}/warehouse.duckdb"
    with sa.create_engine(url, poolclass=sa.NullPool).connect() as connection:
        found = [
            connection.exec_driver_sql(query).all()
            for query in blocks(DOCS / "warehouse.md", "sql")
        ]
    assert found and all(found)
