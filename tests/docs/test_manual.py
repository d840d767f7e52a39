"""The manual's commands, configurations, queries, links and tables match the product."""

import doctest
import json
import re
import shlex
import shutil
from pathlib import Path

import pytest
import sqlalchemy as sa
import yaml

from fdrflow.config import model, sources
from fdrflow.config.loading import load_config
from fdrflow.services.preflight import refuse_unusable
from fdrstore.warehouse.layout import build_tables
from fdrstore.warehouse.views import build_views
from tests.support.project import INBOX, fdrflow, row

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


def pages_with(language, containing=""):
    found = [page for page in PAGES if any(containing in block for block in blocks(page, language))]
    return pytest.mark.parametrize("page", found, ids=lambda page: page.name)


def warehouse_columns():
    tables = build_tables(None, "fdr_")
    views = {
        f"fdr_{name}": list(view.selected_columns.keys())
        for name, view in build_views(tables).items()
    }
    return {table.name: table.c.keys() for table in tables.values()} | views


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    """The folder that `fdrflow init` writes, and the output of its first run."""
    folder = tmp_path_factory.mktemp("demo")
    fdrflow("init", folder)
    return folder, fdrflow("run", "--direct", "--config", folder / "fdrflow.toml").stdout


@pages_with("sh", containing="fdrflow ")
def test_commands_succeed(page, demo, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(demo[0], tmp_path / "demo"))
    lines = "".join(blocks(page, "sh")).replace("\\\n", " ").splitlines()
    for words in (
        shlex.split(line, comments=True) for line in lines if line.startswith("fdrflow ")
    ):
        # Serving and the Prefect server have tests of their own; here their options are parsed.
        extra = {"run": ["--direct"], "serve": ["--help"]}.get(words[1], [])
        result = fdrflow(*words[1:], *extra)
        assert result.exit_code == 0, (words, result.output)


@pages_with("toml")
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
    text = re.sub(r"(?m)^# (?=\[|\w+ = )", "", (demo[0] / "fdrflow.toml").read_text())
    (tmp_path / "fdrflow.toml").write_text(text)
    assert list(load_config(tmp_path / "fdrflow.toml").families) == ["checkout"]


def test_the_readme_shows_real_output(demo):
    [shown] = blocks(ROOT / "README.md", "text")
    assert {line for line in shown.splitlines() if "…" not in line} <= set(demo[1].splitlines())


def test_the_first_csv_can_be_decided(tmp_path):
    [text] = blocks(ROOT / "docs/getting-started.md", "csv")
    (tmp_path / "first.csv").write_text(text)
    decided = json.loads(fdrflow("decide", tmp_path / "first.csv", "--format", "json").stdout)
    assert [one["verdict"] for one in decided] == ["ship", "inconclusive"]


def test_the_webhook_example_has_a_real_digests_shape(project, webhook):
    project.configure(f'[defaults]\nnotify = ["{webhook.url()}"]')
    project.write([row("a", 1e-9, effect=1)])
    project.night()
    [shown], [sent] = (
        map(json.loads, blocks(ROOT / "docs/notifications.md", "json")),
        webhook.received(),
    )
    assert shown.keys() == sent["digest"].keys()
    assert shown["sections"]["ship"].keys() == sent["digest"]["sections"]["ship"].keys()


def test_example_queries_find_rows(any_project, demo):
    shutil.copy(demo[0] / "inbox" / "synthetic.csv", any_project.folder / "inbox")
    any_project.night()
    url = any_project.warehouse_url or f"duckdb:///{any_project.folder}/warehouse.duckdb"
    with sa.create_engine(url, poolclass=sa.NullPool).connect() as connection:
        found = [
            connection.exec_driver_sql(query).all()
            for query in blocks(ROOT / "docs/warehouse.md", "sql")
        ]
    assert found and all(found)


def test_the_manual_and_the_dbt_sources_list_every_warehouse_column():
    sections = re.findall(
        r"## `(\w+)`\n(.*?)(?=\n## )", (ROOT / "docs/warehouse.md").read_text(), re.DOTALL
    )
    documented = {
        table: set(re.findall(r"`(\w+)`", "".join(re.findall(r"(?m)^\| [^|]+", text))))
        for table, text in sections
    }
    [source] = yaml.safe_load((ROOT / "examples/dbt/sources.yml").read_text())["sources"]
    declared = {
        table["name"]: [column["name"] for column in table["columns"]] for table in source["tables"]
    }

    assert documented == {table: set(columns) for table, columns in warehouse_columns().items()}
    assert declared == warehouse_columns()


def test_the_manual_lists_every_configuration_key():
    text = (ROOT / "docs/configuration.md").read_text()
    sections = [
        one
        for one in (vars(model) | vars(sources)).values()
        if isinstance(one, type) and issubclass(one, model.Section)
    ]
    keys = {
        field.alias or name for section in sections for name, field in section.model_fields.items()
    }
    assert [key for key in sorted(keys) if not re.search(rf"`\[*{key}[`\].]", text)] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target in re.findall(r"\]\((?!https?:)([^)\s]+)\)", page.read_text()):
        name, _, anchor = target.partition("#")
        path = page.parent / name if name else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"(?m)^#+ (.+)", path.read_text())
            assert anchor in [
                re.sub(r"[^\w\- ]", "", text.lower()).replace(" ", "-") for text in headings
            ], target


def test_the_readmes_snippet_runs():
    failed, attempted = doctest.testfile(str(ROOT / "README.md"), module_relative=False)
    assert attempted and not failed
