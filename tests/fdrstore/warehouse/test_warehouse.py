"""Publishing, on every warehouse that the manual calls tested."""

import subprocess
import sys

import pytest
import sqlalchemy as sa

from fdrflow.config.databases import open_warehouse
from fdrstore.ledger import outbox
from fdrstore.warehouse.layout import COLUMNS
from fdrstore.warehouse.listings import spending_by_team
from tests.support.listeners import free_port
from tests.support.project import Project, comparable, row
from tests.support.warehouses import backend, query

ONE_TRY = "[delivery]\nattempts = 1\ntimeout_seconds = 2\n"
_HOLD_OPEN = (
    "import duckdb, sys; held = duckdb.connect(sys.argv[1]); print(flush=True); sys.stdin.read()"
)


def test_values_survive_exactly(project):
    awkward = [
        row("058875", 1e-300, effect=5e-324, team="Ünï 👩‍🔬"),
        row("'; DROP TABLE x; --", 0.1 + 0.2, completed_at="2024-03-01T23:59:59.999999+05:45"),
        row("=1+1", 0.0, effect=1.7e308, variant="TRUE"),
    ]
    project.write(awkward)
    project.night()

    assert comparable(project.published()) == comparable(project.decisions())
    found = {result["experiment_id"]: result["p_value"] for result in project.published("results")}
    assert found == {given["experiment_id"]: given["p_value"] for given in awkward}
    assert list(query(project, "SELECT * FROM fdr_decisions")[0]) == list(COLUMNS["decisions"])


def test_publishing_again_changes_nothing(project):
    project.write([row("a"), row("bad", "x")])
    first = project.night()
    before = {table: project.published(table) for table in ("decisions", "batches", "quarantine")}
    with project.ledger.write() as connection:
        for table in before:
            outbox.queue_for_warehouse(connection, table, [first.run_id], first.as_of)

    assert project.night().published == 1
    assert {table: project.published(table) for table in before} == before


def test_a_schema_and_a_prefix_are_quoted(project):
    schema, prefix = "A/B tests", 'x; "y %'
    if backend(project) == "snowflake":
        schema, prefix = "ANALYTICS", "ab_"  # fakesnow cannot list odd names.
    elif backend(project) == "sqlite":
        schema = None
    project.configure(warehouse=f"prefix = '{prefix}'\n" + f"schema = '{schema}'" * bool(schema))
    for day in (1, 2):
        project.write([row(f"e{day}", day=day)], f"{day}.csv")
        assert project.night().published == 1

    status = sa.table(f"{prefix}family_status", sa.column("tests"), schema=schema)
    assert query(project, sa.select(status)) == [{"tests": 2}]
    assert project.command("verify").exit_code == 0


def test_awkward_values_come_back_from_a_scratch_table_that_is_then_gone(project):
    assert open_warehouse(project.config).round_trip() == []
    engine = sa.create_engine(project.warehouse_url, poolclass=sa.NullPool)
    assert sa.inspect(engine).get_table_names() == []


def test_names_that_differ_by_an_accent_are_counted_apart(project):
    teams = {"a": "Café", "b": "cafe", "c": "CAFE"}
    project.write([row(name, team=team, family=team.lower()) for name, team in teams.items()])
    project.night()
    for view, name in (("fdr_team_summary", "team"), ("fdr_family_status", "family")):
        found = query(project, f"SELECT {name}, tests FROM {view} ORDER BY tests")
        assert found == [{name: "café", "tests": 1}, {name: "cafe", "tests": 2}]


def test_the_folders_name_may_have_what_a_url_reserves(tmp_path):
    project = Project(tmp_path / "why? 100%41 #1")
    project.write([row("a")])
    assert project.night().published == 1
    assert project.command("verify").exit_code == 0
    assert list(tmp_path.iterdir()) == [project.folder]
    assert (project.folder / "warehouse.duckdb").exists()


def test_connect_args_reach_the_driver_and_stay_secret(tmp_path, postgres, monkeypatch):
    url = sa.make_url(postgres.new_database())
    project = Project(tmp_path, warehouse=url.set(database="postgres").render_as_string(False))
    project.configure(ONE_TRY, warehouse='connect_args = { dbname = "${NAME}" }')
    project.write([row("a")])
    monkeypatch.setenv("NAME", "hunter2pw")
    [failure] = project.night(fails=True).failures
    assert 'database "***" does not exist' in failure

    monkeypatch.setenv("NAME", url.database)
    project.night()
    project.warehouse_url = url
    assert len(query(project, "SELECT * FROM fdr_decisions")) == 1


def test_an_unknown_connect_arg_is_named_without_its_value(tmp_path):
    project = Project(tmp_path)
    project.configure(ONE_TRY, warehouse='connect_args = { pasword = "hunter2pw" }')
    [failure] = project.night(fails=True).failures
    assert "`connect_args`" in failure and "hunter2pw" not in failure


def test_the_views_sum_up_the_current_epoch_and_each_team(project):
    project.write([row("a", 1e-9, team="Red", effect=1), row("b", 0.04, team="red", effect=1)])
    project.night()
    project.command("restart", "default", "--reason", "a new year")
    project.write([row("c", 1e-9, day=2, team="blue", effect=-1)], "next.csv")
    project.night()

    columns = "tests, discoveries, uncorrected_discoveries, ship, roll_back"
    [status] = query(project, f"SELECT epoch, {columns}, budget FROM fdr_family_status")
    assert status.pop("budget") == project.listed("status")["families"][0]["budget"]
    assert list(status.values()) == [2, 1, 0, 0, 0, 1]
    teams = query(project, f"SELECT team, {columns} FROM fdr_team_summary ORDER BY team")
    assert [list(team.values()) for team in teams] == [
        ["blue", 1, 0, 0, 0, 1],
        ["red", 2, 1, 2, 1, 0],
    ]


def test_what_teams_spent_and_earned_accounts_for_the_budget(project):
    project.configure('allow_new_families = true\n[families.other]\nprocedure = "lord++"')
    arms = [row("arms", 1e-9, 2, team="Blue", effect=1, variant=arm) for arm in "bc"]
    project.write(
        [
            row("first", 0.5, 1, team="red"),
            row("bare", 1e-9, 1, team="red"),
            *arms,
            row("harm", 1e-9, 3, team="blue", effect=-1),
            row("bare among signed", 1e-9, 4, team="green"),
            row("elsewhere", 1e-9, team="red", effect=1, family="other"),
        ]
    )
    project.night()

    odds = {name: cut / (1 - cut) for name, cut in project.decided("threshold").items()}
    expected = [
        ("blue", pytest.approx(odds["arms"] / 2 + odds["harm"]), 0.05),
        ("green", pytest.approx(odds["bare among signed"]), 0),
        ("red", pytest.approx(odds["first"]), 0.05),
    ]
    found = query(project, "SELECT team, spent, earned FROM fdr_team_summary ORDER BY family, team")
    assert [tuple(team.values()) for team in found] == [*expected, ("red", None, None)]
    with project.ledger.read() as connection:
        teams = spending_by_team(connection)
    assert [(team.team, team.spent, team.earned) for team in teams] == expected
    budgets = query(
        project, "SELECT budget FROM fdr_batches WHERE family = 'default' ORDER BY batch"
    )
    assert budgets[-2]["budget"] - budgets[-1]["budget"] == expected[1][1]


@pytest.mark.slow
def test_a_locked_warehouse_blocks_no_digest_and_catches_up(tmp_path, webhook):
    project = Project(tmp_path)
    project.configure(f'{ONE_TRY}[defaults]\nnotify = ["{webhook.url()}"]')
    project.write([row("a")])
    command = [sys.executable, "-c", _HOLD_OPEN, str(tmp_path / "warehouse.duckdb")]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as analyst:
        analyst.stdout.readline()
        assert project.command("run", "--direct").exit_code == 1
        [owed] = project.listed("status")["undelivered"]
        assert owed["destination"] == "the warehouse" and "lock" in owed["last_error"]
        assert len(webhook.received()) == 1

    project.night()
    assert comparable(project.published()) == comparable(project.decisions()) != []
    assert sorted(run["status"] for run in project.published("runs")) == ["completed", "failed"]
    assert len(webhook.received()) == 1


def test_a_warehouse_that_is_down_gets_everything_later(tmp_path, postgres):
    project = Project(tmp_path, warehouse=f"postgresql://me:hunter2pw@127.0.0.1:{free_port()}/x")
    project.configure(ONE_TRY)
    for day in (1, 2):
        project.write([row(f"e{day}", day=day)], f"{day}.csv")
        assert "hunter2pw" not in project.night(fails=True).as_text()
    project.warehouse_url = postgres.new_database()
    project.configure()

    assert project.night().published == 2
    assert project.command("verify").exit_code == 0
