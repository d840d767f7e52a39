"""PostgreSQL as companies run it: behind PgBouncer, and impatient with idle transactions."""

import time

import pytest
import sqlalchemy as sa

from fdrstore.ledger.database import Ledger
from tests.support.project import Project, comparable, synthetic_rows
from tests.support.system_servers import execute, pgbouncer_before


@pytest.mark.slow
def test_the_ledger_and_the_warehouse_work_behind_pgbouncer(tmp_path, postgres, webhook):
    with pgbouncer_before(postgres.new_database()) as url:
        project = Project(tmp_path, state=url, warehouse=url)
        project.configure(f'[defaults]\nnotify = ["{webhook.url()}"]')
        for night in range(2):
            project.write(synthetic_rows(60, families=12, seed=night), f"{night}.csv")
            assert project.night().published == 60

        assert comparable(project.published()) == comparable(project.decisions())
        assert project.command("verify").exit_code == 0
        assert len(webhook.received()) == 2
        # The next client of the pool finds its session as the administrator set it.
        with sa.create_engine(url, poolclass=sa.NullPool).connect() as connection:
            assert connection.scalar(sa.text("SHOW timezone")) == "Asia/Tokyo"
            assert connection.scalar(sa.text("SELECT count(*) FROM pg_prepared_statements")) == 0


@pytest.mark.slow
def test_a_lock_outlasts_the_limit_on_idle_transactions(postgres):
    url = sa.make_url(postgres.new_database())
    execute(url, f"ALTER DATABASE {url.database} SET idle_in_transaction_session_timeout = 2000")
    locks = sa.text(
        "SELECT count(*) FROM pg_locks JOIN pg_database ON database = oid "
        "WHERE locktype = 'advisory' AND datname = current_database()"
    )
    with Ledger(url).exclusive("a slow delivery"):
        time.sleep(2.5)
        with sa.create_engine(url, poolclass=sa.NullPool).connect() as connection:
            assert connection.scalar(locks) == 1
