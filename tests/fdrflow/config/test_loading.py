import pytest

from fdrflow.config import secrets
from fdrflow.config.databases import database_url
from fdrflow.config.settings import settings_for
from tests.support.project import fdrflow, row


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('timezon = "UTC"', "unknown key 'timezon' (did you mean 'timezone'?)"),
        ('timezone = "Europe/Pariss"', "did you mean 'Europe/Paris'"),
        ("[families.x]\nalpah = 0.1", "families.x: unknown key 'alpah' (did you mean 'alpha'?)"),
        ("[defaults]\nalpha = 5", "defaults.alpha: should be less than 1"),
        ('[defaults]\nalpha = "0.05"', "defaults.alpha: should be a valid number"),
        ('[defaults]\nprocedure = "safron"', "saffron"),
        ('[defaults]\nbatch = "daily"', "'day', 'week' or 'run'"),
        ('[families.x]\nprocedure = "lord++"\nlam = 0.5', "families.x: "),
        ('[families.x]\nprocedure = "saffron"\nw0 = 0.9', "w0"),
        ("[families.x]\n[families.X]", "'x' and 'X' are the same name"),
        ('state = "duckdb:///x.db"', "must be a SQLite file"),
        ('state = "${NOT_SET_ANYWHERE}"', "NOT_SET_ANYWHERE"),
        ('[[sources]]\nurl = "sqlite:///x.db"', "needs either `table` or `query`"),
        ('[[sources]]\npath = "x"\ncolumns = { pval = "p_value" }', 'Write ours = "theirs"'),
        ('[defaults]\nstate = "x"', "`state` belongs at the top of the file"),
        ('[families.""]', "a name is empty"),
        ("alpha 0.05", "is not valid TOML"),
    ],
)
def test_a_mistake_is_named_and_nothing_is_run(project, text, message):
    project.configure(text)
    result = project.command("run", "--direct")
    assert result.exit_code == 2
    assert message in result.stderr
    assert not (project.folder / "state.db").exists()


def test_a_parameter_that_the_default_procedure_lacks_stops_its_family(project):
    # Not an error in the file itself: the family might have a stored procedure that takes it.
    project.configure("[families.x]\nw0 = 0.01\n[families.y]")
    project.write([row("a", family="x"), row("b", family="y")])
    [failure] = project.night(fails=True).failures
    assert failure.startswith("family x") and "w0" in failure
    assert list(project.decided()) == ["b"]


def test_a_missing_file_suggests_init(tmp_path):
    result = fdrflow("status", "--config", tmp_path / "fdrflow.toml")
    assert result.exit_code == 2
    assert "fdrflow init" in result.stderr


def test_relative_paths_start_at_the_files_folder(project, tmp_path_factory, monkeypatch):
    elsewhere = tmp_path_factory.mktemp("elsewhere")
    monkeypatch.chdir(elsewhere)
    project.configure(
        'state = "sqlite:///data/ledger.db"', warehouse='url = "duckdb:///out/w.duckdb"'
    )
    project.write([row("a")])

    assert project.night().published == 1
    assert (project.folder / "data" / "ledger.db").exists()
    assert (project.folder / "out" / "w.duckdb").exists()
    assert list(elsewhere.iterdir()) == []


def test_a_family_inherits_only_the_defaults_that_its_procedure_takes(project):
    project.configure(
        '[defaults]\nprocedure = "saffron"\nlam = 0.3\nalpha = 0.1\n'
        '[families.x]\nprocedure = "lond"'
    )
    assert settings_for(project.config, "other", None).params["lam"] == 0.3
    assert settings_for(project.config, "x", None).params["alpha"] == 0.1


def test_a_password_from_the_environment_needs_no_escaping_and_is_hidden(project, monkeypatch):
    monkeypatch.setenv("PASSWORD", "p@ss/w:rd#1")
    url = database_url(project.config, "postgresql://me:${PASSWORD}@db/x", "state")
    assert (url.password, url.host, url.drivername) == ("p@ss/w:rd#1", "db", "postgresql+psycopg")
    assert secrets.scrub("refused p@ss/w:rd#1 for me") == "refused *** for me"
