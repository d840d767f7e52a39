"""Warehouses that insist on primary keys, Redshift's own dialect, and what a quiet night costs."""

import re

import pytest
import sqlalchemy as sa

from tests.support.project import Project, comparable, row
from tests.support.system_servers import execute, mysql_server
from tests.support.warehouses import query, statements_seen

pytestmark = pytest.mark.slow

TABLES = ("fdr_decisions", "fdr_batches", "fdr_runs", "fdr_receipts")
FNV_HASH = (
    "CREATE FUNCTION fnv_hash(anyelement, bigint DEFAULT 0) RETURNS bigint "
    "LANGUAGE sql AS 'SELECT hashtextextended($1::text, $2)'"
)


def three_nights(project, between=lambda: None):
    for night in (1, 2, 3):
        project.write([row(f"e{night}", 1e-9, day=night, effect=1), row("bad", night + 1)])
        project.night()
        assert comparable(project.published()) == comparable(project.decisions())
        between() if night == 1 else None
    for command in (["check"], ["undo", "last", "--reason", "Wrong"], ["verify"]):
        done = project.command(*command)
        assert done.exit_code == 0, done.output
    query(project, "INSERT INTO fdr_decisions (decision_id) VALUES ('theirs')")
    assert project.command("verify", "--rebuild-warehouse").exit_code == 0


def as_released(project, drop_key):
    """Leave tables with no keys, and the receipts that such tables had."""
    query(project, "DELETE FROM fdr_receipts", *(drop_key.format(name) for name in TABLES))
    query(project, "INSERT INTO fdr_decisions SELECT * FROM fdr_decisions")


def has_keys(project):
    inspector = sa.inspect(sa.create_engine(project.warehouse_url, poolclass=sa.NullPool))
    names = inspector.get_table_names()
    return len(names) > 10 and all(
        inspector.get_pk_constraint(n)["constrained_columns"] for n in names
    )


@pytest.mark.parametrize("is_old", [False, True])
def test_postgresql_under_a_publication_of_all_tables(tmp_path, postgres, is_old):
    project = Project(tmp_path, warehouse=postgres.new_database())
    execute(project.warehouse_url, "CREATE PUBLICATION everything FOR ALL TABLES")
    drop_key = "ALTER TABLE {0} DROP CONSTRAINT {0}_pkey"
    three_nights(project, lambda: is_old and as_released(project, drop_key))
    assert has_keys(project)


@pytest.fixture(scope="module")
def mysql():
    with mysql_server() as server:
        yield server


@pytest.mark.parametrize("is_old", [False, True])
def test_mysql_that_requires_primary_keys(tmp_path, mysql, is_old):
    def make_old():
        execute(mysql.url, "SET GLOBAL sql_require_primary_key = OFF")
        as_released(project, "ALTER TABLE {} DROP PRIMARY KEY")
        query(project, "ALTER TABLE fdr_batches MODIFY family LONGTEXT")
        execute(mysql.url, "SET GLOBAL sql_require_primary_key = ON")

    project = Project(tmp_path, warehouse=mysql.new_database())
    three_nights(project, lambda: is_old and make_old())
    assert has_keys(project)


def test_redshifts_dialect_publishes_night_after_night(tmp_path, postgres):
    """It talks to PostgreSQL here, which gets a stand-in for Redshift's hash function."""
    pytest.importorskip("sqlalchemy_redshift", reason="`make test-slow` installs the extra")
    execute(url := postgres.new_database(), FNV_HASH)
    url = (
        sa.make_url(url)
        .set(drivername="redshift+psycopg2")
        .update_query_dict({"sslmode": "disable"})
    )
    three_nights(Project(tmp_path, warehouse=url.render_as_string(hide_password=False)))


def test_a_quiet_night_scans_only_the_runs_and_the_next_news_shows_a_change(project):
    project.write([row("a", 1e-9, effect=1)])
    for _ in range(2):
        project.night()
    sent = []

    def note(connection, statement):
        if connection.engine.url.database == sa.make_url(project.warehouse_url).database:
            sent.append(" ".join(statement.split()))

    with statements_seen(note):
        project.night()
    touched = {
        name for text in sent if "LIMIT" not in text for name in re.findall(r"FROM (fdr_\w+)", text)
    }
    assert touched == {"fdr_receipts", "fdr_runs"}

    query(project, "UPDATE fdr_decisions SET verdict = 'review'")
    project.write([row("bad", 7)], "next.csv")
    assert "fdr_decisions did not hold" in project.night().as_text()
    assert comparable(project.published()) == comparable(project.decisions())
