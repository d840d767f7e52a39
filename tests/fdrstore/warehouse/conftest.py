import pytest

from tests.support.project import Project


@pytest.fixture(params=["duckdb", "sqlite", "postgresql"])
def project(request, tmp_path):
    """A project on each warehouse that the manual calls tested."""
    if request.param == "postgresql":
        return Project(tmp_path, warehouse=request.getfixturevalue("postgres").new_database())
    return Project(tmp_path, warehouse=f"{request.param}:///{tmp_path}/analytics.db")
