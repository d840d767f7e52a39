import itertools

import pytest

from tests.support.project import Project
from tests.support.system_servers import mariadb_server
from tests.support.warehouses import fake_snowflake

SLOW = [pytest.param("postgres", marks=pytest.mark.slow)]
RELEASE = [
    pytest.param(name, marks=[pytest.mark.slow, pytest.mark.release])
    for name in ("sqlite", "mariadb", "snowflake")
]


@pytest.fixture(scope="package")
def mariadb():
    with mariadb_server() as server:
        yield server


@pytest.fixture
def snowflake():
    with fake_snowflake() as server:
        yield server


@pytest.fixture(params=["duckdb", *SLOW, *RELEASE])
def new_warehouse(request, tmp_path):
    """Makes URLs of empty warehouses, of each kind that the manual calls tested."""
    if request.param in ("duckdb", "sqlite"):
        numbers = itertools.count()
        return lambda: f"{request.param}:///{tmp_path}/analytics{next(numbers)}.db"
    return request.getfixturevalue(request.param).new_database


@pytest.fixture
def project(new_warehouse, tmp_path):
    return Project(tmp_path, warehouse=new_warehouse())
