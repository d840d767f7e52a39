"""SQL sources, through whole runs: what is read again matters only by what gets decided."""

import json
import uuid

import pytest
import sqlalchemy as sa

from tests.support.project import INBOX, row

pytestmark = pytest.mark.slow

COLUMNS = "id, date, p"


class Database:
    def __init__(self, project, url, time_type):
        self.project, self.url, self.time_type = project, url, time_type
        self.execute(
            f"CREATE TABLE results (id TEXT, date {time_type}, p DOUBLE PRECISION, "
            "family TEXT, serial INTEGER)"
        )
        self.configure(table="results")

    def configure(self, text="", **keys):
        keys = {"url": self.url, "stale_after_days": 1e6} | keys
        lines = (f"{key} = {json.dumps(value)}" for key, value in keys.items())
        self.project.configure(sources="\n".join(["[[sources]]", *lines, text]))

    def execute(self, *statements):
        with sa.create_engine(self.url, poolclass=sa.NullPool).begin() as connection:
            for statement in statements:
                connection.execute(sa.text(statement.replace(":", r"\:")))

    def insert(self, *rows, columns=COLUMNS):
        self.execute(f"INSERT INTO results ({columns}) VALUES {', '.join(rows)}")


def noon(day):
    return f"'2024-03-{day:02} 12:00:00+00:00'"


def result(id_, day, p=0.5):
    return f"('{id_}', {noon(day)}, {p})"


@pytest.fixture
def sqlite(project):
    return Database(project, f"sqlite:///{project.folder}/source.db", "TEXT")


@pytest.fixture(params=["sqlite", "duckdb", "postgresql"])
def database(request, project):
    if request.param == "sqlite":
        return request.getfixturevalue("sqlite")
    if request.param == "duckdb":
        return Database(project, f"duckdb:///{project.folder}/source.duckdb", "TIMESTAMPTZ")
    return Database(project, request.getfixturevalue("postgres").new_database(), "TIMESTAMPTZ")


def test_only_recent_rows_are_read_again_and_no_late_one_is_lost(project, database):
    database.insert(result("007", 1, 1e-300), result("b", 2), result("c", 20))
    assert project.night().read == 3

    database.insert(result("same time", 20), result("a bit late", 15))
    assert +project.night().rows == {"decided": 2, "duplicate": 1}
    assert project.night().read == 0

    database.insert(result("very late", 3))
    assert +project.night().rows == {"decided": 1, "duplicate": 5}

    database.execute("DELETE FROM results WHERE id = '007'")
    database.insert(result("late, on the night of a purge", 2))
    assert project.night().decisions == 1
    first, *others = project.decisions()
    assert (first["experiment_id"], first["p_value"], len(others)) == ("007", 1e-300, 6)
    assert first["completed_at"] == "2024-03-01T12:00:00+00:00"


def test_running_and_bad_rows_are_followed_however_old_their_cursor(project, database):
    database.configure(table="results", cursor="serial")
    database.insert(
        "('running', NULL, NULL, 1)",
        f"('bad', {noon(1)}, 7, 2)",
        f"('old', {noon(1)}, 0.5, 3)",
        f"('new', {noon(2)}, 0.5, 4)",
        columns=f"{COLUMNS}, serial",
    )
    assert +project.night().rows == {"running": 1, "quarantined": 1, "decided": 2}

    database.execute(f"UPDATE results SET date = {noon(3)}, p = 0.2 WHERE serial < 3")
    assert +project.night().rows == {"decided": 2, "duplicate": 1}
    assert project.quarantine() == []
    assert project.listed("status")["running"] == 0


def test_awkward_names_in_a_table_and_in_a_query(project, database):
    table = '"A/B ""Results"" %s"'
    database.execute(
        f'CREATE TABLE {table} ("Test ID" TEXT, "End: 100%" {database.time_type}, "select" REAL)',
        f"INSERT INTO {table} VALUES {result('a', 1, 0.25)}",
    )
    columns = 'columns = { completed_at = "End: 100%", p_value = "select" }'
    query = f"SELECT * FROM {table} WHERE \"Test ID\" NOT LIKE '% :x%' ORDER BY 1 -- all\n;"
    for number, keys in enumerate([{"table": 'A/B "Results" %s'}, {"query": query}]):
        database.configure(columns, **keys)
        project.night()
        database.execute(f"INSERT INTO {table} VALUES {result(number, 2 + number)}")
        assert project.night().decisions == 1
    assert project.decided() == {"a": 0.25, "0": 0.5, "1": 0.5}


def test_postgresql_schemas_casts_and_types(project, postgres):
    database = Database(project, postgres.new_database(), "DATE")
    database.execute(
        'CREATE SCHEMA "Lab"',
        'CREATE VIEW "Lab".done AS SELECT 7::numeric(9, 2) AS id, 0.030::numeric AS p, '
        "'2024-03-01'::date AS date, false AS higher_is_better",
    )
    database.configure(table="Lab.done")
    project.night()
    database.configure(query="SELECT md5('')::uuid AS id, p, date::timestamp FROM \"Lab\".done")
    project.night()
    assert project.decided() == {"7": 0.03, "d41d8cd9-8f00-b204-e980-0998ecf8427e": 0.03}


def test_a_row_that_is_uncommitted_during_a_run_is_read_by_the_next(project, postgres):
    database = Database(project, postgres.new_database(), "TIMESTAMPTZ")
    with sa.create_engine(database.url, poolclass=sa.NullPool).begin() as slow:
        slow.exec_driver_sql(f"INSERT INTO results ({COLUMNS}) VALUES {result('slow', 1)}")
        database.insert(result("quick", 28))
        project.night()
    project.night()
    assert project.decided("late") == {"quick": False, "slow": True}


def test_an_edit_behind_the_look_back_is_found_by_reconciling(project, sqlite):
    sqlite.insert(result("old", 1), result("new", 20))
    project.night()
    sqlite.execute("UPDATE results SET p = 0.01 WHERE id = 'old'")

    assert project.night().rows["revision"] == 0
    assert +project.night(reconcile=True).rows == {"revision": 1, "duplicate": 1}


def test_correcting_a_name_clears_the_quarantine_on_a_partial_read(project, sqlite):
    sqlite.configure("[families.default]\n[families.search]", table="results")
    sqlite.insert(result("old", 1), result("a", 20))
    sqlite.execute("UPDATE results SET family = 'serach' WHERE id = 'a'")
    assert project.night().rows["quarantined"] == 1

    sqlite.execute("UPDATE results SET family = 'search' WHERE id = 'a'")
    assert +project.night().rows == {"decided": 1}
    assert project.quarantine() == []


@pytest.mark.parametrize(
    "times",
    [
        (1709294400, 1710936000, 1709380800),
        (1709294400000, 1710936000000, 1709380800000),
        ("'1 Mar 2024'", "'20 Mar 2024'", "'02 Mar 2024'"),
    ],
    ids=["seconds", "milliseconds", "text that does not sort"],
)
def test_a_cursor_of_any_type_loses_nothing(project, sqlite, times):
    sqlite.execute("DROP TABLE results", "CREATE TABLE results (id, date, p)")
    for number, time in enumerate(times):
        sqlite.insert(f"({number}, {time}, 0.5)")
        assert project.night().decisions == 1


def test_the_cursor_commits_with_the_rows(project, sqlite, monkeypatch):
    def fail(*args):
        raise RuntimeError("the disk is full")

    sqlite.insert(result("old", 1), result("new", 20))
    with monkeypatch.context() as patch:
        patch.setattr("fdrstore.ledger.facts.add", fail)
        project.night(fails=True)
    assert +project.night().rows == {"decided": 2}


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"table": "reslts"}, "no such table: reslts"),
        ({"table": "results", "url": "sqlite:///absent.db"}, "absent.db does not exist"),
        ({"query": "SELECT id, p FROM results"}, "no column for completed_at"),
        ({"table": "results", "cursor": "seriall"}, "did you mean 'serial'"),
    ],
)
def test_a_failing_source_does_not_stop_the_others(project, sqlite, keys, message):
    sqlite.configure(INBOX, name="lab", **keys)
    project.write([row("a")])
    summary = project.night(fails=True)

    [failure] = summary.failures
    assert failure.startswith("source lab: ")
    assert message in failure
    assert summary.decisions == 1


def test_a_pull_over_the_row_limit_is_refused_whole(project, sqlite):
    sqlite.insert(result("a", 1), result("b", 2), result("c", 3))
    sqlite.configure("[limits]\nrows = 2", table="results")
    assert "`rows` under [limits]" in project.night(fails=True).failures[0]
    sqlite.configure("[limits]\nrows = 3", table="results")
    assert project.night().decisions == 3


@pytest.mark.parametrize(
    "ending", ["; -- finished", ";\n-- it's done; really\n", " /* a; */ ; /* b\n */ ;", " -- a; b"]
)
def test_a_query_may_end_in_a_semicolon_and_comments(project, sqlite, ending):
    sqlite.insert(result("a; -- b", 1), result("c", 2))
    sqlite.configure(query=f"SELECT * FROM results WHERE id = 'a; -- b'{ending}")
    project.night()
    assert project.decided() == {"a; -- b": 0.5}


def test_binary_uuids_are_read_and_followed_while_they_run(project, database):
    one, other = uuid.UUID(int=7), uuid.UUID("d41d8cd9-8f00-4204-a980-0998ecf8427e")
    table = sa.Table(
        "keyed",
        sa.MetaData(),
        sa.Column("id", sa.LargeBinary),
        sa.Column("date", sa.Text),
        sa.Column("p", sa.Double),
    )
    database.configure(table="keyed")
    engine = sa.create_engine(database.url, poolclass=sa.NullPool)
    with engine.begin() as connection:
        table.create(connection)
        connection.execute(table.insert().values([(one.bytes, "2024-03-20", 0.5)]))
        connection.execute(table.insert().values([(other.bytes, None, 0.25)]))
    project.night()
    database.execute("UPDATE keyed SET date = '2024-03-01' WHERE date IS NULL")
    project.night()
    assert project.decided() == {str(one): 0.5, str(other): 0.25}


def test_a_query_that_gives_no_row_says_so(project, sqlite):
    assert project.night().remarks == ["results: the database gives no row"]
