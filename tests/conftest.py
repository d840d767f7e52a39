import os
import sys
import tempfile
from pathlib import Path

import pytest

# No test may reach the developer's own Prefect server, or report usage to anyone.
for _name in [name for name in os.environ if name.startswith("PREFECT_")]:
    del os.environ[_name]
_prefect_home = tempfile.TemporaryDirectory(prefix="fdrflow-prefect-")
os.environ.update(
    PREFECT_HOME=_prefect_home.name,
    PREFECT_SERVER_ANALYTICS_ENABLED="false",
    DO_NOT_TRACK="1",
    NO_PROXY="127.0.0.1,localhost",
)
pytest.register_assert_rewrite("tests.support")


def pytest_terminal_summary(terminalreporter):
    """A green run must not hide that the report was never opened."""
    from tests.support.browser import NO_BROWSER

    if any(NO_BROWSER in str(one.longrepr) for one in terminalreporter.stats.get("skipped", ())):
        terminalreporter.section("not tested", yellow=True, bold=True)
        terminalreporter.line(NO_BROWSER, yellow=True)


@pytest.fixture(autouse=True)
def forget_secrets():
    """A word that one test made secret would be blanked out of a later test's messages."""
    yield
    if secrets := sys.modules.get("fdrflow.config.secrets"):
        secrets._hidden.clear()


@pytest.fixture(autouse=True)
def quick_projects(request, monkeypatch):
    if request.node.get_closest_marker("ledger_only"):
        monkeypatch.setattr("tests.support.project.Project.is_quick", True)
        from tests.support.checking import validate_unless_plain

        monkeypatch.setattr("fdrflow.intake.checks.validate", validate_unless_plain)


@pytest.fixture
def no_warehouse(monkeypatch):
    """For nights that are run from Python or by a command, with no `project`."""
    monkeypatch.setattr("fdrflow.night.publish", lambda job: None)


@pytest.fixture
def project(tmp_path):
    """A project on the default SQLite ledger and DuckDB warehouse."""
    from tests.support.project import Project

    return Project(tmp_path)


@pytest.fixture(params=["sqlite", pytest.param("postgresql", marks=pytest.mark.slow)])
def new_project(request, tmp_path_factory):
    """Makes projects, first on SQLite and DuckDB, then with PostgreSQL for both."""
    from tests.support.project import Project

    def new():
        folder = tmp_path_factory.mktemp("project")
        if request.param == "sqlite":
            return Project(folder)
        url = request.getfixturevalue("postgres").new_database()
        return Project(folder, state=url, warehouse=url)

    return new


@pytest.fixture
def any_project(new_project):
    return new_project()


@pytest.fixture(scope="session")
def postgres():
    from tests.support.servers import Postgres

    server = Postgres()
    yield server
    server.remove()


@pytest.fixture(scope="session")
def prefect_env(tmp_path_factory):
    from tests.support.servers import prefect_server

    with prefect_server(tmp_path_factory.mktemp("prefect")) as env:
        yield env


@pytest.fixture
def webhook():
    from tests.support.listeners import Webhook

    listener = Webhook()
    yield listener
    listener.close()


@pytest.fixture
def mailbox():
    from tests.support.listeners import Mailbox

    listener = Mailbox()
    yield listener
    listener.close()


@pytest.fixture(scope="session")
def public_data():
    """The folder with the Upworthy and ASOS data, which are not part of this repository."""
    folder = Path(__file__).parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the Upworthy and ASOS data are not in ../shared/data")
    return folder
