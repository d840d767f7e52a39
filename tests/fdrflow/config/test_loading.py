from datetime import date, timedelta

import pytest

from fdrflow.config import secrets
from fdrflow.config.databases import database_url
from fdrflow.config.loading import config_for, load_config, parse_assignments
from fdrflow.config.settings import settings_for
from fdrflow.model.errors import UsageError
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
        ("[defaults.metrics.x]", "goes under [metrics.NAME]"),
        (
            "[teams.x]\nbudget_weight = 21",
            "teams.x.budget_weight: should be less than or equal to 20",
        ),
        ("alpha 0.05", "is not valid TOML"),
    ],
)
def test_a_mistake_is_named_and_nothing_is_run(project, text, message):
    project.configure(text)
    result = project.command("run", "--direct")
    assert result.exit_code == 2
    assert message in result.stderr
    assert not (project.folder / "state.db").exists()


@pytest.mark.parametrize(
    ("typed", "right"),
    [
        (r'path = "inbox\results*.csv"', 'path = "inbox/results*.csv"'),
        (r'path="C:\Users\me\new\" # mine', 'path = "C:/Users/me/new/"'),
        (r'path = "\\server\share\a.csv"', 'path = "//server/share/a.csv"'),
        ("[families.web.checkout]", '[families."web.checkout"]'),
        ("[families.web checkout]  # ours", '[families."web checkout"]'),
        ("[teams.köln]", '[teams."köln"]'),
        ("[metrics.*_rate]", '[metrics."*_rate"]'),
        ("[metrics.latency.p95]", '[metrics."latency.p95"]'),
        ("[[families.a.b.expectations]]", '[[families."a.b".expectations]]'),
    ],
)
def test_a_line_that_toml_reads_otherwise_is_given_as_it_should_be_typed(project, typed, right):
    before = "[[sources]]\n" if typed.startswith("path") else ""
    project.configure(before + typed)
    with pytest.raises(UsageError, match=r"line [12]: ") as refusal:
        load_config(project.path)
    assert str(refusal.value).endswith(f"Write: {right}")
    project.configure(before + right)
    load_config(project.path)


@pytest.mark.parametrize(
    "text",
    [
        '[[sources]]\npath = "inbox\\\\caf\\u00e9.csv"',
        "[[sources]]\npath = 'inbox\\results.csv'",
        '[[sources]]\nurl = "sqlite://"\nquery = """\npath = "a\\tb"\n[teams.a.b]\n"""',
        '[defaults]\nunit = "experiment"  # It was unit = "row"',
        '[[sources]]\npath = "a"\n[sources.filter]\nunit = "row"\ndirections = "north"',
        "[ families . web ]\n[[families.web.expectations]]\n[families.web.expectations.meta]",
    ],
)
def test_what_only_looks_mistyped_is_read(project, text):
    project.configure(text)
    load_config(project.path)


@pytest.mark.parametrize("setting", ['unit = "row"', 'combine = "simes"', 'directions = "shared"'])
def test_a_key_for_single_rows_is_refused_wherever_it_stands(project, setting):
    forms = "[defaults]\n{}", "[families]\nx = {{ alpha = 0.1, {} }}", "# {0}\nfamilies.x.{0}"
    project.write([row("a")])
    for form in forms:
        project.configure(form.format(setting))
        before = project.path.read_text()
        refused = project.command("run", "--direct")
        assert refused.exit_code == 2
        assert f"line 2: delete `{setting}`" in refused.stderr and "line 1" not in refused.stderr
        assert project.path.read_text() == before
        assert sorted(path.name for path in project.folder.iterdir()) == ["fdrflow.toml", "inbox"]
    with pytest.raises(UsageError, match=f"delete `{setting}`"):
        config_for(parse_assignments([setting]))


def test_a_time_over_two_days_ahead_is_refused(project):
    project.write([row("a")])
    refused = project.command("run", "--direct", "--as-of", date.today() + timedelta(days=4))
    assert (refused.exit_code, "over two days ahead" in refused.output) == (1, True)
    assert not (project.folder / "state.db").exists()


@pytest.mark.ledger_only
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
