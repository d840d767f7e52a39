"""Whatever one outside part raises, and however long it hangs, the rest of the night happens."""

import csv
import io
import threading

import pytest
import sqlalchemy as sa

from fdrstore.sources import files
from fdrstore.sources.local_files import LocalFile
from fdrstore.warehouse.catalog import Catalog
from tests.support.project import INBOX, Project, row
from tests.support.warehouses import statements_seen

ENDLESS = "WITH RECURSIVE n(x) AS (SELECT 1 UNION ALL SELECT x + 1 FROM n) SELECT max(x) p FROM n"


@pytest.fixture
def hang():
    """A call that returns only when the test is over."""
    over = threading.Event()
    yield lambda *_: over.wait()
    over.set()


def failure_of(project):
    project.write([row("good", 1e-9, effect=1)], "good.csv")
    failures = project.night(fails=True).failures
    assert "Ship (1)" in project.printed[0]
    return " ".join(failures)


@pytest.mark.parametrize("database", ["sqlite", pytest.param("postgresql", marks=pytest.mark.slow)])
def test_a_query_that_never_ends_is_given_up(project, request, database):
    url, query = "sqlite://", ENDLESS
    if database == "postgresql":
        url, query = request.getfixturevalue("postgres").new_database(), "SELECT pg_sleep(600) p"
    query = f"SELECT 'a' id, '2024-03-01' date, p FROM ({query}) AS slow"
    source = f'[[sources]]\nname = "slow"\nurl = "{url}"\nquery = "{query}"\ntimeout_seconds = 1\n'
    project.configure(sources=source + INBOX)
    assert "source slow: the database gave no answer in 1 s" in failure_of(project)


@pytest.mark.parametrize("fault", ["hangs", "raises"])
def test_one_file_takes_no_other_with_it(project, monkeypatch, hang, fault):
    load, parse = LocalFile.load, files.parse

    def parse_or_fail(content, *rest):
        return parse(content, *rest) if b"good" in content else 1 / 0

    if fault == "hangs":
        monkeypatch.setattr(
            LocalFile, "load", lambda f, o: load(f, o) if "good" in f.label else hang()
        )
    else:
        monkeypatch.setattr(files, "parse", parse_or_fail)
    project.configure(sources=f"{INBOX}timeout_seconds = 3")
    project.write([row("bad")], "bad.csv")
    assert failure_of(project).startswith("inbox/bad.csv: ")


class ClientError(Exception):
    """Google's client raises errors that are neither SQLAlchemy's nor the system's."""


@pytest.mark.parametrize("fault", ["hangs", "raises"])
def test_a_warehouse_in_trouble_is_named_and_catches_up(tmp_path, monkeypatch, hang, fault):
    def refuse(*_):
        raise ClientError("503 Service Unavailable")

    project = Project(tmp_path, warehouse="sqlite:///house.db")
    project.night()
    project.configure("[delivery]\nattempts = 1", warehouse="timeout_seconds = 1")
    with monkeypatch.context() as patch:
        patch.setattr(Catalog, "_listed_names", refuse if fault == "raises" else hang)
        assert failure_of(project).startswith("the warehouse")
    assert list(project.decided()) == ["good"]


def test_a_publish_that_was_given_up_never_commits(tmp_path):
    project, woken = Project(tmp_path, warehouse="sqlite:///house.db"), threading.Event()
    project.night()
    project.configure(warehouse="timeout_seconds = 1")

    def stall(connection, statement):
        if statement.startswith("INSERT INTO fdr_decisions"):
            stalled.append(threading.current_thread())
            woken.wait()

    stalled = []
    with statements_seen(stall):
        failure_of(project)
    woken.set()
    stalled[0].join()
    with sa.create_engine(f"sqlite:///{tmp_path}/house.db").connect() as connection:
        assert connection.scalar(sa.text("SELECT count(*) FROM fdr_decisions")) == 0
    project.configure()
    project.night()
    assert project.command("verify").exit_code == 0


@pytest.mark.ledger_only
@pytest.mark.parametrize("name", ["a\r=2+2", "a;=2+2", 'a",=2+2', "a\t=2+2", "a\n=2+2"])
def test_csv_output_keeps_a_name_in_its_cell(project, name):
    project.write([row(name)])
    project.night()
    text = project.command("decisions", "--format", "csv").stdout_bytes.decode()
    [found] = csv.DictReader(io.StringIO(text, newline=""))
    assert found["experiment_id"] == next(iter(project.decided()))
    assert '"{}"'.format(found["experiment_id"].replace('"', '""')) in text
