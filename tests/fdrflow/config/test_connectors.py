"""Prefect's database blocks as URLs, and tables as the assets that prefect-dbt knows."""

import pytest
import sqlalchemy as sa

from fdrflow import UsageError
from fdrflow.config import secrets
from fdrflow.config.connectors import connection_of
from fdrflow.config.loading import config_of_block
from fdrstore.dialects import relation_of

PARTS = {
    "driver": "postgresql+asyncpg",
    "username": "u",
    "password": "p@ss",
    "host": "h",
    "port": 5,
}
SNOWFLAKE = {"credentials": {"account": "a", "user": "u", "password": "p"}, "database": "d"}


@pytest.mark.parametrize(
    ("block", "data", "url", "arguments"),
    [
        ("x", {"connection_info": PARTS | {"database": "d"}}, "postgresql://u:p%40ss@h:5/d", {}),
        (
            "x",
            {"connection_info": "sqlite:////a.db", "connect_args": {"a": 1}},
            "sqlite:////a.db",
            {"a": 1},
        ),
        (
            "snowflake-connector/x",
            SNOWFLAKE | {"schema": "s", "warehouse": "w"},
            "snowflake://a/d/s?warehouse=w",
            {"user": "u", "password": "p"},
        ),
        (
            "bigquery-warehouse/x",
            {"gcp_credentials": {"project": "p", "service_account_file": "/k.json"}},
            "bigquery://p?credentials_path=%2Fk.json",
            {},
        ),
    ],
)
def test_a_block_becomes_a_url(monkeypatch, block, data, url, arguments):
    monkeypatch.setattr(secrets, "block_data", lambda slug: data)
    assert connection_of(block) == (url, arguments)


@pytest.mark.parametrize(
    ("url", "schema", "table", "key"),
    [
        ("postgresql+psycopg://h/db", None, "t", "postgres://db/public/t"),
        ("postgresql+psycopg://h/db", None, "s.t", "postgres://db/s/t"),
        ("duckdb:////x/house.duckdb", None, "t", "duckdb://house/main/t"),
        ("snowflake://a/db/s", "other", "t", "snowflake://db/other/t"),
        ("bigquery://project/dataset", None, "t", "bigquery://project/dataset/t"),
        ("databricks://h?catalog=c&schema=s", None, "t", "databricks://c/s/t"),
        ("mysql://h/db", None, "t", "mysql://db/t"),
    ],
)
def test_a_table_is_named_as_dbt_names_it(url, schema, table, key):
    assert relation_of(sa.make_url(url), schema, table) == key


def test_a_block_whose_ledger_would_vanish_with_the_worker_is_refused(tmp_path):
    with pytest.raises(UsageError, match="needs an absolute `folder`"):
        config_of_block("", None, "the block")
    assert config_of_block("", str(tmp_path), "the block").folder == tmp_path
